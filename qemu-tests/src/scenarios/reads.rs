// SPDX-License-Identifier: GPL-2.0-only

//! The read path, and what the policies make of it.

use qemu_tests::{wait_until, Lab, Result};

use super::stage::*;
use crate::kit::*;

const DIGEST_OF_FILES: &str =
    "find . -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum | md5sum";

pub fn ext4_and_erofs_are_exact_under_each_policy(lab: &Lab) -> Result<()> {
    let files = lab.host(&format!(
        "tree=/cache/linux/{folder}
        mke2fs -qF -t ext4 -E nodiscard -d $tree {roomy} 16M
        mkfs.erofs --quiet erofs.img $tree
        dd if=erofs.img of={large} conv=notrunc status=none
        cd $tree; {DIGEST_OF_FILES}",
        roomy = ROOMY.image,
        large = LARGE.image,
        folder = by_kernel(lab, "block", "ipc")
    ))?;
    let [server, first, second] = lab.nodes();
    for policy in usual_policies(lab) {
        load(lab, policy)?;
        Device::export(server, "ext4", ROOMY.device)?;
        Device::export(server, "erofs", LARGE.device)?;
        for client in [first, second] {
            for name in ["ext4", "erofs"] {
                let read = client.sh(&format!(
                    "mkdir -p /mnt/{name}; mount -r $(cardctl attach node0:{name}) /mnt/{name}
                    cd /mnt/{name}; findmnt -no FSTYPE .; {DIGEST_OF_FILES}"
                ))?;
                assert_eq!(read, format!("{name}\n{files}"), "{client}, {policy}");
                assert_eq!(client.disk(name)?.policy, policy);
            }
        }
        unload_all(lab)?;
    }
    Ok(())
}

pub fn without_a_policy_every_read_goes_to_the_disk(lab: &Lab) -> Result<()> {
    let (image, [own, first, second]) = share_data(lab, "none")?;
    let before = [own.counters()?, first.counters()?];
    image.is_read_by(&[&first, &second, &first])?;

    let (served, read) = (own.counters()? - before[0], first.counters()? - before[1]);
    assert_eq!(served.disk_reads, 3 * DATA_BLOCKS);
    assert_eq!(served.sent_copied, 0);
    assert_eq!(
        (read.origin_reads, reads(&read)),
        (2 * DATA_BLOCKS, 2 * DATA_BLOCKS)
    );
    for device in [own, first, second] {
        assert_eq!(device.status()?.cached_blocks, 0);
    }
    Ok(())
}

pub fn hscc_serves_from_a_peer_in_softirq_without_a_copy(lab: &Lab) -> Result<()> {
    load_with_softirq_service(lab)?;
    let (image, [own, first, second]) = share_data(lab, "hscc")?;

    // HSCC sets the exclusive flag, so the disk node keeps nothing of what it reads for others.
    let kept = own.status()?.cached_blocks;
    image.is_read_by(&[&first])?;
    assert_eq!(own.status()?.cached_blocks, kept);
    assert_eq!(first.status()?.cached_blocks, DATA_BLOCKS);

    let before = [own.counters()?, first.counters()?, second.counters()?];
    image.is_read_by(&[&second])?;
    let late = fallbacks(&[&own, &first, &second])?;
    let (served, read) = (
        first.counters()? - before[1],
        second.counters()? - before[2],
    );
    assert!((own.counters()? - before[0]).disk_reads <= late);
    assert_eq!(reads(&read), DATA_BLOCKS);
    assert!(
        read.peer_hits > 0 && read.origin_reads <= late + kept,
        "{read:?}"
    );
    assert!(served.served_in_softirq > 0, "{served:?}");
    for device in [&own, &first, &second] {
        assert_eq!(device.counters()?.sent_copied, 0);
    }

    let before = second.counters()?;
    image.is_read_by(&[&second])?;
    assert_eq!((second.counters()? - before).local_hits, DATA_BLOCKS);
    Ok(())
}

pub fn hdc_reads_the_disk_once(lab: &Lab) -> Result<()> {
    let (image, [own, first, second]) = share_data(lab, "hdc")?;
    image.is_read_by(&[&first])?;
    assert_eq!(own.status()?.cached_blocks, DATA_BLOCKS);

    let (on_disk, before) = (own.counters()?.disk_reads, second.counters()?);
    image.is_read_by(&[&second])?;
    let read = second.counters()? - before;
    assert_eq!(own.counters()?.disk_reads, on_disk);
    assert_eq!(reads(&read), DATA_BLOCKS);
    assert!(read.peer_hits > 0 && read.origin_reads > 0, "{read:?}");
    assert_eq!(own.counters()?.sent_copied, 0);
    Ok(())
}

