// SPDX-License-Identifier: GPL-2.0-only

//! An operator's mistakes, bad frames, bad peers and bad sectors.

use coopcache::limits::{MAX_STRANGERS, PROTOCOL_VERSION};
use qemu_tests::{wait_until, Lab, Node, NodeStatus, Result};

use super::stage::*;
use crate::kit::*;

/// Waits until one of the node's counts is exactly `expected`.
fn counts(node: Node, expected: u64, count: impl Fn(&NodeStatus) -> u64) -> Result<()> {
    let now = || Ok::<_, anyhow::Error>(count(&node.status()?.node));
    let what = format!("a count of {expected} on {node}");
    wait_until(&what, PATIENCE, || Ok(now()? >= expected))?;
    assert_eq!(now()?, expected);
    Ok(())
}

pub fn each_mistake_gets_its_cause_and_remedy(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let attach = "cardctl attach node0:data";
    refused(client, attach, &["not loaded", "modprobe card"])?;
    load(lab, "none")?;
    refused(client, attach, &["does not answer", "check that it is up"])?;
    let own = Device::export(server, "data", DATA.device)?;

    make_busy(lab, &ROOMY)?;
    let export = |arguments: &str| format!("cardctl export {arguments}");
    let spare = VOLATILE[0].device;
    for (node, command, cause, remedy) in [
        (
            client,
            "cardctl attach node9:data".into(),
            "node9 is unknown",
            "spelling",
        ),
        (
            client,
            "cardctl attach node0:dada".into(),
            "no export",
            "cardctl status",
        ),
        (
            client,
            format!("{attach} --read-write"),
            "read-only",
            "without --read-write",
        ),
        (
            client,
            format!("{attach} --key-file /tmp/none"),
            "does not exist",
            "keygen",
        ),
        (
            client,
            "cardctl detach data".into(),
            "no such disk",
            "cardctl status",
        ),
        (
            server,
            export(&format!("mounted {}", ROOMY.device)),
            "busy",
            "lsblk",
        ),
        (
            server,
            export(&format!("again {}", DATA.device)),
            "busy",
            "lsblk",
        ),
        (
            server,
            export(&format!("data {spare}")),
            "has it already",
            "another name",
        ),
        (
            server,
            export(&format!("x {spare} --policy lru")),
            "no policy lru",
            "spelling",
        ),
    ] {
        refused(node, &command, &[cause, remedy])?;
    }
    assert_eq!(
        (server.status()?.disks.len(), own.status()?.members),
        (1, 1)
    );
    assert!(client.status()?.disks.is_empty());
    Ok(())
}

pub fn a_wrong_key_gets_nothing(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    let own = Device::export(server, "data", DATA.device)?;
    let before = own.counters()?;

    client.sh("cardctl keygen /tmp/other.key")?;
    let attach = "cardctl attach node0:data --key-file /tmp/other.key";
    refused(client, attach, &["does not accept", "copy its key file"])?;
    counts(server, 1, |node| node.wrong_keys)?;
    assert_eq!((own.counters()? - before).disk_reads, 0);
    assert_eq!(own.status()?.members, 1);

    Device::attach(client, "node0:data", "")?;
    let key = client.sh("cat /etc/card/key")?;
    for shown in lab
        .booted()
        .on_all("dmesg; cardctl status; cardctl status --json")?
    {
        assert!(!shown.contains(&key[..16]));
    }
    Ok(())
}

pub fn control_needs_cap_sys_admin(lab: &Lab) -> Result<()> {
    let [own, ..] = share(lab, "none", DATA.device, "")?;
    let without = "setpriv --bounding-set -sys_admin cardctl";
    for command in [
        &format!("export spare {}", ROOMY.device),
        "unexport --force data",
        "set data --io-timeout off",
    ] {
        refused(own.node, &format!("{without} {command}"), &["root"])?;
    }
    assert!(own.sh(&format!("{without} status"))?.contains("data"));
    Ok(())
}

pub fn another_protocol_version_is_named(lab: &Lab) -> Result<()> {
    let [server, client, future] = lab.nodes();
    load(lab, "none")?;
    Device::export(server, "data", DATA.device)?;
    future.sh("card-mock future-client node0")?;
    counts(server, 1, |node| node.wrong_versions)?;

    let mock = Job::start(future, "card-mock future-server")?;
    wait_until("the mock", PATIENCE, || Ok(mock.log()? == "listening"))?;
    let version = format!("version of the protocol, {}", PROTOCOL_VERSION + 1);
    refused(
        client,
        "cardctl attach node2:data",
        &[&version, "same release"],
    )
}

