// SPDX-License-Identifier: GPL-2.0-only

//! Old and new nodes in one cluster.

use qemu_tests::{wait_until, Build, Lab, Node, Result};

use super::{install, runs, understood_all, unload_intact, with_each_release};
use crate::kit::*;
use crate::scenarios::stage::*;

pub fn old_and_new_nodes_read_write_and_serve_each_other(lab: &Lab) -> Result<()> {
    with_each_release(lab, |old, new| {
        for disk_node in [old, new] {
            let builds = [disk_node, old, new];
            install(lab, builds)?;
            let mut image = Image::fill(lab, DATA.image)?;
            let [own, old_client, new_client] = &share_writable(lab, "hscc", DATA.device)?;
            lab.booted().each(|node| runs(node, builds[node.index()]))?;

            for (one, other) in [(old_client, new_client), (new_client, old_client)] {
                serves(&image, one, other)?;
                overwrites(&mut image, one, other)?;
                overwrites(&mut image, own, other)?;
            }
            image.is_read_by(&[own])?;
            unload_intact(lab)?;

            // The one writer is of the other release than the disk node.
            let (writer, reader) = match std::ptr::eq(disk_node, old) {
                true => (new_client.node, old_client.node),
                false => (old_client.node, new_client.node),
            };
            load(lab, "hscc")?;
            let export = format!("{} --read-write {SHORT_LEASE}", DATA.device);
            let own = &Device::export(own.node, "data", &export)?;
            let writer = &Device::attach(writer, "node0:data", "--read-write")?;
            let reader = &Device::attach(reader, "node0:data", "")?;
            cooperate(&[own, writer, reader], "hscc")?;
            overwrites(&mut image, writer, reader)?;
            assert_eq!(own.status()?.writer, Some(writer.node.ipv4().into()));
            image.is_read_by(&[own])?;
            unload_intact(lab)?;
        }
        Ok(())
    })
}

/// Checks that `reader` gets blocks from the memory of `peer`, the only other client.
fn serves(image: &Image, peer: &Device, reader: &Device) -> Result<()> {
    let served = || {
        let counters = peer.counters()?;
        Result::<u64>::Ok(counters.served_in_softirq + counters.served_in_thread)
    };
    // A peer that a busy host makes late is passed over for a while.
    let what = format!("{} to serve {}", peer.node, reader.node);
    wait_until(&what, PATIENCE, || {
        reader.sh("cardctl drop-cache data")?;
        warm(image, &[peer])?;
        let (sent, hits) = (served()?, reader.counters()?.peer_hits);
        image.is_read_by(&[reader])?;
        let (sent, hits) = (served()? - sent, reader.counters()?.peer_hits - hits);
        Ok(sent >= hits && hits > DATA_BLOCKS / 4)
    })
    .map(drop)
}

/// Checks that a write by `writer` takes the old blocks out of the cache of `reader`.
fn overwrites(image: &mut Image, writer: &Device, reader: &Device) -> Result<()> {
    let bytes = STRIPE - BLOCK - 512..2 * STRIPE;
    // A reader whose lease lapses on a busy host loses its copies without an invalidation.
    wait_until("an invalidation", PATIENCE, || {
        warm(image, &[reader])?;
        let before = reader.counters()?.invalidated;
        image.write(writer, bytes.clone())?;
        image.part_is_read_by(0..3 * STRIPE, &[reader, writer])?;
        Ok(reader.counters()?.invalidated > before)
    })
    .map(drop)
}

/// The disk node goes second, so that both an old and a new client see it change.
pub fn a_fleet_upgrades_node_by_node_under_fio(lab: &Lab) -> Result<()> {
    // The first half of the disk never changes, and the second is written over and over.
    let half = DATA_BYTES / 2;
    let [fixed, changing] = [0, half].map(|start| format!("--offset={start} --size={half}"));
    with_each_release(lab, |old, new| {
        install(lab, [old; 3])?;
        let mut pattern = Pattern::FIRST;
        lab.host(&pattern.write_image(DATA.image))?;
        let options = "--cache 1536K --io-timeout off";
        let export = format!("{} --shared-write {SHORT_LEASE} --policy hscc", DATA.device);
        let (export, attach) = (
            format!("{export} {options}"),
            format!("--read-write {options}"),
        );
        let devices = share(lab, "hscc", &export, &attach)?;
        lab.booted()
            .on_all(&format!("dmesg --clear; cardctl config show >{CONFIG}"))?;

        let [own, first, second] = &devices;
        for (upgraded, writer, reader) in [
            (first, second, own),
            (own, first, second),
            (second, own, first),
        ] {
            let rounds = [pattern.next(), pattern.next().next()];
            pattern = rounds[1];
            let rounds = rounds.map(|round| {
                format!(
                    "{} {changing}; {} {changing}",
                    round.write(writer),
                    round.verify(writer)
                )
            });
            let writes = Job::repeat(writer.node, &rounds.join("; "))?;
            let verify = Pattern::FIRST.keep_verifying(reader, rest(lab));
            let reads_back = reader.start(&format!("{verify} {fixed}"))?;
            // The reader also takes copies of the changing half, which could go stale.
            let copy = format!("{} >/dev/null; sleep 0.5", reader.reading(half..DATA_BYTES));
            let copies = Job::repeat(reader.node, &copy)?;
            let progress = || {
                writer.advances(1, |counters| counters.writes)?;
                reader.advances(DATA_BLOCKS, reads)
            };

            progress()?;
            runs(upgraded.node, old)?;
            upgrade(upgraded.node, new)?;
            runs(upgraded.node, new)?;
            cooperate(&[own, first, second], "hscc")?;
            progress()?;

            for job in [writes, reads_back, copies] {
                job.stop()?;
            }
            lab.host(&format!("{} {changing}", pattern.verify_image(DATA.image)))?;
            lab.booted().each(|node| {
                let device = Device::find(node, "data")?;
                node.sh(&format!("{} {changing}", pattern.verify(&device)))?;
                assert_eq!(device.counters()?.io_errors, 0, "on {node}");
                Ok(())
            })?;
        }
        lab.booted().each(understood_each_whole_frame)?;
        unload_all(lab)
    })
}

/// Upgrades one node by the steps of "Upgrading a fleet" in `docs/install.md`. The guests have no
/// systemd, so this runs the commands of `card.service` itself.
fn upgrade(node: Node, build: &Build) -> Result<()> {
    node.install(build)?;
    understood_each_whole_frame(node)?;
    let is_disk_node = node.disk("data")?.role == "export";
    node.sh(&format!(
        "cardctl stop {}
        rmmod $(ls /sys/module/card/holders) card
        dmesg --clear
        cardctl apply
        cardctl doctor",
        if is_disk_node { "--force" } else { "" }
    ))
    .map(drop)
}

/// Checks that the node has rejected no frame. When another node stops amid I/O, its stream may end
/// within a frame. Every release counts that as a bad frame too, and only the log tells it apart.
fn understood_each_whole_frame(node: Node) -> Result<()> {
    let log = node.sh("dmesg")?;
    let closures = Vec::from_iter(
        log.lines()
            .filter(|line| line.contains("closed a connection")),
    );
    for line in &closures {
        assert!(line.ends_with("ended within a frame"), "{node}: {line}");
    }
    if closures.is_empty() {
        understood_all(node)?;
    }
    Ok(())
}