pub fn cold_clients_that_read_at_once_share_one_disk_read(lab: &Lab) -> Result<()> {
    let image = Image::fill(lab, DATA.image)?;
    let [server] = lab.nodes();
    server.sh(&window(&DATA, DATA_BYTES))?;
    let [own, first, second] = &share(lab, "adaptive", WINDOW, "")?;
    let before = own.counters()?;

    // The disk stands still until both are waiting for it.
    server.sh("dmsetup suspend --nolockfs window")?;
    let read = |client: &Device| format!("{} | md5sum", client.reading(STRIPE..DATA_BYTES));
    let jobs = [first.start(&read(first))?, second.start(&read(second))?];
    jobs.iter().try_for_each(Job::blocks)?;
    server.sh("dmsetup resume window")?;
    for job in jobs {
        assert_eq!(job.succeeds()?, image.digest(STRIPE..DATA_BYTES)?);
    }

    let (wanted, on_disk) = (
        (DATA_BYTES - STRIPE) / BLOCK,
        (own.counters()? - before).disk_reads,
    );
    let late = fallbacks(&[own, first, second])?;
    assert!(
        on_disk <= wanted * 6 / 5 + late,
        "{on_disk} of {wanted}, {late} late"
    );
    Ok(())
}

/// Most reads take seconds here, and a timeout would send them all to the disk node.
pub fn a_storm_on_slow_links_waits_and_reads_the_disk_once(lab: &Lab) -> Result<()> {
    let (image, devices) = share_data(lab, "adaptive")?;
    let [own, first, second] = &devices;
    let before = own.counters()?;
    let shape = "tc qdisc add dev eth0 root tbf rate 3mbit burst 64k limit 16m";
    lab.booted().on_all(shape)?;
    let read = |client| format!("dd if={client} bs={DATA_BYTES} iflag=direct status=none | md5sum");
    let jobs = [first.start(&read(first))?, second.start(&read(second))?];
    for job in jobs {
        assert_eq!(job.succeeds()?, image.digest(image.whole())?);
    }
    lab.booted().on_all("tc qdisc del dev eth0 root")?;

    let on_disk = (own.counters()? - before).disk_reads;
    let late = fallbacks(&[own, first, second])?;
    eprintln!("the disk read {on_disk} of {DATA_BLOCKS} blocks, and {late} came late");
    assert!(on_disk <= DATA_BLOCKS * 5 / 4 && late <= DATA_BLOCKS / 2);
    Ok(())
}

pub fn streams_are_read_ahead_unless_that_is_off_and_writes_reach_them(lab: &Lab) -> Result<()> {
    const SWITCH: &str = "/sys/module/card/parameters/read_ahead";
    let (half, next) = (DATA_BYTES / 2, DATA_BYTES / 2..DATA_BYTES / 2 + STRIPE);
    for policy in ["none", "adaptive"] {
        let mut image = Image::fill(lab, DATA.image)?;
        let [_, reader, writer] = &share_writable(lab, policy, DATA.device)?;
        // A member whose lease has lapsed on a busy host reads nothing ahead for a while.
        wait_until("read-ahead", PATIENCE, || {
            reader.sh("cardctl drop-cache data")?;
            image.part_is_read_by(0..half, &[reader])?;
            Ok(reader.counters()?.read_ahead > 0)
        })?;
        let before = reader.counters()?;
        image.write(writer, next.clone())?;
        image.is_read_by(&[reader])?;
        assert!(
            (reader.counters()? - before).read_ahead_unused > 0,
            "{policy}"
        );

        reader.sh(&format!(
            "echo 0 >{SWITCH}; sleep 1; cardctl drop-cache data"
        ))?;
        let before = reader.counters()?;
        image.is_read_by(&[reader])?;
        assert_eq!((reader.counters()? - before).read_ahead, 0, "{policy}");
        unload_all(lab)?;
    }
    Ok(())
}

