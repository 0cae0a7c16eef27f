// SPDX-License-Identifier: GPL-2.0-only

//! The three nodes that most scenarios share. Each finds them running, with no module loaded.

use std::time::Duration;

use qemu_tests::{Config, Disk, Flavor, Lab, Result};

use crate::kit::{
    by_kernel, cooperate, modprobe, none_and_policies, unload, Device, Image, BLOCK, STRIPE,
};

/// One of node0's disks.
pub struct Drive {
    pub image: &'static str,
    pub device: &'static str,
}

const fn drive(image: &'static str, device: &'static str) -> Drive {
    Drive { image, device }
}

/// A small disk that even the debug kernel reads in seconds. Each node is home to some of it.
pub const DATA: Drive = drive("data.img", "/dev/vda");
pub const DATA_BYTES: u64 = 8 * STRIPE;
pub const DATA_BLOCKS: u64 = DATA_BYTES / BLOCK;
/// Its twin, but for [`BAD_BLOCK`].
pub const FAULTY: Drive = drive("faulty.img", "/dev/vdb");
pub const BAD_BLOCK: u64 = 300;
/// 320 MiB, which is enough for XFS.
pub const ROOMY: Drive = drive("roomy.img", "/dev/vdc");
/// Two more of that size, which lose unflushed writes with the power.
pub const VOLATILE: [Drive; 2] = [
    drive("volatile0.img", "/dev/vdd"),
    drive("volatile1.img", "/dev/vde"),
];
/// 20 TiB, sparse.
pub const HUGE: Drive = drive("huge.qcow2", "/dev/vdf");
/// Sparse and raw, so that each whole block of a discard reads as zeros.
pub const LARGE: Drive = drive("large.img", "/dev/vdg");
pub const LARGE_BYTES: u64 = 6 << 30;

/// The option that makes the wait for a new export, or for a dead member, short.
pub const SHORT_LEASE: &str = "--lease 2s";
pub const LEASE: Duration = Duration::from_secs(2);

pub const CONFIG: &str = "/etc/card/card.conf";
pub const FSTAB: &str = "/etc/fstab";
pub const TRACING: &str = "/sys/kernel/tracing";

pub fn boot(lab: &Lab) -> Result<()> {
    lab.cluster(config(lab)?).map(drop)
}

/// Makes the images, and describes the three nodes.
pub fn config(lab: &Lab) -> Result<Config> {
    lab.host(&format!(
        "truncate -s {DATA_BYTES} data.img faulty.img
        truncate -s 320M roomy.img volatile0.img volatile1.img
        truncate -s {LARGE_BYTES} large.img
        qemu-img create -f qcow2 huge.qcow2 20T"
    ))?;
    let disk = |drive: &Drive| Disk::new(lab.path(drive.image));
    Ok(Config::nodes(3)
        .disk(disk(&DATA))
        .disk(disk(&FAULTY).bad_sector(BAD_BLOCK * 8 + 3))
        .disk(disk(&ROOMY))
        .disk(disk(&VOLATILE[0]).volatile_cache())
        .disk(disk(&VOLATILE[1]).volatile_cache())
        .disk(Disk::qcow2(lab.path(HUGE.image)))
        .disk(disk(&LARGE)))
}

/// Unloads everything, which must leave no trace, and undoes what else scenarios do to a node.
pub fn clear(lab: &Lab) -> Result<()> {
    let cleared = lab.booted().each(|node| {
        if !node.is_on() {
            node.boot()?;
        }
        unload(node)?;
        node.sh(&format!(
            "[ ! -e /dev/mapper/control ] || dmsetup remove_all; rm -rf /tmp/* {CONFIG} {FSTAB}"
        ))?;
        node.interim_verdict()
    });
    cleared.map(drop)
}

/// The policies for a scenario that is not about swaps. Swaps take the debug kernel through all.
pub fn usual_policies(lab: &Lab) -> Vec<&'static str> {
    by_kernel(lab, none_and_policies().collect(), vec!["hscc", "adaptive"])
}

