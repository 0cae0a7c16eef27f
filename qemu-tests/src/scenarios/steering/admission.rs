// SPDX-License-Identifier: GPL-2.0-only

//! Who gets in, where, and with which key.

use qemu_tests::{Lab, Node, Result};

use super::logged;
use crate::kit::*;
use crate::scenarios::stage::*;

pub fn only_allowed_addresses_list_and_attach(lab: &Lab) -> Result<()> {
    let image = Image::fill(lab, DATA.image)?;
    let [server, first, second] = lab.nodes();
    load(lab, "hscc")?;
    let export = format!(
        "{} --allow {},{}/128",
        DATA.device,
        first.ipv4(),
        second.ipv6()
    );
    let own = Device::export(server, "data", &export)?;
    Device::export(
        server,
        "open",
        &format!("{} --shared-write --policy none", ROOMY.device),
    )?;

    let listed = &json(first, "list node0")?["exports"];
    assert_eq!(column(listed, "name"), ["data", "open"]);
    assert_eq!(
        column(listed, "size_bytes"),
        [DATA_BYTES, 320 * MIB].map(|it| it.to_string())
    );
    assert_eq!(column(listed, "access"), ["read-only", "shared-write"]);
    assert_eq!(column(listed, "policy"), ["hscc", "none"]);
    assert_eq!(
        column(&json(second, "list node0")?["exports"], "name"),
        ["open"]
    );
    let address = second.ipv4().to_string();
    refused(
        second,
        "cardctl attach node0:data",
        &["not allow", &address],
    )?;
    refused(
        first,
        "cardctl attach node0-v6:data",
        &[&first.ipv6().to_string()],
    )?;

    let kept = Device::attach(first, "node0:data", "")?;
    let dropped = Device::attach(second, "node0-v6:data", "")?;
    cooperate(&[&own, &kept, &dropped], "hscc")?;
    assert_eq!(
        column(&json(second, "list node0-v6")?["exports"], "members"),
        ["3", "1"]
    );
    warm(&image, &[&dropped, &kept])?;

    logged(server)?;
    server.sh(&format!("cardctl set data --allow {}", first.ipv4()))?;
    dropped.until("the refusal", |disk| {
        disk.state == "refused" && disk.cached_blocks == 0
    })?;
    fails_with_eio(second, &dropped.reading(0..BLOCK))?;
    kept.until("two members", |disk| disk.members == 2)?;
    image.is_read_by(&[&kept, &own])?;
    let line = format!(
        "card0 (data): dropped the member {}, which is no longer allowed",
        second.ipv6()
    );
    assert_eq!(logged(server)?, [line]);

    server.sh("cardctl set data --allow any")?;
    dropped.until("the return", |disk| disk.is_connected())?;
    image.is_read_by(&[&dropped])
}

pub fn nodes_listen_on_one_address_and_dial_from_it(lab: &Lab) -> Result<()> {
    let image = Image::fill(lab, DATA.image)?;
    let (cluster, [server, first, second]) = (lab.booted(), lab.nodes());
    // The kernel would dial from the first address of this network, which is not the listener's.
    let address = |node: Node, nth| format!("203.0.113.{nth}{}", node.index());
    let listener = |node: Node| format!("{}:750{}", address(node, 2), node.index());
    let change = |node: Node, verb| {
        node.sh(&format!(
            "link=$(ip -o -4 address show to {} | cut -d' ' -f2)
            for each in {} {}; do ip address {verb} $each/24 dev $link; done",
            node.ipv4(),
            address(node, if verb == "add" { 1 } else { 2 }),
            address(node, if verb == "add" { 2 } else { 1 }),
        ))
    };
    load(lab, "hdc")?;
    cluster.each(|node| {
        change(node, "add")?;
        node.sh(&format!(
            "cardctl listen {} --port 750{}",
            address(node, 2),
            node.index()
        ))
    })?;

    // Only the listeners' addresses are allowed, so peers too must dial from theirs.
    let export = format!(
        "{} --allow {},{}",
        DATA.device,
        address(first, 2),
        address(second, 2)
    );
    let own = Device::export(server, "data", &export)?;
    let source = format!("{}:data", address(server, 2));
    let [one, other] = [first, second].map(|node| Device::attach(node, &source, "--port 7500"));
    let (one, other) = (one?, other?);
    cooperate(&[&own, &one, &other], "hdc")?;
    for node in cluster.nodes() {
        assert_eq!(node.sh("ss -Htln | awk '{print $4}'")?, listener(node));
    }
    qemu_tests::wait_until("a block from the peer", PATIENCE, || {
        second.sh("cardctl drop-cache data")?;
        image.is_read_by(&[&one, &other, &own])?;
        Ok(other.counters()?.peer_hits > 0)
    })?;

    refused(server, "cardctl listen any", &["has disks"])?;
    server.sh(&format!(
        "cardctl listen {} --port 7500",
        address(server, 2)
    ))?;
    refused(
        first,
        &format!("cardctl attach {}:data --port 7500", address(server, 1)),
        &["refused"],
    )?;
    unload_all(lab)?;
    cluster.each(|node| change(node, "delete")).map(drop)
}

/// After each step on each node, a new session and a new peer link are made.
pub fn the_key_changes_under_fio(lab: &Lab) -> Result<()> {
    const KEY: &str = "--key-file /tmp/key";
    lab.host(&Pattern::FIRST.write_image(DATA.image))?;
    let (cluster, [server, first, second]) = (lab.booted(), lab.nodes());
    let new = server.sh("cardctl keygen /tmp/made >&2; cat /tmp/made")?;
    cluster.on_all(&format!(
        "umask 077; cp /etc/card/key /tmp/key; echo '{new}' >/tmp/new"
    ))?;
    let [own, steady, restless] = share(lab, "hdc", &format!("{} {KEY}", DATA.device), KEY)?;
    let reader = steady.start(&Pattern::FIRST.keep_verifying(&steady, rest(lab)))?;

    for step in ["add /tmp/new", "switch", "retire"] {
        for node in [second, server, first] {
            node.sh(&format!("cardctl {KEY} key {step}"))?;
            second.sh(&format!(
                "cardctl detach data; cardctl attach node0:data {KEY}; {} >/dev/null",
                restless.reading(0..DATA_BYTES)
            ))?;
        }
    }
    reader.stop()?;
    assert_eq!(
        steady.counters()?.reconnects + own.counters()?.reconnects,
        0
    );
    for node in cluster.nodes() {
        assert_eq!(node.status()?.node.wrong_keys, 0, "{node}");
    }

    restless.detach()?;
    refused(second, "cardctl attach node0:data", &["key"])?;
    assert_eq!(server.status()?.node.wrong_keys, 1);
    Ok(())
}