pub fn a_policy_for_another_abi_is_refused(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    server.sh("modprobe card_hdc")?;
    let own = Device::export(server, "data", DATA.device)?;
    server.sh("dmesg --clear")?;

    server.fails("modprobe card_other_abi")?;
    let logged = server.sh("dmesg | grep 'card: '")?;
    assert!(
        logged.lines().count() == 1 && logged.contains("ABI 9999") && logged.contains("rebuild"),
        "{logged}"
    );
    assert_eq!(server.status()?.node.policies, ["hdc"]);
    assert_eq!(own.status()?.policy, "hdc");
    Ok(())
}

pub fn bad_frames_close_their_connection_and_are_counted(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, client, other] = &share_writable(lab, "hscc", DATA.device)?;
    // The mock would join from this member's address, and each would displace the other.
    other.detach()?;
    let mut sent = 0;
    for stage in ["connected", "proved", "joined"] {
        let closed = other.sh(&format!("card-mock bad-frames node0 {stage}"))?;
        assert_eq!(closed.lines().count(), 10);
        sent += 10;
        counts(own.node, sent, |node| node.bad_frames)?;
    }
    // A member listens for its peers.
    other.sh("card-mock bad-frames node1 connected; card-mock bad-frames node1 proved")?;
    counts(client.node, 20, |node| node.bad_frames)?;

    assert_eq!(own.counters()?.disk_writes, 0);
    image.write(client, STRIPE..2 * STRIPE)?;
    image.is_read_by(&[client, own])
}

pub fn silent_strangers_are_dropped(lab: &Lab) -> Result<()> {
    const STRANGERS: usize = MAX_STRANGERS + 20;
    let (image, [own, client, other]) = share_data(lab, "none")?;
    let strangers = other.start(&format!("card-mock silent node0 {STRANGERS}"))?;
    image.is_read_by(&[&client])?;
    strangers.succeeds()?;
    counts(own.node, STRANGERS as u64, |node| node.strangers_dropped)?;
    client.detach()?;
    Device::attach(client.node, "node0:data", "").map(drop)
}

pub fn a_peers_bad_answers_are_never_read_or_kept(lab: &Lab) -> Result<()> {
    let image = Image::fill(lab, DATA.image)?;
    let [server, client, liar] = lab.nodes();
    let part = 0..MIB;
    liar.write(
        "/tmp/copy",
        &std::fs::read(lab.path(DATA.image))?[..MIB as usize],
    )?;
    load_without_read_ahead(lab)?;
    for node in [server, client] {
        node.sh("modprobe card_hdc")?;
    }
    let own = Device::export(server, "data", DATA.device)?;

    for manner in ["empty", "short", "twice", "wrong-block", "wrong-request"] {
        let device = Device::attach(client, "node0:data", "")?;
        let mock = Job::start(liar, &format!("card-mock peer node0 /tmp/copy {manner}"))?;
        device.until("the mock", |disk| disk.cooperating == 3)?;
        // The second time is from the cache.
        image.part_is_read_by(part.clone(), &[&device, &device])?;

        let disk = device.status()?;
        assert_eq!(disk.cached_blocks, MIB / BLOCK, "{manner}");
        assert_eq!(disk.counters.peer_hits > 0, manner == "twice", "{manner}");
        assert!(
            mock.kill()?.contains("Blocks"),
            "{manner}: it was not asked"
        );
        device.detach()?;
        own.until("both to leave", |disk| disk.members == 1)?;
    }
    Ok(())
}

pub fn a_bad_sector_fails_only_its_own_io(lab: &Lab) -> Result<()> {
    let image = Image::fill(lab, FAULTY.image)?;
    let bad = BAD_BLOCK * BLOCK..(BAD_BLOCK + 1) * BLOCK;
    for policy in ["hscc", "hdc"] {
        let [own, first, second] = &share_writable(lab, policy, FAULTY.device)?;
        let around = bad.start - 8 * BLOCK..bad.end + 8 * BLOCK;
        fails_with_eio(first.node, &first.reading(around.clone()))?;
        fails_with_eio(first.node, &first.writing("/dev/zero", bad.clone()))?;

        let all = [first, second, own];
        image.part_is_read_by(around.start..bad.start, &all)?;
        image.part_is_read_by(bad.end..around.end, &all)?;
        for device in all {
            fails_with_eio(device.node, &device.reading(bad.clone()))?;
        }
        assert_eq!(first.counters()?.io_errors, 3);
        unload_all(lab)?;
    }
    Ok(())
}
