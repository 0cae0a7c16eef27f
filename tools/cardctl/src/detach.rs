// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl detach`.

use crate::error::Result;
use crate::target::{act, Role};
use crate::values::{self, Target};

/// Remove an attached disk
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl detach data
  cardctl detach /dev/card0 --force")]
pub struct Args {
    /// The disk's name, or its /dev/cardN
    #[arg(value_name = "NAME|DEVICE", value_parser = values::target)]
    disk: Target,

    /// Fail its I/O and remove it even if it is in use
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args) -> Result<()> {
    act("detach", &args.disk, Role::Attachment, |driver, disk| {
        driver.remove(disk, args.force)
    })
}
