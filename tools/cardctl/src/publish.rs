// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl publish`.

mod convert;
mod original;

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use card_uapi::{ExportName, Selector};

use crate::args::Global;
use crate::error::{Error, Kind, Result};
use crate::profile::Profile;
use crate::store::catalogue::{Catalogue, Kernel};
use crate::store::known::Known;
use crate::store::{check, seal, serve, Content, Copying, Edit, Folder, Options, Part};
use crate::store::{Record, Revision, Store};
use crate::values::{self, BLOCK_BYTES, SECTOR_BYTES};
use crate::{input, output};
use original::{Original, Reading};

/// Seal a copy of an image as a new revision, serve it, and print its number and hash
///
/// New attachments get this revision, and running ones keep theirs. Bytes that the image has already
/// make no new revision: theirs becomes current, and is repaired if it is damaged.
///
/// The image is served again after a reboot. Its settings stay until they are given anew.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl publish root debian.qcow2
  cardctl publish data /dev/vg0/snapshot --keep 3 --allow 192.0.2.0/24
  cardctl publish root root.img --profile boot.profile")]
pub struct Args {
    /// The name by which other nodes attach it
    #[arg(value_parser = values::name::<64>)]
    name: ExportName,

    /// A raw file, a block device, or a qcow2, VMDK or VHDX file. It is left as it is
    #[arg(value_name = "IMAGE")]
    path: PathBuf,

    /// raw takes the bytes as they are. qcow2, vmdk and the like also follow any backing file
    #[arg(long, value_name = "auto|raw|FORMAT", value_parser = Reading::parse)]
    format: Option<Reading>,

    /// From 512 to 4096 [default: the device's, or that of the partition table, or 512]
    #[arg(long, value_name = "BYTES", value_parser = values::sector_size)]
    sector_size: Option<u64>,

    /// A file from `cardctl record`, which is served with the revision
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,

    #[command(flatten)]
    options: Options,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let folder = Store::standard().folder(&args.name);
    let steps = || {
        let request = Request::open(args)?;
        let record = folder.read()?;
        record.check_not_mirror(&args.name)?;
        let kernel = Kernel::load(global)?;
        kernel.check(&args.name, &record.settings.with(&args.options)?)?;
        request.publish(&folder, &kernel)
    };
    let action = format!("publish {} as {}", args.path.display(), args.name);
    let revision = steps().map_err(|error| error.during(action))?;
    output::print(revision.line(&args.name))
}

/// What is to be published, once it is known to be readable.
pub struct Request<'a> {
    args: &'a Args,
    original: Original,
    profile: Option<Profile>,
}

impl<'a> Request<'a> {
    pub fn open(args: &'a Args) -> Result<Self> {
        let read = |path: &Path| Profile::parse(path, input::open(path)?);
        Ok(Self {
            args,
            original: Original::open(&args.path, args.format.unwrap_or(Reading::Auto))?,
            profile: args.profile.as_deref().map(read).transpose()?,
        })
    }

    pub fn publish(&self, folder: &Folder, catalogue: &dyn Catalogue) -> Result<Revision> {
        let copying = folder.copying()?;
        let part = copying.scratch()?;
        let (data, sector_size) = self.original.seal_into(&part, self.args.sector_size)?;
        let profile = self.profile.as_ref();
        let profile = profile.map(|it| seal_profile(it, data, &copying));
        let profile = profile.transpose()?;
        let mut new = Revision {
            number: 0,
            data,
            sector_size: sector_size as u32,
            published: SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0, |it| it.as_secs()),
            profile: profile.as_ref().map(|(_, content)| *content),
        };

        // What takes long comes before the record is locked.
        let stored = folder.read()?;
        self.number(&stored, new)?;
        let mut files = Vec::from_iter(profile);
        files.push((part, data));
        let mut is_repaired = false;
        for (part, content) in &files {
            if stored.contents().contains_key(&content.hash) {
                is_repaired |= repair(folder, part, *content, catalogue)?;
            } else {
                part.finish()?;
            }
        }

