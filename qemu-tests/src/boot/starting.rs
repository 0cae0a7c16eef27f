// SPDX-License-Identifier: GPL-2.0-only

//! Boots of the Debian image, in good and bad circumstances.

use super::*;

const PROFILE: &str = "/run/card/boot.profile";

pub fn the_manuals_steps_boot_a_node_through_ipxe(lab: &Lab) -> Result<()> {
    let [server, _, first, second] = lab.nodes();
    first.set_netboot(&Netboot::Firmware)?;
    first.boot()?;
    comes_up(first)?;
    assert!(first
        .sh("cardctl status")?
        .contains("this system runs on it"));
    assert_eq!(
        first.sh("find /etc/card -type f ! -name '*.conf'")?,
        "/etc/card/keys/root"
    );

    let hash = column(&json(server, "revisions root")?["revisions"], "hash").remove(0);
    let pinned = format!("root=card:node0,node1:root@{hash}");
    let read = boot(second, Initramfs::Dracut, &pinned)?.counters;
    assert!(read.peer_hits > 0 && read.checked > 0, "{read:?}");
    Ok(())
}

pub fn a_recorded_profile_is_fetched_ahead(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    let profiles = with_both_tools(lab, |node, initramfs| {
        let console = Console::of_boot(node, initramfs, "card.record")?;
        console.shows("of this boot in")?;
        let profile = node.sh(&format!("cat {PROFILE}"))?;
        assert!(profile.lines().count() > 100, "{profile}");
        node.kill().map(|()| profile)
    })?;
    server.write("/tmp/boot.profile", profiles.join("\n"))?;
    let publish = "cardctl publish root root.img --profile /tmp/boot.profile";
    assert_eq!(make_current(lab, publish)?, 1);

    with_both_tools(lab, |node, initramfs| {
        let console = Console::of_boot(node, initramfs, "")?;
        console.shows("from the disk node. This node caches")?;
        comes_up(node)?;
        assert!(!console.text().contains("without a profile"));
        assert_eq!(node.status()?.disks.len(), 1);
        Ok(())
    })
    .map(drop)
}

pub fn nodes_wait_for_their_network_and_servers(lab: &Lab) -> Result<()> {
    let [server, mirror] = lab.nodes();
    server.kill()?;
    mirror.kill()?;
    with_both_tools(lab, |node, initramfs| {
        node.cut()?;
        let console = Console::of_boot(node, initramfs, "")?;
        console.shows(match initramfs {
            Initramfs::Dracut => "eth0: Gained carrier",
            _ => "IP-Config: no response",
        })?;
        node.heal()?;
        console.shows("; waiting")
    })?;
    mirror.boot()?;
    let roots = with_both_tools(lab, |node, _| comes_up(node))?;
    assert!(roots.iter().all(|disk| disk.server == mirror.ipv4()));
    Ok(())
}

pub fn nodes_come_up_when_the_disk_node_is_killed_in_mid_boot(lab: &Lab) -> Result<()> {
    let [server, mirror, first, second] = lab.nodes();
    // dracut takes longer to reach the disk.
    let slower = Console::of_boot(second, Initramfs::Dracut, "")?;
    slower.shows("Starting dracut-initqueue")?;
    let faster = Console::of_boot(first, Initramfs::Tools, "")?;
    wait_until("both to attach", BOOT_PATIENCE, || {
        Ok(server.status()?.disks.iter().any(|disk| disk.members == 3))
    })?;
    server.kill()?;
    assert!(!(slower.text() + &faster.text()).contains("Reached target multi-user"));
    for disk in with_both_tools(lab, |node, _| comes_up(node))? {
        assert!(
            disk.server == mirror.ipv4() && disk.counters.failovers > 0,
            "{disk:?}"
        );
    }
    Ok(())
}
