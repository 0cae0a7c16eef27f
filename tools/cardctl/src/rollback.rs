// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl rollback`.

use card_uapi::{ExportName, Selector};

use crate::args::Global;
use crate::error::{Error, Kind, Result};
use crate::store::catalogue::{Catalogue, Kernel};
use crate::store::{Folder, Record, Revision, Store};
use crate::{naming, output, values};

/// Make another revision of an image the current one, and print its number and hash
///
/// New attachments get that revision, and running ones keep theirs. No revision is removed, so the
/// same command also goes forward again.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl rollback root
  cardctl rollback root 7")]
pub struct Args {
    /// The image's name
    #[arg(value_parser = values::name::<64>)]
    name: ExportName,

    /// A revision's number or hash [default: the one before the current one]
    #[arg(value_name = "REV", value_parser = naming::revision)]
    revision: Option<Selector>,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let folder = Store::standard().folder(&args.name);
    let steps = || {
        choose(&folder.read_existing()?, &args.name, args.revision)?;
        roll_back(&folder, args.revision, &Kernel::load(global)?)
    };
    let revision = steps().map_err(|error| error.during(format!("roll {} back", args.name)))?;
    output::print(revision.line(&args.name))
}

pub fn roll_back(
    folder: &Folder,
    to: Option<Selector>,
    catalogue: &dyn Catalogue,
) -> Result<Revision> {
    let mut edit = folder.edit_existing()?;
    let revision = choose(&edit.record, &folder.name, to)?;
    edit.record.current = Some(revision.number);
    edit.commit(catalogue).map(|()| revision)
}

fn choose(record: &Record, name: &ExportName, to: Option<Selector>) -> Result<Revision> {
    record.check_not_mirror(name)?;
    if let Some(selector) = to {
        return record.named(name, selector);
    }
    let earlier = (record.revisions.iter()).rfind(|it| Some(it.number) < record.current);
    earlier.copied().ok_or_else(|| {
        Error::new(
            Kind::NotFound,
            "it has no revision before the current one",
            format!("name one of those that `cardctl revisions {name}` lists"),
        )
    })
}