/// Loads the driver and `policy` on all nodes.
pub fn load(lab: &Lab, policy: &str) -> Result<()> {
    lab.booted().on_all(&modprobe(policy)).map(drop)
}

/// Loads the driver on all nodes, for a scenario that counts on it to fetch only what is read.
pub fn load_without_read_ahead(lab: &Lab) -> Result<()> {
    lab.booted().on_all("modprobe card read_ahead=0").map(drop)
}

/// Loads the driver on all nodes, for a scenario that needs what a real-time kernel turns off.
pub fn load_with_softirq_service(lab: &Lab) -> Result<()> {
    let is_off = lab.guest().kernel().flavor() == Flavor::RealTime;
    let option = if is_off { "softirq=1" } else { "" };
    let load = format!("modprobe card {option}");
    lab.booted().on_all(&load).map(drop)
}

/// The blocks that went to the disk node because a busy host made a peer late.
pub fn fallbacks(devices: &[&Device]) -> Result<u64> {
    let each = devices.iter().map(|device| device.counters());
    each.map(|counters| Ok(counters?.fallback_peer)).sum()
}

/// Has node0 export as "data" and the others attach, and returns the three devices.
pub fn share<'a>(
    lab: &'a Lab,
    policy: &str,
    export: &str,
    attach: &str,
) -> Result<[Device<'a>; 3]> {
    let [server, first, second] = lab.nodes();
    load(lab, policy)?;
    let own = Device::export(server, "data", export)?;
    let first = Device::attach(first, "node0:data", attach)?;
    let second = Device::attach(second, "node0:data", attach)?;
    cooperate(&[&own, &first, &second], policy)?;
    Ok([own, first, second])
}

/// Shares [`DATA`], full of fresh noise, for reading.
pub fn share_data<'a>(lab: &'a Lab, policy: &str) -> Result<(Image<'a>, [Device<'a>; 3])> {
    let image = Image::fill(lab, DATA.image)?;
    Ok((image, share(lab, policy, DATA.device, "")?))
}

/// Shares a disk that all may write.
pub fn share_writable<'a>(lab: &'a Lab, policy: &str, export: &str) -> Result<[Device<'a>; 3]> {
    let export = format!("{export} --shared-write {SHORT_LEASE}");
    share(lab, policy, &export, "--read-write")
}

/// Has each device read all of `image`, and sees that it keeps blocks that could go stale.
pub fn warm(image: &Image, devices: &[&Device]) -> Result<()> {
    for device in devices {
        // A member whose lease has lapsed on a busy host keeps nothing for a while.
        qemu_tests::wait_until("a warm cache", crate::kit::PATIENCE, || {
            image.is_read_by(&[device])?;
            Ok(device.status()?.cached_blocks * BLOCK == image.whole().end)
        })?;
    }
    Ok(())
}

/// Makes an empty file system of `size` in the image of `drive`. With no size, it fills the image.
pub fn make_ext4(lab: &Lab, drive: &Drive, size: &str) -> Result<()> {
    let image = drive.image;
    lab.host(&format!("mke2fs -qF -t ext4 -E nodiscard {image} {size}"))
        .map(drop)
}

/// Has node0 mount `drive` on `/mnt/busy`, so that it can't be exported.
pub fn make_busy(lab: &Lab, drive: &Drive) -> Result<()> {
    make_ext4(lab, drive, "8M")?;
    let ([server], device) = (lab.nodes(), drive.device);
    server
        .sh(&format!("mkdir -p /mnt/busy; mount {device} /mnt/busy"))
        .map(drop)
}

/// The command that makes `/dev/mapper/window`, the first `bytes` of `drive`, or resizes it.
pub fn window(drive: &Drive, bytes: u64) -> String {
    let table = format!("--table '0 {} linear {} 0'", bytes / 512, drive.device);
    format!(
        "modprobe dm-mod
        if [ -e {WINDOW} ]; then dmsetup reload window {table}; dmsetup resume window
        else dmsetup create window --uuid window {table}; dmsetup mknodes; fi"
    )
}

pub const WINDOW: &str = "/dev/mapper/window";
