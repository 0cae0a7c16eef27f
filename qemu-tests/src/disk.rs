// SPDX-License-Identifier: GPL-2.0-only

//! A guest's virtio disk, and the ways in which it can be slow or faulty.

use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{ensure, Context, Result};
use buildroot::Root;
use serde::{Deserialize, Serialize};
use serde_json::json;

/// An image on the host, as a guest will see it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Disk {
    image: PathBuf,
    qcow2: bool,
    read_only: bool,
    sector_size: Option<u32>,
    latency: Duration,
    iops: Option<u32>,
    volatile_cache: bool,
    bad_sectors: Vec<u64>,
}

/// What the rack runs to plug a disk in.
pub(crate) struct Plug {
    /// A server to start first, which creates the file `NAME.ready`.
    pub(crate) server: Option<Vec<String>>,
    pub(crate) qemu_arguments: [String; 4],
}

impl Disk {
    /// A raw image, which may be sparse. The guest's writes reach it, if it is writable.
    pub fn new(image: impl AsRef<Path>) -> Self {
        Self {
            image: std::path::absolute(&image).unwrap_or_else(|_| image.as_ref().into()),
            ..Self::default()
        }
    }

    /// A qcow2 image, which can be larger than any file that the host allows.
    pub fn qcow2(image: impl AsRef<Path>) -> Self {
        Self {
            qcow2: true,
            ..Self::new(image)
        }
    }

    /// Keeps the guest from writing, by opening the image for reading only.
    pub fn read_only(self) -> Self {
        Self {
            read_only: true,
            ..self
        }
    }

    /// Sets the logical block size, which is otherwise 512 bytes.
    pub fn sector_size(self, bytes: u32) -> Self {
        Self {
            sector_size: Some(bytes),
            ..self
        }
    }

    /// Delays each read and write. Up to 16 requests wait side by side.
    pub fn latency(self, latency: Duration) -> Self {
        Self { latency, ..self }
    }

    /// Limits the requests a second, as a disk's one arm does.
    pub fn iops(self, iops: u32) -> Self {
        Self {
            iops: Some(iops),
            ..self
        }
    }

    /// Keeps writes out of the image until a flush, so that cutting the power loses them.
    pub fn volatile_cache(self) -> Self {
        Self {
            volatile_cache: true,
            ..self
        }
    }

    /// Fails each read and write that touches this 512-byte sector with `EIO`.
    pub fn bad_sector(mut self, sector: u64) -> Self {
        self.bad_sectors.push(sector);
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        let image = &self.image;
        let metadata =
            fs::metadata(image).with_context(|| format!("cannot use {image:?} as a disk"))?;
        ensure!(
            metadata.is_file() || metadata.file_type().is_block_device(),
            "cannot use {image:?} as a disk: it is neither a file nor a block device"
        );
        ensure!(
            image.to_str().is_some(),
            "QEMU cannot open {image:?}: give it a name in UTF-8"
        );
        Ok(())
    }

    /// Names the image file, whatever its path and contents, in virtio's 20 characters.
    fn serial(&self) -> Result<String> {
        let metadata = fs::metadata(&self.image)?;
        // Inode numbers are reused, and device numbers can change when the host boots.
        let born = metadata
            .created()
            .ok()
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let born = born.map_or(metadata.dev(), |time| time.as_nanos() as u64);
        Ok(format!(
            "{:08x}{:012x}",
            metadata.ino() as u32,
            born % (1 << 48)
        ))
    }

    /// Stacks up the disk, bottom first. `name` is unique in the cluster.
    pub(crate) fn plug(&self, root: &Root, name: &str) -> Result<Plug> {
        self.check()?;
        let image = root.inside(&self.image)?.display().to_string();
        let read_only = self.read_only || File::options().write(true).open(&self.image).is_err();

        // A guest's flush ends at the image file: the host does not lose power with the guest.
        // QEMU has no layer that delays or forgets, so those disks are served by nbdkit.
        let socket = format!("{name}.nbd");
        let server = (self.volatile_cache || !self.latency.is_zero()).then(|| {
            let delay = format!("{}ms", self.latency.as_millis());
            let mut words = ["nbdkit", "--foreground", "--filter=delay"]
                .map(String::from)
                .to_vec();
            words.extend(read_only.then(|| "--read-only".into()));
            words.extend(self.volatile_cache.then(|| "--filter=cache".into()));
            words.push("--filter=fua".into());
            words.extend([
                format!("--unix={socket}"),
                format!("--pidfile={name}.ready"),
            ]);
            words.extend([
                "file".into(),
                format!("file={image}"),
                "fuamode=discard".into(),
            ]);
            words.extend([format!("rdelay={delay}"), format!("wdelay={delay}")]);
            words.extend(
                self.volatile_cache
                    .then(|| "cache-min-block-size=4096".into()),
            );
            words
        });
        let mut layer = match server {
            Some(_) => json!({"driver": "nbd", "server": {"type": "unix", "path": socket}}),
            None if self.image.is_file() => {
                json!({"driver": "file", "filename": image, "cache": {"no-flush": true}})
            }
            None => json!({"driver": "host_device", "filename": image}),
        };
        if self.qcow2 {
            layer = json!({"driver": "qcow2", "file": layer});
        }
        if !self.bad_sectors.is_empty() {
            // A rule comes into force at its event, which the raw layer above sends.
            let rules = self.bad_sectors.iter().flat_map(|sector| {
                ["read", "write"].map(|kind| json!({"event": format!("{kind}_aio"), "iotype": kind, "sector": sector}))
            });
            layer = json!({"driver": "blkdebug", "image": layer, "inject-error": rules.collect::<Vec<_>>()});
        }

        let mut drive =
            format!("if=none,id={name},format=raw,discard=unmap,werror=report,rerror=report");
        drive += &format!(",read-only={}", if read_only { "on" } else { "off" });
        if let Some(iops) = self.iops {
            drive += &format!(",throttling.iops-total={iops}");
        }
        drive += ",file=json:";
        drive += &json!({"file": layer}).to_string().replace(',', ",,");
        let sector = self.sector_size.unwrap_or(512);
        let device = format!(
            "virtio-blk-pci,drive={name},serial={},logical_block_size={sector},physical_block_size={sector}",
            self.serial()?
        );
        Ok(Plug {
            server,
            qemu_arguments: ["-drive".into(), drive, "-device".into(), device],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_serial_follows_the_file() -> Result<()> {
        let dir = tempfile::tempdir()?;
        let [first, moved] = ["first", "moved"].map(|name| dir.path().join(name));
        fs::write(&first, "data")?;
        let serial = Disk::new(&first).serial()?;
        assert_eq!(serial.len(), 20);

        fs::rename(&first, &moved)?;
        fs::write(&moved, "other data")?;
        assert_eq!(Disk::new(&moved).serial()?, serial);
        fs::copy(&moved, &first)?;
        assert_ne!(Disk::new(&first).serial()?, serial);
        Ok(())
    }
}
