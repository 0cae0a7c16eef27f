// SPDX-License-Identifier: GPL-2.0-only

//! Sealed images. node0 is the disk node, node1 its mirror, and node2 and node3 are clients.

mod checking;
mod faults;
mod keys;
mod limits;
mod members;
mod mirrors;
mod publishing;
mod revisions;

use qemu_tests::{Config, Disk, Lab, Node, Result};

use super::stage;
use crate::kit::*;

pub use {
    checking::*, faults::*, keys::*, limits::*, members::*, mirrors::*, publishing::*, revisions::*,
};

/// The size of most images. Each node is home to some of it.
const IMAGE_BYTES: u64 = 8 * STRIPE;
const IMAGE_BLOCKS: u64 = IMAGE_BYTES / BLOCK;
/// The size of the disk that each of the two servers has for its store.
const STORE_BYTES: u64 = 32 * MIB;
/// The image on the disk node and on its mirror.
const MIRRORED: &str = "node0,node1:data";

pub fn boot(lab: &Lab) -> Result<()> {
    lab.host(&format!(
        "truncate -s {STORE_BYTES} store0.img store1.img; truncate -s {IMAGE_BYTES} source.img"
    ))?;
    let config = Config::nodes(4)
        .disk(Disk::new(lab.path("store0.img")).volatile_cache())
        .disk(Disk::new(lab.path("source.img")))
        .disk_on(1, Disk::new(lab.path("store1.img")));
    lab.cluster(config).map(drop)
}

/// Removes the attachments, and then the images and their stores. No trace of them may stay.
pub fn clear(lab: &Lab) -> Result<()> {
    lab.booted().each(|node| {
        node.heal()?;
        if !node.is_on() {
            return node.boot();
        }
        node.sh(&format!(
            "{KILL_ALL}; umount -qR /mnt/* || true; modprobe card"
        ))?;
        for disk in node.status()?.disks {
            if disk.role != "export" {
                node.sh(&format!("cardctl detach --force {}", disk.device))?;
            }
        }
        Ok(())
    })?;
    lab.booted().on_all(&format!(
        "for image in {STORE}/images/*; do
            [ ! -e $image ] || cardctl unpublish --force ${{image##*/}}
        done
        ! mountpoint -q {STORE} || umount {STORE}
        rm -rf {STORE} /etc/card/keys"
    ))?;
    stage::clear(lab)
}

/// Gives a server an empty store on its disk. Without this, a store is in the guest's memory.
fn make_store(server: Node) -> Result<()> {
    server.sh("mke2fs -qF -t ext4 -b 4096 -m 0 -E nodiscard,lazy_itable_init=0 /dev/vda")?;
    mount_store(server)
}

/// Mounts the server's store through `/dev/mapper/store`, which can be made to fail or hang.
fn mount_store(server: Node) -> Result<()> {
    server.sh(&format!(
        "modprobe dm-mod; dmsetup create store --table '{}'; dmsetup mknodes
        mkdir -p {STORE}; mount -o noatime /dev/mapper/store {STORE}",
        store_table("linear /dev/vda 0")
    ))?;
    Ok(())
}

fn store_table(target: &str) -> String {
    format!("0 {} {target}", STORE_BYTES / 512)
}

/// Boots a server that has been killed, and has it serve its store again.
fn boot_and_apply(server: Node) -> Result<()> {
    server.boot()?;
    mount_store(server)?;
    server.sh("cardctl apply").map(drop)
}

/// Loads the driver, which only `publish`, `mirror` and `mount` do by themselves, and attaches.
fn attach<'a>(client: Node<'a>, source: &str, options: &str) -> Result<Device<'a>> {
    client.sh("modprobe card")?;
    Device::attach(client, source, options)
}

/// A small image that differs from every other.
fn fresh_image<'a>(lab: &'a Lab, file: &'static str) -> Result<Image<'a>> {
    Image::of(lab, file, noise(IMAGE_BYTES))
}

/// What `cardctl publish` prints.
#[derive(Debug, PartialEq)]
struct Published {
    number: u64,
    /// With its `sha256:`.
    hash: String,
}

impl Published {
    /// Runs `cardctl publish NAME ARGUMENTS`.
    fn by(server: Node, name: &str, arguments: &str) -> Result<Self> {
        let line = server.sh(&format!("cardctl publish {name} {arguments}"))?;
        let words = line.strip_prefix(&format!("{name}@"));
        let Some((number, hash)) = words.and_then(|words| words.split_once(' ')) else {
            anyhow::bail!("publish printed {line:?}");
        };
        assert!(hash.starts_with("sha256:") && hash.len() == 71, "{line}");
        Ok(Self {
            number: number.parse()?,
            hash: hash.into(),
        })
    }

    fn hex(&self) -> &str {
        &self.hash["sha256:".len()..]
    }

    /// The revision's file in the store of `server`.
    fn file(&self, server: Node) -> Result<String> {
        server.sh(&format!(
            "find {STORE} -type f -name '*{}*' | grep .",
            self.hex()
        ))
    }
}

/// Publishes `image` as "data".
fn publish(server: Node, image: &Image, options: &str) -> Result<Published> {
    server.write("/tmp/image", image.contents())?;
    Published::by(server, "data", &format!("/tmp/image {options}"))
}

/// Publishes `image` on node0 and mirrors it on node1, and leaves nothing of it in node0's cache.
fn publish_and_mirror(lab: &Lab, image: &Image, options: &str) -> Result<Published> {
    let [server, mirror] = lab.nodes();
    let published = publish(server, image, options)?;
    mirror.sh(&format!("cardctl mirror node0:data {options}"))?;
    server.sh("cardctl drop-cache data")?;
    Ok(published)
}

/// The current revision of `[HOST:]NAME` and the numbers of all, as "2 of 1 2 3".
fn revisions_of(node: Node, image: &str) -> Result<String> {
    let listed = json(node, &format!("revisions {image}"))?;
    let numbers = column(&listed["revisions"], "revision");
    Ok(format!("{} of {}", listed["current"], numbers.join(" ")))
}
