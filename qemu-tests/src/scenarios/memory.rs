// SPDX-License-Identifier: GPL-2.0-only

//! Too little memory.

use qemu_tests::{wait_until, Config, Disk, Lab, Node, Result};

use super::stage::*;
use crate::kit::*;

/// The node's `field` in `/proc/meminfo`, in MiB.
fn meminfo(node: Node, field: &str) -> Result<u64> {
    let script = format!("awk '/^{field}:/ {{ print int($2 / 1024) }}' /proc/meminfo");
    Ok(node.sh(&script)?.parse()?)
}

/// Exports a disk, and returns a client's device with a cache of `mib`.
fn with_cache<'a>(lab: &'a Lab, mib: u64) -> Result<Device<'a>> {
    let [server, client] = lab.nodes();
    load(lab, "hscc")?;
    Device::export(server, "data", ROOMY.device)?;
    Device::attach(client, "node0:data", &format!("--cache {mib}M"))
}

/// Fills the device's cache, which must hold `mib`.
fn fill(device: &Device, mib: u64) -> Result<()> {
    let bytes = mib * MIB;
    device.sh(&format!("{} >/dev/null", device.reading(0..bytes)))?;
    assert_eq!(device.status()?.cached_blocks * BLOCK, bytes);
    Ok(())
}

pub fn the_cache_counts_as_available_memory(lab: &Lab) -> Result<()> {
    const CACHE_MIB: u64 = 64;
    let device = with_cache(lab, CACHE_MIB)?;
    let node = device.node;
    let outside_slabs =
        || Ok(meminfo(node, "KReclaimable")?.saturating_sub(meminfo(node, "SReclaimable")?));
    let is_about = |mib: u64| outside_slabs().map(|it: u64| it.abs_diff(mib) <= 2);
    let available = meminfo(node, "MemAvailable")?;

    fill(&device, CACHE_MIB)?;
    wait_until("a reclaimable cache", PATIENCE, || is_about(CACHE_MIB))?;
    let lost = available.saturating_sub(meminfo(node, "MemAvailable")?);
    assert!(lost < CACHE_MIB / 2, "MemAvailable fell by {lost} MiB");

    device.detach()?;
    wait_until("an empty count", PATIENCE, || is_about(0)).map(drop)
}

pub fn slight_pressure_takes_little_of_the_cache(lab: &Lab) -> Result<()> {
    // The commands below need memory too, and reclaim doubles its request until it has enough. So
    // it takes up to 20 MiB from a cache of any size. If it is not told what the driver frees, it
    // takes a share of the cache, which here is over twice that.
    const CACHE_MIB: u64 = 192;
    const MOST_TAKEN_MIB: u64 = 32;
    const STEP_MIB: u64 = 2;
    let device = with_cache(lab, CACHE_MIB)?;
    fill(&device, CACHE_MIB)?;
    // The ballast takes the free memory down to where reclaim starts.
    let start = device.sh(&format!(
        "sync; echo 1 >/proc/sys/vm/drop_caches; mount -o remount,size=100% /dev/shm
        reclaims() {{ awk '/^pageoutrun|^allocstall/ {{ sum += $2 }} END {{ print sum }}' /proc/vmstat; }}
        before=$(reclaims) mib=0
        while (($(reclaims) == before)); do fallocate -l $((mib += {STEP_MIB}))M /dev/shm/ballast; done
        echo $mib"
    ))?;
    let mut ballast_mib: u64 = start.parse()?;
    let mut press = || {
        ballast_mib += STEP_MIB;
        device.sh(&format!("fallocate -l {ballast_mib}M /dev/shm/ballast"))?;
        device.status().map(|disk| disk.cached_blocks * BLOCK / MIB)
    };
    // The kernel's other caches may cover the first steps.
    wait_until("reclaim from the cache", PATIENCE, || {
        Ok(press()? < CACHE_MIB)
    })?;
    let left_mib = press()?;
    device.sh("rm /dev/shm/ballast")?;
    eprintln!("{left_mib} of {CACHE_MIB} MiB are left");
    assert!(
        left_mib >= CACHE_MIB - MOST_TAKEN_MIB,
        "only {left_mib} MiB are left"
    );
    Ok(())
}

