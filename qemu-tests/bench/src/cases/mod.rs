// SPDX-License-Identifier: GPL-2.0-only

//! The cases, and the clusters that they run in.

mod boot;
mod cached;
mod crowd;
mod flows;
mod mapped;
mod remote;
mod scaling;
mod scan;
mod sealed;
mod start_up;
mod waste;
mod web;

use std::fs::File;
use std::time::Duration;

use anyhow::Result;
use qemu_tests::{Cluster, Config, Disk, Lab, RootImage};

use crate::figures::Findings;
use crate::rig::{Device, Rig};
use crate::Effort;
use web::Workload;

/// The size of a RAM-backed disk.
pub const DISK_MIB: u64 = 32;
/// The size of the slow disk over which a start-up's reads are scattered.
const LARGE_DISK_MIB: u64 = 4 << 10;
/// What each request to the slow disk takes: the figure in table 3.1 of Olaru's dissertation.
const DISK_LATENCY: Duration = Duration::from_millis(12);

pub struct Case {
    pub name: &'static str,
    pub about: &'static str,
    pub guests: Guests,
    pub nodes: usize,
    pub run: fn(&Rig) -> Result<Findings>,
}

impl Case {
    pub fn needs_trace(&self) -> bool {
        self.guests == Guests::Web(Workload::Trace)
    }
}

const fn case(
    name: &'static str,
    about: &'static str,
    guests: Guests,
    nodes: usize,
    run: fn(&Rig) -> Result<Findings>,
) -> Case {
    Case {
        name,
        about,
        guests,
        nodes,
        run,
    }
}

/// Neighbours with the same guests share a boot.
#[rustfmt::skip]
pub const ALL: &[Case] = {
    use Guests::{Diskless, Roomy, Small, TwoCpus, Web};
    &[
        case("remote", "No policy, a RAM-backed disk, against nbd and NVMe/TCP", Roomy, 2, remote::against_peers),
        case("peer", "Reads from another node's cache", Roomy, 3, cached::from_another_node),
        case("store", "Reads from the node's own store, against a RAM disk", Roomy, 2, cached::from_own_store),
        case("disk", "Remote and cached reads of a 12 ms disk, against local ones", Roomy, 2, remote::slow_disk),
        case("idle", "Writes with three idle members and with none", Roomy, 5, remote::idle_members),
        case("metadata", "The index's size for each cached block", Roomy, 5, scaling::metadata),
        case("switches", "What softirq service and the single copy each buy", Roomy, 2, cached::switches),
        case("tenfold", "A cache and a queue of ten times the size", Roomy, 2, scaling::tenfold),
        case("storm", "Four cold clients read one image at once", Roomy, crowd::STORM_NODES, crowd::storm),
        case("slow-peer", "The 99th percentile with one member 100 ms slow", Roomy, crowd::SLOW_PEER_NODES, crowd::slow_peer),
        case("start-up", "Scattered reads of a cold 12 ms disk with a profile, against nbd and NVMe/TCP", Roomy, start_up::NODES, start_up::against_peers),
        case("waste", "What the disk reads for random reads, with read-ahead and without", Roomy, 2, waste::of_read_ahead),
        case("flows", "Four connections against one, where each TCP flow is limited", Roomy, 2, flows::limited),
        case("checking", "Reads of an image that is pinned by its hash, against unpinned ones", Roomy, 2, sealed::checking),
        case("published", "A published image against an ordinary export of the same file", Roomy, 2, sealed::against_an_export),
        case("fail-over", "The longest read while a reader moves to a mirror", Roomy, 3, sealed::fail_over),
        case("deep", "One task at depth 128 on two CPUs, against nbd and NVMe/TCP", TwoCpus, 2, remote::deep_queue),
        case("sealing", "Publishing a file, against copying and hashing it", TwoCpus, 2, sealed::publishing),
        case("cpus", "Two CPUs a guest against one", TwoCpus, 2, scaling::cpus),
        case("scan", "Find and grep from two clients in turn, in 0.75 times the cluster's cache", Small, scan::ENOUGH.nodes, scan::against_peers),
        case("ordered", "The scan, with the files in the order in which they lie on the disk", Small, scan::ENOUGH.nodes, scan::in_disk_order),
        case("mmap", "Two clients in turn read one large file through mmap", Small, scan::ENOUGH.nodes, scan::through_mmap),
        case("hits-0.45", "The scan's hit ratios in 0.45 times the cluster's cache", Small, scan::AMPLE.nodes, |rig| scan::hit_ratios(rig, scan::AMPLE)),
        case("hits-1.07", "The scan's hit ratios in 1.07 times the cluster's cache", Small, scan::SHORT.nodes, |rig| scan::hit_ratios(rig, scan::SHORT)),
        case("webstone", "Two web servers under WebStone's mix, against local disks", Web(Workload::WebStone), web::NODES, |rig| web::serve(rig, Workload::WebStone)),
        case("web-trace", "The same under the trace that --trace names", Web(Workload::Trace), web::NODES, |rig| web::serve(rig, Workload::Trace)),
        case("boot-storm", "Four nodes boot Debian at once over a slow link, against an nbd root", Diskless(Duration::ZERO), boot::STORM_NODES, boot::storm),
        case("boot-cold", "One node boots Debian from a cold 12 ms disk, against an nbd root", Diskless(DISK_LATENCY), boot::COLD_NODES, boot::cold),
    ]
};

