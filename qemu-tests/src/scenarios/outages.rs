// SPDX-License-Identifier: GPL-2.0-only

//! Nodes that die, stall or are cut off.

use std::time::{Duration, Instant};

use coopcache::limits::{KEEPALIVE_TIMEOUT, PEER_TIMEOUT};
use qemu_tests::{Lab, Result};

use super::stage::*;
use crate::kit::*;

/// What a busy host may add to one of the driver's timers.
const SLACK: Duration = Duration::from_secs(15);

pub fn a_dead_peer_costs_time_only(lab: &Lab) -> Result<()> {
    const REQUEST: u64 = 16 * KIB;
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, reader, peer] = &share_writable(lab, "hscc", DATA.device)?;
    warm(&image, &[peer])?;
    peer.node.kill()?;

    let began = Instant::now();
    let read = reader.sh(&format!(
        "dd if={reader} iflag=direct bs={REQUEST} | md5sum"
    ))?;
    let took = began.elapsed();
    assert_eq!(read, image.digest(image.whole())?);
    assert!(
        took < PEER_TIMEOUT * (DATA_BYTES / REQUEST / 4) as u32,
        "the reads each waited for the dead peer: {took:?}"
    );
    image.write(reader, 0..STRIPE)?;
    cooperate(&[own, reader], "hscc")?;
    image.is_read_by(&[own, reader])
}

pub fn a_dead_peer_delays_writes_once(lab: &Lab) -> Result<()> {
    const WRITES: u32 = 64;
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, writer, peer] = &share_writable(lab, "hscc", DATA.device)?;
    warm(&image, &[peer])?;
    peer.node.cut()?;

    // One after another, each to blocks that the peer holds.
    let (size, began) = (DATA_BYTES / u64::from(WRITES), Instant::now());
    writer.sh(&format!(
        "dd if=/dev/zero of={writer} oflag=direct bs={size} count={WRITES}"
    ))?;
    let took = began.elapsed();
    assert!(
        took < LEASE * WRITES / 4,
        "the writes each waited: {took:?}"
    );
    image.expect_zeros(image.whole());
    peer.node.heal()?;
    image.is_read_by(&[peer, own])
}

pub fn a_peer_that_has_lost_its_blocks_passes_the_read_on(lab: &Lab) -> Result<()> {
    let (image, [_, reader, peer]) = share_data(lab, "hscc")?;
    warm(&image, &[&peer])?;
    // Without a policy it tells nobody of what it evicts, so the homes go on pointing to it.
    peer.sh(&format!(
        "rmmod card_hscc; {DROP_CACHES}; modprobe card_hscc"
    ))?;
    reader.until("the peer's return", |disk| disk.cooperating == 3)?;
    assert!(peer.status()?.cached_blocks < DATA_BLOCKS);

    let before = peer.counters()?;
    image.is_read_by(&[&reader])?;
    assert!((peer.counters()? - before).forwarded > 0);
    Ok(())
}

pub fn a_peer_that_was_cut_off_or_frozen_forgets_old_data(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, writer, absent] = &share_writable(lab, "hscc", DATA.device)?;
    let changed = STRIPE..2 * STRIPE;
    let read = format!("{} | md5sum", absent.reading(changed.clone()));

    warm(&image, &[absent])?;
    absent.node.cut()?;
    image.write(writer, changed.clone())?;
    let while_cut = absent.start(&read)?;
    while_cut.blocks()?;
    absent.node.heal()?;
    assert_eq!(while_cut.succeeds()?, image.digest(changed.clone())?);
    image.is_read_by(&[own, writer])?;

    warm(&image, &[absent])?;
    absent.node.freeze()?;
    image.write(writer, changed.clone())?;
    // It wakes up with no way to hear of what it has missed.
    absent.node.cut()?;
    absent.node.thaw()?;
    let on_waking = absent.start(&read)?;
    on_waking.blocks()?;
    absent.node.heal()?;
    assert_eq!(on_waking.succeeds()?, image.digest(changed)?);
    image.is_read_by(&[own, writer, absent])
}

