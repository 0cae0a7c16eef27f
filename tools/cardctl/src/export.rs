// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl export`.

use std::fs::File;
use std::io;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use card_uapi::bindings::CARD_FEATURE_EXPORT_FILES;
use card_uapi::{Access, ExportName, Keys, PolicyName};
use clap::builder::NonEmptyStringValueParser;

use crate::args::Global;
use crate::backing::Backing;
use crate::driver::{device_path, Driver};
use crate::error::{strerror, Error, Kind, Result};
use crate::image::Format;
use crate::key::own;
use crate::notes::{self, Note};
use crate::spec::{Export, Local};
use crate::values::{self, Allowed};
use crate::{explain, files, identity, output};

/// Serve a block device or an image file, and print this node's own device for it
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl export data /dev/vdb --policy adaptive
  cardctl export scratch /srv/scratch.img --read-write --allow 192.0.2.0/24")]
pub struct Args {
    /// The name by which other nodes attach it
    #[arg(value_parser = values::name::<64>)]
    name: ExportName,

    /// A block device or a raw image file
    path: PathBuf,

    /// raw exports an image's bytes as they are, even if it is a qcow2 file, an archive or the like
    #[arg(long, value_name = "raw|auto", value_parser = values::raw_format)]
    format: Option<bool>,

    /// An image's sector size, from 512 to 4096 [default: that of its partition table, or 512]
    #[arg(long, value_name = "BYTES", value_parser = values::sector_size)]
    sector_size: Option<u64>,

    /// Let one node at a time write
    #[arg(long, group = "writable")]
    read_write: bool,

    /// Let many nodes write at once, for cluster file systems and O_DIRECT users
    #[arg(long, group = "writable")]
    shared_write: bool,

    /// Acknowledge writes from the disk's volatile cache, and pass flushes on
    #[arg(long)]
    write_back: bool,

    /// The caching policy, such as adaptive, hscc or none [default: the one each node loaded last]
    #[arg(long, value_name = "P", value_parser = values::name::<16>)]
    policy: Option<PolicyName>,

    /// How long a dead member can hold writes up, from 1s to 60s [default: 4s]
    #[arg(long, value_name = "TIME", value_parser = values::lease)]
    #[arg(allow_hyphen_values = true)]
    lease: Option<Duration>,

    /// What tells this disk from others of the same name [default: its serial number or inode]
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new())]
    id: Option<String>,

    /// The addresses and networks that may attach it, with commas between [default: any]
    #[arg(long, value_name = "LIST|any", value_parser = values::allowed)]
    allow: Vec<Allowed>,

    #[command(flatten)]
    local: Local,
}

pub fn run(args: Args, global: &Global) -> Result<()> {
    let keys = global.keys()?;
    let key_path = global.key_path()?;
    own::check_is_none(&key_path)?;
    own::read(&args.name, &key_path)?;
    let export = Export {
        name: args.name,
        path: args.path,
        raw: args.format.unwrap_or(false),
        sector_size: args.sector_size,
        access: match (args.read_write, args.shared_write) {
            (true, _) => Access::OneWriter,
            (_, true) => Access::SharedWrite,
            _ => Access::ReadOnly,
        },
        write_back: args.write_back,
        policy: args.policy,
        lease: args.lease,
        id: args.id,
        allow: Allowed::join(&args.allow)?.unwrap_or_default(),
        local: args.local,
    };
    if export.write_back && export.access == Access::ReadOnly {
        return Err(Error::new(
            Kind::Usage,
            "--write-back does nothing for a read-only export",
            "add --read-write or --shared-write",
        ));
    }
    // Unlike a config, this is usually typed by someone who can add `--format raw`.
    if let Some(format) = export.container() {
        return Err(export.failed(format.complaint(&export.path)));
    }
    let backing = export.open()?;
    let driver = Driver::open()?;
    own::read_to_serve(&driver, &export.name, &key_path).map_err(|error| export.failed(error))?;
    let index = export.start(&driver, backing, &keys)?;
    let _lock = notes::lock("node");
    if let Err(error) = own::install(&driver, &export.name, &key_path) {
        // The first error is the one that helps.
        let _ = driver
            .disk(index)
            .and_then(|disk| driver.remove(&disk, false));
        return Err(export.failed(error));
    }
    output::print(device_path(index))
}

