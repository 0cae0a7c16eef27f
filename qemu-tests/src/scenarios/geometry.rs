// SPDX-License-Identifier: GPL-2.0-only

//! Disks of every shape and size.

use qemu_tests::{wait_until, Lab, Result};

use super::stage::*;
use crate::kit::*;

pub fn partitions_come_and_go(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    load(lab, "hscc")?;
    for (label, sector) in [("dos", 512), ("gpt", 512), ("dos", 4096), ("gpt", 4096)] {
        let backing = server.sh(&format!(
            "modprobe loop; head -c 5M /dev/urandom >/tmp/disk
            loop=$(losetup --find --show --sector-size {sector} /tmp/disk)
            printf '%s\\n' 1MiB,1MiB 2MiB,2MiB | sfdisk -q --no-tell-kernel --label {label} $loop >&2
            echo $loop"
        ))?;
        let expected = server.sh("for n in 1 2; do
            dd if=/tmp/disk bs=1M skip=$n count=$n status=none | md5sum; done")?;
        Device::export(server, "data", &backing)?;
        let device = Device::attach(client, "node0:data", "")?;

        assert_eq!(
            device.sysfs("queue/logical_block_size")?,
            sector.to_string()
        );
        let read = client.sh(&format!("for part in {device}p*; do md5sum <$part; done"))?;
        assert_eq!(read, expected, "{label} with {sector}-byte sectors");
        device.detach()?;
        assert_eq!(client.sh("echo /dev/card*")?, "/dev/card-control");
        server.sh(&format!(
            "cardctl unexport --force data; losetup -d {backing}"
        ))?;
    }
    Ok(())
}

pub fn the_last_sector_works_and_a_partial_one_is_named(lab: &Lab) -> Result<()> {
    let [server, first, second] = lab.nodes();
    load(lab, "hscc")?;
    let export = "cardctl export data /tmp/disk --shared-write --lease 1s";
    for (size, phrase) in [(0, "empty"), (511, "511")] {
        server.write("/tmp/disk", noise(size))?;
        refused(server, export, &["/tmp/disk", phrase])?;
    }
    for size in [513, 241_059, BLOCK + 512] {
        let (whole, rest) = (size / 512 * 512, size % 512);
        server.write("/tmp/disk", noise(size))?;
        let exported = server.output(export)?;
        assert_eq!(exported.status, 0, "{exported:?}");
        match rest {
            0 => assert_eq!(exported.stderr, ""),
            _ => assert!(
                exported.stderr.contains(&format!("{rest} byte")),
                "{exported:?}"
            ),
        }
        let writer = Device::attach(first, "node0:data", "--read-write")?;
        let reader = Device::attach(second, "node0:data", "")?;
        assert_eq!(reader.sysfs("size")?, (size / 512).to_string());

        let stored = || server.sh(&format!("head -c {whole} /tmp/disk | md5sum"));
        let old = stored()?;
        assert_eq!(reader.digest(0..whole)?, old);
        first.write("/tmp/sector", noise(512))?;
        first.sh(&writer.writing("/tmp/sector", whole - 512..whole))?;
        let new = stored()?;
        assert_ne!(new, old);
        assert_eq!(
            [reader.digest(0..whole)?, writer.digest(0..whole)?],
            [&*new; 2]
        );
        assert_eq!(server.sh("stat -c %s /tmp/disk")?, size.to_string());

        writer.detach()?;
        reader.detach()?;
        server.sh("cardctl unexport --force data")?;
    }
    Ok(())
}

pub fn nothing_aliases_on_a_20_tib_disk(lab: &Lab) -> Result<()> {
    const SIZE: u64 = 20 << 40;
    let edges = [4 << 30, 2 << 40, 16 << 40];
    let mut places = vec![0, SIZE - BLOCK];
    places.extend(edges.iter().flat_map(|edge| [edge - BLOCK, *edge]));
    let script = |command: &dyn Fn(u64) -> String| {
        let commands: Vec<_> = places.iter().map(|&at| command(at)).collect();
        commands.join("\n")
    };
    let [own, first, second] = &share_writable(lab, "hscc", HUGE.device)?;
    assert_eq!(second.sysfs("size")?, (SIZE / 512).to_string());

    let written = own.sh(&script(&|at| {
        let write = own.writing("/tmp/block", at..at + BLOCK);
        format!("head -c {BLOCK} /dev/urandom | tee /tmp/block | md5sum; {write}")
    }))?;
    let on_disk = own.sh(&script(&|at| {
        let disk = HUGE.device;
        format!("dd if={disk} iflag=direct bs={BLOCK} skip={at}B count=1 status=none | md5sum")
    }))?;
    assert_eq!(on_disk, written);
    let before = second.counters()?;
    for device in [first, second] {
        let read = script(&|at| format!("{} | md5sum", device.reading(at..at + BLOCK)));
        assert_eq!(device.sh(&read)?, written);
    }
    assert!((second.counters()? - before).peer_hits > 0);

    // A bit for each stripe of this disk would take 10 MiB.
    for device in [own, first, second] {
        let index = device.status()?.index_bytes;
        assert!(index < 4 * MIB, "an index of {index} bytes");
    }
    Ok(())
}

pub fn all_learn_a_new_size(lab: &Lab) -> Result<()> {
    const HALF: u64 = DATA_BYTES / 2;
    let mut image = Image::fill(lab, DATA.image)?;
    let [server] = lab.nodes();
    server.sh(&window(&DATA, HALF))?;
    let [own, busy, absent] = &share_writable(lab, "hscc", WINDOW)?;
    let learn = |devices: &[&Device], bytes: u64| {
        devices.iter().try_for_each(|device| {
            let what = format!("a size of {bytes} on {}", device.node);
            let knows = || Ok(device.sysfs("size")? == (bytes / 512).to_string());
            wait_until(&what, PATIENCE, knows).map(drop)
        })
    };
    image.part_is_read_by(0..HALF, &[absent])?;

    let write = image.writing(busy, 0..STRIPE)?;
    let writes = Job::repeat(busy.node, &write)?;
    busy.advances(1, |counters| counters.writes)?;
    absent.node.cut()?;
    server.sh(&window(&DATA, DATA_BYTES))?;
    learn(&[own, busy], DATA_BYTES)?;
    writes.stop()?;
    image.write(busy, DATA_BYTES - BLOCK..DATA_BYTES)?;
    absent.node.heal()?;
    learn(&[absent], DATA_BYTES)?;
    warm(&image, &[absent, busy])?;

    // What was cached beyond a smaller end is gone when the disk grows back over other data.
    server.sh(&window(&DATA, HALF))?;
    learn(&[own, busy, absent], HALF)?;
    lab.host(&format!(
        "dd if=/dev/urandom of={} bs={HALF} seek=1 count=1 iflag=fullblock conv=notrunc status=none",
        DATA.image
    ))?;
    image.accept(HALF..DATA_BYTES)?;
    server.sh(&window(&DATA, DATA_BYTES))?;
    learn(&[own, busy, absent], DATA_BYTES)?;
    image.is_read_by(&[absent, busy, own])
}

pub fn an_image_file_grows(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    load(lab, "hscc")?;
    // The old end is within a block, which the client caches before there is more to it.
    let (old, new) = (BLOCK + 512, 3 * BLOCK);
    server.write("/tmp/disk", noise(old))?;
    Device::export(server, "data", "/tmp/disk --read-write --lease 1s")?;
    let device = Device::attach(client, "node0:data", "")?;
    let stored = || server.sh("md5sum </tmp/disk");
    assert_eq!(device.digest(0..old)?, stored()?);

    server.sh(&format!(
        "head -c {} /dev/urandom >>/tmp/disk; cardctl resize data",
        new - old
    ))?;
    wait_until("the new size", PATIENCE, || {
        Ok(device.sysfs("size")? == (new / 512).to_string())
    })?;
    assert_eq!(device.digest(0..new)?, stored()?);
    Ok(())
}

pub fn a_raid_devices_topology_is_passed_on(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    load(lab, "hscc")?;
    let [first, second] = VOLATILE.map(|drive| drive.device);
    server.sh(&format!(
        "modprobe dm-mod
         dmsetup create raid --uuid raid --table '0 8192 striped 2 128 {first} 0 {second} 0'
         dmsetup mknodes"
    ))?;
    let own = Device::export(server, "data", "/dev/mapper/raid")?;
    for device in [own, Device::attach(client, "node0:data", "")?] {
        assert_eq!(device.sysfs("queue/minimum_io_size")?, "65536");
        assert_eq!(device.sysfs("queue/optimal_io_size")?, "131072");
    }
    Ok(())
}
