// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl resize`.

use std::thread;
use std::time::{Duration, Instant};

use card_uapi::bindings::CARD_FEATURE_EXPORT_FILES;
use card_uapi::{Disk, State};

use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::naming::{self, Target};
use crate::sysfs::BlockDevice;
use crate::target::{act, Role};
use crate::values::SECTOR_BYTES;
use crate::{explain, image, store};

/// How long to wait for the driver, which looks at the backing device ten times a second.
const RESIZE_WAIT: Duration = Duration::from_secs(5);

/// Make the export of an image file take the file's present size
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl resize data")]
pub struct Args {
    /// The export's name
    #[arg(value_name = "NAME", value_parser = naming::target)]
    disk: Target,
}

pub fn run(args: &Args) -> Result<()> {
    act("resize", &args.disk, Role::Export, |driver, disk| {
        if store::is_revision(disk) {
            let remedy = "publish the resized image as a new revision";
            return Err(Error::new(Kind::Usage, "a revision never changes", remedy));
        }
        let backing = BlockDevice::find((disk.raw.major, disk.raw.minor))?;
        if let Some(path) = backing.loop_file() {
            image::resize(&backing, &path)?;
        }
        if driver
            .node()?
            .features()
            .lacks(CARD_FEATURE_EXPORT_FILES)
            .is_none()
        {
            driver
                .control
                .confirm_size(disk)
                .map_err(explain::refusal)?;
        }
        await_size(driver, disk, &backing)
    })
}

/// Waits until this node's device has the size of `backing`, so that a script can go on.
fn await_size(driver: &Driver, disk: &Disk, backing: &BlockDevice) -> Result<()> {
    let own = BlockDevice::card(disk.raw.index);
    let deadline = Instant::now() + RESIZE_WAIT;
    // The driver leaves out a partial last sector. sysfs counts in units of 512 bytes.
    let units = backing.sector_size().unwrap_or(SECTOR_BYTES) / SECTOR_BYTES;
    let sectors = |device: &BlockDevice| {
        device
            .attribute("size")?
            .parse::<u64>()
            .ok()?
            .checked_div(units)
    };
    loop {
        let now = driver.disk(disk.raw.index)?;
        match now.cause() {
            None if sectors(&own) == sectors(backing) => return Ok(()),
            Some(cause) if now.state() == State::Refused => {
                return Err(explain::cause(cause, None))
            }
            _ => {}
        }
        if Instant::now() > deadline {
            let cause = "the driver has not taken the new size";
            return Err(Error::new(
                Kind::Other,
                cause,
                "see the export's state in `cardctl status`",
            ));
        }
        thread::sleep(RESIZE_WAIT / 100);
    }
}