/// A kind of cluster.
#[derive(Clone, Copy, PartialEq)]
pub enum Guests {
    /// One CPU and more RAM than any case needs. node0 has two blank slow disks.
    Roomy,
    TwoCpus,
    /// Less RAM than the data of a scan, which is on node0's slow disk and on a fast one. Another
    /// slow disk has the file to map.
    Small,
    /// A web site on many slow disks.
    Web(Workload),
    /// Two servers of a Debian image, whose stores have this latency. The other nodes are off.
    Diskless(Duration),
}

impl Guests {
    /// Makes the cluster's disk images, and boots it.
    pub fn boot<'a>(self, lab: &'a Lab, nodes: usize, effort: &Effort) -> Result<&'a Cluster> {
        // The multipath layer would only cost NVMe time.
        let config = Config::nodes(nodes).kernel_argument("nvme_core.multipath=N");
        let image = lab.path("disk.img");
        let disk = Disk::new(&image).read_only().latency(DISK_LATENCY);
        let cluster = lab.cluster(match self {
            Self::Diskless(latency) => {
                let image = RootImage::prepare(lab.guest())?;
                let config = config.memory_mib(1024);
                image.serve(lab.cluster(image.configure(
                    lab.guest(),
                    config,
                    &lab.path(""),
                    latency,
                )?)?)?;
                return Ok(lab.booted());
            }
            Self::Roomy => {
                File::create(&image)?.set_len(DISK_MIB << 20)?;
                let large = lab.path("large.img");
                File::create(&large)?.set_len(LARGE_DISK_MIB << 20)?;
                // Nobody writes to it, but nvmet opens a disk for writing.
                let large = Disk::new(large).latency(DISK_LATENCY);
                config.memory_mib(1024).disk(disk).disk(large)
            }
            Self::Web(workload) => workload.config(lab, config, effort)?,
            Self::TwoCpus => config.memory_mib(1024).cpus(2),
            Self::Small => {
                scan::make_image(lab, "disk.img", effort.file_kib)?;
                mapped::make_image(lab, "mapped.img")?;
                let mapped = Disk::new(lab.path("mapped.img")).read_only();
                config
                    .memory_mib(scan::MEMORY_MIB)
                    .disk(disk)
                    .disk(Disk::new(&image).read_only())
                    .disk(mapped.latency(DISK_LATENCY))
            }
        })?;
        cluster.on_all("modprobe --all card_hdc card_hscc")?;
        Ok(cluster)
    }
}

fn slow_disk() -> Device {
    Device {
        node: 0,
        path: "/dev/vda".into(),
    }
}

/// Only [`Guests::Roomy`] have it.
fn large_slow_disk() -> Device {
    Device {
        node: 0,
        path: "/dev/vdb".into(),
    }
}

/// Only [`Guests::Small`] have it.
fn mapped_disk() -> Device {
    Device {
        node: 0,
        path: "/dev/vdc".into(),
    }
}
