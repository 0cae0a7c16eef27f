// SPDX-License-Identifier: GPL-2.0-only

//! Fitting into Linux: udev, namespaces, cgroups, hibernation and the emergency reserves.

use buildroot::Root;
use qemu_tests::{Config, Disk, Lab, Node, Result};

use super::stage::*;
use crate::kit::*;

/// udev and the programs that its rules run. It needs the very library that it was built with.
const STACKING_PACKAGES: &str = "udev libudev1 libsystemd-shared lvm2 libdevmapper-event1.02.1 \
    mdadm btrfs-progs liblzo2-2 bcache-tools";

/// Boots two nodes that have those programs and our udev rules.
fn boot_with_udev(lab: &Lab) -> Result<()> {
    let root = lab.guest().kernel().root();
    let inputs = format!("{STACKING_PACKAGES} {}", Root::recipe());
    let title = "Downloading udev, LVM, mdadm and their kin";
    let cache = root.cache();
    cache.step("stacking", title, &inputs, |step| {
        root.unpack(step, STACKING_PACKAGES)
    })?;
    lab.host(
        "mkdir -p etc/udev/rules.d; cp /src/scripts/system/*.rules etc/udev/rules.d
        sed -i \"s|@BINDIR@|/usr/bin|\" etc/udev/rules.d/*
        tar -cf tools.tar --exclude=usr/share --exclude=hwdb.d etc -C /cache/stacking usr",
    )?;
    let tools = Disk::new(lab.path("tools.tar")).read_only();
    let cluster = lab.cluster(Config::nodes(2).disk(tools.clone()).disk_on(1, tools))?;
    cluster.on_all("tar -xf /dev/vda -C /; modprobe -a card loop dm-mod raid1 btrfs bcache")?;
    Ok(())
}

