// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl unexport`.

use crate::driver::full_name;
use crate::error::{Error, Kind, Result};
use crate::naming::{self, Target};
use crate::store;
use crate::target::{act, Role};

/// Stop serving a disk
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl unexport data
  cardctl unexport data --force")]
pub struct Args {
    /// The export's name
    #[arg(value_name = "NAME", value_parser = naming::target)]
    disk: Target,

    /// Stop even if it is in use or other nodes have it attached
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args) -> Result<()> {
    act("unexport", &args.disk, Role::Export, |driver, disk| {
        // Its disk would only open again for the next member.
        if store::is_revision(disk) {
            let cause = format!("{} is published, not exported", full_name(disk));
            let remedy = format!("remove the image with `cardctl unpublish {}`", disk.name);
            return Err(Error::new(Kind::Usage, cause, remedy));
        }
        driver.remove(disk, args.force)
    })
}
