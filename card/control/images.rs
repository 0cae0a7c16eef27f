// SPDX-License-Identifier: GPL-2.0-only

//! The control calls for the catalogue of sealed images.

use coopcache::limits::{BLOCK_BYTES, MAX_SECTORS};
use coopcache::{Digest, ExportName, Tree};
use kernel::prelude::*;
use kernel::sync::Arc;

use super::commands::check_namespace;
use super::decode::{self, check_unused};
use crate::catalogue::{Revision, Settings};
use crate::driver::{Driver, SetupKeys};
use crate::failure::Failure;
use crate::sys::file::RegularFile;
use crate::sys::uapi::{self, card_image, card_revision};

/// The revision that `arg` names.
fn named(arg: &card_revision) -> Result<(ExportName, Digest)> {
    check_unused(arg.flags, 0, &arg.reserved)?;
    Ok((
        decode::name(&arg.name)?,
        decode::digest(arg.digest).ok_or(EINVAL)?,
    ))
}

/// Adds a revision to the catalogue.
pub(super) fn add(driver: &Driver, arg: &card_revision) -> Result<(), Failure> {
    let ((name, digest), file) = (named(arg)?, RegularFile::get(arg.fd)?);
    // Half of the largest disk leaves room for the tree.
    let is_shaped = (1..MAX_SECTORS / 2).contains(&arg.sectors)
        && matches!(arg.sector_bytes, 512 | 1024 | 2048 | 4096)
        && file.state().bytes / BLOCK_BYTES as u64 >= Tree::over(arg.sectors).file_blocks();
    if !is_shaped {
        return Err(Failure::new(EINVAL, uapi::CARD_CAUSE_BACKING_SHAPE));
    }
    let revision = Revision {
        digest,
        sectors: arg.sectors,
        sector_bytes: arg.sector_bytes,
        number: arg.number,
        profile: decode::digest(arg.profile),
        published: arg.published,
    };
    driver.add_revision(name, revision, file)
}

/// Serves an image, or changes how.
pub(super) fn serve(driver: &Arc<Driver>, arg: &mut card_image) -> Result<(), Failure> {
    let setup = decode::take_setup(&mut arg.setup, 0)?;
    check_unused(0, 0, &arg.reserved)?;
    let settings = Settings {
        current: arg.current,
        policy: decode::policy(&arg.policy)?,
        allowed: *decode::allowed(&arg.allowed)?,
        cache_cap: setup.cache_cap,
        io_timeout: setup.io_timeout,
    };
    check_namespace()?;
    arg.setup.index = uapi::CARD_NO_DISK;
    let SetupKeys::Node(keys) = setup.keys else {
        return Err(EINVAL.into());
    };
    driver.serve_image(setup.name, keys, KBox::new(settings, GFP_KERNEL)?)
}

/// Makes a disk of a revision.
pub(super) fn open(driver: &Arc<Driver>, arg: &mut card_revision) -> Result<(), Failure> {
    let (name, digest) = named(arg)?;
    arg.index = driver.open_revision(name, digest)?.index();
    Ok(())
}

/// Removes a revision or a whole image from the catalogue.
pub(super) fn remove(driver: &Driver, arg: &card_revision) -> Result<(), Failure> {
    check_unused(arg.flags, uapi::CARD_REVISION_FORCE, &arg.reserved)?;
    let (name, digest) = (decode::name(&arg.name)?, decode::digest(arg.digest));
    driver.remove_revision(name, digest, arg.flags != 0)
}