        let mut edit = folder.edit()?;
        edit.record.check_not_mirror(&folder.name)?;
        new = self.number(&edit.record, new)?;
        for (part, content) in &files {
            if !edit.record.contents().contains_key(&content.hash) || !folder.has(*content) {
                part.finish()?;
                edit.admit(part, *content)?;
            }
        }
        edit.record.settings = edit.record.settings.with(&self.args.options)?;
        edit.record.put(new);
        edit.record.current = Some(new.number);
        edit.commit(catalogue)?;
        if is_repaired {
            serve::all(folder, &edit.record, catalogue)?;
        }
        if let Err(error) = prune(&mut edit, &folder.name, catalogue) {
            output::note(format!("warning: old revisions stay: {error}"));
        }
        Ok(new)
    }

    /// Gives `new` the next number, unless the image has its bytes already.
    fn number(&self, record: &Record, new: Revision) -> Result<Revision> {
        let name = &self.args.name;
        let Some(same) = record.find(Selector::Digest(new.data.hash)) else {
            let number = record.last.checked_add(1).ok_or_else(|| {
                let cause = "the image has used up all numbers";
                Error::new(Kind::Busy, cause, "choose another name")
            })?;
            return Ok(Revision { number, ..new });
        };
        let known = format!("{name}@{}", same.number);
        let remedy = format!("remove {known} with `cardctl unpublish`, or choose another name");
        // Zeros that fill the last block are not part of the hash.
        if same.data != new.data {
            let (theirs, ours) = (same.data.size_bytes, new.data.size_bytes);
            let cause = format!("{known} has the same hash, but {theirs} bytes and not {ours}");
            return Err(Error::new(Kind::Busy, cause, remedy));
        }
        if self.args.sector_size.is_some() && same.sector_size != new.sector_size {
            let size = same.sector_size;
            let cause = format!("{known} has the same bytes in sectors of {size}");
            return Err(Error::new(Kind::Busy, cause, remedy));
        }
        let profile = new.profile.or(same.profile);
        Ok(Revision { profile, ..same })
    }
}

fn seal_profile(profile: &Profile, data: Content, copying: &Copying) -> Result<(Part, Content)> {
    let blocks = data.size_bytes.div_ceil(BLOCK_BYTES);
    if profile.runs().iter().any(|run| run.end > blocks) {
        output::note(
            "warning: the profile goes past the image's end, so it may be another image's",
        );
    }
    // Empty lines fill the last sector, so that the disk reads as a profile.
    let (part, mut text) = (copying.scratch()?, profile.to_string().into_bytes());
    let size_bytes = (text.len() as u64).next_multiple_of(SECTOR_BYTES);
    text.resize(size_bytes as usize, b'\n');
    let written = part.file.write_all_at(&text, 0);
    written.map_err(Error::file("write", &part.path))?;
    seal::seal(&part, None, size_bytes).map(|content| (part, content))
}

/// Mends the stored file from `good` if it is damaged, and says whether it was.
fn repair(
    folder: &Folder,
    good: &Part,
    content: Content,
    catalogue: &dyn Catalogue,
) -> Result<bool> {
    let (path, label) = (folder.file(content.hash), folder.name.as_str());
    if check::faults(&path, content, label).is_empty() {
        return Ok(false);
    }
    // The new copy takes the place of one that is gone.
    if path.exists() {
        folder.repair(content, &Known::with_room(0), good, label)?;
        catalogue.refresh(&folder.name, content.hash);
    }
    output::note(format!("{} was damaged, and is repaired", path.display()));
    Ok(true)
}

fn prune(edit: &mut Edit, name: &ExportName, catalogue: &dyn Catalogue) -> Result<()> {
    let ranked = edit.record.by_rank();
    let surplus = ranked
        .get(edit.record.settings.kept()..)
        .unwrap_or_default();
    for (revision, error) in edit.remove(surplus, Some(catalogue), false)? {
        let number = revision.number;
        output::note(format!("{name}@{number} stays for now: {}", error.cause));
    }
    Ok(())
}
