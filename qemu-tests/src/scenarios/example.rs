// SPDX-License-Identifier: GPL-2.0-only

//! The example policy, built as `docs/writing-a-policy.md` says.

use std::path::Path;

use qemu_tests::{Lab, Result};

use super::stage::{load, DATA, DATA_BLOCKS};
use crate::kit::{cooperate, Device, Image};

pub fn a_policy_builds_outside_the_tree_and_runs(lab: &Lab) -> Result<()> {
    builds_and_runs(lab, buildroot::checkout())
}

/// Builds the example that the source `tree` has against the checkout, and runs it.
pub fn builds_and_runs(lab: &Lab, tree: &Path) -> Result<()> {
    let guest = lab.guest();
    let example = guest
        .kernel()
        .root()
        .inside(&tree.join("policies/example"))?;
    std::fs::copy(guest.build()?.symbols()?, lab.path("card.symvers"))?;
    lab.host(&format!(
        "cp -r {} /tmp/buddy
        make --silent {} M=/tmp/buddy CARD=/src KBUILD_EXTRA_SYMBOLS=\"$PWD/card.symvers\" \
            CLIPPY=1 KRUSTFLAGS=-Dwarnings modules
        strip --strip-debug -o card_buddy.ko /tmp/buddy/card_buddy.ko",
        example.display(),
        guest.kernel().make_arguments()?.join(" ")
    ))?;

    let [server, first, second] = lab.nodes();
    let image = Image::fill(lab, DATA.image)?;
    load(lab, "none")?;
    let own = Device::export(server, "data", DATA.device)?;
    let reader = Device::attach(first, "node0:data", "--cache 1536K")?;
    let buddy = Device::attach(second, "node0:data", "--cache 16M")?;
    lab.booted().each(|node| {
        node.put(&lab.path("card_buddy.ko"), "/tmp/card_buddy.ko")?;
        node.sh("insmod /tmp/card_buddy.ko")
    })?;
    cooperate(&[&own, &reader, &buddy], "buddy")?;

    image.is_read_by(&[&reader])?;
    buddy.until("evicted blocks", |disk| disk.cached_blocks > 0)?;
    image.is_read_by(&[&reader])?;
    assert!(reader.counters()?.peer_hits > DATA_BLOCKS / 8);
    lab.booted().on_all("rmmod card_buddy").map(drop)
}
