// SPDX-License-Identifier: GPL-2.0-only

//! A broken invariant, which the driver's parameter `inject_bug` stands in for.

use qemu_tests::{Lab, Result};

use super::stage::*;
use crate::kit::*;

pub fn a_broken_one_fails_a_clients_disk_and_no_other(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let spare_image = Image::fill(lab, FAULTY.image)?;
    let [server, client] = lab.nodes();
    server.sh(&window(&DATA, DATA_BYTES))?;
    let [own, broken, other] = &share_writable(lab, "hscc", WINDOW)?;
    Device::export(server, "spare", FAULTY.device)?;
    let spare = Device::attach(client, "node0:spare", "")?;
    client.sh("cardctl set data --io-timeout off")?;
    let (cached, unread, written) = (0..STRIPE, 4 * STRIPE..5 * STRIPE, 6 * STRIPE..7 * STRIPE);
    image.part_is_read_by(cached.clone(), &[broken])?;

    // The backing disk stands still, so that a read and a write are waiting.
    server.sh("dmsetup suspend --nolockfs window")?;
    let waiting = [
        broken.start(&format!("{} >/dev/null", broken.reading(unread)))?,
        broken.start(&broken.writing("/dev/zero", written.clone()))?,
    ];
    waiting.iter().try_for_each(Job::blocks)?;
    break_invariant(broken)?;
    for job in waiting {
        let complaint = job.fails()?;
        assert!(complaint.contains(EIO), "{complaint}");
    }
    server.sh("dmsetup resume window")?;

    // The client's other disk goes on, and so do the other members of this one.
    spare_image.part_is_read_by(0..STRIPE, &[&spare])?;
    // The write that failed may have landed, so this one covers its blocks.
    image.write(other, written)?;
    image.write(other, cached)?;
    image.is_read_by(&[other, own])?;
    stays_failed(broken)?;

    broken.detach()?;
    let attached = Device::attach(client, "node0:data", "--read-write")?;
    image.write(&attached, STRIPE..2 * STRIPE)?;
    image.is_read_by(&[&attached, other])
}

pub fn a_broken_one_at_the_disk_node_gives_no_client_wrong_data(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, writer, reader] = &share_writable(lab, "hscc", DATA.device)?;
    for client in [writer, reader] {
        client.sh("cardctl set data --io-timeout off")?;
    }
    warm(&image, &[writer, reader])?;

    // The clients' I/O waits, as in any outage, even for blocks that they have cached.
    break_invariant(own)?;
    for client in [writer, reader] {
        client.until("the outage", |disk| !disk.is_connected() && !disk.leased)?;
    }
    let write = writer.start(&image.writing(writer, 0..STRIPE)?)?;
    let rest = STRIPE..DATA_BYTES;
    let read = reader.start(&format!("{} | md5sum", reader.reading(rest.clone())))?;
    [&write, &read].into_iter().try_for_each(Job::blocks)?;
    stays_failed(own)?;

    // The operator repairs a stripe while the disk is not exported, so every cached copy is stale.
    own.sh("cardctl unexport --force data")?;
    let repair = image.writing(own, 2 * STRIPE..3 * STRIPE)?;
    own.sh(&repair.replace(&own.to_string(), DATA.device))?;
    let export = format!("{} --shared-write {SHORT_LEASE}", DATA.device);
    let own = Device::export(own.node, "data", &export)?;
    write.succeeds()?;
    assert_eq!(read.succeeds()?, image.digest(rest)?);
    image.is_read_by(&[reader, writer, &own])
}

fn inject_bug(device: &Device) -> Result<()> {
    let path = device.to_string();
    let index = path.trim_start_matches("/dev/card");
    device
        .sh(&format!(
            "echo {index} >/sys/module/card/parameters/inject_bug"
        ))
        .map(drop)
}

/// Has the driver find a broken invariant in `device`, and checks that it tells the operator.
fn break_invariant(device: &Device) -> Result<()> {
    inject_bug(device)?;
    device.until("the failure", |disk| disk.state == "refused")?;

    // The line would fail any other scenario. A second line still fails this one.
    let verdict = device.node.interim_verdict();
    assert!(verdict.is_err_and(|error| error.to_string().contains("BUG: ")));
    let report = device.node.excuse_report()?;
    let opening = format!("{} (data): BUG: ", device.to_string().replace("/dev/", ""));
    assert!(report.contains(&opening), "{report}");
    Ok(())
}

/// Checks that all I/O fails, that the status says why, and that the driver logs no second bug.
fn stays_failed(device: &Device) -> Result<()> {
    inject_bug(device)?;
    fails_with_eio(device.node, &device.reading(0..BLOCK))?;
    fails_with_eio(device.node, &device.writing("/dev/zero", 0..BLOCK))?;
    let status = device.status()?;
    let reason = status.reason.as_deref().unwrap_or_default();
    assert!(
        status.state == "refused" && reason.contains("bug"),
        "{status:?}"
    );
    device.node.interim_verdict()
}
