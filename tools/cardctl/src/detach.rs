// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl detach`.

use crate::error::Result;
use crate::naming::{self, Target};
use crate::target::{act, Role};
use crate::udev;

/// Remove an attached disk
///
/// The node first offers its cached blocks to the other members, for up to 3 s.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl detach data
  cardctl detach root@2
  cardctl detach /dev/card0 --force")]
pub struct Args {
    /// The disk's name, NAME@REV, or its /dev/cardN
    #[arg(value_name = "NAME|DEVICE", value_parser = naming::target)]
    disk: Target,

    /// Fail its I/O and remove it even if it is in use
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args) -> Result<()> {
    act("detach", &args.disk, Role::Attachment, |driver, disk| {
        let before = driver.disks()?;
        driver.remove(disk, args.force)?;
        udev::hand_links_on(&before, &driver.disks().unwrap_or_default());
        Ok(())
    })
}