/// The card and loop devices that something has been stacked on, or that btrfs has been told of.
fn activated(node: Node) -> Result<String> {
    node.sh("udevadm settle; cd /sys/class/block; shopt -s nullglob
        for device in card* loop*; do
            holders=($device/holders/*)
            if [ -n \"${holders:-}\" ] || grep -qs BTRFS_READY /run/udev/data/b$(<$device/dev); then
                echo $device
            fi
        done | xargs")
}

pub fn udev_activates_an_export_only_on_request(lab: &Lab) -> Result<()> {
    boot_with_udev(lab)?;
    let [server, client] = lab.nodes();
    server.sh("cd /tmp; truncate -s 64M parts; truncate -s 16M whole
        printf '%s\\n' ,12M ,8M ,24M ,8M | sfdisk -q parts
        parts=$(losetup -fP --show parts) whole=$(losetup -f --show whole)
        for group in \"first ${parts}p1\" \"second $whole\"; do
            vgcreate -q $group; lvcreate -qq -an -Zn -l1 ${group% *}
        done
        mdadm -q --create /dev/md0 --run -e 1.2 -l1 -n2 --bitmap=none ${parts}p2 missing
        mdadm -q --stop /dev/md0
        mkfs.btrfs -q --mixed ${parts}p3
        make-bcache -B ${parts}p4
        losetup -D")?;
    lab.booted()
        .on_all("/usr/lib/systemd/systemd-udevd --daemon --resolve-names=never &>/dev/null")?;

    let writable = "--read-write --lease 1s";
    let parts = Device::export(server, "parts", &format!("/tmp/parts {writable}"))?;
    let whole = Device::export(server, "whole", &format!("/tmp/whole {writable}"))?;
    assert_eq!(activated(server)?, "");
    assert_eq!(server.sh("ls /run/lvm/pvs_online 2>/dev/null || true")?, "");
    assert_eq!(
        server.sh(&format!("lsblk -rno FSTYPE {parts} {whole} | xargs"))?,
        "LVM2_member linux_raid_member btrfs bcache LVM2_member"
    );

    // A client finds the claim free, and its udev treats the disk as any other.
    Device::attach(client, "node0:parts", "--read-write")?;
    assert_eq!(activated(client)?, "card0p1 card0p2 card0p3 card0p4");

    let ask = |value| {
        format!(
            r#"echo 'ENV{{CARD_NAME}}=="whole", ENV{{CARD_ACTIVATE}}="{value}"' \
                >/etc/udev/rules.d/61-card-local.rules
            udevadm control --reload"#
        )
    };
    client.sh(&ask(0))?;
    Device::attach(client, "node0:whole", "")?;
    assert!(!activated(client)?.contains("card1"));
    server.sh(&format!("{}; udevadm trigger -c add {whole}", ask(1)))?;
    assert_eq!(activated(server)?, "card1");
    Ok(())
}

pub fn another_network_namespace_is_refused(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    let export = format!("cardctl export data {}", DATA.device);
    let is_refused = |node, command: &str| {
        let phrases = ["another network namespace", "nsenter"];
        refused(node, &format!("unshare --net {command}"), &phrases)
    };
    is_refused(server, &export)?;
    server.sh(&export)?;
    for command in [
        "cardctl attach node0:data",
        "cardctl listen --port 7441",
        "mount -t card node0:data /mnt",
        // Without /proc, it is the driver that notices.
        "--mount sh -c 'umount -l /proc; cardctl attach node0:data'",
        "--mount sh -c 'umount -l /proc; cardctl listen --port 7441'",
    ] {
        is_refused(client, command)?;
    }
    // It would remove the export, and could not bring it back.
    is_refused(server, "cardctl apply /dev/null")?;
    assert_eq!(server.status()?.disks.len(), 1);

    client.sh(
        "unshare --net nsenter --target 1 --net cardctl attach node0:data
        unshare --net cardctl detach data",
    )?;
    Ok(())
}

pub fn no_socket_belongs_to_the_callers_cgroup(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    let in_cgroup = |node: Node, command: &str| {
        node.sh(&format!(
            "mount -t cgroup2 none /sys/fs/cgroup; mkdir /sys/fs/cgroup/job
            (echo $BASHPID >/sys/fs/cgroup/job/cgroup.procs; cardctl {command})"
        ))
    };
    in_cgroup(server, &format!("export data {}", DATA.device))?;
    in_cgroup(client, "attach node0:data")?;
    for node in [server, client] {
        let cgroups = node.sh("ss -Htan --cgroup state listening state established |
            grep -o 'cgroup:[^ ]*' | sort -u
            rmdir /sys/fs/cgroup/job; umount /sys/fs/cgroup")?;
        assert_eq!(cgroups, "cgroup:/", "on {node}");
    }
    Ok(())
}

pub fn a_mount_goes_into_another_namespace(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    server.sh("cd /tmp; mkdir files; echo hello >files/greeting
        mke2fs -q -t ext4 -d files plain 2M; modprobe card; cardctl export plain plain")?;
    // It has the mount point, which this namespace lacks, but not the key.
    let container = Job::start(
        client,
        "mkdir -p /mnt/box; unshare --mount sh -ec '
            mount -t tmpfs none /mnt/box; mkdir /mnt/box/data; ln -s data /mnt/box/link
            mount -t tmpfs none /etc/card; echo $$ >pid
            until [ -e $0 ]; do sleep 0.1; done' $STOP",
    )?;
    let pid = client.sh("until [ -s /tmp/pid ]; do sleep 0.1; done; cat /tmp/pid")?;
    let mount = format!("mount -N {pid} -t card -r node0:plain /mnt/box/link");
    client.sh(&format!("{mount}; {mount}"))?;
    let seen = client.sh(&format!(
        "cat /proc/{pid}/root/mnt/box/data/greeting
        grep -c /dev/card0 /proc/{pid}/mounts /proc/self/mounts -h || true"
    ))?;
    assert_eq!(seen, "hello\n1\n0");
    client.sh(&format!(
        "umount -N {pid} /mnt/box/data; [ ! -e /dev/card0 ]"
    ))?;

    let astray = "mount.card -N /etc/hosts node0:plain /mnt/box";
    refused(client, astray, &["mount namespace /etc/hosts"])?;
    container.stop().map(drop)
}

pub fn a_node_hibernates_only_if_it_can_forget_nothing(lab: &Lab) -> Result<()> {
    /// Opening it is the first step of hibernating.
    const PREPARE: &str = "exec 3</dev/snapshot";
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    Device::export(server, "fixed", DATA.device)?;
    Device::export(
        server,
        "changing",
        &format!("{} --read-write", ROOMY.device),
    )?;
    Device::attach(client, "node0:fixed", "")?;

    let attach = "cardctl attach node0:changing";
    refused(client, &format!("{PREPARE}; {attach}"), &["to hibernate"])?;
    client.sh(attach)?;
    for (node, reason) in [
        (
            server,
            "(fixed): this node can't hibernate while it exports",
        ),
        (client, "(changing): this node can't hibernate"),
    ] {
        refused(node, "echo disk >/sys/power/state", &["busy"])?;
        assert!(node.sh("dmesg")?.contains(reason), "{node}");
    }
    client.sh(&format!("cardctl detach changing; {PREPARE}"))?;
    Ok(())
}

/// Whether TCP's packets on `node` may take the emergency reserves while `action` runs.
fn sends_from_reserves(node: Node, action: impl FnOnce() -> Result<String>) -> Result<bool> {
    const GFP_MEMALLOC: u32 = 1 << 17;
    node.sh(&format!(
        "cd {TRACING}; : >trace
        echo 'p:send tcp_stream_alloc_skb gfp=$arg2:u32' >kprobe_events
        echo 1 >events/kprobes/send/enable"
    ))?;
    action()?;
    let trace = node.sh(&format!(
        "cd {TRACING}; echo 0 >events/kprobes/send/enable
        cat trace; : >kprobe_events"
    ))?;
    let flags = |line: &str| line.split_once(" gfp=")?.1.parse::<u32>().ok();
    let sends = Vec::from_iter(trace.lines().filter_map(flags));
    assert!(!sends.is_empty(), "{node} has sent nothing: {trace}");
    // The disk node's keep-alives go both to itself and to others.
    let from_reserves = sends.iter().filter(|&flags| flags & GFP_MEMALLOC != 0);
    Ok(from_reserves.count() > sends.len() / 2)
}

pub fn only_a_writers_own_link_gets_the_emergency_reserves(lab: &Lab) -> Result<()> {
    let [server, _, reader] = lab.nodes();
    let [own, writer, spare] = share_writable(lab, "none", DATA.device)?;
    spare.detach()?;
    let read_only = Device::attach(reader, "node0:data", "")?;
    let write = |device: &Device| {
        device.sh(&format!(
            "dd if=/dev/zero of={device} oflag=direct bs=4K count=100"
        ))
    };
    let read = || {
        read_only.sh(&format!(
            "dd if={read_only} of=/dev/null iflag=direct bs=4K count=100"
        ))
    };
    assert!(sends_from_reserves(writer.node, || write(&writer))?);
    assert!(sends_from_reserves(server, || write(&own))?);
    assert!(!sends_from_reserves(server, || write(&writer))?);
    assert!(!sends_from_reserves(reader, read)?);
    Ok(())
}
