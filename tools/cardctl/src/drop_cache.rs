// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl drop-cache`.

use crate::error::Result;
use crate::explain::refusal;
use crate::target::{Role, Which};

/// Empty this node's cache of a disk
///
/// Other members keep theirs, and so does the kernel's page cache above the device.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl drop-cache data
  cardctl drop-cache --all")]
pub struct Args {
    #[command(flatten)]
    which: Which,
}

pub fn run(args: &Args) -> Result<()> {
    args.which
        .act("drop the cache of", Role::Any, |driver, disk| {
            driver.control.drop_cache(disk).map_err(refusal)
        })
}
