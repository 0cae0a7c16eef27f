// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl publish`.

use buildroot::Root;
use qemu_tests::{wait_until, Lab, Node, Result};

use super::*;

const VERITY_PACKAGES: &str = "cryptsetup-bin libcryptsetup12 libjson-c5 libpopt0";

/// Gives `node` qemu-img and veritysetup, which guests otherwise lack.
fn install_tools(lab: &Lab, node: Node) -> Result<()> {
    let root = lab.guest().kernel().root();
    let inputs = format!("{VERITY_PACKAGES} {}", Root::recipe());
    root.cache()
        .step("verity", "Downloading veritysetup", &inputs, |step| {
            root.unpack(step, VERITY_PACKAGES)
        })?;
    lab.host("tar -cf tools.tar -C / usr/bin/qemu-img -C /cache/verity usr/lib usr/sbin")?;
    node.put(&lab.path("tools.tar"), "/tmp/")?;
    node.sh("tar -xf /tmp/tools.tar -C /").map(drop)
}

/// The KiB that a file or a folder takes on its disk.
fn kib_used(node: Node, path: &str) -> Result<u64> {
    Ok(node.sh(&format!("du -sk {path} | cut -f1"))?.parse()?)
}

pub fn every_kind_of_source_gives_the_same_standard_tree(lab: &Lab) -> Result<()> {
    const HOLE: u64 = 64 * MIB;
    let [server, _, client] = lab.nodes();
    let image = Image::fill(lab, "source.img")?;
    install_tools(lab, server)?;
    make_store(server)?;

    let published = Published::by(server, "data", "/dev/vdb")?;
    assert_eq!(published.number, 1);
    server.sh("cd /tmp; cp /dev/vdb raw")?;
    assert_eq!(Published::by(server, "data", "/tmp/raw")?, published);
    for format in ["qcow2", "vmdk", "vhdx"] {
        lab.host(&format!(
            "qemu-img convert -U -O {format} source.img {format}"
        ))?;
        server.put(&lab.path(format), "/tmp/")?;
        let again = Published::by(server, "data", &format!("/tmp/{format}"))?;
        assert_eq!(again, published, "{format}");
    }
    assert_eq!(revisions_of(server, "data")?, "1 of 1");
    let device = attach(client, "node0:data", "")?;
    image.is_read_by(&[&device])?;
    assert_eq!(device.status()?.policy, "adaptive");

    let (file, root) = (published.file(server)?, published.hex());
    server.sh(&format!(
        "veritysetup verify {file} {file} {root} --no-superblock --salt=- \
         --hash-offset={IMAGE_BYTES} --data-blocks={IMAGE_BLOCKS}"
    ))?;

    // This one is larger than the store's disk.
    server.sh(&format!(
        "dd if=/tmp/raw of=/tmp/sparse bs=1M seek={HOLE}B status=none"
    ))?;
    let sparse = Published::by(server, "sparse", "/tmp/sparse")?;
    assert!(kib_used(server, &sparse.file(server)?)? * KIB < 2 * IMAGE_BYTES);
    let device = attach(client, "node0:sparse", "")?;
    assert_eq!(
        device.digest(HOLE..HOLE + IMAGE_BYTES)?,
        image.digest(image.whole())?
    );
    client.sh(&format!(
        "{} | cmp -n {STRIPE} - /dev/zero",
        device.reading(MIB..MIB + STRIPE)
    ))?;
    Ok(())
}

pub fn a_full_disk_a_kill_or_a_power_cut_leaves_the_earlier_state(lab: &Lab) -> Result<()> {
    let [server, _, client] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    make_store(server)?;
    publish(server, &image, "")?;
    let used = kib_used(server, STORE)?;
    let is_whole = || {
        assert_eq!(revisions_of(server, "data")?, "1 of 1");
        server.sh("cardctl verify")?;
        let device = attach(client, "node0:data", "")?;
        image.is_read_by(&[&device])?;
        device.detach()
    };

    server.sh(&format!("head -c {STORE_BYTES} <(yes) >/tmp/large"))?;
    refused(server, "cardctl publish data /tmp/large", &["space"])?;
    is_whole()?;
    assert!(kib_used(server, STORE)? < used + 64);

    // A source of a little data and then so many zeros that no publish of it ends soon.
    let (data, zeros) = (12 * MIB / 512, 1u64 << 31);
    server.sh(&format!(
        "modprobe -a dm-zero loop; start=$(losetup -f --show /tmp/large)
        printf '0 {data} linear %s 0\\n{data} {zeros} zero\\n' $start | dmsetup create endless
        dmsetup mknodes"
    ))?;
    let get_halfway = || {
        let job = Job::start(server, "cardctl publish data /dev/mapper/endless")?;
        wait_until("a part of the copy", PATIENCE, || {
            anyhow::ensure!(job.is_running()?, "publish has ended: {}", job.log()?);
            Ok(kib_used(server, STORE)? > used + 1024)
        })?;
        anyhow::Ok(job)
    };
    get_halfway()?.kill()?;
    is_whole()?;
    publish(server, &image, "")?;
    assert!(kib_used(server, STORE)? < used + 64, "the part has stayed");

    get_halfway()?;
    server.kill()?;
    boot_and_apply(server)?;
    is_whole()?;
    assert_eq!(publish(server, &fresh_image(lab, "next")?, "")?.number, 2);
    Ok(())
}
