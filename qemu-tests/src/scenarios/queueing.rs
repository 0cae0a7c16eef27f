// SPDX-License-Identifier: GPL-2.0-only

//! Reads that find no slot, where requests end, and the settings of the queue.
//!
//! With `--cpus 4` a device has all the queues that it can have, and these scenarios fill each.

use std::ops::Range;
use std::time::Duration;

use qemu_tests::{wait_until, Lab, Result};

use super::stage::*;
use crate::kit::*;

/// The reads in a flood: many times the slots and the tags of any queue.
const FLOOD: u64 = 2048;
/// The blocks that no node has cached.
const COLD: Range<u64> = DATA_BYTES / 2..DATA_BYTES;
/// What a busy host may take over something that waits for no disk.
const SOON: Duration = Duration::from_secs(30);

fn cpus(device: &Device) -> Result<u64> {
    Ok(device.sh("nproc")?.parse()?)
}

/// One of the numbers from which `iostat` works.
fn stat(device: &Device, nth: usize) -> Result<u64> {
    let all = device.sysfs("stat")?;
    Ok(all.split_whitespace().nth(nth).unwrap_or("").parse()?)
}

const READS: usize = 0;
const SECTORS_READ: usize = 2;
const IN_FLIGHT: usize = 8;

fn await_in_flight(device: &Device, requests: u64) -> Result<()> {
    let what = format!("{requests} requests in flight");
    wait_until(&what, SOON, || Ok(stat(device, IN_FLIGHT)? >= requests)).map(drop)
}

/// Has the first `cpus` together submit at least `requests` for blocks of `bytes`, all at once.
fn flood<'a>(
    device: &Device<'a>,
    (rw, bytes): (&str, Range<u64>),
    cpus: u64,
    requests: u64,
) -> Result<Job<'a>> {
    let depth = requests.div_ceil(cpus);
    // fio has no more in flight than its files have blocks.
    let copies = (depth * BLOCK).div_ceil(bytes.end - bytes.start);
    let files = vec![device.to_string(); copies as usize].join(":");
    device.start(&format!(
        "echo 2 >/sys/block/$(basename {device})/queue/nomerges
        {FIO} --name=flood --filename={files} --direct=1 --ioengine=libaio --bs={BLOCK} --rw={rw} \
         --offset={} --filesize={} --size={} --norandommap --zero_buffers --iodepth={depth} \
         --thread --numjobs={cpus} --cpus_allowed=0-{} --cpus_allowed_policy=split >/dev/null",
        bytes.start,
        bytes.end,
        depth * BLOCK,
        cpus - 1
    ))
}

fn flood_with_misses<'a>(device: &Device<'a>) -> Result<Job<'a>> {
    flood(device, ("randread", COLD), cpus(device)?, FLOOD)
}

fn is_read_on_each_cpu(image: &Image, device: &Device, bytes: Range<u64>) -> Result<()> {
    let read = device.node.within(SOON).sh(&format!(
        "for cpu in {{0..{}}}; do taskset -c $cpu {} | md5sum; done | uniq",
        cpus(device)? - 1,
        device.reading(bytes.clone())
    ))?;
    assert_eq!(read, image.digest(bytes)?);
    Ok(())
}

