// SPDX-License-Identifier: GPL-2.0-only

//! What revisions take of a node: its memory, its disks and the kernel's stack.

use qemu_tests::{Lab, Node, Result};

use super::*;
use crate::scenarios::stage::TRACING;

/// Gives the server a store with `count` revisions of one block, which holds the revision's number.
///
/// The host writes it, as a backup would. Emulation would take minutes for so many publishes.
fn restore_store(lab: &Lab, server: Node, count: u64) -> Result<()> {
    lab.host(&format!(
        r#"rm -rf images; mkdir -p images/data; cd images/data
        for number in $(seq {count}); do printf %-{BLOCK}s $number >$number; done
        sha256sum $(seq {count}) >../../hashes
        perl -ane 'rename $F[1], "$F[0].img"' ../../hashes
        revisions=$(sed -E 's/(.*)  (.*)/{{"revision": \2, "hash": "sha256:\1", \
            "size_bytes": {BLOCK}, "sector_size": 512, "published": 1}},/' ../../hashes)
        echo '{{"format": 1, "current": {count}, "last": {count}, "settings": {{}},
            "revisions": ['"${{revisions%,}}"']}}' >image.json
        cd ../..; tar -cf images.tar images"#
    ))?;
    server.put(&lab.path("images.tar"), "/tmp/")?;
    server.sh(&format!(
        "mkdir -p {STORE}; tar -xf /tmp/images.tar -C {STORE}"
    ))?;
    Ok(())
}

/// The bytes of the kernel's own allocations.
fn kernel_bytes(node: Node) -> Result<u64> {
    let kib = node.sh("total=0; while read -r name kib _; do
            case $name in Slab:|VmallocUsed:|Percpu:|KernelStack:) total=$((total + kib));; esac
        done </proc/meminfo; echo $total")?;
    Ok(kib.parse::<u64>()? * KIB)
}

pub fn a_node_serves_a_thousand_revisions_in_little_memory(lab: &Lab) -> Result<()> {
    const COUNT: u64 = 1000;
    let [server, _, client] = lab.nodes();
    restore_store(lab, server, COUNT)?;
    // The driver, the policy and one open revision are no part of the cost.
    server.sh(
        "echo small >/tmp/small; truncate -s 4K /tmp/small; cardctl publish small /tmp/small",
    )?;
    let before = kernel_bytes(server)?;
    server.sh("cardctl apply")?;
    let each = kernel_bytes(server)?.saturating_sub(before) / COUNT;
    eprintln!("{COUNT} revisions take {each} bytes each, with the current one open");
    assert!(each < by_kernel(lab, 4, 16) * KIB);

    let listed = json(client, "revisions node0:data")?;
    assert_eq!(column(&listed["revisions"], "revision").len() as u64, COUNT);
    for number in [1, 500, COUNT] {
        let device = attach(client, &format!("node0:data@{number}"), "")?;
        let contents = client.sh(&device.reading(0..BLOCK))?;
        assert_eq!(contents.trim(), number.to_string());
        device.detach()?;
    }
    qemu_tests::wait_until("the old revisions to close", PATIENCE, || {
        Ok(server.status()?.disks.len() == 2)
    })
    .map(drop)
}

pub fn an_own_key_cannot_use_up_the_nodes_disks(lab: &Lab) -> Result<()> {
    let [server, insider, holder] = lab.nodes();
    hand_out(server, "data", &[holder])?;
    restore_store(lab, server, 12)?;
    server.sh("cardctl apply")?;
    // The current one is open too.
    for number in 1..=7 {
        attach(holder, &format!("node0:data@{number}"), "")?;
    }
    refused(holder, "cardctl attach node0:data@8", &["room"])?;
    attach(holder, "node0:data", "")?;
    attach(insider, "node0:data@8", "").map(drop)
}

/// The kernel's tracer looks at the stack in every C function, and so wherever the driver calls one.
pub fn the_deepest_calls_leave_a_quarter_of_the_stack(lab: &Lab) -> Result<()> {
    let [server, _, client] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    let trace = |node: Node, is_on: u8| {
        node.sh(&format!(
            "modprobe card_adaptive
            echo {is_on} >/proc/sys/kernel/stack_tracer_enabled; cat {TRACING}/stack_max_size"
        ))
    };
    server.write("/tmp/image", image.contents())?;
    trace(server, 1)?;
    trace(client, 1)?;
    Device::export(server, "plain", "/dev/vdb --read-write")?;
    let published = Published::by(server, "data", "/tmp/image")?;
    let device = attach(client, &format!("node0:data@{}", published.hash), "")?;
    image.part_is_read_by(0..STRIPE, &[&device])?;
    server.sh("cardctl stop --force; cardctl apply")?;
    image.part_is_read_by(IMAGE_BYTES - STRIPE..IMAGE_BYTES, &[&device])?;
    device.detach()?;

    for node in [server, client] {
        let deepest: u64 = trace(node, 0)?.parse()?;
        eprintln!("{node} has used {deepest} bytes of a stack");
        let calls = node.sh(&format!("cat {TRACING}/stack_trace"))?;
        assert!((1..12 * KIB).contains(&deepest), "{calls}");
    }
    Ok(())
}
