// SPDX-License-Identifier: GPL-2.0-only

//! The parameters of the policies for clusters that span racks or zones.

use qemu_tests::{wait_until, Lab, Result};

use super::stage::*;
use crate::kit::*;

pub fn each_tiered_scheme_finds_a_block_in_another_group(lab: &Lab) -> Result<()> {
    let (image, [own, first, second]) = share_data(lab, "none")?;
    let node = first.node;
    node.fails(&modprobe("tiered scheme=5"))?;
    node.sh("dmesg | grep 'scheme=5 is no scheme: give one from 0 to 4'")?;

    let regroup = |scheme: u8, groups: [u16; 3]| {
        lab.booted().each(|node| {
            let group = groups[node.index()];
            node.sh(&swap_to(&format!("tiered scheme={scheme} group={group}")))
        })?;
        cooperate(&[&own, &first, &second], "tiered")
    };

    // The first client to join its group is the master, and a dedicated one keeps nothing.
    regroup(1, [0, 7, 7])?;
    let held = first.status()?.cached_blocks;
    image.is_read_by(&[&first])?;
    assert_eq!(first.status()?.cached_blocks, held);
    regroup(1, [0, 7, 65535])?;
    warm(&image, &[&first])?;

    for scheme in 0..=4 {
        regroup(scheme, [0, 7, 65535])?;
        // Summaries take a moment to arrive.
        wait_until("reads from the other group", PATIENCE, || {
            second.sh(DROP_CACHES)?;
            let before = second.counters()?;
            image.is_read_by(&[&second])?;
            Ok((second.counters()? - before).peer_hits > DATA_BLOCKS / 2)
        })?;
    }
    Ok(())
}

pub fn adaptive_pools_within_a_group(lab: &Lab) -> Result<()> {
    let (image, [own, first, second]) = share_data(lab, "none")?;
    lab.booted().each(|node| {
        let group = [0, 7, 7][node.index()];
        node.sh(&modprobe(&format!("adaptive group={group}")))
    })?;
    cooperate(&[&own, &first, &second], "adaptive")?;

    // Without groups, the disk node would be home to a third of the blocks.
    wait_until("the clients to hold the whole disk", PATIENCE, || {
        image.is_read_by(&[&first])?;
        Ok(first.status()?.cached_blocks + second.status()?.cached_blocks >= DATA_BLOCKS)
    })?;
    assert_eq!(own.status()?.cached_blocks, 0);
    Ok(())
}
