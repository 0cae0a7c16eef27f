// SPDX-License-Identifier: GPL-2.0-only

//! Disks that change, vanish or are taken over, and clocks that stand still.

use qemu_tests::{wait_until, Lab, Result};

use super::stage::*;
use crate::kit::*;

const IMAGE: &str = "/tmp/disk";

/// A read of the second stripe, which nobody has cached, must fail, and the status must say why.
fn fails_because(device: &Device, phrase: &str) -> Result<()> {
    let read = device.reading(STRIPE..2 * STRIPE);
    fails_with_eio(device.node, &format!("{read} >/dev/null"))?;
    let status = device.status()?;
    let reason = status.reason.unwrap_or_default();
    assert!(reason.contains(phrase), "{}: {reason}", device.node);
    assert_eq!((&*status.state, status.cached_blocks), ("refused", 0));
    Ok(())
}

/// Exports `backing` for reading, and has a client cache its first stripe.
fn export_and_read<'a>(lab: &'a Lab, backing: &str) -> Result<[Device<'a>; 2]> {
    let [server, client] = lab.nodes();
    let own = Device::export(server, "data", backing)?;
    let device = Device::attach(client, "node0:data", "")?;
    device.digest(0..STRIPE)?;
    Ok([own, device])
}

pub fn a_removed_disk_or_medium_fails_with_its_cause(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    load(lab, "hscc")?;
    let [own, device] = &export_and_read(lab, LARGE.device)?;
    server.sh("echo 1 >/sys/block/vdg/device/../remove")?;
    fails_because(device, "is gone")?;
    fails_because(own, "is gone")?;
    assert_eq!(device.sysfs("size")?, (LARGE_BYTES / 512).to_string());

    // The same disk is welcome back.
    server.sh("cardctl unexport data; echo 1 >/sys/bus/pci/rescan")?;
    Device::export(server, "data", LARGE.device)?;
    device.until("the export", |disk| disk.is_connected())?;
    device.digest(STRIPE..2 * STRIPE)?;
    device.detach()?;

    let drive = server.sh(
        "cardctl unexport data; modprobe loop; truncate -s 1M /tmp/a /tmp/b
         losetup --find --show --read-only /tmp/a",
    )?;
    let [_, device] = &export_and_read(lab, &drive)?;
    // The request is LOOP_CHANGE_FD.
    server.sh(&format!(
        "perl -e 'ioctl(STDIN, 0x4c06, 3) or die $!' <{drive} 3</tmp/b"
    ))?;
    fails_because(device, "has changed")?;
    server
        .sh(&format!("cardctl unexport data; losetup -d {drive}"))
        .map(drop)
}

pub fn an_overwritten_image_or_device_is_never_mixed_with_the_old(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    load(lab, "hscc")?;
    let overwrite = |path| format!("dd if=/tmp/new of={path} bs=1M conv=notrunc,fsync status=none");
    server.sh(&format!(
        "head -c 1M /dev/urandom >/tmp/new; head -c 1M /dev/urandom >{IMAGE}"
    ))?;
    for (backing, change) in [
        (IMAGE, overwrite(IMAGE)),
        (IMAGE, format!("cp /tmp/new {IMAGE}")),
        (DATA.device, overwrite(DATA.device)),
    ] {
        let [own, device] = &export_and_read(lab, backing)?;
        server.sh(&change)?;
        fails_because(device, "has changed")?;
        fails_because(own, "has changed")?;
        // A new export does not bring the client back, since it may still hold old data.
        server.sh(&format!(
            "cardctl unexport data; cardctl export data {backing}"
        ))?;
        fails_because(device, "has changed")?;
        device.detach()?;
        server.sh("cardctl unexport data")?;
    }

    // With an `--id`, a copy is the same disk even if it is longer. Other contents are not.
    server.sh(&format!("cat {} /tmp/new >/tmp/copy", DATA.device))?;
    let [_, device] = &export_and_read(lab, &format!("{} --id same", DATA.device))?;
    let replace = |meanwhile: &str, backing: &str| {
        server.sh(&format!(
            "cardctl unexport --force data; {meanwhile}; cardctl export data {backing} --id same"
        ))
    };
    replace("true", "/tmp/copy")?;
    device.until("the copy", |disk| disk.counters.reconnects == 1)?;
    let scribble = format!("head -c {BLOCK} /dev/urandom | dd conv=notrunc,fsync status=none");
    replace(&format!("{scribble} of={}", DATA.device), DATA.device)?;
    device.until("a refusal", |disk| disk.state == "refused")?;
    fails_because(device, "has changed")?;
    device.detach()?;
    server.sh("cardctl unexport --force data")?;

    // An overwrite that also makes the image longer does not pass for a resize.
    let [_, device] = &export_and_read(lab, "/tmp/copy")?;
    server.sh(&format!(
        "truncate -s +1M /tmp/copy; {scribble} of=/tmp/copy"
    ))?;
    refused(server, "cardctl resize data", &["has changed"])?;
    device.until("a refusal", |disk| disk.state == "refused")?;
    fails_because(device, "has changed")?;
    device.detach()?;
    server.sh("cardctl unexport --force data; rm /tmp/copy")?;

    // A new file under the old name leaves the export its own, and so does a restart.
    let old = server.sh(&format!("md5sum <{IMAGE}"))?;
    let [_, device] = &export_and_read(lab, IMAGE)?;
    server.sh(&format!(
        "ln {IMAGE} /tmp/kept; chmod 400 {IMAGE}; touch /tmp/next; mv /tmp/next {IMAGE}"
    ))?;
    assert_eq!(device.digest(0..MIB)?, old);
    let restart = |meanwhile: &str| {
        server.sh(&format!(
            "cardctl unexport --force data; {meanwhile}; cardctl export data /tmp/kept"
        ))
    };
    restart("true")?;
    device.until("the export", |disk| disk.counters.reconnects == 1)?;
    restart(&overwrite("/tmp/kept"))?;
    device.until("a refusal", |disk| disk.state == "refused")?;
    fails_because(device, "has changed")
}

