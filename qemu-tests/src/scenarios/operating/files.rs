// SPDX-License-Identifier: GPL-2.0-only

//! Images, snapshots and configs as operators really have them.

use qemu_tests::{Lab, Result};

use crate::kit::*;
use crate::scenarios::stage::*;

pub fn an_image_gets_the_sectors_that_it_was_partitioned_for(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    // The second start suits either sector size, so only the file system tells.
    for (label, start) in [("gpt", 256), ("dos", 2048)] {
        server.sh(&format!(
            "cd /tmp; modprobe loop; truncate -s 16M {label}
            disk=$(losetup -f --show -P --sector-size 4096 {label})
            echo {start},1024 | sfdisk -q --label {label} $disk
            mke2fs -qt ext4 ${{disk}}p1; losetup -d $disk; cardctl export {label} {label}"
        ))?;
        let mount =
            format!("mkdir -p /mnt/a; mount -t card -o ro,partition=1 node0:{label} /mnt/a");
        assert_eq!(
            client.sh(&format!("{mount}; ls /mnt/a; umount /mnt/a"))?,
            "lost+found"
        );
    }
    server.sh("truncate -s +4608 /tmp/gpt; cardctl resize gpt")?;

    let shown = server.sh("cardctl config show")?;
    assert_eq!(shown.matches("sector-size = 4096").count(), 2, "{shown}");
    server.write(CONFIG, shown.replacen("= 4096", "= 512", 1))?;
    assert_eq!(
        server.sh("cardctl apply; blockdev --getss /dev/card[01]")?,
        "unexport gpt\nexport gpt: /dev/card0\n512\n4096"
    );
    let device = format!("cardctl export x {} --sector-size 4096", DATA.device);
    refused(server, &device, &["512-byte sectors", "losetup"])
}

pub fn a_container_is_exported_only_on_request_or_at_boot(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    server.sh("cd /tmp; echo hello >file; tar -cf disk file")?;
    let config = "[node]\n\n[export data]\npath = /tmp/disk";
    server.write(CONFIG, config)?;
    refused(server, "cardctl apply", &["tar archive", "format = raw"])?;
    let boot = server.output("cardctl apply --no-attach --wait 30s")?;
    assert!(
        boot.status == 0 && boot.stderr.contains("tar archive"),
        "{boot:?}"
    );
    assert_eq!(
        server.sh("cardctl apply; cardctl config show")?,
        format!("{config}\nformat = raw")
    );
    server
        .sh("cardctl unexport data; cmp /tmp/disk $(cardctl export data /tmp/disk --format raw)")
        .map(drop)
}

pub fn a_snapshot_or_a_copy_mounts_or_says_why_not(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let [first, second] = VOLATILE.map(|drive| drive.device);
    // XFS needs more room than /tmp has. A shutdown leaves it as a snapshot would.
    server.sh(&format!(
        "cd /tmp; mkdir -p /mnt/a; modprobe card
        mke2fs -q -t ext4 live 8M; mount live /mnt/a; sync -f /mnt/a; cp live ext4; umount /mnt/a
        cardctl export ext4 ext4
        mkfs.xfs -qf {roomy}; mount {roomy} /mnt/a; touch /mnt/a/file
        xfs_io -x -c 'shutdown -f' /mnt/a; umount /mnt/a; cardctl export xfs {roomy}
        for disk in {first} {second}; do mkfs.xfs -qf -m uuid={UUID} $disk; done
        cardctl export first {first}; cardctl export second {second}",
        roomy = ROOMY.device
    ))?;
    client.sh("mkdir -p /mnt/{a,b}")?;
    client.write(CONFIG, "[node]\npolicy = hscc")?;
    let fails = |arguments: &str, cause: &str, option: &str| {
        let output = client.output(&format!("mount -t card {arguments} /mnt/b"))?;
        let said = output.stderr.lines().last().unwrap_or_default();
        assert!(
            output.status == 32 && said.contains(cause) && said.contains(option),
            "{output:?}"
        );
        client.sh(&format!(
            "mount -t card {arguments} -o {option} /mnt/b; umount /mnt/b"
        ))
    };
    fails("node0:ext4", "journal", "ro,norecovery")?;
    fails("node0:xfs", "journal", "ro,norecovery")?;

    client.sh(
        "mount -t card -o ro,policy=hdc,io_timeout=5m node0:first /mnt/a
        mount -t card -o access=read-only node0:second /mnt/b; umount /mnt/b",
    )?;
    assert_eq!(client.disk("first")?.policy, "hdc");
    assert_eq!(client.sh("cardctl config show")?, "[node]\npolicy = hscc");
    // Where a node may write, the same UUID could mean the same file system.
    client.sh("umount /mnt/a")?;
    server.sh(&format!(
        "cardctl unexport --force first; cardctl export first {first} --read-write --lease 1s
        cardctl unexport --force second; cardctl export second {second} --read-write --lease 1s"
    ))?;
    client.sh("mount -t card node0:first /mnt/a")?;
    fails("node0:second", "same UUID", "nouuid")?;
    client.sh("umount /mnt/a").map(drop)
}

