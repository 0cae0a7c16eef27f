// SPDX-License-Identifier: GPL-2.0-only

//! The other scenarios mean something only if the harness's faults bite and its verdict can fail.

use std::time::{Duration, Instant};

use qemu_tests::{Config, Disk, Lab, Node, Result};

pub fn faults_are_real_and_noticed(lab: &Lab) -> Result<()> {
    lab.host("truncate -s 1M 'a, b.img' slow.img; qemu-img create -f qcow2 huge.img 20T")?;
    let config = Config::nodes(2)
        .disk(Disk::new(lab.path("a, b.img")).volatile_cache())
        .disk(
            Disk::new(lab.path("slow.img"))
                .latency(Duration::from_millis(300))
                .bad_sector(801),
        )
        .disk(Disk::qcow2(lab.path("huge.img")).sector_size(4096));
    let cluster = lab.cluster(config)?;
    let (node, other) = (cluster.node(0), cluster.node(1));

    disks_are_as_described(node)?;
    a_cut_is_silent(node, other)?;
    time_passes_in_a_freeze(other)?;
    a_power_cut_loses_what_was_not_flushed(lab, node)?;

    cluster.verdict()?;
    other.sh("echo 'WARNING: on purpose' >/dev/kmsg")?;
    assert!(cluster
        .verdict()
        .is_err_and(|error| error.to_string().contains("on purpose")));
    other.clear_console()?;
    assert!(other.sh("echo c >/proc/sysrq-trigger").is_err());
    assert!(cluster
        .verdict()
        .is_err_and(|error| error.to_string().contains("Kernel panic")));
    other.clear_console()?;
    assert!(cluster
        .verdict()
        .is_err_and(|error| error.to_string().contains("by itself")));
    other.kill()
}

fn disks_are_as_described(node: Node) -> Result<()> {
    let read =
        |block: u32| format!("dd if=/dev/vdb of=/dev/null bs=4k iflag=direct count=4 skip={block}");
    let began = Instant::now();
    node.sh(&read(0))?;
    assert!(began.elapsed() >= Duration::from_millis(4 * 300));
    assert!(node.fails(&read(100))?.contains("Input/output error"));
    assert_eq!(
        node.sh("blockdev --getss --getsize64 /dev/vdc")?,
        format!("4096\n{}", 20_u64 << 40)
    );
    Ok(())
}

fn a_cut_is_silent(node: Node, other: Node) -> Result<()> {
    let ping = "ping -c1 -W10 node1; ping -c1 -W10 node1-v6";
    node.sh(ping)?;
    other.cut()?;
    assert_eq!(
        node.output("timeout 4 bash -c ': </dev/tcp/node1/9'")?
            .status,
        124
    );
    assert_eq!(other.sh("cat /sys/class/net/eth0/carrier")?, "1");
    other.heal()?;
    node.sh(ping).map(drop)
}

fn time_passes_in_a_freeze(node: Node) -> Result<()> {
    node.sh("while sleep 0.1; do cut -d. -f1 /proc/uptime; done >/tmp/ticks & echo $! >/tmp/job; sleep 1")?;
    node.freeze()?;
    std::thread::sleep(Duration::from_secs(3));
    node.thaw()?;
    let ticks = node.sh("n=$(wc -l </tmp/ticks); until (($(wc -l </tmp/ticks) > n + 1)); do :; done; kill $(</tmp/job); cat /tmp/ticks")?;
    let seconds = ticks
        .lines()
        .map(str::parse)
        .collect::<Result<Vec<u32>, _>>()?;
    assert!(
        seconds.windows(2).any(|pair| pair[1] >= pair[0] + 3),
        "{seconds:?}"
    );
    Ok(())
}

fn a_power_cut_loses_what_was_not_flushed(lab: &Lab, node: Node) -> Result<()> {
    let serials = node.sh("cat /sys/block/vd[ab]/serial")?;
    node.sh("
        echo flushed | dd of=/dev/vda bs=4k oflag=direct conv=sync,fsync
        echo lost | dd of=/dev/vda bs=4k oflag=direct conv=sync seek=1")?;
    node.kill()?;
    assert_eq!(lab.host("tr -d '\\0' <'a, b.img'")?, "flushed");

    node.boot_with(&[
        Disk::new(lab.path("slow.img")),
        Disk::new(lab.path("a, b.img")),
    ])?;
    assert_eq!(node.sh("cat /sys/block/vd{b,a}/serial")?, serials);
    assert_ne!(node.sh("cat /sys/block/vd{a,b}/serial")?, serials);
    Ok(())
}