pub fn cached_blocks_stay_readable_behind_thousands_of_misses(lab: &Lab) -> Result<()> {
    let (image, [own, peer, reader]) = &share_data(lab, "hscc")?;
    reader.sh("cardctl set data --io-timeout off")?;
    // The peer is the home of the second stripe. Its first block has the two meet.
    let (here, there) = (0..STRIPE + BLOCK, STRIPE + BLOCK..2 * STRIPE);
    image.part_is_read_by(STRIPE..2 * STRIPE, &[peer])?;
    image.part_is_read_by(here.clone(), &[reader])?;

    own.node.cut()?;
    let before = [stat(reader, READS)?, stat(reader, SECTORS_READ)?];
    let misses = flood_with_misses(reader)?;
    await_in_flight(reader, 100)?;
    is_read_on_each_cpu(image, reader, here.clone())?;
    await_in_flight(reader, FLOOD)?;
    let last = reader.start(&format!("{} | md5sum", reader.reading(COLD)))?;
    last.blocks()?;
    is_read_on_each_cpu(image, reader, here)?;

    reader.until("the outage", |disk| !disk.is_connected())?;
    is_read_on_each_cpu(image, reader, there)?;
    assert!(stat(reader, IN_FLIGHT)? > FLOOD);

    own.node.heal()?;
    misses.succeeds()?;
    assert_eq!(last.succeeds()?, image.digest(COLD)?);
    assert_eq!(stat(reader, IN_FLIGHT)?, 0);
    let reads = stat(reader, READS)? - before[0];
    assert!((FLOOD..FLOOD + 100).contains(&reads));
    assert!(stat(reader, SECTORS_READ)? - before[1] > FLOOD * BLOCK / 512);
    assert_eq!(reader.counters()?.io_errors, 0);
    Ok(())
}

pub fn cached_blocks_stay_readable_behind_a_stalled_disk(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [server] = lab.nodes();
    server.sh(&window(&DATA, DATA_BYTES))?;
    let [_, client, _] = &share_writable(lab, "hscc", &format!("{WINDOW} --write-back"))?;
    let (cached, written) = (0..STRIPE, STRIPE..2 * STRIPE);
    image.write(client, written.clone())?;
    wait_until("a warm cache", PATIENCE, || {
        image.part_is_read_by(cached.clone(), &[client])?;
        Ok(client.status()?.cached_blocks * BLOCK >= STRIPE)
    })?;

    server.sh("dmsetup suspend --nolockfs window")?;
    let writes = flood(client, ("randwrite", written.clone()), cpus(client)?, 512)?;
    await_in_flight(client, 126)?;
    is_read_on_each_cpu(&image, client, cached.clone())?;
    let misses = flood_with_misses(client)?;
    await_in_flight(client, 126 + FLOOD)?;
    is_read_on_each_cpu(&image, client, cached)?;

    server.sh("dmsetup resume window")?;
    writes.succeeds()?;
    misses.succeeds()?;
    image.accept(written)?;
    image.is_read_by(&[client])
}

pub fn the_timer_or_a_forced_detach_ends_every_waiting_read(lab: &Lab) -> Result<()> {
    let (_, [own, client, _]) = &share_data(lab, "none")?;
    own.sh("cardctl unexport --force data")?;
    for end in ["set data --io-timeout 2s", "detach --force data"] {
        client.sh("cardctl set data --io-timeout off")?;
        let misses = flood_with_misses(client)?;
        await_in_flight(client, FLOOD)?;
        client.node.within(SOON).sh(&format!("cardctl {end}"))?;
        wait_until("the reads to fail", SOON / 2, || Ok(!misses.is_running()?))?;
        let complaint = misses.fails()?;
        assert!(complaint.contains(EIO), "{complaint}");
        if end.starts_with("set") {
            assert!(client.counters()?.io_errors >= FLOOD);
        }
    }
    Ok(())
}

pub fn a_long_line_of_reads_neither_times_out_nor_starves_another_task(lab: &Lab) -> Result<()> {
    let ([server, client], bytes) = (lab.nodes(), 64 * MIB);
    // The slots take longer over the line than the timer allows, and than fio takes to submit it.
    let (delay_ms, timer, line) = by_kernel(lab, (250, "5s", 32 * 128), (2000, "10s", 16 * 128));
    load(lab, "none")?;
    server.sh(&format!(
        "modprobe dm-delay
        dmsetup create window --uuid window --table '0 {} delay {} 0 {delay_ms}'; dmsetup mknodes",
        bytes / 512,
        ROOMY.device
    ))?;
    Device::export(server, "data", WINDOW)?;
    let device = Device::attach(client, "node0:data", &format!("--io-timeout {timer}"))?;

    let heavy = flood(&device, ("randread", 0..bytes), 1, line)?;
    await_in_flight(&device, line / 4)?;
    wait_until("one CPU to have all slots", SOON, || {
        let at_disk = server.sh("dmsetup status window | cut -d' ' -f4")?;
        Ok(at_disk.parse::<u64>()? > 100)
    })?;
    device.sh(&format!(
        "taskset -c 0 {} | wc -c",
        device.reading(0..BLOCK)
    ))?;
    assert!(stat(&device, IN_FLIGHT)? > line / 16);
    heavy.succeeds().map(drop)
}

