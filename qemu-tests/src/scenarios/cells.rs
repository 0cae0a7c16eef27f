// SPDX-License-Identifier: GPL-2.0-only

//! What only a large export does, with cells so small that two clients fill two.

use qemu_tests::{wait_until, Lab, Result};

use super::stage::*;
use crate::kit::*;

/// Shares a disk that all may write. The disk node caches nothing, so each client is all its cell has.
fn share_in_cells<'a>(lab: &'a Lab) -> Result<[Device<'a>; 3]> {
    let [server, first, second] = lab.nodes();
    load_without_read_ahead(lab)?;
    load(lab, "adaptive")?;
    server.sh("echo 1 >/sys/module/card/parameters/cell_seats")?;
    let export = format!("{} --shared-write --cache 0", DATA.device);
    let own = Device::export(server, "data", &export)?;
    let first = Device::attach(first, "node0:data", "--read-write")?;
    let second = Device::attach(second, "node0:data", "--read-write")?;
    first.until("a cell with the disk node", |disk| {
        (disk.members, disk.cooperating) == (2, 2)
    })?;
    second.until("a cell of its own", |disk| {
        (disk.members, disk.cooperating) == (2, 1)
    })?;
    Ok([own, first, second])
}

pub fn partners_in_two_cells_read_the_disk_once(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, first, second] = &share_in_cells(lab)?;
    assert_eq!(own.status()?.members, 3);
    // On a busy host, a partner may seem slow for a while.
    wait_until("one read of the disk", PATIENCE, || {
        lab.booted().on_all("cardctl drop-cache data")?;
        let before = own.counters()?;
        image.is_read_by(&[first, second])?;
        Ok((own.counters()? - before).disk_reads == DATA_BLOCKS)
    })?;
    for writer in [first, second] {
        image.write(writer, image.whole())?;
        image.is_read_by(&[first, second])?;
    }
    Ok(())
}

pub fn a_write_invalidates_only_where_its_blocks_have_been(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, reader, writer] = &share_in_cells(lab)?;
    let event = format!("{TRACING}/events/card/card_invalidated");
    own.sh(&format!(
        "echo 'sectors > 0' >{event}/filter; echo 1 >{event}/enable"
    ))?;
    // Single blocks need so few reports that those pay even among three members.
    let mut is_told_of = |stripe: u64| {
        let block = stripe * STRIPE..stripe * STRIPE + BLOCK;
        image.part_is_read_by(block.clone(), &[reader])?;
        own.sh(&format!("echo >{TRACING}/trace"))?;
        let before = reader.counters()?;
        image.write(writer, block)?;
        assert_eq!((reader.counters()? - before).invalidated, 1);
        let told = own.sh(&format!("grep -c card_invalidated {TRACING}/trace || true"))?;
        Result::<_>::Ok(told != "0")
    };
    // The first writes invalidate at all members, and so at the disk node, which holds nothing.
    assert!(is_told_of(0)?);
    wait_until("a write that spares it", PATIENCE, || Ok(!is_told_of(0)?))?;
    // The reader gets some of these from its partner.
    for stripe in 1..DATA_BYTES / STRIPE {
        assert!(!is_told_of(stripe)?);
    }
    image.is_read_by(&[reader, writer, own])?;
    own.sh(&format!("echo 0 >{event}/enable"))?;
    Ok(())
}