impl Export {
    pub fn open(&self) -> Result<Backing> {
        let writable = self.access != Access::ReadOnly;
        let opened = match self.container() {
            Some(format) if !writable || format.is_confirmed(&self.path) => {
                Err(format.complaint(&self.path))
            }
            _ => Backing::open(&self.path, writable, self.sector_size),
        };
        opened.map_err(|error| self.failed(error))
    }

    fn container(&self) -> Option<&'static Format> {
        Format::of_path(&self.path).filter(|_| !self.raw)
    }

    /// What to say about an image that looks like a container and is exported all the same.
    pub fn container_warning(&self) -> Option<Error> {
        let (format, path) = (self.container()?, &self.path);
        let cause = format!(
            "{} seems to be {}, and clients get its bytes as they are",
            path.display(),
            format.name
        );
        Some(Error {
            cause,
            ..format.complaint(path)
        })
    }

    /// Exports the disk, and returns its index.
    pub fn start(&self, driver: &Driver, backing: Backing, keys: &Keys) -> Result<u32> {
        self.try_start(driver, backing, keys)
            .map_err(|error| self.failed(error))
    }

    pub fn failed(&self, error: Error) -> Error {
        error.during(format!("export {} as {}", self.path.display(), self.name))
    }

    fn try_start(&self, driver: &Driver, mut backing: Backing, keys: &Keys) -> Result<u32> {
        let device = backing.device()?;
        let identity = match &self.id {
            Some(text) => identity::given(text),
            None => backing.identity()?,
        };
        if let Some(policy) = &self.policy {
            driver.load_policy(policy)?;
        }
        let takes_files = driver
            .node()?
            .features()
            .lacks(CARD_FEATURE_EXPORT_FILES)
            .is_none();
        let image = backing.image_file().filter(|_| takes_files);
        let claim_file = (takes_files && self.access == Access::OneWriter)
            .then(|| open_claim_file(&identity.bytes));
        let request = card_uapi::Export {
            setup: self.local.setup(&self.name, keys),
            device,
            identity: identity.bytes,
            access: self.access,
            write_back: self.write_back,
            policy: self.policy.as_ref(),
            lease: self.lease,
            allowed: &self.allow,
            image: image.as_ref(),
            by_inode: image.is_some() && self.id.is_none(),
            claim_file: claim_file.iter().flatten().next(),
        };
        let index = driver.control.export(&request).map_err(explain::refusal)?;
        let note = Note {
            path: path::absolute(&self.path).ok(),
            id: self.id.clone(),
            write_back: self.write_back,
            ..Note::default()
        };
        note.keep(index);

        // Only now, so that a failure stays one line.
        let container = self.container_warning().map(|warning| warning.to_string());
        let forgetful = claim_file.and_then(io::Result::err).map(|error| {
            format!(
                "{} cannot keep the write claim ({}), so after a restart only the other members know the last writer; make that folder writable",
                identity::STATE_DIR,
                strerror(&error)
            )
        });
        for warning in backing
            .warnings()
            .into_iter()
            .chain(container)
            .chain(identity.warning)
            .chain(forgetful)
        {
            output::note(format!("warning: {warning}"));
        }
        Ok(index)
    }
}

/// The file in which the driver keeps the last writer of the disk that has this identity.
fn open_claim_file(identity: &identity::Bytes) -> io::Result<File> {
    let path = Path::new(identity::STATE_DIR).join(format!("claim-{}", hex::encode(identity)));
    // The file gets its block now, so that saving a claim needs no free space.
    if !path.exists() {
        files::write_whole(&path, &"\0".repeat(512), false)?;
    }
    File::options().read(true).write(true).open(path)
}
