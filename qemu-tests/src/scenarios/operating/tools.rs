// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl warm`, `top`, `metrics` and `doctor`.

use qemu_tests::{wait_until, Lab, Node, Result};
use serde_json::Value;

use crate::kit::*;
use crate::scenarios::stage::*;

pub fn warm_top_and_metrics_agree(lab: &Lab) -> Result<()> {
    let (image, [own, first, second]) = share_data(lab, "none")?;
    refused(first.node, "cardctl warm data", &["no policy", "--policy"])?;
    own.sh("cardctl set data --policy hscc")?;
    cooperate(&[&own, &first, &second], "hscc")?;
    refused(
        first.node,
        "cardctl warm data --offset 1G",
        &["past the disk"],
    )?;

    first.sh("cardctl drop-cache data; cardctl warm data --offset 4097 --length 64K")?;
    assert_eq!(first.status()?.cached_blocks, 17);
    let warmed = first.node.output("cardctl warm data")?;
    assert!(
        warmed.stdout.starts_with("Read 2M in") && warmed.stderr.is_empty(),
        "{warmed:?}"
    );
    assert_eq!(first.status()?.cached_blocks, DATA_BLOCKS);

    // The disk is not read again, and the intervals add up to what was read meanwhile.
    let disk_reads = own.counters()?.disk_reads;
    let top = second.start("cardctl top data --interval 500ms --json")?;
    wait_until("top", PATIENCE, || Ok(!top.log()?.is_empty()))?;
    let before = second.counters()?;
    image.is_read_by(&[&second])?;
    let read = second.counters()? - before;
    let again = own.counters()?.disk_reads - disk_reads;
    let late = fallbacks(&[&own, &first, &second])?;
    assert!(again <= late, "{again} read again, {late} late");
    let sum = |field: &str| -> Result<u64> {
        let log = top.log()?;
        let lines = log
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok());
        Ok(lines
            .filter_map(|line| line["disks"][0][field].as_u64())
            .sum())
    };
    let all = || anyhow::Ok(sum("local_hits")? + sum("peer_hits")? + sum("origin_reads")?);
    wait_until("the reads in top", PATIENCE, || Ok(all()? >= DATA_BLOCKS))?;
    assert_eq!((all()?, sum("peer_hits")?), (DATA_BLOCKS, read.peer_hits));
    assert!(read.peer_hits > 0 && sum("read_p99_us")? > 0);
    top.kill()?;

    // Piped, it is plain, and ends with its reader.
    let plain = second.sh("cardctl top --interval 100ms | head -n 2")?;
    assert!(
        plain.starts_with("DEVICE") && !plain.contains('\x1b'),
        "{plain:?}"
    );

    let metrics = second.sh("cardctl metrics")?;
    let metric = |name: &str| {
        let line = metrics
            .lines()
            .find(|line| line.starts_with(&format!("card_{name}{{")));
        line.and_then(|line| line.rsplit(' ').next()?.parse::<u64>().ok())
    };
    assert_eq!(
        metric("peer_hits_total"),
        Some(second.counters()?.peer_hits)
    );
    assert_eq!(
        (metric("members"), metric("size_bytes")),
        (Some(3), Some(DATA_BYTES))
    );
    assert!(metric("received_bytes_total") >= Some((read.peer_hits + read.origin_reads) * BLOCK));
    assert!(metric("request_duration_seconds_count") >= Some(DATA_BYTES / STRIPE));
    Ok(())
}

/// The doctor's exit status, and a line for each finding that is not "ok".
fn complaints(node: Node, arguments: &str) -> Result<(u8, Vec<String>)> {
    let output = node.output(&format!("cardctl doctor --json {arguments}"))?;
    let report: Value = serde_json::from_str(&output.stdout)?;
    let findings = report["findings"].as_array().into_iter().flatten();
    let lines = findings
        .filter(|finding| finding["level"] != "ok")
        .map(|finding| {
            let fields = ["level", "check", "text", "remedy"].map(|field| finding[field].as_str());
            fields
                .map(|text| text.expect("a field is missing"))
                .join(" ")
        });
    Ok((output.status, lines.collect()))
}

pub fn the_doctor_names_each_fault(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let finds = |arguments: &str, status: u8, expected: &[&str]| {
        let (actual, lines) = complaints(client, arguments)?;
        let fit = lines
            .iter()
            .zip(expected)
            .all(|(line, phrase)| line.contains(phrase));
        assert!(
            actual == status && lines.len() == expected.len() && fit,
            "{actual}: {lines:#?}"
        );
        anyhow::Ok(())
    };
    finds(
        "node0",
        7,
        &["warning driver installed but not loaded", "does not answer"],
    )?;
    load(lab, "hscc")?;
    Device::export(server, "data", DATA.device)?;
    finds("node0 node0:data", 0, &[])?;
    finds(
        "node0:dada node9",
        5,
        &[
            "does not export dada to this node, but data",
            "node9 is unknown",
        ],
    )?;
    client.sh("cardctl keygen /tmp/other.key")?;
    finds(
        "node0 --key-file /tmp/other.key",
        4,
        &["another cluster key"],
    )?;
    client.sh("chmod 644 /tmp/other.key")?;
    finds("--key-file /tmp/other.key", 4, &["chmod 600"])?;

    client.write(CONFIG, "[attach node0:data]\ncash = 1G")?;
    finds("", 8, &["card.conf:2: unknown key 'cash'"])?;
    client.write(CONFIG, "[attach node0:data]\naccess = read-write")?;
    finds(
        "",
        4,
        &["the node would attach node0:data", "exports data read-only"],
    )?;
    client.write(CONFIG, "")?;

    let squatter = Job::start(client, "card-mock future-server")?;
    wait_until("the mock", PATIENCE, || Ok(squatter.log()? == "listening"))?;
    finds("", 6, &["port 7440 is taken"])?;
    squatter.kill()?;

    client.sh(&format!("rm {CONFIG}"))?;
    let device = Device::attach(client, "node0:data", "")?;
    finds("", 0, &[])?;
    server.sh("cardctl unexport --force data")?;
    device.until("the outage", |disk| {
        disk.reason
            .as_ref()
            .is_some_and(|why| why.contains("does not answer"))
    })?;
    finds("", 7, &["error disk data (/dev/card0)", "error server"])
}
