// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl unpublish`.

use card_uapi::Selector;

use crate::error::{Error, Kind, Result};
use crate::naming::{self, Pinned};
use crate::store::catalogue::{Catalogue, Kernel};
use crate::store::{serve, Folder, Store};

/// Remove one revision or a whole image from this node, with its files
///
/// The numbers are not used again. Mirrors follow the removal of a revision, but keep an image that
/// is removed as a whole. On a mirror, removing the whole image also ends the mirroring.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl unpublish root@3
  cardctl unpublish root --force")]
pub struct Args {
    /// An image, or one revision that is not the current one
    #[arg(value_name = "NAME[@REV]", value_parser = naming::pinned)]
    image: Pinned,

    /// Remove it even if it is in use or other nodes have it attached
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let folder = Store::standard().folder(&args.image.name);
    let steps = || {
        let kernel = Kernel::if_loaded()?;
        let catalogue = kernel.as_ref().map(|it| it as &dyn Catalogue);
        unpublish(&folder, args.image.revision, catalogue, args.force)
    };
    steps().map_err(|error| error.during(format!("unpublish {}", args.image)))
}

pub fn unpublish(
    folder: &Folder,
    which: Selector,
    catalogue: Option<&dyn Catalogue>,
    force: bool,
) -> Result<()> {
    let name = &folder.name;
    let in_use = |error: Error| match error.kind {
        Kind::Busy => Error {
            cause: format!("it is in use ({})", error.cause),
            remedy: format!(
                "`cardctl revisions {name}` shows who uses it: detach it there, or add --force"
            ),
            ..error
        },
        _ => error,
    };
    let withdraw = |it| serve::withdraw(name, it, force).map_err(in_use);
    if let Some(catalogue) = catalogue.filter(|_| which == Selector::Current) {
        // The driver goes on serving an image whose folder has been deleted.
        if folder.read()?.is_vacant() && !catalogue.list(name)?.is_empty() {
            return withdraw(catalogue);
        }
    }
    let mut edit = folder.edit_existing()?;
    if which == Selector::Current {
        catalogue.map_or(Ok(()), withdraw)?;
        edit.clear()?;
        drop(edit);
        folder.tidy();
        return Ok(());
    }
    let revision = edit.record.named(name, which)?;
    if edit.record.current == Some(revision.number) {
        return Err(Error::new(
            Kind::Busy,
            "it is the current revision",
            format!("roll back or publish another first, or remove the whole image with `cardctl unpublish {name}`"),
        ));
    }
    if let Some((_, error)) = edit.remove(&[revision], catalogue, force)?.pop() {
        return Err(in_use(error));
    }
    catalogue.map_or(Ok(()), |it| serve::unmark(name, &edit.record, it))
}
