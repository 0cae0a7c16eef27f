// SPDX-License-Identifier: GPL-2.0-only

//! Disk nodes and disks that are lost.

use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

use coopcache::limits::{KEEPALIVE_TIMEOUT, SERVER_PENALTY};
use qemu_tests::{Lab, Node, Result};
use serde_json::Value;

use super::*;

/// What the clients have cached before any fault. It ends the image, so nothing is read beyond it.
const WARM: Range<u64> = 3 * IMAGE_BYTES..4 * IMAGE_BYTES;
const PATTERN: Pattern = Pattern {
    round: 1,
    request_bytes: BLOCK,
};

/// Two clients of a mirrored image, who are to live through one fault after another.
struct Readers<'a> {
    lab: &'a Lab<'a>,
    image: Image<'a>,
    clients: [Device<'a>; 2],
    /// Where the blocks begin that nobody has read yet.
    unread: u64,
}

impl<'a> Readers<'a> {
    fn attach(lab: &'a Lab<'a>) -> Result<Self> {
        let [server, mirror, first, second] = lab.nodes();
        lab.host(&format!("truncate -s {} pattern.img", WARM.end))?;
        lab.host(&PATTERN.write_image("pattern.img"))?;
        let image = Image::of(lab, "pattern.img", fs::read(lab.path("pattern.img"))?)?;
        make_store(server)?;
        make_store(mirror)?;
        publish_and_mirror(lab, &image, "")?;
        let clients = [attach(first, MIRRORED, "")?, attach(second, MIRRORED, "")?];
        cooperate_among(3, &clients.each_ref(), "adaptive")?;
        Ok(Self {
            lab,
            image,
            clients,
            unread: 0,
        })
    }

    /// Has `fault` strike the server `from` while both clients read, and sees them move to `to`.
    fn live_through(
        &mut self,
        what: &str,
        [from, to]: [Node; 2],
        fault: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let clients = self.clients.each_ref();
        self.image.part_is_read_by(WARM, &clients[..1])?;
        let at_the_server = from.disk("data")?.cached_blocks;
        assert!(at_the_server < IMAGE_BLOCKS * 3 / 4, "{at_the_server}");

        let mut reading = Vec::new();
        for client in clients {
            let before = client.status()?;
            assert_eq!(before.server, from.ipv4());
            let fio = client.start(&format!(
                "{} --iodepth=1 --thinktime_blocks=1 --offset={} --size={} --output-format=json",
                PATTERN.keep_verifying(client, 5 * rest(self.lab)),
                self.unread,
                IMAGE_BYTES / 2
            ))?;
            self.unread += IMAGE_BYTES / 2;
            reading.push((client, before, fio));
        }
        clients
            .iter()
            .try_for_each(|client| client.advances(2, reads))?;
        fault()?;

        for (client, before, fio) in reading {
            client.until("the move", |disk| {
                disk.is_connected() && disk.server == to.ipv4()
            })?;
            client.advances(2, reads)?;
            let (stall, after) = (longest_read(&fio.stop()?)?, client.status()?);
            eprintln!("{what}: {}'s longest read took {stall:.2?}", client.node);
            assert!(stall < by_kernel(self.lab, KEEPALIVE_TIMEOUT, PATIENCE));
            assert_eq!(after.counters.io_errors, 0);
            assert!(
                after.cached_blocks >= before.cached_blocks,
                "{before:?} {after:?}"
            );
        }

        // Only what the lost server itself had cached comes from a disk again.
        cooperate_among(3, &clients, "adaptive")?;
        let before = to.disk("data")?.counters;
        self.image.part_is_read_by(WARM, &clients[1..])?;
        let again = (to.disk("data")?.counters - before).disk_reads;
        assert!(
            again <= at_the_server,
            "{again} blocks, not {at_the_server}"
        );
        Ok(())
    }
}

fn longest_read(fio_output: &str) -> Result<Duration> {
    let report: Value = fio_output[fio_output.find('{').unwrap_or_default()..].parse()?;
    let longest = report["jobs"][0]["read"]["lat_ns"]["max"].as_u64();
    assert!(longest > Some(0), "{fio_output}");
    Ok(Duration::from_nanos(longest.unwrap_or_default()))
}

/// Waits until a server that has come back has dropped its former members, and empties its cache.
fn settle(server: Node) -> Result<()> {
    // Members are slower to move to a server that has failed them lately.
    std::thread::sleep(SERVER_PENALTY);
    qemu_tests::wait_until("the members to go", PATIENCE, || {
        Ok(server.status()?.disks.iter().all(|disk| disk.members == 1))
    })?;
    server.sh("cardctl drop-cache data").map(drop)
}

pub fn readers_move_when_the_disk_node_is_frozen_cut_off_or_killed(lab: &Lab) -> Result<()> {
    let [server, mirror] = lab.nodes();
    let mut readers = Readers::attach(lab)?;
    readers.live_through("frozen", [server, mirror], || server.freeze())?;
    server.thaw()?;
    settle(server)?;
    readers.live_through("cut off", [mirror, server], || mirror.cut())?;
    mirror.heal()?;
    settle(mirror)?;
    readers.live_through("killed", [server, mirror], || server.kill())?;
    readers.image.is_read_by(&[&readers.clients[0]])
}