pub fn erofs_does_not_decompress_in_a_links_thread(lab: &Lab) -> Result<()> {
    let expected = lab.host(&format!(
        "mkdir text; cat /cache/linux/block/*.c >text/all
        mkfs.erofs --quiet -zlz4 erofs.img text
        dd if=erofs.img of={} conv=notrunc status=none
        md5sum <text/all",
        ROOMY.image
    ))?;
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    Device::export(server, "data", ROOMY.device)?;
    let device = Device::attach(client, "node0:data", "")?;
    let read = client.sh(&format!(
        "mkdir -p /mnt/erofs; mount -r {device} /mnt/erofs
        echo 0 >/sys/module/card/parameters/softirq
        cd {TRACING}; echo >trace
        echo 'p:unpack erofs:z_erofs_decompress_queue' >kprobe_events
        echo 1 | tee options/stacktrace events/kprobes/enable >/dev/null
        md5sum </mnt/erofs/all
        echo 0 | tee options/stacktrace events/kprobes/enable >/dev/null
        cat trace >/tmp/stacks; echo >kprobe_events"
    ))?;
    assert_eq!(read, expected);
    let stacks = client.sh("cat /tmp/stacks")?;
    assert!(stacks.contains("=> z_erofs_decompress"), "{stacks}");
    assert!(!stacks.contains("tcp_read_sock"), "{stacks}");
    Ok(())
}

pub fn read_ahead_is_the_exports_until_the_operator_sets_it(lab: &Lab) -> Result<()> {
    const SETTING: &str = "/sys/block/card0/queue/read_ahead_kb";
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    server.sh(&window(&DATA, DATA_BYTES))?;
    // Linux raises the first of these when it adds a disk.
    for exports_kib in [16, 4096] {
        server.sh(&format!("blockdev --setra {} {WINDOW}", 2 * exports_kib))?;
        Device::export(server, "data", WINDOW)?;
        let device = Device::attach(client, "node0:data", "")?;
        assert_eq!(
            client.sh(&format!("cat {SETTING}"))?,
            exports_kib.to_string()
        );
        device.detach()?;

        // The device is there to be set while its partition table is being read.
        server.sh("dmsetup suspend --nolockfs window")?;
        let attach = Job::start(client, "cardctl attach node0:data")?;
        client.sh(&format!(
            "until [ -e {SETTING} ]; do sleep 0.05; done; echo 1024 >{SETTING}"
        ))?;
        server.sh("dmsetup resume window")?;
        attach.succeeds()?;
        assert_eq!(client.sh(&format!("cat {SETTING}"))?, "1024");
        device.detach()?;
        server.sh("cardctl unexport --force data")?;
    }
    Ok(())
}

pub fn softirq_service_gives_way_to_a_deep_queue(lab: &Lab) -> Result<()> {
    let (image, [own, reader, _]) = &share_data(lab, "hdc")?;
    image.is_read_by(&[own])?;
    reader.sh("cardctl set data --cache 0")?;
    let served = |depth: u64| {
        let before = own.counters()?;
        reader.sh(&format!(
            "{FIO} --name=read --filename={reader} --direct=1 --ioengine=libaio --rw=randread \
             --bs={BLOCK} --size={STRIPE} --loops=16 --iodepth={depth} --iodepth_batch={depth} \
             --iodepth_batch_complete_min={depth} --iodepth_batch_complete_max={depth} >/dev/null"
        ))?;
        Result::<_>::Ok(own.counters()? - before)
    };
    let (deep, shallow) = (served(32)?, served(1)?);
    assert!(deep.served_in_thread > deep.served_in_softirq, "{deep:?}");
    assert!(
        shallow.served_in_softirq > shallow.served_in_thread,
        "{shallow:?}"
    );
    Ok(())
}
