// SPDX-License-Identifier: GPL-2.0-only

//! cardctl and drivers of different releases.

use qemu_tests::{Build, Lab, Node, Release, Result, RELEASES};
use serde_json::Value;

use super::{install, runs, unload_intact, with_each_release};
use crate::kit::*;
use crate::scenarios::serving::named_by_metrics;
use crate::scenarios::stage::*;

/// A node is in one of these two states between the upgrade of its two packages, and in the second
/// until it reloads the driver.
pub fn each_cardctl_runs_the_other_driver(lab: &Lab) -> Result<()> {
    with_each_release(lab, |old, new| {
        for (cardctl, driver) in [(old, new), (new, old)] {
            let (kernel, modules) = (lab.guest().kernel(), driver.modules().into());
            let mixed = Build::pack(kernel, modules, cardctl.cardctl().into())?;
            install(lab, [&mixed; 3])?;
            let mut image = Image::fill(lab, DATA.image)?;
            let [own, first, second] = &share_writable(lab, "hscc", DATA.device)?;
            runs(first.node, &mixed)?;

            first.sh("cardctl set data --cache 8M --io-timeout 5m; cardctl warm data")?;
            assert_eq!(first.status()?.cache_blocks, 8 * MIB / BLOCK);
            image.write(second, 0..STRIPE)?;
            image.is_read_by(&[first, own])?;
            let addresses = lab.nodes::<3>().map(|node| node.ipv4().to_string());
            assert_eq!(column(&peers(first.node, "")?, "address"), addresses);
            for (command, phrase) in [
                ("list node0", "data"),
                ("metrics", "card_peer_hits_total"),
                ("top --count 1 --interval 100ms", "READ/s"),
                ("config show", "[attach "),
            ] {
                let printed = first.sh(&format!("cardctl {command}"))?;
                assert!(printed.contains(phrase), "{command}: {printed}");
            }
            refused(first.node, "cardctl attach node0:absent", &["absent"])?;
            second.detach()?;
            cooperate(&[own, first], "hscc")?;
            unload_intact(lab)?;
        }
        Ok(())
    })
}

/// The first release is the one that offers no features at all.
pub fn outdated_members_are_listed_or_the_node_to_upgrade_is_named(lab: &Lab) -> Result<()> {
    const OUTDATED: &str = "cardctl peers --outdated";
    let old = &Release::find(RELEASES[0])?.build(lab.guest().kernel())?;
    let new = lab.guest().build()?;
    let [server, old_client, new_client] = lab.nodes();
    install(lab, [new, old, new])?;
    let (_, [own, first, second]) = share_data(lab, "hdc")?;

    // A new disk node tells each new client what the others offer.
    for node in [server, new_client] {
        let features = column(&peers(node, "")?, "features");
        let is_new = Vec::from_iter(features.iter().map(|list| list.contains("member-features")));
        assert_eq!(
            (is_new, features[1].as_str()),
            (vec![true, false, true], "[]")
        );
        assert_eq!(outdated(node)?, [old_client.ipv4().to_string()]);
    }
    assert_eq!(named_by_metrics(server, "outdated", 1)?, outdated(server)?);
    second.sh("cardctl set data --serve-limit drain")?;
    first.until("a drained peer", |disk| disk.cooperating == 2)?;
    second.sh("cardctl set data --serve-limit unlimited")?;

    // A new cardctl is not enough while the old driver is loaded.
    old_client.install(new)?;
    refused(old_client, OUTDATED, &["driver on node1", "upgrade"])?;
    let drain = "cardctl set data --serve-limit drain";
    refused(old_client, drain, &["member-reports", "upgrade"])?;
    assert_eq!(column(&peers(old_client, "")?, "features"), ["null"; 3]);
    first.detach()?;
    old_client.sh("rmmod card_hdc card; modprobe card_hdc")?;
    let first = Device::attach(old_client, "node0:data", "")?;
    cooperate(&[&own, &first, &second], "hdc")?;
    assert_eq!(outdated(new_client)?, [""; 0]);

    // The disk node goes back to the old release, and its clients forget what they were told.
    server.install(old)?;
    server.sh("cardctl unexport --force data; sync")?;
    server.kill()?;
    server.boot()?;
    server.sh("modprobe card_hdc")?;
    runs(server, old)?;
    let own = Device::export(server, "data", DATA.device)?;
    second.until("the new session", |disk| disk.counters.reconnects > 0)?;
    cooperate(&[&own, &first, &second], "hdc")?;
    let disk_node = format!("disk node {}", server.ipv4());
    refused(new_client, OUTDATED, &[&disk_node, "upgrade"])?;
    let members = peers(new_client, "")?;
    for member in members.as_array().into_iter().flatten() {
        let is_known = member["is_self"] == true || member["is_disk_node"] == true;
        assert_eq!(member["features"].is_array(), is_known, "{members}");
    }
    unload_intact(lab)
}

/// The members of the node's one disk, as `cardctl peers OPTIONS --json` lists them.
fn peers(node: Node, options: &str) -> Result<Value> {
    let members = json(node, &format!("peers {options}"))?["disks"][0]["peers"].take();
    assert!(members.is_array(), "{node} lists no members");
    Ok(members)
}

/// The addresses of the members that the node knows to be outdated.
fn outdated(node: Node) -> Result<Vec<String>> {
    Ok(column(&peers(node, "--outdated")?, "address"))
}
