// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl warm` of files, folders and profiles, and `cardctl record`.

use qemu_tests::{wait_until, Lab, Result};

use crate::kit::*;
use crate::scenarios::stage::*;

const READ_AHEAD: &str = "/sys/module/card/parameters/read_ahead";
/// The blocks of each small file, and of `bulk`.
const SMALL: u64 = 16;
const BULK: u64 = 512;
/// The first block of the first partition.
const START: u64 = 384;

type Devices<'a> = [Device<'a>; 3];

pub fn files_and_profiles_are_warmed_with_one_disk_read(lab: &Lab) -> Result<()> {
    lab.host(&format!(
        "mkdir -p warmed/folder/deep warmed/folder/mount packed
        fill() {{ head -c $(($2 * {BLOCK})) /dev/urandom >warmed/$1; }}
        for file in one two folder/a folder/deep/b; do fill $file {SMALL}; done
        fill bulk {BULK}; ln -sf ../bulk warmed/folder/link
        cp /cache/linux/block/blk-m*.c packed/
        mkfs.erofs --quiet -zlz4 -Efragments packed.img packed
        printf 'start={sector},size=16M\\nstart=20M,size=4M\\n' | sfdisk --quiet --wipe always {image}
        mke2fs -qF -t ext4 -b {BLOCK} -E nodiscard,offset=$(({START} * {BLOCK})) -d warmed {image} 16M
        dd if=packed.img of={image} bs=1M seek=20 conv=notrunc status=none",
        sector = START * BLOCK / 512,
        image = ROOMY.image
    ))?;
    let [server] = lab.nodes();
    server.sh(&window(&ROOMY, 32 * MIB))?;
    let devices = &share(lab, "adaptive", WINDOW, "")?;
    // Reading ahead would blur the counts.
    lab.booted().on_all(&format!(
        "if [ -e {READ_AHEAD} ]; then cat {READ_AHEAD} >/tmp/ahead; echo 0 >{READ_AHEAD}; fi"
    ))?;
    // With the folders and inodes in memory, only the files' data is left to read.
    for client in &devices[1..] {
        client.sh(&format!(
            "mkdir -p /mnt/site; mount -r {client}p1 /mnt/site; ls -lR /mnt/site"
        ))?;
    }

    files_and_a_folder(devices)?;
    compressed_files(devices)?;
    a_profile(devices)?;
    two_nodes_at_once(devices)?;
    lab.booted().on_all(&format!(
        "if [ -e {READ_AHEAD} ]; then cat /tmp/ahead >{READ_AHEAD}; fi"
    ))?;
    Ok(())
}

fn drop_caches(devices: &Devices) -> Result<()> {
    let drop_cache = |device: &Device| device.sh("cardctl drop-cache data").map(drop);
    devices.iter().try_for_each(drop_cache)
}

/// Expects `act` to read so many blocks from the disk, and more only if a peer was late.
fn reads_disk<T>(devices: &Devices, blocks: u64, act: impl FnOnce() -> Result<T>) -> Result<T> {
    let counts = || {
        let [own, first, second] = devices.each_ref().map(Device::counters);
        let (own, first, second) = (own?, first?, second?);
        let late = own.fallback_peer + first.fallback_peer + second.fallback_peer;
        Result::<_>::Ok((own.disk_reads, late))
    };
    let (before, outcome, after) = (counts()?, act()?, counts()?);
    let (read, late) = (after.0 - before.0, after.1 - before.1);
    anyhow::ensure!(
        (blocks..=blocks * 6 / 5 + late).contains(&read),
        "the disk read {read} blocks, not {blocks}; {late} were late"
    );
    Ok(outcome)
}

