// SPDX-License-Identifier: GPL-2.0-only

//! Classes of files, from a mounted file system through FIEMAP to the policy.

use std::fmt::Write;

use qemu_tests::{Counters, Lab, Result};

use super::stage::*;
use crate::kit::*;

const CLASSES: &str = "\
hot   path=hot.*      replicated drop
logs  path=/logs/     direct
tail  size=200K..300K direct discard-cache
";
/// The blocks of `hot.css` and of `logs/old`, of `film`, and of `bulk`, which has no class.
const SMALL: u64 = 8;
const FILM: u64 = 64;
const BULK: u64 = 512;

/// Reads a file past the page cache, checks it, and returns what the device counted.
fn read(lab: &Lab, device: &Device, file: &str) -> Result<Counters> {
    let before = device.counters()?;
    let dd = format!("dd if=/mnt/site/{file} iflag=direct bs=256K status=none | md5sum");
    let expected = lab.host(&format!("md5sum <site/{file}"))?;
    assert_eq!(device.sh(&dd)?, expected, "{file}");
    Ok(device.counters()? - before)
}

pub fn each_class_gets_its_treatment(lab: &Lab) -> Result<()> {
    lab.host(&format!(
        "mkdir -p site/logs
        fill() {{ head -c $(($2 * {BLOCK})) /dev/urandom >site/$1; }}
        fill hot.css {SMALL}; fill logs/old {SMALL}; fill film {FILM}; fill bulk {BULK}
        echo start=3072,size=16M | sfdisk --quiet --wipe always {image}
        mke2fs -qF -t ext4 -b {BLOCK} -E nodiscard,offset=$((3072 * 512)) -d site {image} 16M",
        image = ROOMY.image
    ))?;
    load_without_read_ahead(lab)?;
    let [own, first, second] = &share(lab, "rdac", ROOMY.device, "--cache 1M")?;
    for client in [first, second] {
        client.node.write("/tmp/classes", CLASSES)?;
        let table = client.sh(&format!(
            "mkdir -p /mnt/site; mount -r {client}p1 /mnt/site; cardctl classes load /mnt/site /tmp/classes"
        ))?;
        let files = table.lines().map(|row| row.split_whitespace().nth(1));
        assert!(files.skip(1).eq([Some("1"); 3]), "{table}");
        assert!(client.status()?.class_runs >= 3);
    }

    // Loading the map has fetched the replica, and twice the cache does not push it out.
    for client in [first, second] {
        read(lab, client, "bulk")?;
        assert_eq!(read(lab, client, "hot.css")?.local_hits, SMALL);
    }
    for (file, blocks, from_disk) in [("logs/old", SMALL, 2 * SMALL), ("film", FILM, FILM)] {
        let before = own.counters()?;
        for client in [first, second] {
            assert_eq!(read(lab, client, file)?.origin_reads, blocks, "{file}");
        }
        assert_eq!((own.counters()? - before).disk_reads, from_disk, "{file}");
    }

    let runs = first.status()?.class_runs;
    first.sh("cardctl classes map /mnt/site /tmp/classes >/tmp/map")?;
    for (script, phrase) in [
        (
            "head -n 3 /tmp/map | cardctl classes load-map data -",
            "cut short",
        ),
        (
            "sed '$s/^[0-9]*/0/' /tmp/map | cardctl classes load-map data -",
            "starts before",
        ),
        (
            "sed '$s/^/99999/' /tmp/map | cardctl classes load-map data -",
            "past the disk's end",
        ),
        ("echo a pin | cardctl classes load /mnt/site -", "line 1"),
        (
            "cardctl classes load /tmp webstone",
            "not a folder on one block device",
        ),
    ] {
        refused(first.node, script, &[phrase])?;
    }
    assert_eq!(first.status()?.class_runs, runs);
    first.sh("cardctl classes clear data")?;
    assert_eq!(first.status()?.class_runs, 0);
    first.sh("cardctl classes load-map data /tmp/map")?;
    assert_eq!(first.status()?.class_runs, runs);
    Ok(())
}

pub fn a_huge_map_that_fits_no_file_costs_speed_only(lab: &Lab) -> Result<()> {
    let runs = by_kernel(lab, 1_000_000, 20_000);
    let mut map = format!("card-class-map 1 {runs}\n");
    for block in 0..runs {
        let treatment = ["drop", "direct", "discard-cache"][block % 3];
        let replicated = if block < 16 { " replicated" } else { "" };
        writeln!(map, "{block} 1 {treatment}{replicated}")?;
    }
    let [own, first, second] = &share_writable(lab, "rdac", LARGE.device)?;
    first.node.write("/tmp/map", map)?;
    let took = first.sh("TIMEFORMAT=%R; { time cardctl classes load-map data /tmp/map; } 2>&1")?;
    eprintln!("  {runs} runs loaded in {took} s");
    assert_eq!(first.status()?.class_runs, runs as u64);

    for writer in [second, first] {
        writer.sh(&format!(
            "head -c {STRIPE} /dev/urandom >/tmp/new; {}",
            writer.writing("/tmp/new", 0..STRIPE)
        ))?;
        for reader in [first, own, second] {
            assert_eq!(reader.digest(0..STRIPE)?, writer.sh("md5sum </tmp/new")?);
        }
    }
    Ok(())
}
