// SPDX-License-Identifier: GPL-2.0-only

//! Changing the policy and the cache while I/O runs.

use qemu_tests::{Lab, Result};

use super::logged;
use crate::kit::*;
use crate::scenarios::stage::*;

/// No node loads a policy by hand, and cardctl only does so on the node that it runs on.
pub fn a_named_policy_is_loaded_wherever_it_is_named(lab: &Lab) -> Result<()> {
    lab.host(&Pattern::FIRST.write_image(DATA.image))?;
    let [own, first, second] = &share(lab, "none", DATA.device, "")?;
    let all = [own, first, second];
    let reader = first.start(&Pattern::FIRST.keep_verifying(first, rest(lab)))?;
    let name = |device: &Device, policy| device.sh(&format!("cardctl set data --policy {policy}"));
    let runs = |device: &Device, policy| device.until(policy, |disk| disk.policy == policy);

    for policy in ["hscc", "hdc", "none", "hscc"] {
        name(own, policy)?;
        cooperate(&all, policy)?;
        first.advances(1, reads)?;
    }
    // One member may go its own way, and come back.
    name(first, "none")?;
    assert_eq!(first.status()?.policy, "none");
    second.until("one fewer to cooperate", |disk| disk.cooperating == 2)?;
    name(first, "default")?;
    cooperate(&all, "hscc")?;
    // With no name, the one that was loaded last.
    name(own, "default")?;
    cooperate(&all, "hdc")?;

    // A policy that the operator unloads stays out. A new attachment starts with it.
    name(own, "hscc")?;
    runs(second, "hscc")?;
    second.sh("rmmod card_hscc; sleep 0.5")?;
    assert_eq!(second.status()?.policy, "hdc");
    second.detach()?;
    let second = &Device::attach(second.node, "node0:data", "")?;
    cooperate(&[own, first, second], "hscc")?;

    // A modprobe that hangs holds up neither I/O nor a detach, and one that fails is logged.
    logged(second.node)?;
    let modprobe = second.sh(r"cat /proc/sys/kernel/modprobe
        printf '#!/bin/sh\necho $* >/tmp/asked\nuntil [ -e /tmp/go ]; do sleep 0.1; done' >/tmp/slow
        chmod +x /tmp/slow; echo /tmp/slow >/proc/sys/kernel/modprobe")?;
    name(own, "ccm")?;
    let hung = second.sh(&format!(
        "until [ -s /tmp/asked ]; do sleep 0.1; done; echo {modprobe} >/proc/sys/kernel/modprobe
        {} >/dev/null; cardctl detach data; touch /tmp/go; cat /tmp/asked
        until dmesg | grep -q 'install card_'; do sleep 0.1; done",
        Pattern::FIRST.verify(second)
    ))?;
    assert_eq!(hung, "-q -- card_ccm");
    let complaint = logged(second.node)?.pop().unwrap_or_default();
    assert!(
        complaint.starts_with("card0 (data): can't load the policy ccm"),
        "{complaint}"
    );
    runs(first, "ccm")?;
    reader.stop().map(drop)
}

pub fn the_cache_shrinks_grows_and_empties_under_fio(lab: &Lab) -> Result<()> {
    lab.host(&Pattern::FIRST.write_image(DATA.image))?;
    let [own, first, second] = &share(lab, "hscc", DATA.device, "--cache 256K")?;
    let readers = [first, second]
        .map(|device| device.start(&Pattern::FIRST.keep_verifying(device, rest(lab))));

    for (size, blocks) in [("64M", DATA_BLOCKS), ("512K", 128), ("0", 0), ("1M", 256)] {
        first.sh(&format!("cardctl set data --cache {size}"))?;
        assert!(first.status()?.cached_blocks <= blocks);
        first.until(size, |disk| disk.cached_blocks == blocks)?;
        first.advances(DATA_BLOCKS, reads)?;
        assert!(first.status()?.cached_blocks <= blocks);
    }
    let peers = &json(own.node, "peers")?["disks"][0]["peers"];
    assert_eq!(column(peers, "cache_blocks")[1..], ["256", "64"]);
    first.sh("for size in 16K 32M 0 2M 300K 64M; do
        cardctl set data --cache $size; cardctl drop-cache data; done")?;
    for reader in readers {
        reader?.stop()?;
    }

    first.sh(&Pattern::FIRST.verify(first))?;
    assert_eq!(first.status()?.cached_blocks, DATA_BLOCKS);
    first.sh("cardctl drop-cache data")?;
    let before = first.status()?;
    assert_eq!(before.cached_blocks, 0);
    first.sh(&Pattern::FIRST.verify(first))?;
    assert_eq!((first.counters()? - before.counters).local_hits, 0);
    Ok(())
}
