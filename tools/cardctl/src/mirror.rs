// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl mirror`.

mod copy;
mod follow;
mod offer;
#[cfg(test)]
mod tests;
mod upstream;

use std::path;

use card_uapi::{ExportName, Selector};

use crate::args::Global;
use crate::error::{Error, Kind, Result};
use crate::key::KeyFile;
use crate::naming::{self, Source};
use crate::output;
use crate::store::catalogue::{Catalogue, Kernel};
use crate::store::{serve, Folder, Mirror, Options, Revision, Store};
use crate::values;
use crate::wait::Wait;
use copy::Copier;
use upstream::Remote;

/// Copy another node's image with its revisions, serve it, and print the current one
///
/// Each block is checked against the hash, and only those that this node lacks cross the network.
/// A copy that is interrupted resumes. The mirror takes over the source's rollbacks and removals,
/// but keeps a revision for as long as it is in use.
///
/// The image is served again after a reboot. To keep all mirrors up to date, run
/// `systemctl enable --now card-mirror`.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl mirror node0:root
  cardctl mirror node0:root --keep 2 --cache 4G
  cardctl mirror --follow
  cardctl mirror --promote root")]
pub struct Args {
    /// The image. Further hosts, with commas between, stand in for the first [default: all that
    /// this node mirrors]
    #[arg(value_name = "HOST:NAME", value_parser = naming::source)]
    source: Option<Source>,

    /// The source's TCP port [default: this node's own]
    #[arg(long, value_parser = values::port, requires = "source")]
    port: Option<u16>,

    /// Go on running, and take over each change within seconds
    #[arg(long)]
    follow: bool,

    /// Also check the revisions that this node has, and fetch their bad blocks again
    #[arg(long, conflicts_with = "follow")]
    repair: bool,

    /// Instead, stop mirroring this image and keep serving it, so that it can be published here
    #[arg(long, value_name = "NAME", value_parser = values::name::<64>)]
    #[arg(conflicts_with_all = ["source", "follow", "repair", "keep", "policy", "allow", "cache", "io_timeout"])]
    promote: Option<ExportName>,

    #[command(flatten)]
    options: Options,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let store = Store::standard();
    if let Some(name) = &args.promote {
        let steps = || {
            let kernel = Kernel::if_loaded()?;
            promote(&store.folder(name), kernel.as_ref().map(|it| it as _))
        };
        return steps().map_err(|error| error.during(format!("promote {name}")));
    }
    let Some(source) = &args.source else {
        if args.options.are_given() {
            let remedy = "name it as HOST:NAME";
            return Err(Error::new(
                Kind::Usage,
                "settings are for one image",
                remedy,
            ));
        }
        return match args.follow {
            true => follow::all(&store),
            false => update_all(&store, args.repair),
        };
    };
    let folder = store.folder(&source.name);
    let wait = match args.follow {
        true => Wait::Forever,
        false => Wait::default(),
    };
    let enrolled = wait.retry(|| enrol(&folder, source, args, global));
    let mirror = enrolled.map_err(|error| error.during(format!("mirror {source}")))?;
    match args.follow {
        true => follow::one(&folder),
        false => update(&folder, &mirror, args.repair),
    }
}

/// Records where the image comes from, once the source has shown that it has the image.
fn enrol(folder: &Folder, source: &Source, args: &Args, global: &Global) -> Result<Mirror> {
    if source.is_pinned() {
        let remedy = "leave out the revision, and add --keep 1 if the current one is enough";
        return Err(Error::new(
            Kind::Usage,
            "a mirror follows a whole image",
            remedy,
        ));
    }
    let absolute = |file| path::absolute(file).map_err(Error::file("read", file));
    let record = folder.read()?;
    let earlier = record.mirror.as_ref().filter(|it| it.source == *source);
    let key_file = global.key_file.as_deref().map(absolute).transpose()?;
    let mirror = Mirror {
        source: source.clone(),
        port: args.port.or(earlier.and_then(|it| it.port)),
        key_file: key_file.or(earlier.and_then(|it| it.key_file.clone())),
        filled: false,
    };
    load(&mirror)?.check(&folder.name, &record.settings.with(&args.options)?)?;
    copy::enrol(folder, &mirror, &Remote::ask(&mirror)?, &args.options).map(|()| mirror)
}

/// The key that is named opens the source. It is the one to serve with only if the node has none.
fn load(mirror: &Mirror) -> Result<Kernel> {
    let has_key = Global::default()
        .key_path()
        .and_then(|it| KeyFile::read(&it));
    let key_file = mirror.key_file.clone().filter(|_| has_key.is_err());
    Kernel::load(&Global { key_file })
}

fn update(folder: &Folder, mirror: &Mirror, repair: bool) -> Result<()> {
    let steps = || -> Result<Revision> {
        let (kernel, remote) = (load(mirror)?, Remote::ask(mirror)?);
        let notes = Copier::new(folder, &remote, &kernel, repair)?.run()?;
        notes.iter().for_each(output::note);
        folder.read()?.named(&folder.name, Selector::Current)
    };
    let current = steps().map_err(|error| error.during(format!("mirror {}", mirror.source)))?;
    output::print(current.line(&folder.name))
}

/// One image's failure does not stop the others.
fn update_all(store: &Store, repair: bool) -> Result<()> {
    let mut outcomes = Vec::new();
    for folder in store.folders()? {
        let mirror = folder.read().map(|record| record.mirror).transpose();
        outcomes.extend(mirror.map(|mirror| update(&folder, &mirror?, repair)));
    }
    if outcomes.is_empty() {
        let remedy = "begin with `cardctl mirror HOST:NAME`";
        return Err(Error::new(
            Kind::NotFound,
            "this node mirrors no image",
            remedy,
        ));
    }
    let mut failures = Vec::from_iter(outcomes.into_iter().filter_map(Result::err));
    let last = failures.pop();
    failures.iter().for_each(output::note);
    last.map_or(Ok(()), Err)
}

fn promote(folder: &Folder, catalogue: Option<&dyn Catalogue>) -> Result<()> {
    let mut edit = folder.edit_existing()?;
    edit.record.mirror = None;
    edit.save()?;
    catalogue.map_or(Ok(()), |it| serve::unmark(&folder.name, &edit.record, it))?;
    drop(edit);
    folder.tidy();
    Ok(())
}
