// SPDX-License-Identifier: GPL-2.0-only

//! What the scenarios, the soak and the demo say things with.

mod device;
mod image;
mod job;
mod pattern;
mod policies;

use std::time::Duration;

use qemu_tests::{Flavor, Lab, Node, Result};
use serde_json::Value;

pub use device::{cooperate, cooperate_among, reads, Device};
pub use image::{noise, Image};
pub use job::{Job, KILL_ALL};
pub use pattern::{Pattern, FIO};
pub use policies::{modprobe, none_and_policies, policies, swap_to, variants, UNLOAD_POLICIES};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const BLOCK: u64 = coopcache::limits::BLOCK_BYTES as u64;
pub const STRIPE: u64 = coopcache::limits::STRIPE_BLOCKS * BLOCK;

/// How long to wait for what should take seconds, on a loaded host and under KASAN.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Where a node keeps its sealed images.
pub const STORE: &str = "/var/lib/card";

pub const DROP_CACHES: &str = "echo 3 >/proc/sys/vm/drop_caches";

/// Chooses a size or a count: the debug kernel takes many times as long over the same work.
pub fn by_kernel<T>(lab: &Lab, stock: T, debug: T) -> T {
    match lab.guest().kernel().flavor() {
        Flavor::Debug => debug,
        _ => stock,
    }
}

/// How long background I/O rests after each burst, so that it leaves the host's CPUs to the rest.
pub fn rest(lab: &Lab) -> Duration {
    Duration::from_millis(by_kernel(lab, 10, 1000))
}

/// The command that takes one such rest.
pub fn resting(lab: &Lab) -> String {
    format!("sleep {}", rest(lab).as_secs_f32())
}

/// Ends the node's jobs, removes its disks and unloads the modules, of which no trace may stay.
pub fn unload(node: Node) -> Result<()> {
    let mut script = format!("{KILL_ALL}; umount -qR /mnt/* || true\n");
    if node.sh("[ ! -e /sys/module/card ] || echo loaded")? == "loaded" {
        for disk in node.status()?.disks {
            script += &match disk.role.as_str() {
                "export" => format!("cardctl unexport --force {}\n", disk.name),
                _ => format!("cardctl detach --force {}\n", disk.device),
            };
        }
        // A process that was killed may take a moment to close its device.
        script += &format!(
            "{UNLOAD_POLICIES}
            for try in {{1..100}}; do rmmod card 2>/dev/null && break; sleep 0.2; done\n"
        );
    }
    script += "shopt -s nullglob
        echo /dev/card* /sys/block/card* /sys/module/card*
        ss -Htan state listening state established";
    assert_eq!(node.sh(&script)?, "", "left on {node}");
    Ok(())
}

/// Unloads everything on all nodes.
pub fn unload_all(lab: &Lab) -> Result<()> {
    lab.booted().each(unload).map(drop)
}

/// Runs a script that must fail with one line, which has each of `phrases`.
pub fn refused(node: Node, script: &str, phrases: &[&str]) -> Result<()> {
    let complaint = node.fails(script)?;
    assert!(
        complaint.lines().count() == 1 && phrases.iter().all(|each| complaint.contains(each)),
        "`{script}` should say {phrases:?} in one line, not {complaint:?}"
    );
    Ok(())
}

/// Runs a script that must fail with `EIO`.
pub fn fails_with_eio(node: Node, script: &str) -> Result<()> {
    let complaint = node.fails(script)?;
    assert!(complaint.contains(EIO), "`{script}` said {complaint:?}");
    Ok(())
}

pub const EIO: &str = "Input/output error";

/// What `cardctl COMMAND --json` prints.
pub fn json(node: Node, command: &str) -> Result<Value> {
    Ok(serde_json::from_str(
        &node.sh(&format!("cardctl {command} --json"))?,
    )?)
}

/// One field of each object in `list`, as text.
pub fn column(list: &Value, field: &str) -> Vec<String> {
    let rows = list.as_array().into_iter().flatten();
    rows.map(|row| row[field].to_string().replace('"', ""))
        .collect()
}
