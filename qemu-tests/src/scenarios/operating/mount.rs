// SPDX-License-Identifier: GPL-2.0-only

//! `mount -t card`.

use qemu_tests::{Lab, Node, Result};

use crate::kit::*;
use crate::scenarios::stage::*;

/// Exports "plain", a file system, read-only, and "parts", which has two, for one writer.
fn serve(server: Node) -> Result<()> {
    server
        .sh("cd /tmp; mkdir files; echo hello >files/greeting
        mke2fs -q -t ext4 -d files plain 2M
        truncate -s 5M parts; printf '%s\\n' 1MiB,2MiB 3MiB,2MiB | sfdisk -q parts
        for n in 1 3; do dd if=plain of=parts bs=1M seek=$n conv=notrunc status=none; done
        modprobe card
        cardctl export plain plain --policy hdc
        cardctl export parts parts --read-write --lease 1s")
        .map(drop)
}

pub fn a_mount_attaches_and_the_last_unmount_detaches(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    serve(server)?;
    let mounted = client.output("mkdir -p /mnt/{a,b,'c d'}; mount -t card node0:plain /mnt/a")?;
    assert!(
        mounted.status == 0 && mounted.stderr.contains("mounted read-only"),
        "{mounted:?}"
    );
    assert_eq!(client.sh("cat /mnt/a/greeting")?, "hello");
    assert_eq!(client.disk("plain")?.policy, "hdc");

    // A second mount shares the disk, which no config has or removes.
    client.sh("mount -t card -o ro,fstype=ext4 node0:plain /mnt/b; umount /mnt/a")?;
    assert_eq!(
        client.sh("cardctl apply /dev/null; cardctl config show")?,
        "[node]\npolicy = hdc"
    );
    refused(client, "exec 3</mnt/b/greeting; umount /mnt/b", &["busy"])?;
    let last = "cat /mnt/b/greeting; umount /mnt/b; [ ! -e /dev/card0 ]";
    assert_eq!(client.sh(last)?, "hello");

    // A disk that was attached by hand stays.
    client.sh("cardctl attach node0:plain; mount -t card -r node0:plain /mnt/a; umount /mnt/a")?;

    client.write(
        FSTAB,
        "node0:parts /mnt/a card _netdev,nofail,noatime,partition=1,cache=1M,x-note 0 0\n\
         node0:parts /mnt/c\\040d card defaults,partition=2,cache=1M 0 0\n",
    )?;
    let table = "findmnt -rno SOURCE,TARGET,VFS-OPTIONS -t ext4 | sort";
    assert_eq!(
        client.sh(&format!("mount -a --fork; mount -a; {table}"))?,
        "/dev/card1p1 /mnt/a rw,noatime\n/dev/card1p2 /mnt/c\\x20d rw,relatime"
    );
    assert_eq!(
        client.sh("findmnt -mno OPTIONS -t ext4 | grep -c _netdev")?,
        "2"
    );
    assert_eq!(client.disk("parts")?.cache_blocks, MIB / BLOCK);
    let links = client.sh("cardctl udev card1p2")?;
    assert!(
        links.contains("CARD_LINK_NAME=card/parts-part2\n"),
        "{links}"
    );

    client.sh("mount -o remount,ro,cache=2M /mnt/a")?;
    refused(client, "touch /mnt/a/new", &["Read-only"])?;
    assert_eq!(client.disk("parts")?.cache_blocks, 2 * MIB / BLOCK);
    client.sh("mount -o remount,rw /mnt/a; echo written >/mnt/a/new; umount /mnt/a '/mnt/c d'")?;
    assert_eq!(client.status()?.disks.len(), 1);
    client.sh("cardctl detach plain")?;

    // The disk node mounts its own device, which stays too.
    let own = "mkdir -p /mnt/a; mount -t card -o partition=1 node0:parts /mnt/a; cat /mnt/a/new";
    assert_eq!(server.sh(&format!("{own}; umount /mnt/a"))?, "written");
    assert_eq!(server.status()?.disks.len(), 2);
    Ok(())
}

pub fn a_failed_mount_leaves_nothing(lab: &Lab) -> Result<()> {
    let [server, client, writer] = lab.nodes();
    serve(server)?;
    client.sh("modprobe card; mkdir -p /mnt/a")?;
    let fails = |arguments: &str, status, phrase: &str| {
        let output = client.output(&format!("mount -t card {arguments}"))?;
        assert!(
            output.status == status && output.stderr.contains(phrase),
            "{arguments}: {output:?}"
        );
        assert!(client.status()?.disks.is_empty(), "{arguments}");
        anyhow::Ok(())
    };
    fails("node0 /mnt/a", 1, "node0:data")?;
    fails("node0:plain /mnt/a -o cache=big", 1, "cache=big")?;
    fails("node0:plain /mnt/absent", 32, "/mnt/absent")?;
    fails("node0:absent /mnt/a", 32, "no export")?;
    fails(
        "node0:plain /mnt/a -o port=9,wait=300ms",
        32,
        "does not answer",
    )?;
    fails("node0:plain /mnt/a -o no-such-option", 32, "no-such-option")?;
    fails("node0:parts /mnt/a", 32, "partition=1 or partition=2")?;
    fails(
        "node0:parts /mnt/a -o partition=3,nofail",
        32,
        "no such partition",
    )?;
    // A mount takes the node's settings, whatever is wrong with a disk's.
    writer.write(
        CONFIG,
        format!("[node]\nlisten = {}\n[export unfinished]", writer.ipv4()),
    )?;
    let mount = "mkdir -p /mnt/a; mount -t card -o partition=1 node0:parts /mnt/a; cardctl listen";
    assert_eq!(writer.sh(mount)?, format!("{}:7440", writer.ipv4()));
    refused(
        writer,
        "cardctl apply /dev/null",
        &["while card disks are mounted"],
    )?;
    fails("node0:parts /mnt/a -o partition=1", 32, "one writer")?;

    // The short link stays with the first of two disks that share a name.
    writer.sh("truncate -s 1M /tmp/disk; cardctl export plain /tmp/disk")?;
    client.sh("cardctl attach node0:parts; cardctl attach node0:plain
        cardctl detach parts; cardctl attach node2:plain")?;
    for (device, has_name) in [("card1", true), ("card0", false)] {
        let links = client.sh(&format!("cardctl udev {device}"))?;
        assert_eq!(links.contains("=card/plain\n"), has_name, "{links}");
    }
    writer.sh("umount /mnt/a").map(drop)
}
