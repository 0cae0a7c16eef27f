// SPDX-License-Identifier: GPL-2.0-only

//! A client that gets its blocks on several TCP connections.

use anyhow::Context;
use qemu_tests::{wait_until, Lab, Node, Result};

use super::stage::*;
use crate::kit::*;

/// An established socket from a client to the disk node.
#[derive(Debug)]
struct Socket {
    port: u16,
    bytes_acked: u64,
    bytes_received: u64,
}

impl Socket {
    /// Reads a line of `ss`, which leaves out the counts that are zero.
    fn parse(line: &str) -> Option<Self> {
        let words = || line.split_whitespace();
        let count = |name| words().find_map(|word| word.strip_prefix(name)?.parse().ok());
        let (_, port) = words().find_map(|word| word.rsplit_once(':'))?;
        Some(Self {
            port: port.parse().ok()?,
            bytes_acked: count("bytes_acked:").unwrap_or(0),
            bytes_received: count("bytes_received:").unwrap_or(0),
        })
    }
}

/// The filter by which `ss` finds a client's sockets to the disk node.
fn to(server: Node) -> String {
    format!("state established dst {}", server.ipv4())
}

fn sockets(client: Node, server: Node) -> Result<Vec<Socket>> {
    let lines = client.sh(&format!("ss -HtniO {}", to(server)))?;
    let parse = |line| Socket::parse(line).with_context(|| format!("ss printed {line:?}"));
    lines.lines().map(parse).collect()
}

/// Waits until the status and the sockets at both ends agree on `count` connections.
fn has_connections(device: &Device, server: Node, count: u64) -> Result<()> {
    device.until(&format!("{count} connections"), |disk| {
        (disk.connections, disk.open_connections) == (Some(count), Some(count))
    })?;
    has_sockets(device.node, server, count)
}

fn has_sockets(client: Node, server: Node, count: u64) -> Result<()> {
    let what = format!("{count} sockets between {client} and {server}");
    wait_until(&what, PATIENCE, || {
        let ends = [sockets(client, server)?, sockets(server, client)?];
        Ok(ends.iter().all(|end| end.len() as u64 == count))
    })
    .map(drop)
}

/// Without a policy every read goes to the disk node, and no member dials a peer.
pub fn blocks_come_on_as_many_as_are_chosen(lab: &Lab) -> Result<()> {
    let [server, client, other] = lab.nodes();
    lab.host(&Pattern::FIRST.write_image(DATA.image))?;
    load(lab, "none")?;
    let export = format!("{} --read-write {SHORT_LEASE}", DATA.device);
    Device::export(server, "data", &export)?;
    let device = Device::attach(client, "node0:data", "--read-write --connections 4")?;
    let second = Device::attach(other, "node0:data", "--connections 2")?;
    has_connections(&device, server, 4)?;
    has_connections(&second, server, 2)?;
    for (command, phrase) in [
        ("status", "connections to the disk node: 4 of 4"),
        ("config show", "connections = 4"),
        ("metrics", "card_open_connections{"),
    ] {
        let printed = client.sh(&format!("cardctl {command}"))?;
        assert!(printed.contains(phrase), "{command}: {printed}");
    }
    refused(
        server,
        "cardctl set data --connections 4",
        &["disk node", "clients"],
    )?;

    // Both readers see a write, and each socket brings its part of the blocks.
    second.sh(&Pattern::FIRST.verify(&second))?;
    let pattern = Pattern::FIRST.next();
    device.sh(&pattern.write(&device))?;
    for reader in [&device, &second] {
        reader.sh(&pattern.verify(reader))?;
    }
    let all = sockets(client, server)?;
    let is_used = |socket: &&Socket| socket.bytes_received >= DATA_BYTES / 8;
    assert_eq!(all.iter().filter(is_used).count(), 4, "{all:?}");

    // The first socket has carried the writes, so the one that has sent least is an extra one.
    let extra = all.iter().min_by_key(|socket| socket.bytes_acked);
    let port = extra.context("no socket")?.port;
    let reader = device.start(&pattern.keep_verifying(&device, rest(lab)))?;
    device.advances(STRIPE / BLOCK, reads)?;
    let before = device.counters()?;
    client.sh(&format!("ss -K -tn {} sport = :{port}", to(server)))?;
    device.until("a new session", |disk| {
        disk.counters.reconnects > before.reconnects
    })?;
    has_connections(&device, server, 4)?;
    device.advances(STRIPE / BLOCK, reads)?;

    client.sh("cardctl set data --connections 1")?;
    has_connections(&device, server, 1)?;
    device.advances(STRIPE / BLOCK, reads)?;

    // The config changes the running disk.
    let config = "[attach node0:data]\naccess = read-write\nconnections = 3";
    client.write(CONFIG, config)?;
    client.sh("cardctl apply")?;
    has_connections(&device, server, 3)?;
    assert_eq!(json(client, "apply")?["changed"], false);
    device.advances(STRIPE / BLOCK, reads)?;
    reader.stop()?;
    assert_eq!(device.counters()?.io_errors, 0);

    second.sh("cardctl set --all --connections auto")?;
    assert_eq!(second.status()?.connections, None);
    for device in [device, second] {
        device.detach()?;
        has_sockets(device.node, server, 0)?;
    }
    Ok(())
}
