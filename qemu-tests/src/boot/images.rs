// SPDX-License-Identifier: GPL-2.0-only

//! The kinds of image and of writable layer. These boot small systems, which report and power off.

use qemu_tests::Disk;

use super::*;

/// Makes the folder `system`, whose init counts its boots in a file.
const SYSTEM: &str = r#"
    rm -rf system; mkdir -p system/{bin,dev,etc,proc,run,sbin,sys}
    cp /usr/bin/busybox system/bin/; ln -s busybox system/bin/sh
    echo "NAME=$name" >system/etc/os-release
    cat >system/sbin/init <<'EOF'
#!/bin/sh
. /etc/os-release
echo >>/boots; sync
echo "booted $NAME, time $(wc -l </boots), on $(grep '^/dev/card' /proc/mounts | cut -d ' ' -f 1,3,4)"
exec poweroff -f
EOF
    chmod +x system/sbin/init
"#;

/// Runs `make`, which turns `system` into `small.img`, and publishes that. Returns its number.
fn publish(lab: &Lab, name: &str, make: &str) -> Result<u64> {
    let [server] = lab.nodes();
    lab.host(&format!("name={name}; rm -f small.img\n{SYSTEM}\n{make}"))?;
    server.put(&lab.path("small.img"), "/tmp/")?;
    make_current(lab, "cardctl publish root /tmp/small.img")
}

/// Boots `node` until its init reports, and returns the rest of that line.
fn report(node: Node, initramfs: Initramfs, arguments: &str) -> Result<String> {
    let console = Console::of_boot(node, initramfs, arguments)?;
    node.await_off(BOOT_PATIENCE)?;
    let text = console.text();
    let line = text.lines().find_map(|line| line.split_once("booted "));
    Ok(line.map_or("nothing", |(_, rest)| rest).to_owned())
}

fn both_report(lab: &Lab, arguments: &str, start: &str) -> Result<Vec<String>> {
    let reports = with_both_tools(lab, |node, initramfs| report(node, initramfs, arguments))?;
    ensure!(
        reports.iter().all(|it| it.starts_with(start)),
        "{reports:?} is not {start:?}"
    );
    Ok(reports)
}

const EXT4: &str = "mke2fs -q -t ext4 -d system small.img 8M";

pub fn each_file_system_boots_whole_or_in_a_partition(lab: &Lab) -> Result<()> {
    publish(lab, "whole", "mksquashfs system small.img -quiet -all-root")?;
    both_report(lab, "", "whole, time 1, on /dev/card0 squashfs ro")?;

    // The first partition is no system.
    let partitions = "mke2fs -qF -t ext4 1.img 4M; mke2fs -qF -t ext4 -d system 2.img 8M
        mkfs.erofs --quiet 3.img system; truncate -s 20M small.img
        printf 'label: gpt\\n1M,4M\\n5M,8M\\n13M,4M\\n' | sfdisk -q small.img
        for part in 1:1 2:5 3:13; do
            dd if=${part%:*}.img of=small.img bs=1M seek=${part#*:} conv=notrunc status=none
        done";
    publish(lab, "parted", partitions)?;
    both_report(lab, "", "parted, time 1, on /dev/card0p2 ext4 ro")?;
    let chosen = "rootfstype=erofs rootflags=partition=3,noatime card.overlay=tmpfs:16M";
    both_report(
        lab,
        chosen,
        "parted, time 1, on /dev/card0p3 erofs ro,noatime",
    )
    .map(drop)
}

pub fn a_local_overlay_keeps_each_revisions_changes(lab: &Lab) -> Result<()> {
    with_both_tools(lab, |node, _| {
        lab.host(&format!("mke2fs -qF -t ext4 -L local {node}.img 32M"))?;
        node.set_disks(&[Disk::new(lab.path(&format!("{node}.img")))])
    })?;
    let overlay = "card.overlay=LABEL=local";
    let old = publish(lab, "old", EXT4)?;
    both_report(lab, overlay, "old, time 1")?;
    publish(lab, "new", EXT4)?;
    both_report(lab, overlay, "new, time 1")?;
    assert_eq!(make_current(lab, "cardctl rollback root")?, old);
    both_report(lab, overlay, "old, time 2").map(drop)
}

pub fn a_writable_export_is_one_nodes_root(lab: &Lab) -> Result<()> {
    let [server, _, node] = lab.nodes();
    lab.host(&format!("name=own; rm -f small.img\n{SYSTEM}\n{EXT4}"))?;
    server.put(&lab.path("small.img"), "/tmp/own.img")?;
    server.sh("cardctl export own /tmp/own.img --read-write")?;
    // An initramfs may be several archives in a row, each at a multiple of four bytes.
    lab.host(&format!(
        "mkdir -p keyed/etc/card; cd keyed; (umask 077; echo {} >etc/card/key)
        for file in initrd.img dracut.img; do
            mv ../cluster/$file $file; cat $file >../cluster/$file; truncate -s %4 ../cluster/$file
            find etc | cpio --quiet -o -H newc -R 0:0 >>../cluster/$file
        done",
        server.sh("grep -v '#' /etc/card/key")?
    ))?;
    let arguments = "root=card:node0:own card.overlay=none rw";
    for (time, initramfs) in [(1, Initramfs::Tools), (2, Initramfs::Dracut)] {
        let report = report(node, initramfs, arguments)?;
        let wanted = format!("own, time {time}, on /dev/card0 ext4 rw");
        assert!(report.starts_with(&wanted), "{report}");
    }
    lab.host("mv keyed/*.img cluster/")?;
    server.sh("cardctl unexport --force own").map(drop)
}

pub fn nodes_boot_over_ipv6(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    publish(lab, "six", EXT4)?;
    with_both_tools(lab, |node, initramfs| {
        let (ours, theirs) = (node.ipv6(), server.ipv6());
        let arguments = format!("ip=[{ours}]:::64:{node}:eth0:none root=card:[{theirs}]:root");
        let report = report(node, initramfs, &arguments)?;
        assert!(report.starts_with("six, time 1"), "{report}");
        Ok(())
    })
    .map(drop)
}