pub fn disks_share_one_budget_according_to_their_use(lab: &Lab) -> Result<()> {
    const BUDGET: u64 = 8 * MIB;
    let [server, client] = lab.nodes();
    load(lab, "hscc")?;
    Device::export(server, "idle", ROOMY.device)?;
    Device::export(server, "busy", LARGE.device)?;
    let idle = Device::attach(client, "node0:idle", "")?;
    let busy = Device::attach(client, "node0:busy", "")?;
    let cached = |device: &Device| device.status().map(|disk| disk.cached_blocks * BLOCK);
    let read = |device: &Device| device.sh(&format!("{} >/dev/null", device.reading(0..BUDGET)));

    // Each disk may have a quarter of the memory, but so may all together.
    let quarter = idle.status()?.cache_blocks;
    assert_eq!(quarter * BLOCK / MIB, meminfo(client, "MemTotal")? / 4);
    wait_until("quotas", PATIENCE, || {
        let quotas = column(&json(client, "status")?["disks"], "quota_blocks");
        Ok(quotas.iter().flat_map(|it| it.parse::<u64>()).sum::<u64>() == quarter)
    })?;

    client.write(
        CONFIG,
        "[node]\ncache-budget = 8M\n[attach node0:idle]\n[attach node0:busy]",
    )?;
    assert_eq!(client.sh("cardctl apply")?, "set the cache budget to 8M");
    assert!(client
        .sh("cardctl config show")?
        .contains("cache-budget = 8M"));
    for (device, other) in [(&idle, &busy), (&busy, &idle)] {
        wait_until("most of the budget", PATIENCE, || {
            read(device)?;
            Ok(cached(device)? > BUDGET * 2 / 3)
        })?;
        let all = client.status()?.disks.into_iter();
        assert!(all.map(|disk| disk.cached_blocks * BLOCK).sum::<u64>() <= BUDGET);
        assert!(cached(other)? < BUDGET / 3);
    }

    // A cap holds within the budget, and the default budget makes room for a large one.
    client.sh("cardctl set busy --cache 1M")?;
    read(&busy)?;
    assert_eq!(cached(&busy)?, MIB);
    client.sh("cardctl budget default; cardctl set busy --cache 50%")?;
    let budget = &json(client, "status")?["node"]["budget_blocks"];
    assert_eq!(budget, busy.status()?.cache_blocks);
    assert_eq!(idle.status()?.cache_blocks, quarter);
    Ok(())
}

/// An OOM kill or a hung task would fail the verdict.
pub fn small_nodes_write_three_times_their_ram_over_a_slow_link(lab: &Lab) -> Result<()> {
    const RAM_MIB: u64 = 192;
    const CHUNK: u64 = MIB + 1;
    // The debug kernel is too slow to write that much, so ballast takes away most of its RAM.
    let (room_mib, cache_mib) = by_kernel(lab, (RAM_MIB, 48), (32, 8));
    let ballast = format!(
        "mount -o remount,size=100% /dev/shm
        available=$(awk '/MemAvailable/ {{ print int($2 / 1024) }}' /proc/meminfo)
        ((available <= {room_mib})) || fallocate -l $((available - {room_mib}))M /dev/shm/ballast"
    );
    lab.host(&format!(
        "truncate -s {cache_mib}M filler.img; truncate -s 2G xfs.img; mkfs.xfs -q xfs.img"
    ))?;
    let config = Config::nodes(2)
        .memory_mib(RAM_MIB as u32)
        .disk(Disk::new(lab.path("filler.img")))
        .disk(Disk::new(lab.path("xfs.img")));
    lab.cluster(config)?;
    let [server, client] = lab.nodes();
    load(lab, "hscc")?;
    client.sh("tc qdisc add dev eth0 root netem delay 2ms rate 400mbit")?;

    // The cache that has to give way is another disk's, so no write empties it.
    let cache = format!("--cache {cache_mib}M");
    let own_filler = Device::export(server, "filler", &format!("/dev/vda {cache}"))?;
    let own = Device::export(server, "xfs", "/dev/vdb --read-write")?;
    let filler = Device::attach(client, "node0:filler", &cache)?;
    let remote = Device::attach(client, "node0:xfs", "--read-write")?;

    for (device, filler) in [(&remote, &filler), (&own, &own_filler)] {
        let node = device.node;
        node.sh(&format!(
            "{} >/dev/null",
            filler.reading(0..cache_mib * MIB)
        ))?;
        let full = filler.status()?.cached_blocks;
        assert!(full > cache_mib * MIB / BLOCK / 2, "{full} blocks");

        let (file, chunks) = (
            format!("/mnt/xfs/{node}"),
            by_kernel(lab, 3, 2) * room_mib * MIB / CHUNK,
        );
        node.within(10 * PATIENCE).sh(&format!(
            "head -c {CHUNK} /dev/urandom >/tmp/chunk; mkdir /mnt/xfs; mount {device} /mnt/xfs
            {ballast}
            cat $(printf '/tmp/chunk %.0s' {{1..{chunks}}}) >{file}
            umount /mnt/xfs; rm -f /dev/shm/ballast"
        ))?;
        let left = filler.status()?.cached_blocks;
        assert!(left < full, "{node}'s cache kept all of {full} blocks");
        node.sh(&format!(
            "mount {device} /mnt/xfs
            for n in 0 {} {}; do cmp -n {CHUNK} -i $((n * {CHUNK})):0 {file} /tmp/chunk; done
            umount /mnt/xfs",
            chunks / 2,
            chunks - 1
        ))?;
        if node.index() == client.index() {
            remote.detach()?;
            own.until("the claim to end", |disk| disk.writer.is_none())?;
        }
    }
    unload_all(lab)?;
    lab.host("xfs_repair -nf xfs.img").map(drop)
}