/// One node reads a disk that is four times its cache, and finds what it evicted at the others.
pub fn evicted_blocks_move_to_a_peer(lab: &Lab) -> Result<()> {
    let [server, first, second] = lab.nodes();
    let savers = [
        "hscc",
        "hdc",
        "hscc eager=1",
        "nchance",
        "ccm",
        "direct",
        "central",
    ];
    for policy in savers.into_iter().take(by_kernel(lab, savers.len(), 2)) {
        let image = Image::fill(lab, DATA.image)?;
        load(lab, policy)?;
        // Except under HSCC, a disk node with room would keep the whole disk itself.
        let small = |is_small| {
            if is_small {
                "--cache 512K"
            } else {
                "--cache 16M"
            }
        };
        let export = format!("{} {}", DATA.device, small(!policy.starts_with("hscc")));
        let own = Device::export(server, "data", &export)?;
        let reader = Device::attach(first, "node0:data", small(true))?;
        let idle = Device::attach(second, "node0:data", small(false))?;
        cooperate(&[&own, &reader, &idle], policy)?;

        let held = idle.status()?.cached_blocks;
        // Under `direct` a client that has just read its partition table is not idle yet.
        wait_until("evicted blocks", PATIENCE, || {
            image.is_read_by(&[&reader])?;
            Ok(idle.counters()?.offers_kept > 0)
        })?;
        idle.until("each offer to be cached", |disk| {
            disk.cached_blocks == held + disk.counters.offers_kept
        })?;
        assert!(reader.status()?.cached_blocks <= 2 * STRIPE / BLOCK);

        let before = [own.counters()?, reader.counters()?, idle.counters()?];
        image.is_read_by(&[&reader])?;
        let served = idle.counters()? - before[2];
        assert!(
            served.served_in_softirq + served.served_in_thread > 0,
            "{policy}"
        );
        assert!((reader.counters()? - before[1]).peer_hits > 0, "{policy}");
        assert!(
            (own.counters()? - before[0]).disk_reads < DATA_BLOCKS,
            "{policy}"
        );
        unload_all(lab)?;
    }
    Ok(())
}

pub fn policies_swap_under_fio(lab: &Lab) -> Result<()> {
    let pattern = Pattern::FIRST;
    lab.host(&pattern.write_image(DATA.image))?;
    let cache = "--cache 768K";
    let [own, first, second] = &share(lab, "none", &format!("{} {cache}", DATA.device), cache)?;
    let wrong_round = first.node.fails(&pattern.next().verify(first))?;
    assert!(wrong_round.contains("bad pattern"), "{wrong_round}");
    let readers = [
        first.start(&pattern.keep_verifying(first, rest(lab)))?,
        second.start(&pattern.keep_verifying(second, rest(lab)))?,
    ];

    let takes_over = |command: String, policy: &str| {
        lab.booted().on_all(&command)?;
        cooperate(&[own, first, second], policy)?;
        match policy {
            // Only an idle client lends its memory under Direct Client Cooperation.
            "none" | "direct" => second.advances(1, |counters| counters.origin_reads),
            _ => second.advances(1, |counters| counters.peer_hits),
        }
    };
    for policy in policies() {
        takes_over(modprobe(policy), policy)?;
    }
    // Unloading a policy brings back the one before it.
    let before = policies().rev().skip(1).chain(["none"]);
    for (policy, previous) in policies().rev().zip(before) {
        takes_over(format!("modprobe -r card_{policy}"), previous)?;
    }
    // Each node goes at its own pace, so the cluster is mostly half switched.
    lab.booted().each(|node| {
        let mut swaps: Vec<_> = variants().map(swap_to).collect();
        swaps.rotate_left(node.index());
        node.sh(&swaps.join("; "))
    })?;
    readers.into_iter().try_for_each(|job| job.stop().map(drop))
}

pub fn cached_blocks_survive_a_swap(lab: &Lab) -> Result<()> {
    let (image, [own, first, second]) = share_data(lab, "hscc")?;
    image.is_read_by(&[&first])?;
    load(lab, "hdc")?;
    cooperate(&[&own, &first, &second], "hdc")?;

    let before = first.counters()?;
    image.is_read_by(&[&first])?;
    assert_eq!((first.counters()? - before).local_hits, DATA_BLOCKS);
    Ok(())
}

/// Each node exports an image file under a policy of its choice, and attaches the others' two.
pub fn every_node_exports_and_attaches(lab: &Lab) -> Result<()> {
    const POLICIES: [&str; 3] = ["hscc", "none", "hdc"];
    let cluster = lab.booted();
    let digests = cluster.each(|node| {
        node.sh(&format!(
            "modprobe -a card_hscc card_hdc
            head -c {MIB} /dev/urandom >'/tmp/an image'
            cardctl export {node} '/tmp/an image' --policy {} >&2
            md5sum <'/tmp/an image'",
            POLICIES[node.index()]
        ))
    })?;
    cluster.each(|node| {
        for owner in cluster.nodes() {
            let device = match owner.index() == node.index() {
                true => Device::find(node, &owner.to_string())?,
                false => Device::attach(node, &format!("{owner}:{owner}"), "")?,
            };
            assert_eq!(device.digest(0..MIB)?, digests[owner.index()]);
            let policy = POLICIES[owner.index()];
            device.until(policy, |disk| disk.policy == policy && disk.members == 3)?;
        }
        assert_eq!(node.status()?.disks.len(), 3);
        Ok(())
    })?;

    unload_all(lab)?;
    assert_eq!(cluster.on_all("losetup --list")?, ["", "", ""]);
    Ok(())
}
