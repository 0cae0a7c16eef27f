// SPDX-License-Identifier: GPL-2.0-only

//! Releases work together. "Old" is each of the [`RELEASES`] in turn, and "new" is the checkout.

mod control;
mod fleet;
mod policies;

use std::fs;
use std::process::Command;

use buildroot::CommandExt;
use qemu_tests::{Build, Lab, Node, Release, Result, RELEASES};

use super::stage;
use crate::kit::unload_all;

pub use {control::*, fleet::*, policies::*};

/// Boots the usual three nodes on the first release, as `cluster up --release` does.
pub fn boot(lab: &Lab) -> Result<()> {
    let (first, all) = (Release::find(RELEASES[0])?, [0, 1, 2]);
    let cluster = lab.cluster(stage::config(lab)?.release(first.clone(), &all))?;
    let old = first.build(lab.guest().kernel())?;
    cluster.each(|node| {
        node.sh("modprobe card")?;
        runs(node, &old)
    })?;
    unload_all(lab)
}

/// Tells `story` with the old and the new build, once for each release.
fn with_each_release(lab: &Lab, story: impl Fn(&Build, &Build) -> Result<()>) -> Result<()> {
    for commit in RELEASES {
        let old = Release::find(commit)?.build(lab.guest().kernel())?;
        story(&old, lab.guest().build()?)?;
    }
    Ok(())
}

/// Gives each node its build.
fn install(lab: &Lab, builds: [&Build; 3]) -> Result<()> {
    let installed = lab.booted().each(|node| node.install(builds[node.index()]));
    installed.map(drop)
}

/// Checks that the node's cardctl, its driver and its loaded policies are those of `build`.
fn runs(node: Node, build: &Build) -> Result<()> {
    let expected = Command::new("md5sum").arg(build.cardctl()).read()?;
    let digest = node.sh("md5sum </usr/bin/cardctl")?;
    assert_eq!(digest[..32], expected[..32], "{node} has another cardctl");

    // The linker gives each module a hash of its contents, which the kernel shows while it is loaded.
    let notes = node.sh("cd /sys/module; for name in card $(ls card/holders); do
            echo $name $(od -An -v -tu1 $name/notes/.note.gnu.build-id)
        done")?;
    for line in notes.lines() {
        let mut words = line.split(' ');
        let name = words.next().unwrap_or_default();
        let note = words.map(str::parse).collect::<Result<Vec<u8>, _>>()?;
        assert!(!note.is_empty(), "{node} shows no build id for {name}");
        let file = fs::read(build.module(name)?)?;
        let is_same = file.windows(note.len()).any(|bytes| bytes == note);
        assert!(is_same, "{node} runs another {name}.ko");
    }
    Ok(())
}

/// Checks that the node has understood every other node since its driver was loaded.
fn understood_all(node: Node) -> Result<()> {
    let counts = node.status()?.node;
    let faults = [counts.bad_frames, counts.wrong_versions, counts.wrong_keys];
    assert_eq!(faults, [0; 3], "{node}: {counts:?}");
    Ok(())
}

/// Unloads everything, after a look at the counts that would go with the drivers.
fn unload_intact(lab: &Lab) -> Result<()> {
    lab.booted().each(understood_all)?;
    unload_all(lab)
}