/// Makes `percent` of the allocations below the driver's code fail. It needs the debug kernel.
fn inject(percent: u32, even_if_they_may_sleep: bool) -> String {
    let spare_sleepers = if even_if_they_may_sleep { "N" } else { "Y" };
    format!(
        r#"text=$(grep -i ' t .*\[card\]$' /proc/kallsyms | cut -d' ' -f1 | sort | sed -n '1p;$p')
        echo 0 >/sys/kernel/debug/fail_page_alloc/min-order
        for kind in failslab fail_page_alloc; do
            cd /sys/kernel/debug/$kind
            echo 0x${{text%$'\n'*}} >require-start; echo 0x${{text#*$'\n'}} >require-end
            echo 12 >stacktrace-depth; echo 0 >verbose; echo {spare_sleepers} >ignore-gfp-wait
            echo {BUDGET} >times; echo {percent} >probability
        done"#
    )
}

/// The kernel counts this down with each failure.
const BUDGET: u64 = 1_000_000;

/// Ends the injection on all nodes, each of which must have had failures.
fn stop_injecting(lab: &Lab) -> Result<()> {
    let left = lab.booted().on_all(
        "cd /sys/kernel/debug
        echo 0 | tee fail{slab,_page_alloc}/probability >/dev/null
        echo $(($(<failslab/times) + $(<fail_page_alloc/times)))",
    )?;
    assert!(!left.contains(&(2 * BUDGET).to_string()), "{left:?}");
    Ok(())
}

pub fn failed_allocations_cost_io_time_only(lab: &Lab) -> Result<()> {
    let devices = &share_writable(lab, "hscc", &format!("{} --cache 512K", DATA.device))?;
    lab.booted().on_all(&inject(3, false))?;
    let mut pattern = Pattern::FIRST;
    for writer in devices {
        writer.sh(&pattern.write(writer))?;
        lab.booted()
            .each(|node| node.sh(&pattern.verify(&devices[node.index()])))?;
        lab.host(&pattern.verify_image(DATA.image))?;
        pattern = pattern.next();
    }
    stop_injecting(lab)
}

pub fn failed_allocations_undo_a_set_up(lab: &Lab) -> Result<()> {
    let image = Image::fill(lab, DATA.image)?;
    let [server, client] = lab.nodes();
    load(lab, "hscc")?;
    Device::export(server, "data", DATA.device)?;
    lab.booted().on_all(&inject(2, true))?;
    lab.booted().each(|node| {
        let (set_up, undo) = match node.index() {
            0 => (format!("export spare {}", ROOMY.device), "unexport spare"),
            _ => ("attach node0:data".into(), "detach data"),
        };
        node.sh(&format!(
            "for try in {{1..20}}; do
                if cardctl {set_up}; then until cardctl {undo} --force; do :; done; fi
            done"
        ))
    })?;
    stop_injecting(lab)?;

    assert_eq!(server.status()?.disks.len(), 1);
    assert!(client.status()?.disks.is_empty());
    image.is_read_by(&[&Device::attach(client, "node0:data", "")?])
}