pub fn an_outage_shows_and_io_waits_or_fails_by_its_timer(lab: &Lab) -> Result<()> {
    const TIMER: Duration = Duration::from_secs(3);
    let image = Image::fill(lab, DATA.image)?;
    let [server, first, second] = lab.nodes();
    load(lab, "none")?;
    let own = Device::export(server, "data", DATA.device)?;
    Device::export(server, "spare", ROOMY.device)?;
    let hasty = Device::attach(first, "node0:data", "--io-timeout 3s")?;
    let patient = Device::attach(first, "node0:spare", "--io-timeout 10m")?;
    let endless = Device::attach(second, "node0:data", "--io-timeout 3s")?;
    let idle = Device::attach(second, "node0:spare", "")?;
    second.sh(&format!("cardctl set {endless} --io-timeout off"))?;

    server.cut()?;
    let cut = Instant::now();
    let waiting = [
        patient.start(&format!("{} | wc -c", patient.reading(0..STRIPE)))?,
        endless.start(&format!("{} | md5sum", endless.reading(0..STRIPE)))?,
    ];
    let began = Instant::now();
    fails_with_eio(first, &hasty.reading(0..BLOCK))?;
    assert!((TIMER..TIMER + SLACK).contains(&began.elapsed()));
    for device in [&patient, &idle] {
        device.until("the outage", |disk| !disk.is_connected())?;
    }
    own.until("the outage", |disk| disk.members == 1)?;
    assert!(cut.elapsed() < KEEPALIVE_TIMEOUT + 2 * SLACK);
    waiting.iter().try_for_each(Job::blocks)?;

    server.heal()?;
    let [counted, digested] = waiting;
    assert_eq!(counted.succeeds()?, STRIPE.to_string());
    assert_eq!(digested.succeeds()?, image.digest(0..STRIPE)?);
    first.sh(&format!("cardctl set {hasty} --io-timeout 60s"))?;
    image.is_read_by(&[&hasty])?;
    idle.until("the recovery", |disk| disk.is_connected())
        .map(drop)
}

pub fn a_read_only_cache_outlasts_the_disk_node(lab: &Lab) -> Result<()> {
    let (image, [own, client, _]) = share_data(lab, "hscc")?;
    warm(&image, &[&client])?;
    own.sh("cardctl unexport --force data")?;
    client.until("the outage", |disk| !disk.is_connected())?;
    image.is_read_by(&[&client])
}

pub fn a_forced_detach_ends_io_to_a_stopped_disk_node(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    let export = format!("{} --read-write --write-back {SHORT_LEASE}", DATA.device);
    let own = Device::export(server, "data", &export)?;
    let device = Device::attach(client, "node0:data", "--read-write --io-timeout off")?;

    server.freeze()?;
    let mut stuck = Vec::new();
    for script in [
        device.reading(0..BLOCK),
        device.writing("/dev/zero", STRIPE..STRIPE + BLOCK),
        format!("sync {device}"),
        format!("busybox blkdiscard -o {} -l {STRIPE} {device}", 2 * STRIPE),
    ] {
        stuck.push(device.start(&script)?);
    }
    stuck.iter().try_for_each(Job::blocks)?;
    refused(client, "cardctl detach data", &["--force"])?;
    client.within(SLACK).sh("cardctl detach --force data")?;
    for job in stuck {
        let complaint = job.fails()?;
        assert!(complaint.contains(EIO), "{complaint}");
    }

    server.thaw()?;
    own.until("the claim to lapse", |disk| disk.writer.is_none())?;
    let device = Device::attach(client, "node0:data", "--read-write")?;
    image.write(&device, STRIPE..3 * STRIPE)?;
    image.is_read_by(&[&device])
}

pub fn a_write_held_past_its_timeout_never_overtakes_a_newer_one(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [server] = lab.nodes();
    server.sh(&window(&DATA, DATA_BYTES))?;
    let [own, writer, reader] = &share_writable(lab, "hscc", WINDOW)?;
    let place = 0..64 * KIB;
    image.write(writer, place.clone())?;
    warm(&image, &[reader])?;

    server.sh("dmsetup suspend --nolockfs window")?;
    writer.sh("cardctl set data --io-timeout 2s")?;
    fails_with_eio(writer.node, &image.writing(writer, place.clone())?)?;
    writer.until("a new session", |disk| {
        disk.is_connected() && disk.counters.reconnects > 0
    })?;
    writer.sh("cardctl set data --io-timeout off")?;
    let newer = writer.start(&image.writing(writer, place)?)?;
    newer.blocks()?;
    server.sh("dmsetup resume window")?;
    newer.succeeds()?;
    image.is_read_by(&[reader, writer, own])
}

pub fn another_disk_under_the_same_name_is_refused(lab: &Lab) -> Result<()> {
    let (image, [own, client, _]) = share_data(lab, "hscc")?;
    Image::fill(lab, FAULTY.image)?;
    image.part_is_read_by(0..STRIPE, &[&client])?;
    let replace = |drive: &Drive| {
        let device = drive.device;
        own.sh(&format!(
            "cardctl unexport --force data; cardctl export data {device}"
        ))
    };

    replace(&FAULTY)?;
    client.until("the refusal", |disk| {
        (disk.reason.as_deref()).is_some_and(|reason| reason.contains("another disk"))
    })?;
    for bytes in [0..BLOCK, 2 * STRIPE..2 * STRIPE + BLOCK] {
        fails_with_eio(client.node, &client.reading(bytes))?;
    }

    replace(&DATA)?;
    client.until("the recovery", |disk| disk.is_connected())?;
    image.is_read_by(&[&client])
}
