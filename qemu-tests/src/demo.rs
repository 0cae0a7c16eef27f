// SPDX-License-Identifier: GPL-2.0-only

//! The demo: an image is published, mirrored and mounted. Two clients search its files under a few
//! policies, and then one reads on while the disk node is killed.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context};
use qemu_tests::{quote, Config, Counters, Disk, Guest, GuestOptions, Lab, Node, Result};

use crate::kit::*;

const LATENCY: Duration = Duration::from_millis(8);
/// The folders of the kernel's source that make up the default image.
const FOLDERS: &str = "block kernel mm";
/// How much of a large image is scanned, so that it fits the guests' memory and a few minutes.
const MAX_BYTES: u64 = 32 * MIB;
const MAX_FILES: usize = 1500;
/// Emulated guests would take too long to hash and copy a larger image, so it is only exported.
const MAX_PUBLISHED: u64 = 512 * MIB;
const SHOWN: [&str; 4] = ["none", "hscc", "hdc", "adaptive"];
const WORD: &str = "spin_lock";

/// The image on node0, and the same with the delay.
const IMAGE: &str = "/dev/vdb";
const SLOW_IMAGE: &str = "/dev/vdc";

/// Mounts `$device`, even if its journal cannot be replayed.
const MOUNT: &str = "mount -r $device /mnt || mount -r -o norecovery $device /mnt";

#[derive(clap::Args)]
pub struct Options {
    /// Serve this raw or qcow2 image, which is only read, instead of one of kernel source
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,

    #[command(flatten)]
    guest: GuestOptions,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let given = options.image.as_deref().map(open).transpose()?;
    let guest = Guest::prepare(&options.guest)?;
    Lab::run(&guest, "demo", 1, |lab| {
        let disk = given.map_or_else(|| make_image(lab), Ok)?.read_only();
        lab.host(&format!(
            "for store in store0 store1; do
                mke2fs -qF -t ext4 -T largefile -E lazy_itable_init=0 $store.img {}k
            done",
            2 * MAX_PUBLISHED / KIB
        ))?;
        println!("Booting 4 nodes: {guest}");
        // The image comes with the delay, for an export, and without it, for the right answers.
        lab.cluster(
            Config::nodes(4)
                .disk(Disk::new(lab.path("store0.img")).latency(LATENCY))
                .disk(disk.clone())
                .disk(disk.latency(LATENCY))
                .disk_on(1, Disk::new(lab.path("store1.img"))),
        )?;
        demonstrate(lab)
    })?;
    Ok(ExitCode::SUCCESS)
}

fn open(image: &Path) -> Result<Disk> {
    let mut start = Vec::new();
    File::open(image)
        .and_then(|file| file.take(512).read_to_end(&mut start))
        .with_context(|| format!("cannot read the image {image:?}"))?;
    ensure!(
        start.len() == 512,
        "the image {image:?} is shorter than a sector: give a disk image, or none for the default"
    );
    Ok(match start.starts_with(b"QFI\xfb") {
        true => Disk::qcow2(image),
        false => Disk::new(image),
    })
}

fn make_image(lab: &Lab) -> Result<Disk> {
    lab.host(&format!(
        "mkdir files; for folder in {FOLDERS}; do cp -r /cache/linux/$folder files; done
        mke2fs -q -t ext4 -b 4096 -d files source.img 64M"
    ))?;
    Ok(Disk::new(lab.path("source.img")))
}

/// What the clients read.
struct Scan {
    /// The partition's number or nothing, if there is a file system with files to scan.
    partition: Option<String>,
    /// What it is, in words.
    subject: String,
    bytes: u64,
    /// The commands that search it and that digest it, given `$device`.
    search: String,
    digest: String,
}

impl Scan {
    /// Takes the largest file system on `disk` that has files, and else the start of the disk.
    fn choose(node: Node, disk: &str) -> Result<Self> {
        let parts = node.sh(&format!("lsblk -bnrpo NAME -x SIZE {disk}"))?;
        for part in parts.lines().rev() {
            if node.output(&format!("device={part}; {MOUNT}"))?.status != 0 {
                continue;
            }
            if let Some(scan) = Self::of_files(node, &part[disk.len()..])? {
                return Ok(scan);
            }
            node.sh("umount /mnt")?;
        }
        let size: u64 = node.sh(&format!("blockdev --getsize64 {disk}"))?.parse()?;
        let bytes = size.min(MAX_BYTES);
        let read = format!("head -c {bytes} $device");
        Ok(Self {
            partition: None,
            subject: "raw data, for want of a file system with files to scan".into(),
            bytes,
            search: format!("{read} | grep -ac {WORD} || true"),
            digest: format!("{read} | md5sum"),
        })
    }

