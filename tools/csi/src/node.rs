// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The node's volumes, and the disks that stay attached for them.

use std::collections::hash_map::Entry;
use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::process::Child;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tonic::{Result, Status};

use crate::cardctl::{Cardctl, Disk};
use crate::claims::{Claims, Work};
use crate::mounts::{self, Mount};
use crate::volume::Volume;
use crate::NAME;

/// The most disks that the driver takes.
const MAX_DISKS: usize = 64;

pub struct Node {
    pub cardctl: Cardctl,
    linger: Duration,
    claims: Claims,
    inner: Mutex<NodeInner>,
}

/// A restart loses this, which only makes disks linger longer and be warmed again.
#[derive(Default)]
struct NodeInner {
    /// When a sweep first found each device without a pod.
    idle_since: HashMap<String, Instant>,
    /// The cardctl that warms each device, or has warmed it.
    warmers: HashMap<String, Child>,
}

impl Node {
    pub fn new(cardctl: Cardctl, linger: Duration) -> Self {
        Self {
            cardctl,
            linger,
            claims: Claims::default(),
            inner: Mutex::default(),
        }
    }

    pub fn publish(&self, volume: &Volume) -> Result<()> {
        let _claim = self.claims.take(Work::Publish {
            target: volume.target.clone(),
            name: volume.source.name.clone(),
            namespace: volume.namespace.clone(),
        })?;
        if let Some(mount) = Mount::at(&volume.target)? {
            let partition = volume.partition.map(u8::from);
            let is_alike = (mount.partition, mount.is_raw) == (partition, volume.mount.is_none());
            return match is_alike && self.is_of(&mount.disk, volume)? {
                true => Ok(()),
                false => Err(Status::already_exists("the target has another volume")),
            };
        }

        let disk = self.cardctl.attach(&volume.source, volume.key.as_deref())?;
        // Others may remove a disk until it is open, and the next one gets its number.
        let open = File::open(&disk);
        if open.is_err() || !self.is_of(&disk, volume)? {
            return Err(Status::aborted("the disk was removed meanwhile; try again"));
        }
        mounts::mount(&disk, volume).inspect_err(|_| drop(mounts::unmount(&volume.target)))?;
        self.inner().idle_since.remove(&disk);
        if volume.warm {
            self.warm(disk);
        }
        Ok(())
    }

    pub fn unpublish(&self, target: &Path) -> Result<()> {
        let _claim = self.claims.take(Work::Unpublish(target.to_owned()))?;
        mounts::unmount(target)
    }

    /// How many disks are attached without a pod.
    pub fn lingering(&self) -> usize {
        self.inner().idle_since.len()
    }

    /// Detaches the plug-in's disks that have had no pod for long enough.
    pub fn sweep(&self, now: Instant) {
        // A node may lack the driver, and then it has no disks either.
        let (Ok(disks), Ok(mounts)) = (self.cardctl.disks(), Mount::all()) else {
            return;
        };
        let idle = disks.iter().filter(|disk| is_idle(disk, &mounts));
        let mut inner = self.inner();
        let since = |disk: &Disk| inner.idle_since.get(&disk.device).copied().unwrap_or(now);
        let mut idle = Vec::from_iter(idle.map(|disk| (disk, since(disk))));
        inner.idle_since = idle
            .iter()
            .map(|(it, at)| (it.device.clone(), *at))
            .collect();
        // The next pod tries again where warming has failed.
        inner
            .warmers
            .retain(|device, warmer| match warmer.try_wait() {
                Ok(Some(status)) => status.success() && disks.iter().any(|it| it.device == *device),
                _ => true,
            });
        drop(inner);

        idle.sort_by_key(|&(_, since)| since);
        for (nth, (disk, since)) in idle.into_iter().enumerate() {
            // A refused disk would keep the next pod from attaching its source afresh.
            let is_in_the_way = disk.state == "refused" || nth == 0 && disks.len() >= MAX_DISKS;
            if is_in_the_way || now - since >= self.linger {
                if let Err(error) = self.detach(disk) {
                    eprintln!("{} stays for now: {}", disk.device, error.message());
                }
            }
        }
    }

    fn detach(&self, disk: &Disk) -> Result<()> {
        let _claim = self.claims.take(Work::Detach(disk.name.clone()))?;
        // A pod may have come since the sweep began.
        if !is_idle(disk, &Mount::all()?) {
            return Ok(());
        }
        let warmer = self.inner().warmers.remove(&disk.device);
        if let Some(mut warmer) = warmer {
            warmer.kill()?;
            warmer.wait()?;
        }
        self.cardctl.detach(&disk.device)?;
        self.inner().idle_since.remove(&disk.device);
        Ok(())
    }

    fn warm(&self, device: String) {
        if let Entry::Vacant(device) = self.inner().warmers.entry(device) {
            match self.cardctl.warm(device.key()) {
                Ok(warmer) => _ = device.insert(warmer),
                Err(error) => eprintln!("cannot warm {}: {error}", device.key()),
            }
        }
    }

    /// Whether `device` has the name that `volume` asks for.
    fn is_of(&self, device: &str, volume: &Volume) -> Result<bool> {
        let mut disks = self.cardctl.disks()?.into_iter();
        Ok(disks.any(|disk| disk.device == device && disk.name == volume.source.name))
    }

    fn inner(&self) -> MutexGuard<'_, NodeInner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether the plug-in has attached `disk`, and no pod has it.
fn is_idle(disk: &Disk, mounts: &[Mount]) -> bool {
    disk.owner.as_deref() == Some(NAME) && mounts.iter().all(|it| it.disk != disk.device)
}
