// SPDX-License-Identifier: GPL-2.0-only

//! How nodes share out their serving, and how an operator finds the member that needs attention.

use std::time::Instant;

use qemu_tests::{wait_until, Config, Disk, Lab, Node, Result};
use serde_json::Value;

use super::stage::*;
use crate::kit::*;

/// The members for which the node's metrics give `card_member_FAMILY` this value.
pub fn named_by_metrics(node: Node, family: &str, value: u64) -> Result<Vec<String>> {
    let (page, prefix) = (
        node.sh("cardctl metrics")?,
        format!("card_member_{family}{{"),
    );
    let fits = |line: &&str| line.starts_with(&prefix) && line.ends_with(&format!(" {value}"));
    let member = |line: &str| Some(line.split_once("member=\"")?.1.split_once('"')?.0.into());
    Ok(page.lines().filter(fits).filter_map(member).collect())
}

/// Waits until the metrics of `node` give just `member` this value.
fn metrics_name(node: Node, family: &str, value: u64, member: Node) -> Result<()> {
    let what = format!("{node} to name {member} in card_member_{family}");
    wait_until(&what, PATIENCE, || {
        Ok(named_by_metrics(node, family, value)? == [member.ipv4().to_string()])
    })
    .map(drop)
}

fn served(device: &Device) -> Result<u64> {
    let counters = device.counters()?;
    Ok((counters.served_in_softirq + counters.served_in_thread) * BLOCK)
}

pub fn a_client_is_capped_and_drained(lab: &Lab) -> Result<()> {
    const RATE: u64 = 16 << 10;
    let (image, [own, client, reader]) = share_data(lab, "hdc")?;
    let status = || Ok::<_, anyhow::Error>(json(client.node, "status")?["disks"][0].take());
    let served_in_a_scan = || {
        let before = served(&client)?;
        reader.sh("cardctl drop-cache data")?;
        image.is_read_by(&[&reader])?;
        served(&client).map(|after| after - before)
    };
    image.is_read_by(&[&client])?;
    wait_until("a scan that the client serves", PATIENCE, || {
        Ok(served_in_a_scan()? >= 2 * STRIPE)
    })?;

    let start = Instant::now();
    client.sh("cardctl set data --serve-limit 16K/s")?;
    let bytes = served_in_a_scan()? + served_in_a_scan()?;
    let most = STRIPE + RATE * (start.elapsed().as_secs() + 2);
    assert!((1..=most).contains(&bytes), "{bytes} of {most}");
    assert!(status()?["counters"]["declined"].as_u64() > Some(0));
    metrics_name(own.node, "serve_limit_bytes", RATE, client.node)?;

    // The config drains the running disk, and a new one.
    client
        .node
        .write(CONFIG, "[attach node0:data]\nserve-limit = drain")?;
    for prelude in ["true", "cardctl detach data"] {
        client.sh(&format!("{prelude}; cardctl apply"))?;
        assert_eq!(status()?["serve_limit"], 0);
        assert_eq!(json(client.node, "apply")?["changed"], false);
        metrics_name(own.node, "serve_limit_bytes", 0, client.node)?;
        reader.until("a member less", |it| (it.members, it.cooperating) == (3, 2))?;
        image.is_read_by(&[&client])?;
        assert_eq!(served_in_a_scan()?, 0);
    }
    assert!(client
        .sh("cardctl config show")?
        .contains("serve-limit = drain"));
    assert!(client.sh("cardctl status")?.contains("drained"));

    let drain = "--serve-limit drain";
    refused(
        own.node,
        &format!("cardctl set data {drain}"),
        &["disk node", "clients"],
    )?;
    own.sh(&format!("cardctl set --all {drain}"))?;
    client.sh("cardctl set --all --serve-limit unlimited")?;
    assert_eq!(status()?["serve_limit"], Value::Null);
    cooperate(&[&own, &client, &reader], "hdc")
}

pub fn metrics_name_the_slow_member_and_the_one_on_the_old_key(lab: &Lab) -> Result<()> {
    const KEY: &str = "--key-file /tmp/key key";
    let (image, [own, reader, laggard]) = share_data(lab, "hdc")?;
    let new = own.sh("cardctl keygen /tmp/made >&2; cat /tmp/made")?;
    lab.booted().on_all(&format!(
        "umask 077; cp /etc/card/key /tmp/key; echo '{new}' >/tmp/new; cardctl {KEY} add /tmp/new"
    ))?;
    for device in [&own, &reader] {
        device.sh(&format!("cardctl {KEY} switch"))?;
    }
    let keys = json(laggard.node, KEY)?;
    for node in [own.node, reader.node] {
        let mut listed = Value::Null;
        wait_until("one member on the old key", PATIENCE, || {
            listed = json(node, "peers --other-key")?["disks"][0]["peers"].take();
            Ok(column(&listed, "address") == [laggard.node.ipv4().to_string()])
        })?;
        assert_eq!(listed[0]["key"], keys["current"]);
        assert_eq!(listed[0]["second_key"], keys["next"]);
    }
    metrics_name(own.node, "other_key", 1, laggard.node)?;

    laggard.sh("tc qdisc add dev eth0 root netem delay 600ms")?;
    let scan = format!(
        "cardctl drop-cache data; {} >/dev/null",
        reader.reading(image.whole())
    );
    let scans = Job::repeat(reader.node, &scan)?;
    let named = metrics_name(reader.node, "slow", 1, laggard.node);
    laggard.sh("tc qdisc del dev eth0 root")?;
    named.and(scans.stop().map(drop))
}

/// In one queue for all, each light read would wait for hundreds of others.
pub fn a_light_reader_is_prompt_on_a_saturated_disk(lab: &Lab) -> Result<()> {
    const IOPS: u32 = 200;
    lab.host("truncate -s 1G slow.img")?;
    let disk = Disk::new(lab.path("slow.img")).iops(IOPS);
    lab.cluster(Config::nodes(2).disk(disk))?;
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    let heavy = Device::export(server, "data", "/dev/vda")?;
    let light = Device::attach(client, "node0:data", "")?;
    let fio = |device: &Device, more: &str| {
        format!("fio --name=it --filename={device} --readonly --rw=randread --direct=1 --time_based {more}")
    };
    let load = heavy.start(&fio(
        &heavy,
        "--ioengine=libaio --iodepth=256 --runtime=600 --thread",
    ))?;
    heavy.advances(IOPS.into(), |counters| counters.disk_reads)?;
    let measure = fio(
        &light,
        "--randseed=2 --ramp_time=3 --runtime=3 --output-format=json",
    );
    let report: Value = light.sh(&measure)?.parse()?;
    load.kill()?;
    let median = &report["jobs"][0]["read"]["clat_ns"]["percentile"]["50.000000"];
    let median_ms = median.as_u64().map(|ns| ns / 1_000_000);
    eprintln!("the light reader's median is {median_ms:?} ms");
    assert!(median_ms.is_some_and(|ms| ms < 400), "{median_ms:?} ms");
    Ok(())
}