pub fn an_image_of_another_size_waits_for_a_resize(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    load(lab, "hscc")?;
    for (options, size) in [
        ("", 2 * MIB),
        ("", MIB + 1),
        ("--read-write --lease 1s", 2 * STRIPE),
    ] {
        server.write(IMAGE, noise(MIB))?;
        let [_, device] = &export_and_read(lab, &format!("{IMAGE} {options}"))?;
        server.sh(&format!("truncate -s {size} {IMAGE}"))?;
        device.until("the cause", |disk| {
            disk.reason.iter().any(|it| it.contains("cardctl resize"))
        })?;
        server.sh("cardctl resize data")?;
        wait_until("the new size", PATIENCE, || {
            Ok(device.sysfs("size")? == (size / 512).to_string())
        })?;
        let whole = size / 512 * 512;
        let stored = server.sh(&format!("head -c {whole} {IMAGE} | md5sum"))?;
        assert_eq!(device.digest(0..whole)?, stored);
        device.detach()?;
        server.sh("cardctl unexport --force data")?;
    }
    Ok(())
}

pub fn a_displaced_writer_stays_out_of_a_new_export(lab: &Lab) -> Result<()> {
    let [server, first, second] = lab.nodes();
    load(lab, "hscc")?;
    let mut image = Image::fill(lab, DATA.image)?;
    let export = format!("{} --read-write --lease 1s", DATA.device);
    let own = Device::export(server, "data", &export)?;
    let old = Device::attach(first, "node0:data", "--read-write")?;
    first.cut()?;
    let late = old.start(&format!("! {}", old.writing("/dev/zero", 0..BLOCK)))?;
    own.until("the claim to end", |disk| disk.writer.is_none())?;
    let heir = Device::attach(second, "node0:data", "--read-write")?;
    image.write(&heir, 0..BLOCK)?;
    heir.detach()?;

    // Only the claim file knows of the heir now.
    server.sh(&format!(
        "cardctl unexport --force data; cardctl export data {export}"
    ))?;
    first.heal()?;
    late.succeeds()?;
    fails_because(&old, &format!("{} became", second.ipv4()))?;
    image.is_read_by(&[&own])
}

pub fn a_paused_client_reads_no_old_data(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let export = format!("{} --shared-write --lease 6s", DATA.device);
    let [_, writer, sleeper] = &share(lab, "hscc", &export, "--read-write")?;
    warm(&image, &[sleeper])?;
    sleeper.node.pause()?;
    // So that no invalidation waits for it when it wakes.
    sleeper.node.cut()?;
    image.write(writer, 0..BLOCK)?;
    sleeper.node.thaw()?;
    let read = sleeper.start(&format!("{} | md5sum >/tmp/sum", sleeper.reading(0..BLOCK)))?;
    // The cache would answer at once.
    read.blocks()?;
    let leased = sleeper.status()?.leased;
    sleeper.node.heal()?;
    read.succeeds()?;
    assert_eq!(sleeper.sh("cat /tmp/sum")?, image.digest(0..BLOCK)?);
    assert!(!leased, "the lease has outlasted the pause");
    warm(&image, &[sleeper])
}
