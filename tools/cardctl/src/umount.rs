// SPDX-License-Identifier: GPL-2.0-only

//! `umount.card`, which umount(8) runs for what `mount.card` has mounted.
//!
//! The driver detaches the disk by itself, a moment after the unmount. This waits for that, so that
//! the next command finds it gone.

use std::env;
use std::process::{Command, ExitCode};
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::Disk;

use crate::driver::Driver;
use crate::error::strerror;
use crate::mount::MOUNT_FAILURE;
use crate::{output, udev};

pub const NAME: &str = "umount.card";
/// A member that leaves first offers its blocks to the others, for up to 3 s.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

pub fn main() -> ExitCode {
    let (before, disks) = (autoclearing(true), disks());
    let mut umount = Command::new("/bin/umount");
    // With -i it does not come back here.
    let status = match umount.arg("-i").args(env::args_os().skip(1)).status() {
        Ok(status) => status.code().map_or(MOUNT_FAILURE, |code| code as u8),
        Err(error) => {
            output::note(format!(
                "cannot run /bin/umount: {}; install util-linux's mount",
                strerror(&error)
            ));
            MOUNT_FAILURE
        }
    };
    let deadline = Instant::now() + LONGEST_WAIT;
    while Instant::now() < deadline
        && autoclearing(false)
            .iter()
            .any(|index| before.contains(index))
    {
        thread::sleep(POLL);
    }
    udev::hand_links_on(&disks, &self::disks());
    ExitCode::from(status)
}

/// The unmount goes ahead even if the driver can't be asked.
fn disks() -> Vec<Disk> {
    let disks = Driver::open().and_then(|driver| driver.disks());
    disks.unwrap_or_default()
}

/// The disks that clear themselves and are open, or are not.
fn autoclearing(open: bool) -> Vec<u32> {
    let disks = disks();
    let chosen = disks
        .iter()
        .filter(|disk| disk.autoclear() && (disk.raw.openers > 0) == open);
    chosen.map(|disk| disk.raw.index).collect()
}