fn files_and_a_folder(devices: &Devices) -> Result<()> {
    let client = &devices[1];
    // The page cache has `one`, which must not keep it out of CARD's cache.
    client.sh("cd /mnt/site; cat one >/dev/null
        mount -t tmpfs other folder/mount; echo text >folder/mount/file")?;
    drop_caches(devices)?;
    for paths in ["one /mnt/site/two", "folder"] {
        let warm = format!("cd /mnt/site; cardctl warm {paths}");
        let report = reads_disk(devices, 2 * SMALL, || client.sh(&warm))?;
        assert!(report.starts_with("Read 128K in"), "{paths}: {report}");
    }
    let read = "cd /mnt/site; for file in one two folder/a folder/deep/b; do
        dd if=$file of=/dev/null iflag=direct bs=64K status=none; done";
    reads_disk(devices, 0, || client.sh(read))?;
    let elsewhere = "cardctl warm /mnt/site/folder/mount";
    refused(client.node, elsewhere, &["not directly on a card disk"])
}

/// The files' tails have no place that FIEMAP could give.
fn compressed_files(devices: &Devices) -> Result<()> {
    let client = &devices[1];
    client.sh(&format!(
        "mkdir -p /mnt/packed; mount -r -t erofs {client}p2 /mnt/packed
        cardctl warm /mnt/packed; umount /mnt/packed"
    ))?;
    let read = format!("mount -r -t erofs {client}p2 /mnt/packed; cat /mnt/packed/* >/dev/null");
    reads_disk(devices, 0, || client.sh(&read)).map(drop)
}

fn a_profile(devices: &Devices) -> Result<()> {
    let [_, recorder, replayer] = devices;
    let start_up = |device: &Device| {
        device.sh(&format!(
            "get() {{ dd if=$1 of=/dev/null iflag=direct bs=$(($3 * 4))K skip=$(($2 * 4096))B count=1; }}
            get {device} 900 2; get {device} 902 1; get {device} 100 1; get {device} 900 4
            get {device}p1 5 1"
        ))
    };
    let job = recorder.start(&format!(
        "umount {TRACING}; echo $BASHPID >/tmp/recorder
        exec cardctl record data --output /tmp/profile"
    ))?;
    wait_until("the recording to start", PATIENCE, || {
        anyhow::ensure!(job.is_running()?, "{}", job.log()?);
        Ok(job.log()?.contains("recording data"))
    })?;
    start_up(recorder)?;
    recorder.sh("kill -INT $(cat /tmp/recorder)")?;
    let log = job.succeeds()?;
    assert!(!log.contains("warning"), "{log}");
    let profile = recorder.sh("grep -v '^#' /tmp/profile")?;
    let runs = format!("900 3\n100 1\n903 1\n{} 1", START + 5);
    assert_eq!(profile, format!("card-profile 1\n{runs}"));

    // Neither that recording nor one with tracefs mounted leaves an instance.
    let left = recorder.sh(&format!(
        "mount -t tracefs trace {TRACING}; ls {TRACING}/instances
        cardctl record data --output /tmp/idle --for 100ms >/dev/null
        ls {TRACING}/instances; grep -v '^#' /tmp/idle"
    ))?;
    assert_eq!(left, "card-profile 1");

    drop_caches(devices)?;
    replayer.node.write("/tmp/profile", profile)?;
    let warm = "cardctl warm data --profile /tmp/profile";
    reads_disk(devices, 6, || replayer.sh(warm))?;
    reads_disk(devices, 0, || start_up(replayer)).map(drop)
}

fn two_nodes_at_once(devices: &Devices) -> Result<()> {
    let [own, first, second] = devices;
    drop_caches(devices)?;
    reads_disk(devices, BULK, || {
        // The disk stands still until both are waiting for it.
        own.sh("dmsetup suspend --nolockfs window")?;
        let warm = "cardctl warm /mnt/site/bulk";
        let jobs = [first.start(warm)?, second.start(warm)?];
        let waiting = wait_until("both to have reads in flight", PATIENCE, || {
            let waits = |client: &Device| {
                Result::<_>::Ok(!client.sysfs("inflight")?.trim_start().starts_with('0'))
            };
            Ok(waits(first)? && waits(second)?)
        });
        own.sh("dmsetup resume window")?;
        waiting?;
        jobs.into_iter()
            .try_for_each(|job| job.succeeds().map(drop))
    })
}
