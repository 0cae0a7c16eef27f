// SPDX-License-Identifier: GPL-2.0-only

//! Other networks than plain IPv4.

use anyhow::Context;
use qemu_tests::{Lab, Node, Result};

use super::stage::*;
use crate::kit::*;

/// Reads through a peer and writes, with the clients attached to these two sources.
fn read_and_write(lab: &Lab, sources: [&str; 2]) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [server, first, second] = lab.nodes();
    load(lab, "hscc")?;
    let export = format!("{} --read-write", DATA.device);
    let own = Device::export(server, "data", &export)?;
    let writer = Device::attach(first, sources[0], "--read-write")?;
    let reader = Device::attach(second, sources[1], "")?;
    cooperate(&[&own, &writer, &reader], "hscc")?;

    // On a busy host the first reads may give up on the peer while it is being dialled.
    let mut parts = (0..DATA_BYTES).step_by(STRIPE as usize);
    while reader.counters()?.peer_hits == 0 {
        let start = parts.next().context("no block came from the peer")?;
        image.part_is_read_by(start..start + STRIPE, &[&writer, &reader])?;
    }
    image.write(&writer, 0..STRIPE)?;
    image.part_is_read_by(0..2 * STRIPE, &[&reader, &own])
}

/// The addresses to which a node has connections.
fn remotes(node: Node) -> Result<String> {
    node.sh(
        "ss -Htn state established | grep -oP '[\\da-f.:]+(?=]?:\\d+\\s*$)' |
        sed 's/^::ffff://' | sort -u",
    )
}

pub fn ipv6(lab: &Lab) -> Result<()> {
    let [server, first, second] = lab.nodes();
    read_and_write(lab, ["node0-v6:data", &format!("[{}]:data", server.ipv6())])?;
    assert_eq!(
        remotes(second)?,
        format!("{}\n{}", server.ipv6(), first.ipv6())
    );
    Ok(())
}

pub fn wireguard(lab: &Lab) -> Result<()> {
    let cluster = lab.booted();
    let inner = |node: Node| format!("198.51.100.{}", node.index() + 1);
    let keys = cluster.on_all("umask 077; wg genkey | tee /tmp/wg.key | wg pubkey")?;
    cluster.each(|node| {
        let mut script = format!(
            "modprobe wireguard; ip link add wg0 up type wireguard
            ip address add {}/24 dev wg0
            wg set wg0 listen-port 51820 private-key /tmp/wg.key",
            inner(node)
        );
        for peer in cluster.nodes().filter(|peer| peer.index() != node.index()) {
            let (key, address) = (&keys[peer.index()], inner(peer));
            script += &format!(" peer {key} endpoint {peer}:51820 allowed-ips {address}");
        }
        node.sh(&script)
    })?;

    let [server, first, second] = lab.nodes();
    read_and_write(
        lab,
        [&format!("{}:data", inner(server)); 2].map(String::as_str),
    )?;
    assert_eq!(remotes(second)?, [server, first].map(inner).join("\n"));
    unload_all(lab)?;
    cluster.on_all("ip link delete wg0").map(drop)
}
