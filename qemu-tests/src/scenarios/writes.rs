// SPDX-License-Identifier: GPL-2.0-only

//! The write path. Each check reads on the other nodes, with warm caches, and in the image file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use qemu_tests::{Lab, Result};

use super::stage::*;
use crate::kit::*;

pub fn every_node_sees_every_write(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, first, second] = &share_writable(lab, "none", DATA.device)?;
    let (all, start) = ([own, first, second], 0..2 * STRIPE);
    let invalidated = || {
        all.iter()
            .map(|device| Ok(device.counters()?.invalidated))
            .sum::<Result<u64>>()
    };
    for policy in usual_policies(lab) {
        lab.booted().on_all(&swap_to(policy))?;
        cooperate(&all, policy)?;
        image.part_is_read_by(start.clone(), &all)?;
        let before = invalidated()?;
        for (writer, bytes) in [
            (first, 3 * BLOCK..300 * KIB),
            // One sector of a block, then a run that begins and ends within blocks.
            (second, 5 * BLOCK + 512..5 * BLOCK + 1024),
            (own, STRIPE - 1536..STRIPE + BLOCK + 512),
        ] {
            image.write(writer, bytes)?;
            image.part_is_read_by(start.clone(), &all)?;
        }
        assert_eq!(invalidated()? > before, policy != "none", "{policy}");
    }
    Ok(())
}

/// Each swap falls amid writes, and amid reads that race with their invalidations.
pub fn policies_swap_under_writes(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, writer, reader] = &share_writable(lab, "none", DATA.device)?;
    let hot = STRIPE - 64 * KIB..STRIPE + 64 * KIB;
    let reread = format!(
        "{} >/dev/null; {}",
        reader.reading(hot.clone()),
        resting(lab)
    );
    let rereads = Job::repeat(reader.node, &reread)?;
    for policy in by_kernel(
        lab,
        variants().chain(["none"]).collect(),
        usual_policies(lab),
    ) {
        // The two writes differ, so that a copy from between them is found out.
        let first = image.writing(writer, hot.clone())?;
        let last = image.writing(writer, hot.clone())?;
        let writes = Job::repeat(writer.node, &format!("{first}; {last}"))?;
        writer.advances(1, |counters| counters.writes)?;
        lab.booted().on_all(&swap_to(policy))?;
        writer.advances(1, |counters| counters.writes)?;
        writes.stop()?;
        image.part_is_read_by(hot.clone(), &[reader, own, writer])?;
    }
    rereads.stop().map(drop)
}

pub fn acknowledged_writes_survive_a_power_cut(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let export = || {
        server.sh("modprobe card")?;
        for (name, drive, option) in [("through", 0, ""), ("back", 1, "--write-back")] {
            let device = VOLATILE[drive].device;
            let arguments = format!("{device} --read-write {SHORT_LEASE} {option}");
            Device::export(server, name, &arguments)?;
        }
        Result::<()>::Ok(())
    };
    export()?;
    client.sh("modprobe card")?;
    let through = Device::attach(client, "node0:through", "--read-write")?;
    let back = Device::attach(client, "node0:back", "--read-write")?;
    assert_eq!(
        through.sysfs("queue/{write_cache,fua}")?,
        "write through\n0"
    );
    assert_eq!(back.sysfs("queue/{write_cache,fua}")?, "write back\n1");

    let word = fastrand::u64(1 << 60..);
    let new = word.to_be_bytes().repeat(BLOCK as usize / 8);
    client.write("/tmp/new", &new)?;
    let write = |device: &Device, block: u64, flags: &str| {
        let bytes = block * BLOCK..(block + 1) * BLOCK;
        client.sh(&format!("{} {flags}", device.writing("/tmp/new", bytes)))
    };
    let is_stable = |drive: usize, block: u64| -> Result<bool> {
        let mut stored = vec![0; new.len()];
        File::open(lab.path(VOLATILE[drive].image))?.read_exact_at(&mut stored, block * BLOCK)?;
        Ok(stored == new)
    };
    write(&through, 1, "")?;
    write(&back, 1, "conv=fsync")?;
    assert!(is_stable(1, 1)?, "the flush did not reach the disk");
    // Only an asynchronous write gets FUA with no flush behind it.
    let flushes = server.disk("back")?.counters.disk_flushes;
    client.sh(&format!(
        "{FIO} --name=fua --filename={back} --ioengine=libaio --direct=1 --sync=dsync --rw=write \
         --offset=8k --size=4k --buffer_pattern={word:#x}"
    ))?;
    assert_eq!(server.disk("back")?.counters.disk_flushes, flushes);
    assert!(is_stable(1, 2)?, "FUA did not reach the disk");
    write(&back, 3, "")?;

    server.kill()?;
    assert!(is_stable(0, 1)?, "a write-through disk lost a write");
    assert!(
        !is_stable(1, 3)?,
        "the power cut lost nothing, so it proves nothing"
    );

    // The writer whose write was lost hears of it.
    server.boot()?;
    export()?;
    fails_with_eio(client, &format!("sync {back}"))?;
    write(&through, 2, "conv=fsync").map(drop)
}