const UUID: &str = "0e5a8c1e-7a53-4c50-9d0b-3f1c2b6a4d77";

pub fn one_config_serves_a_fleet(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let interface = format!("ip -o address show to {} | cut -d' ' -f2", server.ipv4());
    let interface = server.sh(&interface)?;
    let [a, b, c, _] = server.ipv4().octets();
    for node in [server, client] {
        for listen in [
            interface.clone(),
            format!("{a}.{b}.{c}.0/24"),
            format!("node{}", node.index()),
        ] {
            let config = format!("[node]\nlisten = {listen}");
            node.write(CONFIG, &config)?;
            let applied = node.sh("cardctl apply; cardctl config show; cardctl listen any")?;
            assert_eq!(applied, format!("listen on {}:7440\n{config}", node.ipv4()));
        }
    }
    client.write(CONFIG, "[node]\nlisten = eth9")?;
    refused(client, "cardctl apply", &["eth9", "interfaces"])?;
    client.write(CONFIG, "[node]\nlisten = localhost")?;
    assert!(client.output("cardctl apply")?.stderr.contains("loopback"));

    // In a group of its own, the client caches every block, and the disk node none.
    let image = Image::fill(lab, DATA.image)?;
    server.sh("modprobe card_adaptive")?;
    let own = Device::export(server, "data", DATA.device)?;
    let config = format!(
        "[node]\nlisten = {interface}\npolicy = adaptive\n[attach node0:data]\ncache = 10%"
    );
    client.write(CONFIG, config)?;
    client.sh(&format!("cardctl apply; mkdir {CONFIG}.d"))?;
    client.write(&format!("{CONFIG}.d/rack.conf"), "[node]\ngroup = 7")?;
    assert_eq!(client.sh("cardctl apply; cardctl apply")?, "join group 7");
    let device = Device::find(client, "data")?;
    cooperate(&[&own, &device], "adaptive")?;
    // The disk node has read the partition table for itself.
    server.sh("cardctl drop-cache data")?;
    warm(&image, &[&device])?;
    assert_eq!(own.status()?.cached_blocks, 0);
    let memory: u64 = client
        .sh("awk '/MemTotal/ { print $2 }' /proc/meminfo")?
        .parse()?;
    assert_eq!(device.status()?.cache_blocks, memory * KIB / BLOCK / 10);
    assert_eq!(
        client.sh(&format!("rm -r {CONFIG}.d; cardctl apply"))?,
        "leave the group"
    );

    // A node that only mounts has no config, and its fstab is checked all the same.
    client.write(FSTAB, "node0:data /mnt/a card _netdev,cahce=1G 0 0\n")?;
    refused(
        client,
        &format!("rm {CONFIG}; cardctl config check"),
        &["/etc/fstab:1:", "cache?"],
    )
}
