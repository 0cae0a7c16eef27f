// SPDX-License-Identifier: GPL-2.0-only

//! Old policies, as modules and as source, with the new driver.

use qemu_tests::{wait_until, Build, Lab, Release, Result, RELEASES};

use super::{install, runs, unload_intact, with_each_release};
use crate::kit::*;
use crate::scenarios::stage::*;
use crate::scenarios::{example, groups, reads};

pub fn old_policy_modules_run_in_the_new_driver(lab: &Lab) -> Result<()> {
    with_each_release(lab, |old, new| {
        let (mut modules, mut names) = (vec![new.module("card")?.clone()], Vec::new());
        for module in old.modules() {
            let stem = module.file_stem().and_then(|stem| stem.to_str());
            if let Some(name) = stem.and_then(|stem| stem.strip_prefix("card_")) {
                modules.push(module.clone());
                names.push(name);
            }
        }
        assert!(
            names.len() >= 10,
            "the first release has ten policies, not {names:?}"
        );
        let mixed = Build::pack(lab.guest().kernel(), modules, new.cardctl().into())?;
        install(lab, [&mixed; 3])?;
        each_serves_from_a_peer(lab, &mixed, &names)?;

        // These two use the optional parts of the interface: summaries, polls and parking.
        groups::each_tiered_scheme_finds_a_block_in_another_group(lab)?;
        unload_intact(lab)?;
        reads::cold_clients_that_read_at_once_share_one_disk_read(lab)?;
        unload_intact(lab)
    })
}

/// Only the peer has room for the disk, so any policy that cooperates sends the reader there.
fn each_serves_from_a_peer(lab: &Lab, build: &Build, policies: &[&str]) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, reader, peer] = &share_writable(lab, "none", DATA.device)?;
    for device in [own, reader] {
        device.sh("cardctl set data --cache 512K")?;
    }
    for policy in policies {
        let swap = format!("{}; cardctl drop-cache data", swap_to(policy));
        lab.booted().on_all(&swap)?;
        cooperate(&[own, reader, peer], policy)?;
        runs(reader.node, build)?;

        image.is_read_by(&[peer])?;
        let before = reader.counters()?.peer_hits;
        wait_until(&format!("peer hits under {policy}"), PATIENCE, || {
            image.is_read_by(&[reader])?;
            Ok(reader.counters()?.peer_hits > before)
        })?;
        image.write(own, 0..STRIPE)?;
        image.part_is_read_by(0..STRIPE, &[reader, peer])?;
    }
    unload_intact(lab)
}

pub fn the_old_example_policy_builds_unchanged_and_runs(lab: &Lab) -> Result<()> {
    install(lab, [lab.guest().build()?; 3])?;
    for commit in RELEASES {
        let source = Release::find(commit)?.source(lab.guest().kernel().root())?;
        example::builds_and_runs(lab, &source)?;
        unload_intact(lab)?;
    }
    Ok(())
}