pub fn readers_move_when_the_disk_fails_or_hangs(lab: &Lab) -> Result<()> {
    let [server, mirror] = lab.nodes();
    let become_a = |target| {
        let table = store_table(target);
        let reload = format!("sync; dmsetup reload store --table '{table}'");
        server
            .sh(&format!("{reload}; dmsetup resume --nolockfs store"))
            .map(drop)
    };
    let mut readers = Readers::attach(lab)?;
    readers.live_through("a failed disk", [server, mirror], || become_a("error"))?;
    become_a("linear /dev/vda 0")?;
    settle(server)?;
    readers.live_through("a hung disk", [mirror, server], || {
        mirror.sh("dmsetup suspend --nolockfs store").map(drop)
    })?;
    mirror.sh("dmsetup resume store")?;
    readers.image.is_read_by(&[&readers.clients[0]])
}

/// The reader has room for all that it reads, so the disk node's own cache is no loss.
pub fn a_restart_reads_no_cached_block_from_the_disk_again(lab: &Lab) -> Result<()> {
    let [server, latecomer, first, second] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    make_store(server)?;
    server.write("/tmp/image", image.contents())?;
    let mut shared = Vec::new();
    for (name, options) in [("default", ""), ("uncached", "--cache 0")] {
        Published::by(server, name, &format!("/tmp/image {options}"))?;
        let source = format!("node0:{name}");
        let reader = attach(first, &source, "")?;
        let idler = attach(second, &source, "")?;
        cooperate_among(3, &[&reader, &idler], "adaptive")?;
        image.is_read_by(&[&reader])?;
        shared.push((name, reader, idler));
    }

    server.kill()?;
    boot_and_apply(server)?;
    for (name, reader, idler) in &shared {
        for client in [reader, idler] {
            client.until("the new session", |disk| {
                disk.is_connected() && disk.counters.reconnects > 0
            })?;
        }
        cooperate_among(3, &[reader, idler], "adaptive")?;
        let disk_reads = || server.disk(name).map(|disk| disk.counters.disk_reads);
        // The disk node's kernel looks for partitions on its own device.
        let before = disk_reads()?;
        assert!(before < STRIPE / BLOCK, "{name}: {before}");
        image.part_is_read_by(0..IMAGE_BYTES / 2, &[idler])?;
        assert_eq!(disk_reads()?, before, "{name}, a member that had not read");
        let new = attach(latecomer, &format!("node0:{name}"), "")?;
        cooperate_among(4, &[&new, reader, idler], "adaptive")?;
        image.is_read_by(&[&new, reader, idler])?;
        assert_eq!(disk_reads()?, before, "{name}, a new member");
    }
    Ok(())
}

pub fn members_serve_each_other_while_every_disk_node_is_down(lab: &Lab) -> Result<()> {
    let [server, mirror, first, second] = lab.nodes();
    let (cached, uncached) = (IMAGE_BYTES / 2..IMAGE_BYTES, STRIPE..STRIPE + BLOCK);
    let image = fresh_image(lab, "image")?;
    // Under HSCC only the reader holds a block, and the disk node is home to some.
    publish_and_mirror(lab, &image, "--policy hscc")?;
    let holder = attach(first, MIRRORED, "")?;
    let other = attach(second, MIRRORED, "")?;
    cooperate_among(3, &[&holder, &other], "hscc")?;
    image.part_is_read_by(cached.clone(), &[&holder])?;

    server.cut()?;
    mirror.cut()?;
    image.part_is_read_by(cached.end - STRIPE..cached.end, &[&other])?;
    other.until("the outage", |disk| !disk.is_connected())?;
    let waiting = other.start(&format!("{} | md5sum", other.reading(uncached.clone())))?;
    waiting.blocks()?;
    image.part_is_read_by(cached, &[&other, &holder])?;
    assert!(waiting.is_running()?);

    mirror.heal()?;
    assert_eq!(waiting.succeeds()?, image.digest(uncached)?);
    assert_eq!(other.status()?.server, mirror.ipv4());
    Ok(())
}

pub fn a_mirror_with_other_content_is_never_used(lab: &Lab) -> Result<()> {
    let [server, impostor, client] = lab.nodes();
    let (image, other) = (fresh_image(lab, "image")?, fresh_image(lab, "other")?);
    assert_eq!(publish(server, &image, "")?.number, 1);
    assert_eq!(publish(impostor, &other, "")?.number, 1);
    let device = attach(client, &format!("{MIRRORED}@1"), "")?;

    server.cut()?;
    let waiting = device.start(&format!("{} | md5sum", device.reading(image.whole())))?;
    qemu_tests::wait_until("the status to say why", PATIENCE, || {
        Ok(client.sh("cardctl status")?.contains("other content"))
    })?;
    waiting.blocks()?;
    assert_eq!(impostor.disk("data")?.members, 1);
    server.heal()?;
    assert_eq!(waiting.succeeds()?, image.digest(image.whole())?);
    Ok(())
}

pub fn a_dead_first_host_does_not_hold_up_an_attach(lab: &Lab) -> Result<()> {
    let [server, mirror, first, second] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    publish_and_mirror(lab, &image, "")?;
    server.cut()?;
    for node in [server, mirror] {
        second.sh(&format!("echo {} images >>/etc/hosts", node.ipv4()))?;
    }

    for (client, source) in [(first, MIRRORED), (second, "images:data")] {
        client.sh("modprobe card_adaptive")?;
        let began = Instant::now();
        let device = attach(client, source, "")?;
        let took = began.elapsed();
        eprintln!("attaching {source} took {took:.2?}");
        assert!(took < by_kernel(lab, KEEPALIVE_TIMEOUT, PATIENCE));
        assert_eq!(device.status()?.server, mirror.ipv4());
        image.is_read_by(&[&device])?;
    }
    Ok(())
}