    /// Mounts `source` on a client, or attaches it if there is nothing to mount.
    fn open<'a>(&self, client: Node<'a>, source: &str, cache_mib: u64) -> Result<Device<'a>> {
        let Some(partition) = &self.partition else {
            show(
                client,
                &format!("cardctl attach {source} --cache {cache_mib}M"),
            )?;
            let device = Device::find(client, "data")?;
            // A device's page cache lasts only as long as it is open.
            client.sh(&format!("sleep infinity <{device} &"))?;
            return Ok(device);
        };
        let mut options = format!("ro,cache={cache_mib}M");
        if !partition.is_empty() {
            options += &format!(",partition={partition}");
        }
        let mount = |more| {
            show(
                client,
                &format!("mount -t card -o {options}{more} {source} /mnt"),
            )
        };
        mount("").or_else(|_| mount(",norecovery"))?;
        Device::find(client, "data")
    }

    /// Takes as many of the files under `/mnt` as the limits allow.
    fn of_files(node: Node, partition: &str) -> Result<Option<Self>> {
        let find = format!("find /mnt -type f -size +0 -size -{MAX_BYTES}c");
        let list = format!(
            "({find} -printf '%s\\n' || true) | head -n {}",
            MAX_FILES + 1
        );
        let sizes = node.sh(&list)?;
        let (mut files, mut bytes) = (0, 0);
        for size in sizes.lines().take(MAX_FILES) {
            let size = size.parse::<u64>()?.next_multiple_of(BLOCK);
            if bytes + size > MAX_BYTES {
                break;
            }
            (files, bytes) = (files + 1, bytes + size);
        }
        let kind = node.sh("findmnt -no FSTYPE /mnt")?;
        let which = if files < sizes.lines().count() {
            "the first "
        } else {
            ""
        };
        let place = match partition {
            "" => String::new(),
            number => format!(" on partition {number}"),
        };
        let each = format!("({find} -print0 || true) | head -zn {files} | xargs -0");
        Ok((files > 0).then(|| Self {
            partition: Some(partition.into()),
            subject: format!("{which}{files} files of {kind}{place}"),
            bytes,
            search: format!("({each} grep -Hac {WORD} || true) | md5sum"),
            digest: format!("{each} md5sum | md5sum"),
        }))
    }
}

fn demonstrate(lab: &Lab) -> Result<()> {
    let (cluster, [server, mirror, first, second]) = (lab.booted(), lab.nodes());
    let scan = Scan::choose(server, IMAGE)?;
    let truth = Truth {
        found: on(server, IMAGE, &scan.search)?,
        digest: on(server, IMAGE, &scan.digest)?,
    };
    server.sh("umount -q /mnt || true")?;
    let size: u64 = server
        .sh(&format!("blockdev --getsize64 {IMAGE}"))?
        .parse()?;
    let is_published = size <= MAX_PUBLISHED;

    // One cache holds two thirds of the scan, and so the three together hold all of it.
    let cache_mib = (scan.bytes * 2 / 3).div_ceil(MIB);
    let cache = format!("--cache {cache_mib}M");
    let modules = SHOWN.map(modprobe).join("; ");
    cluster.on_all(&modules)?;
    println!();
    let source = if is_published {
        for node in [server, mirror] {
            node.sh(&format!("mkdir -p {STORE}; mount /dev/vda {STORE}"))?;
        }
        show(server, &format!("cardctl publish data {IMAGE} {cache}"))?;
        show(mirror, &format!("cardctl mirror node0:data {cache}"))?;
        "node0,node1:data"
    } else {
        show(server, &format!("cardctl export data {SLOW_IMAGE} {cache}"))?;
        "node0:data"
    };
    let clients = [
        scan.open(first, source, cache_mib)?,
        scan.open(second, source, cache_mib)?,
    ];
    let own = Device::find(server, "data")?;

    println!(
        "\nnode0's disk takes {LATENCY:?} a read. Each node has {cache_mib} MiB of cache.\n\
         node2, then node3, runs find and grep over {:.1} MiB in {}.\n",
        scan.bytes as f64 / MIB as f64,
        scan.subject
    );
    compare_policies(&scan, &truth, &own, &clients)?;
    if is_published {
        kill_the_disk_node(&scan, &truth, &own, &clients)?;
    } else {
        println!(
            "\nAn image of up to {} MiB would be published and mirrored, and outlast its disk node.",
            MAX_PUBLISHED / MIB
        );
    }
    println!("\nEvery scan read the same bytes as the image itself holds.");
    Ok(())
}