pub fn unaligned_discards_and_zeroes_spare_their_neighbours(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, first, second] = &share_writable(lab, "hscc", DATA.device)?;
    let all = [second, own, first];
    warm(&image, &all)?;

    let (zeroed, discarded) = (
        BLOCK + 512..STRIPE - 1024,
        2 * STRIPE + 1536..3 * STRIPE + 512,
    );
    for (option, bytes) in [("--zeroout", &zeroed), ("", &discarded)] {
        let (offset, length) = (bytes.start, bytes.end - bytes.start);
        first.sh(&format!(
            "blkdiscard -f {option} -o {offset} -l {length} {first}"
        ))?;
    }
    image.expect_zeros(zeroed);
    // The disk may keep or drop the ends of a discard, as long as every node agrees with it.
    image.accept(discarded)?;
    image.expect_zeros(2 * STRIPE + 64 * KIB..3 * STRIPE);
    image.is_read_by(&all)
}

pub fn discards_and_zeroes_reach_past_4_gib(lab: &Lab) -> Result<()> {
    const SIZE: u64 = LARGE_BYTES;
    const MARK: u64 = 64 * KIB;
    const MARKS: [u64; 5] = [0, MARK, (4 << 30) + MARK, SIZE - 2 * MARK, SIZE - MARK];
    let [_, writer, reader] = &share_writable(lab, "hscc", LARGE.device)?;
    let read_marks = || {
        let reads = MARKS.map(|at| format!("{} | md5sum", reader.reading(at..at + MARK)));
        reader.sh(&reads.join("\n"))
    };
    let mark = writer.sh(&format!(
        "head -c {MARK} /dev/urandom | tee /tmp/mark | md5sum"
    ))?;
    let zeros = lab.host(&format!("head -c {MARK} /dev/zero | md5sum"))?;

    let inner = format!("-o {MARK} -l {}", SIZE - 2 * MARK);
    for (option, range) in [("-z", &*inner), ("", &inner), ("-z", ""), ("", "")] {
        writer.sh(&MARKS
            .map(|at| writer.writing("/tmp/mark", at..at + MARK))
            .join("\n"))?;
        assert_eq!(read_marks()?, [&*mark; 5].join("\n"));
        writer.sh(&format!("blkdiscard -f {option} {range} {writer}"))?;
        let end = if range.is_empty() { &*zeros } else { &mark };
        let expected = [end, &zeros, &zeros, &zeros, end].join("\n");
        assert_eq!(read_marks()?, expected, "after blkdiscard {option} {range}");
    }
    assert!(reader.counters()?.invalidated > 0);
    Ok(())
}

