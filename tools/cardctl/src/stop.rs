// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl stop`: removes a node's disks, and keeps them from holding up its shutdown.

use std::collections::{BTreeSet, HashMap};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::{Disk, ExportName, IoTimeout, State};

use crate::driver::{counter, device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::store::catalogue::Kernel;
use crate::store::{self, serve};
use crate::sysfs::CardDevice;
use crate::{boot, mounts, output};

/// How long a disk node may be away, or writing stand still, before unwritten data is given up.
const PATIENCE: Duration = Duration::from_secs(20);
/// The fail-I/O timer that `--watch` gives a disk that has none.
const LAST_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(250);

/// Remove all of this node's disks, and stop serving its images
///
/// Disks that are open, and exports and images that have members, stay unless --force is given. The
/// root disk always stays, and the store is left as it is. The systemd units run this command.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl stop
  cardctl stop --force")]
pub struct Args {
    /// Unmount and write back what can be, then remove even the disks that are in use
    #[arg(long)]
    force: bool,

    /// Instead, run until no disk is attached, and detach by force each one whose disk node has
    /// been away for 20s. A disk without a fail-I/O timer gets one of 60s
    #[arg(long, conflicts_with = "force")]
    watch: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let Some(driver) = Driver::if_loaded()? else {
        return Ok(());
    };
    if args.watch {
        return watch(&driver);
    }
    if args.force {
        write_back(&driver)?;
    }
    remove_all(&driver, args.force)
}

fn remove_all(driver: &Driver, force: bool) -> Result<()> {
    // The newest goes first, since it may stand on an older one.
    let failures: Vec<_> = (driver.disks()?.into_iter().rev())
        .filter(|disk| !store::is_revision(disk) && !boot::is_root(disk))
        .filter_map(|disk| Some((driver.control.remove(&disk, force).err()?, disk)))
        .collect();
    let kept_images = withdraw_images(force)?;
    // A disk that `mount -t card` attached may have gone by itself meanwhile.
    let left = driver.disks()?;
    let stays = |disk: &Disk| left.iter().any(|other| other.raw.index == disk.raw.index);
    let mut failures = (failures.into_iter().filter(|(_, disk)| stays(disk)))
        .map(|(error, disk)| (crate::explain::failure(&error, None), disk.name))
        .chain(kept_images);
    let Some((first, name)) = failures.next() else {
        return Ok(());
    };
    if first.kind != Kind::Busy {
        return Err(first.during(format!("remove {name}")));
    }
    let mut names = vec![name.to_string()];
    names.extend(failures.map(|(_, name)| name.to_string()));
    Err(Error::new(
        Kind::Busy,
        format!("still in use: {}", names.join(", ")),
        "unmount them and detach their members, or add --force",
    ))
}

/// Stops serving the published images, which stay in the store. Returns those that are still served.
fn withdraw_images(force: bool) -> Result<Vec<(Error, ExportName)>> {
    let Some(kernel) = Kernel::if_loaded()? else {
        return Ok(Vec::new());
    };
    let withdraw = |name| Some((serve::withdraw(&name, &kernel, force).err()?, name));
    Ok(kernel.names()?.into_iter().filter_map(withdraw).collect())
}

/// Unmounts the disks and writes dirty data back, for as long as that makes progress.
fn write_back(driver: &Driver) -> Result<()> {
    let root = driver.disks()?.into_iter().find(boot::is_root);
    let is_root = |device: CardDevice| root.as_ref().is_some_and(|it| it.raw.index == device.index);
    let mounts = mounts::all()?.into_iter();
    let mounted = mounts.filter(|mount| mount.card_device().is_some_and(|it| !is_root(it)));
    let devices: BTreeSet<_> = mounted.map(|mount| mount.source).collect();
    // Neither call can be interrupted, but both return once their disk has been removed.
    let mut workers: Vec<_> = (devices.into_iter())
        .map(|device| {
            thread::spawn(move || {
                // umount says why it fails, and `sync` covers what stays mounted.
                let mut umount = Command::new("umount");
                let _ = umount.arg("--all-targets").arg(device).status();
            })
        })
        .collect();
    workers.push(thread::spawn(rustix::fs::sync));

    let (mut written, mut since) = (0, Instant::now());
    while !workers.iter().all(|worker| worker.is_finished()) {
        let disks = driver.disks()?;
        let total = disks.iter().map(|disk| counter(disk, "writes")).sum();
        if total != written {
            (written, since) = (total, Instant::now());
        } else if since.elapsed() >= PATIENCE {
            output::note("writing stands still, so unwritten data is given up");
            break;
        }
        thread::sleep(POLL);
    }
    Ok(())
}

fn watch(driver: &Driver) -> Result<()> {
    let mut absences = Absences::default();
    loop {
        let mut disks = driver.disks()?;
        disks.retain(|disk| !disk.is_export() && !boot::is_root(disk));
        if disks.is_empty() {
            return Ok(());
        }
        // Either call fails only for a disk that has gone, or is tried again in the next round.
        for disk in &disks {
            if matches!(disk.io_timeout(), IoTimeout::Never) {
                let _ = (driver.control).set_io_timeout(disk, IoTimeout::After(LAST_TIMEOUT));
            }
        }
        for disk in absences.overdue(&disks, Instant::now()) {
            if driver.control.remove(disk, true).is_ok() {
                output::note(format!(
                    "detached {} ({}) by force: its disk node is away, and unwritten data is lost",
                    disk.name,
                    device_path(disk.raw.index)
                ));
            }
        }
        thread::sleep(POLL);
    }
}

/// Since when each disk has been without its disk node, by its index.
#[derive(Default)]
struct Absences(HashMap<u32, Instant>);

impl Absences {
    /// Takes note of the disks' states, and returns those that have been away for too long.
    fn overdue<'a>(&mut self, disks: &'a [Disk], now: Instant) -> Vec<&'a Disk> {
        let earlier = std::mem::take(&mut self.0);
        let mut overdue = Vec::new();
        for disk in disks.iter().filter(|disk| disk.state() != State::Connected) {
            let since = *earlier.get(&disk.raw.index).unwrap_or(&now);
            self.0.insert(disk.raw.index, since);
            if now - since >= PATIENCE {
                overdue.push(disk);
            }
        }
        overdue
    }
}

#[cfg(test)]
mod tests {
    use card_uapi::bindings::{card_status, CARD_DISK_JOINED};

    use super::*;

    #[test]
    fn only_an_unbroken_absence_counts() {
        let (mut absences, start) = (Absences::default(), Instant::now());
        let mut overdue = |seconds, flags: [u32; 3]| {
            let disks = [0, 1, 2].map(|index| Disk {
                name: ExportName::new("data").unwrap(),
                source: Default::default(),
                raw: card_status {
                    index,
                    flags: flags[index as usize],
                    ..Default::default()
                },
            });
            let overdue = absences.overdue(&disks, start + Duration::from_secs(seconds));
            overdue
                .iter()
                .map(|disk| disk.raw.index)
                .collect::<Vec<_>>()
        };
        let (up, away) = (CARD_DISK_JOINED, 0);
        assert!(overdue(0, [up, away, away]).is_empty());
        assert!(overdue(19, [up, up, away]).is_empty());
        assert_eq!(overdue(20, [up, away, away]), [2]);
        assert_eq!(overdue(40, [up, away, away]), [1, 2]);
    }
}