/// What a [`Scan`]'s commands print for the image itself.
struct Truth {
    found: String,
    digest: String,
}

fn on(node: Node, device: &str, command: &str) -> Result<String> {
    node.sh(&format!("device={}; {command}", quote(device)))
}

/// Runs a command as if the audience had typed it.
fn show(node: Node, command: &str) -> Result<()> {
    println!("{node}# {command}");
    node.sh(command)?
        .lines()
        .for_each(|line| println!("{line}"));
    Ok(())
}

/// Leaves the members with `policy`, and with nothing in their caches.
fn start_afresh(own: &Device, [first, second]: &[Device; 2], policy: &str) -> Result<()> {
    let all = [own, first, second];
    own.sh(&format!("cardctl set data --policy {policy}"))?;
    cooperate(&all, policy)?;
    for device in all {
        device.sh(&format!("cardctl drop-cache {device}; {DROP_CACHES}"))?;
    }
    for client in [first, second] {
        // The tools come from the guest's system disk, which is no part of the race.
        client.sh("find /dev/null -print0 | head -z | xargs -0 grep -c x | md5sum || true")?;
    }
    Ok(())
}

fn compare_policies(scan: &Scan, truth: &Truth, own: &Device, clients: &[Device; 2]) -> Result<()> {
    println!("                          4 KiB blocks read from");
    println!("policy    client    time   local    peer  disk node    disk");
    for policy in SHOWN {
        start_afresh(own, clients, policy)?;
        for client in clients {
            let (node, device) = (client.node, client.to_string());
            let (before, on_disk) = (client.counters()?, own.counters()?.disk_reads);
            let began = Instant::now();
            let found = on(node, &device, &scan.search)?;
            let seconds = began.elapsed().as_secs_f64();
            let read = client.counters()? - before;
            println!(
                "{policy:<9} {node}  {seconds:>5.1} s {:>7} {:>7} {:>10} {:>7}",
                read.local_hits,
                read.peer_hits,
                read.origin_reads,
                own.counters()?.disk_reads - on_disk
            );
            ensure!(
                found == truth.found,
                "{node}'s search went wrong under {policy}"
            );
        }
        // The page caches still hold what the scans read.
        for client in clients {
            let node = client.node;
            let read = on(node, &client.to_string(), &scan.digest)?;
            ensure!(
                read == truth.digest,
                "{node} read wrong bytes under {policy}"
            );
        }
    }
    Ok(())
}

fn kill_the_disk_node(
    scan: &Scan,
    truth: &Truth,
    own: &Device,
    clients: &[Device; 2],
) -> Result<()> {
    let client = &clients[0];
    start_afresh(own, clients, "adaptive")?;
    println!("\nnode2 reads everything again, with all caches empty.");
    let (before, began) = (client.counters()?, Instant::now());
    let tell = |event: &str| println!("{:>5.1} s  {event}", began.elapsed().as_secs_f64());
    // A small image is read in no time, so the client goes on until it has met the fault.
    let reading = Job::repeat(
        client.node,
        &format!("device={client}; {}; {DROP_CACHES}", scan.digest),
    )?;
    let so_far = |counters: &Counters| reads(counters) - reads(&before);
    let under_way = (scan.bytes / BLOCK / 10).max(1);
    client.until("the scan", |disk| so_far(&disk.counters) >= under_way)?;

    own.node.kill()?;
    tell("node0 is killed");
    client.until("the move to the mirror", |disk| {
        disk.is_connected() && disk.counters.failovers > before.failovers
    })?;
    tell("node2 reads on from node1");
    let digests = reading.stop()?;
    ensure!(
        !digests.is_empty() && digests.lines().all(|read| read == truth.digest),
        "node2 read wrong bytes: {digests}"
    );
    let errors = client.counters()?.io_errors;
    ensure!(errors == 0, "node2 had {errors} I/O errors");
    tell("node2 has finished, with no I/O error");
    Ok(())
}
