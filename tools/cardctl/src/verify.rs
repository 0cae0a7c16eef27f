// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl verify`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use card_uapi::Selector;

use crate::error::{Error, Kind, Result};
use crate::naming::{self, Pinned};
use crate::output;
use crate::store::{check, Folder, Store};

/// Check the stored revisions against their hashes
///
/// This reads every block from the disk, and prints a line for each revision and each bad range of
/// 4 KiB blocks. It changes nothing, and needs neither the driver nor the key.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl verify
  cardctl verify root@3
  cardctl verify --store /backup/card/images")]
pub struct Args {
    /// An image, or one revision [default: all of this node's]
    #[arg(value_name = "NAME[@REV]", value_parser = naming::pinned)]
    image: Option<Pinned>,

    /// Check this folder, such as a backup [default: /var/lib/card/images]
    #[arg(long, value_name = "FOLDER")]
    store: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let store = Store::at(args.store.as_deref())?;
    let mut failures = Vec::new();
    if let Some(image) = &args.image {
        let folder = store.folder(&image.name);
        let outcome = (folder.read_existing()).and_then(|_| verify(&folder, image.revision));
        failures = outcome.map_err(|error| error.during(format!("verify {image}")))?;
    } else {
        let mut folders = store.folders()?;
        folders.retain(|folder| !folder.read().is_ok_and(|it| it.revisions.is_empty()));
        if folders.is_empty() {
            return nothing_to_check(args.store.as_deref());
        }
        for folder in folders {
            failures.extend(verify(&folder, Selector::Current).unwrap_or_else(|it| vec![it]));
        }
    }
    let last = failures.pop();
    failures.iter().for_each(output::note);
    last.map_or(Ok(()), Err)
}

/// A wrong path must not pass for a sound backup.
fn nothing_to_check(store: Option<&Path>) -> Result<()> {
    let Some(path) = store else {
        return output::chat("This node has no images.");
    };
    Err(Error::new(
        Kind::NotFound,
        format!("{} holds no image", path.display()),
        "name a copy of /var/lib/card/images, which has a folder for each image",
    ))
}

/// Returns an error for each damaged revision. Without a number or a hash, this checks all.
fn verify(folder: &Folder, which: Selector) -> Result<Vec<Error>> {
    let (name, record) = (&folder.name, folder.read()?);
    let revisions = match which {
        Selector::Current => record.revisions.clone(),
        _ => vec![record.named(name, which)?],
    };
    // Revisions may share a profile.
    let (mut checked, mut failures) = (BTreeMap::new(), Vec::new());
    for revision in revisions {
        let (label, mut lines) = (format!("{name}@{}", revision.number), Vec::new());
        for (content, part) in revision.contents().zip(["", "in its profile, "]) {
            let path = folder.file(content.hash);
            match File::open(&path) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    return Err(Error::file("read", &path)(error))
                }
                _ => {}
            }
            let faults = checked.entry(content.hash);
            let faults = faults.or_insert_with(|| check::faults(&path, content, &label));
            lines.extend(faults.iter().map(|it| format!("{label}: {part}{it}")));
        }
        if lines.is_empty() {
            output::print(format!("{label}: ok"))?;
        // Another command may have removed it meanwhile.
        } else if folder.read()?.revisions.contains(&revision) {
            output::print(lines.join("\n"))?;
            let cause = format!("{label} is damaged");
            failures.push(Error::new(
                Kind::Other,
                cause,
                record.remedy(name, &revision),
            ));
        }
    }
    Ok(failures)
}
