// SPDX-License-Identifier: GPL-2.0-only

//! Setting up and tearing down, also in haste. Clearing the stage then looks for what is left.

use qemu_tests::{Lab, Result};

use super::stage::*;
use crate::kit::*;

fn export_ext4<'a>(lab: &'a Lab) -> Result<Device<'a>> {
    let [server] = lab.nodes();
    make_ext4(lab, &DATA, "")?;
    load(lab, "hscc")?;
    lab.booted().on_all("mkdir -p /mnt/data")?;
    Device::export(server, "data", DATA.device)
}

pub fn what_is_in_use_stays_and_then_everything_unloads(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let own = export_ext4(lab)?;
    let device = Device::attach(client, "node0:data", "")?;
    client.sh(&format!("mount -r {device} /mnt/data"))?;

    for node in [server, client] {
        refused(node, "rmmod card_hscc; rmmod card", &["in use"])?;
    }
    refused(client, "cardctl detach data", &["--force"])?;
    refused(server, "cardctl unexport data", &["--force"])?;
    assert_eq!(client.sh("ls /mnt/data")?, "lost+found");

    client.sh("umount /mnt/data; cardctl detach data; rmmod card")?;
    own.until("the client to leave", |disk| disk.members == 1)?;
    server.sh("cardctl unexport data; rmmod card")?;
    // The backing disk is free again.
    server
        .sh(&format!("mount -r {} /mnt/data", DATA.device))
        .map(drop)
}

pub fn hundreds_of_attachments_leave_nothing(lab: &Lab) -> Result<()> {
    let own = export_ext4(lab)?;
    let (batches, cycles) = by_kernel(lab, (4, 25), (1, 10));
    for _ in 0..batches {
        lab.booted().each(|node| {
            if node.index() > 0 {
                let devices = node.sh(&format!(
                    "for n in {{1..{cycles}}}; do
                    cardctl attach node0:data; cardctl detach data; done"
                ))?;
                assert_eq!(devices, vec!["/dev/card0"; cycles].join("\n"));
            }
            Ok(())
        })?;
    }
    own.until("the clients to leave", |disk| disk.members == 1)
        .map(drop)
}

pub fn cardctl_may_be_killed_midway(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let own = export_ext4(lab)?;

    // Whenever it dies, the disk is either attached or not. Only in the foreground does
    // timeout wait for that death.
    client.sh("for delay in 0.0{1..9} 0.1{0,2,4,6,8} 0.{2..4}; do
            timeout --foreground -s KILL $delay cardctl attach node0:data || true
            timeout --foreground -s KILL $delay cardctl detach data || true
            if [ -e /dev/card0 ]; then head -c 4096 /dev/card0 >/dev/null; cardctl detach data; fi
        done")?;
    assert!(client.status()?.disks.is_empty());

    server.cut()?;
    let killed = client.output("timeout --foreground -s KILL 2 cardctl attach node0:data")?;
    assert_eq!(killed.status, 128 + 9, "{killed:?}");
    server.heal()?;
    assert!(client.status()?.disks.is_empty());
    own.until("the client to leave", |disk| disk.members == 1)?;
    Device::attach(client, "node0:data", "").map(drop)
}

pub fn mount_races_detach_and_rmmod_races_attach(lab: &Lab) -> Result<()> {
    let [_, first, second] = lab.nodes();
    export_ext4(lab)?;
    // Either side may lose each race, but the winner's work is whole.
    let mounts = Job::start(
        first,
        "for delay in 0 0.0{1..9} 0.1 0.2; do for force in '' --force; do
            device=$(cardctl attach node0:data)
            mount -r -t ext4 $device /mnt/data & sleep $delay
            cardctl detach $force $device && detached=yes || detached=
            if wait $!; then
                [ -z \"$detached\" ] || [ -n \"$force\" ]
                umount /mnt/data
            fi
            [ -n \"$detached\" ] || cardctl detach $device
        done; done",
    )?;
    second.sh("rmmod card_hscc
        for delay in 0 0.0{1..9} 0.1 0.2; do
            modprobe card
            (sleep 0.05; rmmod card) & sleep $delay
            if device=$(cardctl attach node0:data); then
                wait $! || true
                head -c 4096 $device >/dev/null; cardctl detach $device
            fi
            wait
        done")?;
    mounts.succeeds().map(drop)
}
