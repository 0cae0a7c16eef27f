// SPDX-License-Identifier: GPL-2.0-only

//! What the driver tells of members, traffic and single requests.

use anyhow::Context;
use qemu_tests::{Lab, Result};

use crate::kit::*;
use crate::scenarios::stage::*;

/// The value of the first of a disk's metrics whose line has all `parts`.
fn metric(metrics: &str, parts: &[&str]) -> Result<f64> {
    let mut samples = metrics.lines().filter(|line| !line.starts_with('#'));
    let line = samples.find(|line| parts.iter().all(|part| line.contains(part)));
    let value = line.and_then(|line| line.rsplit(' ').next());
    Ok(value
        .with_context(|| format!("no {parts:?} in {metrics}"))?
        .parse()?)
}

pub fn members_bytes_and_latencies_are_told(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [server, first, second] = lab.nodes();
    load_without_read_ahead(lab)?;
    load(lab, "hscc")?;
    let own = Device::export(
        server,
        "data",
        &format!("{} --read-write --lease 8s", DATA.device),
    )?;
    let reader = Device::attach(first, "node0:data", "--cache 8M")?;
    let writer = Device::attach(second, "node0:data", "--cache 4M --read-write")?;
    cooperate(&[&own, &reader, &writer], "hscc")?;

    let peers = &json(server, "peers")?["disks"][0]["peers"];
    assert_eq!(column(peers, "writer"), ["false", "false", "true"]);
    assert_eq!(column(peers, "cache_blocks")[1..], ["2048", "1024"]);
    for lease in column(peers, "lease_ms") {
        assert!((1..=8000).contains(&lease.parse::<u32>()?), "{peers}");
    }
    let peers = &json(first, "peers")?["disks"][0]["peers"];
    let addresses = [server, first, second].map(|node| node.ipv4().to_string());
    assert_eq!(column(peers, "address"), addresses);
    assert_eq!(column(peers, "is_self"), ["false", "true", "false"]);
    assert_eq!(column(peers, "policy"), ["hscc"; 3]);
    assert!(peers[0]["round_trip_us"].as_u64() > Some(0), "{peers}");

    // Bytes sent and received, reads, reads under 1 µs, writes, and the seconds that reads took.
    let measure = |device: &Device| {
        let metrics = device.sh("cardctl metrics")?;
        let parts: [&[&str]; 6] = [
            &["sent_bytes_total"],
            &["received_bytes_total"],
            &["_count", "op=\"read\""],
            &["op=\"read\"", "le=\"0.000001\""],
            &["_count", "op=\"write\""],
            &["_sum", "op=\"read\""],
        ];
        parts
            .iter()
            .map(|parts| metric(&metrics, parts))
            .collect::<Result<Vec<_>>>()
    };
    let growth = |device: &Device, act: &mut dyn FnMut() -> Result<()>| {
        let before = measure(device)?;
        act()?;
        let after = measure(device)?;
        Result::<[f64; 6]>::Ok(std::array::from_fn(|nth| after[nth] - before[nth]))
    };
    let about = |bytes: u64| bytes as f64..(bytes + 16 * KIB) as f64;
    // The scan for partitions has cached the disk's first blocks.
    let (part, requests) = (4 * STRIPE..DATA_BYTES, 4.0);
    let read = |device| image.part_is_read_by(part.clone(), &[device]);

    let began = std::time::Instant::now();
    let [sent, received, reads, at_once, _, seconds] = growth(&reader, &mut || read(&reader))?;
    assert!(
        about(0).contains(&sent) && about(4 * STRIPE).contains(&received),
        "{sent} {received}"
    );
    assert_eq!((reads, at_once), (requests, 0.0));
    assert!(seconds > 0.0 && seconds < began.elapsed().as_secs_f64());
    let [_, received, reads, at_once, _, seconds] = growth(&reader, &mut || read(&reader))?;
    assert!(about(0).contains(&received), "{received}");
    assert_eq!((reads, at_once, seconds), (requests, requests, 0.0));
    // The disk node's session with itself does not count.
    let [sent, received, ..] = growth(&own, &mut || {
        image.part_is_read_by(STRIPE..2 * STRIPE, &[&own])
    })?;
    assert!(
        about(0).contains(&sent) && about(0).contains(&received),
        "{sent} {received}"
    );

    // A new export holds writes back for a lease, so this one comes last.
    let [sent, _, _, _, writes, _] = growth(&writer, &mut || image.write(&writer, 0..STRIPE))?;
    assert!(
        about(STRIPE).contains(&sent) && writes == 1.0,
        "{sent} {writes}"
    );
    Ok(())
}

pub fn tracepoints_follow_a_read_and_a_write(lab: &Lab) -> Result<()> {
    let mut image = Image::fill(lab, DATA.image)?;
    let [own, home, reader] = &share_writable(lab, "hscc", DATA.device)?;
    let cluster = lab.booted();
    // The home of these blocks is the second node. This read has the peers meet.
    let block = |nth| STRIPE + nth * BLOCK..STRIPE + (nth + 1) * BLOCK;
    image.part_is_read_by(block(9), &[reader])?;
    cooperate(&[own, home, reader], "hscc")?;

    // Each node's events, which must all have the same requester and tag if they have any.
    let follow = |requester: &str, act: &mut dyn FnMut() -> Result<()>| {
        cluster.on_all(&format!(
            "cd {TRACING}; echo >trace
            echo 'requester == {requester}' >events/card/filter; echo 1 >events/card/enable"
        ))?;
        act()?;
        let traces = cluster.on_all(&format!(
            "cd {TRACING}; echo 0 >events/card/enable; grep -o 'card_[a-z_]*: disk=data .*' trace || true"
        ))?;
        let mut names = Vec::from_iter(traces.iter().flat_map(|trace| trace.lines()).filter_map(
            |line| {
                Some(Vec::from_iter(
                    line.split_once("requester=")?.1.split(' ').take(2),
                ))
            },
        ));
        names.dedup();
        assert!(names.len() == 1 && names[0][0] == requester, "{traces:#?}");
        let events = |trace: &String| {
            let events = trace
                .lines()
                .filter_map(|line| line.strip_prefix("card_")?.split(':').next());
            Vec::from_iter(events).join(" ")
        };
        Result::<_>::Ok((Vec::from_iter(traces.iter().map(events)), traces))
    };
    let asked = "issue fetch reply complete";

    let (events, traces) = follow("2", &mut || image.part_is_read_by(block(0), &[reader]))?;
    assert_eq!(events, ["disk_start disk_end", "forward", asked]);
    assert!(
        traces[2].contains(&format!("sector=512 mask=0x1 peer={}", home.node.ipv4())),
        "{traces:#?}"
    );
    assert!(
        traces[2].ends_with("op=read sector=512 sectors=8 result=ok"),
        "{traces:#?}"
    );
    let (events, _) = follow("1", &mut || image.part_is_read_by(block(0), &[home]))?;
    assert_eq!(events, ["", asked, "serve"]);
    let (mut events, _) = follow("1", &mut || image.write(home, block(0)))?;
    // The disk node's own member may act before the sending has been traced.
    events[0] = events[0].replace("invalidated invalidate ", "invalidate invalidated ");
    let at_the_disk = "invalidate invalidated disk_start disk_end";
    assert_eq!(
        events,
        [
            at_the_disk,
            "issue change invalidated complete",
            "invalidated"
        ]
    );

    // The driver unloads with its events on.
    cluster.on_all(&format!("echo 1 >{TRACING}/events/card/enable"))?;
    unload_all(lab)
}
