// SPDX-License-Identifier: GPL-2.0-only

//! File systems that are written on a card device.

use qemu_tests::{wait_until, Lab, Result};

use super::stage::*;
use crate::kit::*;

/// Each file system's name, its disk, and the commands that make and check it.
const FILE_SYSTEMS: [(&str, &Drive, &str, &str); 2] = [
    ("ext4", &VOLATILE[0], "mkfs.ext4 -qF", "e2fsck -fn"),
    ("xfs", &VOLATILE[1], "mkfs.xfs -qf", "xfs_repair -nf"),
];

pub fn ext4_and_xfs_outlast_a_disk_node_reboot_and_a_peers_death(lab: &Lab) -> Result<()> {
    let [server, writer, peer] = lab.nodes();
    let export = || {
        server.sh("modprobe card_hscc")?;
        for (name, drive) in [
            ("ext4", &VOLATILE[0]),
            ("xfs", &VOLATILE[1]),
            ("data", &DATA),
        ] {
            let arguments = format!("{} --read-write {SHORT_LEASE}", drive.device);
            Device::export(server, name, &arguments)?;
        }
        Result::<()>::Ok(())
    };
    load(lab, "hscc")?;
    export()?;

    for (name, _, mkfs, _) in FILE_SYSTEMS {
        let source = format!("node0:{name}");
        let device = Device::attach(writer, &source, "--read-write --io-timeout off")?;
        writer.sh(&format!(
            "{mkfs} {device}; mkdir -p /mnt/{name}; mount {device} /mnt/{name}; : >/tmp/{name}.md5"
        ))?;
    }
    let raw = Device::attach(writer, "node0:data", "--read-write --io-timeout off")?;
    let fio = raw.start(&format!(
        "{FIO} --name=verify --filename={raw} --direct=1 --ioengine=libaio --iodepth=4 --bs=16k \
         --rw=randwrite --verify=crc32c --verify_backlog=32 --verify_fatal=1 --rate_iops={} \
         --time_based --runtime=1h --trigger-file=$STOP",
        by_kernel(lab, 40, 8)
    ))?;
    raw.advances(1, |counters| counters.writes)?;

    // A file is listed once fsync has returned for it and for its folder.
    let mut jobs = Vec::new();
    for (name, ..) in FILE_SYSTEMS {
        jobs.push(Job::repeat(
            writer,
            &format!(
                "file=/mnt/{name}/$((++n))
                sum=$(head -c $((RANDOM * 2)) /dev/urandom | tee $file | md5sum)
                sync $file /mnt/{name}
                echo \"${{sum%-}}$file\" >>/tmp/{name}.md5
                sleep {}",
                by_kernel(lab, 0.3, 4.0)
            ),
        )?);
        // The peer holds copies of what is being overwritten.
        let copy = Device::attach(peer, &format!("node0:{name}"), "--io-timeout off")?;
        Job::repeat(
            peer,
            &format!(
                "{} >/dev/null; sleep {}",
                copy.reading(0..STRIPE),
                by_kernel(lab, 1, 5)
            ),
        )?;
    }
    let progress = || {
        for (name, ..) in FILE_SYSTEMS {
            let count = || {
                Ok::<u64, anyhow::Error>(writer.sh(&format!("wc -l </tmp/{name}.md5"))?.parse()?)
            };
            let goal = count()? + by_kernel(lab, 5, 2);
            wait_until("more files", PATIENCE, || Ok(count()? >= goal))?;
        }
        raw.advances(128, |counters| counters.writes)
    };

    progress()?;
    server.kill()?;
    server.boot()?;
    export()?;
    progress()?;
    // fsync writes to the journal. Only writeback reaches the tables that the peer holds.
    wait_until("the peer's copies to be overwritten", PATIENCE, || {
        writer.sh("sync --file-system /mnt/ext4")?;
        Ok(peer.disk("ext4")?.counters.invalidated > 0)
    })?;
    peer.kill()?;
    progress()?;
    fio.stop()?;
    jobs.into_iter().try_for_each(|job| job.stop().map(drop))?;

    // The writer stops as in a crash, with no more written, and another node replays the journal.
    for (name, drive, _, fsck) in FILE_SYSTEMS {
        let listed = writer.sh(&format!(
            "xfs_io -xc shutdown /mnt/{name}; umount /mnt/{name}; cardctl detach {name}
            cat /tmp/{name}.md5"
        ))?;
        server.write("/tmp/listed", listed)?;
        let own = Device::find(server, name)?;
        own.until("the claim to end", |disk| disk.writer.is_none())?;
        server.sh(&format!(
            "mkdir -p /mnt/{name}; mount {own} /mnt/{name}
            md5sum --check --strict --quiet /tmp/listed; umount /mnt/{name}"
        ))?;
        lab.host(&format!("{fsck} {}", drive.image))?;
    }
    Ok(())
}

/// XFS keeps its 512-byte headers in slab memory, and with 16 KiB blocks all else in large folios.
pub fn slab_pages_and_large_folios_arrive_intact(lab: &Lab) -> Result<()> {
    const DIGEST: &str = "cat /mnt/xfs/{big,many/*} | md5sum";
    let [_, writer, reader] = &share_writable(lab, "hscc", ROOMY.device)?;
    // A real-time kernel has no large folios.
    let is_real_time = lab.guest().kernel().flavor() == qemu_tests::Flavor::RealTime;
    let kib = if is_real_time { 4 } else { 16 };
    let written = writer.sh(&format!(
        "mkfs.xfs -qf -b size={kib}k {writer}; mkdir -p /mnt/xfs; mount {writer} /mnt/xfs
        dd if=/dev/urandom of=/mnt/xfs/big bs=2M count=1 iflag=fullblock status=none
        mkdir /mnt/xfs/many; for n in {{1..100}}; do echo $RANDOM >/mnt/xfs/many/$n; done
        {DIGEST}; umount /mnt/xfs"
    ))?;
    let read = reader.sh(&format!(
        "mkdir -p /mnt/xfs; mount -r {reader} /mnt/xfs; {DIGEST}"
    ))?;
    assert_eq!(read, written);
    lab.host(&format!("xfs_repair -nf {}", ROOMY.image))
        .map(drop)
}