pub fn buffers_that_change_in_flight_leave_all_copies_equal(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, writer, reader] = &share_writable(lab, "hscc", DATA.device)?;
    let hot = 0..512 * KIB;

    // The direct writes come from a file's pages, which another process keeps overwriting. The
    // mapped pages keep changing while `sync` writes them back.
    writer.sh("head -c 1M /dev/zero >/tmp/buffer")?;
    let scribble = "dd if=/dev/urandom of=/tmp/buffer bs=4k count=256 conv=notrunc status=none";
    let reread = format!(
        "{} >/dev/null; {}",
        reader.reading(hot.clone()),
        resting(lab)
    );
    let jobs = [
        Job::repeat(writer.node, &format!("{scribble}; sync {writer}"))?,
        Job::repeat(reader.node, &reread)?,
        writer.start(&format!(
            "{FIO} --trigger-file=$STOP --filename={writer} --size=256k --rw=randwrite \
                 --time_based --runtime=1h --end_fsync=1 \
             --name=mapped --ioengine=mmap --refill_buffers --thinktime=1ms \
             --name=direct --offset=256k --direct=1 --ioengine=libaio --iodepth=4 --bs=64k \
                 --iomem=mmapshared:/tmp/buffer"
        ))?,
    ];
    writer.advances(by_kernel(lab, 2000, 500), |counters| counters.writes)?;
    for job in jobs.into_iter().rev() {
        job.stop()?;
    }
    writer.sh(&format!("sync {writer}"))?;

    image.accept(hot)?;
    image.is_read_by(&[reader, writer, own])
}

pub fn a_read_only_export_refuses_writes(lab: &Lab) -> Result<()> {
    let (image, [own, client, _]) = share_data(lab, "hscc")?;
    for device in [&own, &client] {
        assert_eq!(device.sysfs("ro")?, "1");
        device.node.output(&format!("blockdev --setrw {device}"))?;
        device.node.fails(&device.writing("/dev/zero", 0..BLOCK))?;
        image.is_read_by(&[device])?;
    }
    assert_eq!(
        client.sh(&format!("cardctl detach {client}; card-mock write node0"))?,
        "write: Some(NotWriter)\nread: 4096 bytes"
    );
    assert_eq!(own.counters()?.disk_writes, 0);
    image.is_read_by(&[&own])
}

pub fn one_writer_at_a_time(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [server, first, second] = lab.nodes();
    load(lab, "hscc")?;
    let export = format!("{} --read-write {SHORT_LEASE}", DATA.device);
    let own = Device::export(server, "data", &export)?;
    let writer = Device::attach(first, "node0:data", "--read-write")?;
    image.write(&writer, 0..BLOCK)?;

    let holder = first.ipv4().to_string();
    refused(second, "cardctl attach node0:data --read-write", &[&holder])?;
    server.fails(&own.writing("/dev/zero", 0..BLOCK))?;

    // A writer that is cut off loses its claim, for good once another has had it.
    first.cut()?;
    own.until("the claim to lapse", |disk| disk.writer.is_none())?;
    let heir = Device::attach(second, "node0:data", "--read-write")?;
    image.write(&heir, 0..2 * BLOCK)?;
    first.heal()?;
    fails_with_eio(first, &writer.writing("/dev/zero", 0..BLOCK))?;

    heir.detach()?;
    own.until("the claim to end", |disk| disk.writer.is_none())?;
    image.write(&own, BLOCK..3 * BLOCK)?;
    image.is_read_by(&[&own])
}

pub fn a_crashed_writer_is_not_locked_out_by_its_own_claim(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    // The lease outlasts a reboot.
    let export = format!("{} --read-write --lease 15s", DATA.device);
    Device::export(server, "data", &export)?;
    Device::attach(client, "node0:data", "--read-write")?;

    client.kill()?;
    client.boot()?;
    client.sh("modprobe card")?;
    let writer = Device::attach(client, "node0:data", "--read-write")?;
    image.write(&writer, 0..BLOCK)?;
    image.is_read_by(&[&writer])
}
