// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl keygen`.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use card_uapi::{ExportName, Key};

use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::key::{own, Holder};
use crate::{files, notes, output, values};

/// Make a cluster key, to be copied to every node, or a key that opens one export or image
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl keygen
  cardctl keygen new.key
  cardctl keygen --for root")]
pub struct Args {
    /// Where to put it [default: the key file]
    path: Option<PathBuf>,

    /// Make the own key of this export or image, which opens only that, and only for reading
    #[arg(long = "for", value_name = "NAME", value_parser = values::name::<64>)]
    #[arg(conflicts_with = "path")]
    owner: Option<ExportName>,

    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let path = args.path.clone().map_or_else(|| global.key_path(), Ok)?;
    if let Some(name) = &args.owner {
        return generate_own(name, &path, args.force);
    }
    generate(&path, args.force)?;
    output::note(format!(
        "wrote {}; copy it to every node, and keep its mode 600",
        path.display()
    ));
    Ok(())
}

/// The key takes effect at once if this node serves `name`.
fn generate_own(name: &ExportName, cluster: &Path, force: bool) -> Result<()> {
    let driver = Driver::if_loaded()?;
    let _lock = driver.as_ref().map(|_| notes::lock("node"));
    let served = driver.as_ref().map(|driver| Holder::served(driver, name));
    let is_served = served.transpose()?.flatten().is_some();
    let path = own::path(name, cluster);
    generate(&path, force)?;
    let effect = match driver.filter(|_| is_served) {
        Some(driver) => own::install(&driver, name, cluster).map(|()| "from now on")?,
        None => "once this node serves that",
    };
    output::note(format!(
        "wrote {}, which opens {name} {effect}; \
         copy it to each mirror and reader of {name}, and keep its mode 600",
        path.display()
    ));
    Ok(())
}

fn generate(path: &Path, force: bool) -> Result<()> {
    let shown = path.display();
    let names_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    if names_folder || fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        let cause = format!("{shown} is not a regular file");
        return Err(Error::new(Kind::Usage, cause, "name a file for the key"));
    }
    let write = || -> io::Result<()> {
        let key = Key(files::random()?);
        files::write_whole(path, &(hex::encode(key.0) + "\n"), force)
    };
    write().map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists if path.is_symlink() || path.exists() => Error::new(
            Kind::Busy,
            format!("{shown} exists already"),
            "see `cardctl key --help` to change the key of a running cluster, or pass --force if no cluster uses this key",
        ),
        _ => Error::file("write", path)(error),
    })
}
