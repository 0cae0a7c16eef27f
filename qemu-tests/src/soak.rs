// SPDX-License-Identifier: GPL-2.0-only

//! The soak: the scenarios on the debug kernel, then a long run of writes amid random faults.
//!
//! In each round one node writes a new pattern over the whole disk, while the others keep reading
//! it and a fault strikes. Then every node verifies the pattern amid another fault, and the host
//! verifies the image file. So each round starts with the last one's blocks in the caches.

use std::fmt;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context};
use fastrand::Rng;
use qemu_tests::{runner, Config, Disk, Guest, GuestOptions, Lab, Node, Result};

use crate::kit::*;
use crate::scenarios;

const NODES: usize = 3;
const CPUS: u32 = 2;
const IMAGE: &str = "soak.img";
/// Small, since the debug kernel is slow, and it is rounds and faults that find bugs.
const DISK_BYTES: u64 = 2 * MIB;
/// Each cache is smaller than the disk, so blocks keep moving. No outage may fail a request.
const OPTIONS: &str = "--cache 1536K --io-timeout off";
/// Outages last up to this long, which is on both sides of the lease and the keep-alive.
const LONGEST_OUTAGE_MS: u64 = 9000;

#[derive(clap::Args)]
#[command(mut_arg("kernel", |kernel| kernel.default_value("debug")))]
pub struct Options {
    /// How long the long run goes on
    #[arg(long, value_name = "N", default_value_t = 30)]
    minutes: u32,

    /// Chooses the writers, request sizes and faults [default: at random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Start at the long run
    #[arg(long)]
    no_scenarios: bool,

    #[command(flatten)]
    guest: GuestOptions,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let guest = Guest::prepare(&options.guest)?;
    let groups = scenarios::all(options.guest.choice);
    if !options.no_scenarios && !runner::run_on(&guest, CPUS, &groups, |_| true) {
        return Ok(ExitCode::FAILURE);
    }

    let (minutes, seed) = (
        options.minutes,
        options.seed.unwrap_or_else(|| fastrand::u64(..1 << 32)),
    );
    println!("Long run of {minutes} minutes with seed {seed}, on {guest}");
    let length = Duration::from_secs(60) * minutes;
    let tally = Lab::run(&guest, "soak", CPUS, |lab| long_run(lab, seed, length))
        .with_context(|| format!("the long run with --seed {seed} failed"))?;
    println!("{tally}: no stale read, lost write, kernel report or leak");
    Ok(ExitCode::SUCCESS)
}

#[derive(Clone, Copy)]
enum Fault {
    Kill(usize),
    Cut(usize, Duration),
    Freeze(usize, Duration),
    /// On one node, or on all.
    Swap(Option<usize>, &'static str),
}

impl Fault {
    /// Swaps take the policies in turn.
    fn pick(rng: &mut Rng, policies: &mut impl Iterator<Item = &'static str>) -> Self {
        let node = rng.usize(..NODES);
        let outage = Duration::from_millis(rng.u64(200..LONGEST_OUTAGE_MS));
        let mut policy = || policies.next().unwrap_or("none");
        // A reboot takes as long as several rounds do.
        match rng.u8(..12) {
            0 => Self::Kill(node),
            1..=4 => Self::Cut(node, outage),
            5..=7 => Self::Freeze(node, outage),
            8 => Self::Swap(Some(node), policy()),
            _ => Self::Swap(None, policy()),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kill(node) => write!(f, "kill node{node}"),
            Self::Cut(node, time) => write!(f, "cut node{node} for {time:.1?}"),
            Self::Freeze(node, time) => write!(f, "freeze node{node} for {time:.1?}"),
            Self::Swap(Some(node), policy) => write!(f, "swap node{node} to {policy}"),
            Self::Swap(None, policy) => write!(f, "swap all to {policy}"),
        }
    }
}

#[derive(Default)]
struct Tally {
    rounds: u32,
    kills: u32,
    cuts: u32,
    freezes: u32,
    swaps: u32,
    /// The verified blocks that came from the reader's cache or a peer's.
    from_caches: u64,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} rounds, {} kills, {} cuts, {} freezes, {} policy swaps, {} blocks verified from caches",
            self.rounds, self.kills, self.cuts, self.freezes, self.swaps, self.from_caches
        )
    }
}

struct Soak<'a> {
    lab: &'a Lab<'a>,
    devices: Vec<Device<'a>>,
    /// The policy of the last swap, which a node loads when it boots.
    policy: &'static str,
    tally: Tally,
}

fn long_run(lab: &Lab, seed: u64, length: Duration) -> Result<Tally> {
    lab.host(&format!("truncate -s {DISK_BYTES} {IMAGE}"))?;
    let disk = Disk::new(lab.path(IMAGE)).volatile_cache();
    let cluster = lab.cluster(Config::nodes(NODES).disk(disk))?;
    let policy = "hscc";
    let devices = cluster.nodes().map(|node| join(node, policy));
    let mut soak = Soak {
        lab,
        devices: devices.collect::<Result<_>>()?,
        policy,
        tally: Tally::default(),
    };

    let (mut rng, began) = (Rng::with_seed(seed), Instant::now());
    let all = || variants().chain(["none"]);
    let mut policies = std::iter::repeat_with(all).flatten();
    let mut pattern = Pattern::FIRST;
    loop {
        pattern.request_bytes = [6, 16, 32, 64, 512][rng.usize(..5)] * KIB;
        let writer = rng.usize(..NODES);
        // A slow host has too few rounds to meet every policy by chance.
        let faults = [(); 2].map(|()| match began.elapsed() < length {
            true => Fault::pick(&mut rng, &mut policies),
            false => Fault::Swap(None, policies.next().unwrap_or("none")),
        });
        println!(
            "{:>5} s  round {}: node{writer} writes {} KiB at a time, {}; all verify, {}",
            began.elapsed().as_secs(),
            pattern.round,
            pattern.request_bytes / KIB,
            faults[0],
            faults[1]
        );
        soak.write(pattern, writer, faults[0])?;
        soak.verify(pattern, faults[1])?;
        soak.tally.rounds += 1;
        if began.elapsed() >= length && soak.tally.swaps as usize >= all().count() {
            break;
        }
        pattern = pattern.next();
    }

    // The checks must be able to fail, and must have had something to find.
    let client = &soak.devices[1];
    let complaint = client.node.fails(&pattern.next().verify(client))?;
    ensure!(complaint.contains("bad pattern"), "{complaint}");
    ensure!(soak.tally.from_caches > 0, "no read came from a cache");
    unload_all(lab)?;
    Ok(soak.tally)
}

/// Sets up a node that has just booted.
fn join<'a>(node: Node<'a>, policy: &str) -> Result<Device<'a>> {
    node.sh(&modprobe(policy))?;
    match node.index() {
        0 => Device::export(node, "data", &format!("/dev/vda --shared-write {OPTIONS}")),
        _ => Device::attach(node, "node0:data", &format!("--read-write {OPTIONS}")),
    }
}

impl<'a> Soak<'a> {
    fn write(&mut self, pattern: Pattern, writer: usize, fault: Fault) -> Result<()> {
        let rest = resting(self.lab);
        let start = |device: &Device<'a>| match device.node.index() == writer {
            true => device.start(&pattern.write(device)),
            // These reads race with the invalidations, and what they keep is verified later.
            false => Job::repeat(
                device.node,
                &format!("{} >/dev/null; {rest}", device.reading(0..DISK_BYTES)),
            ),
        };
        self.before(fault)?;
        let written = self.devices[writer].counters()?.writes;
        let mut jobs = self.devices.iter().map(start).collect::<Result<Vec<_>>>()?;
        self.devices[writer].until("the first write", |disk| disk.counters.writes > written)?;
        if let Some(rebooted) = self.strike(fault)? {
            jobs[rebooted] = start(&self.devices[rebooted])?;
        }
        jobs.remove(writer).succeeds()?;
        jobs.into_iter().try_for_each(|job| job.stop().map(drop))
    }

    fn verify(&mut self, pattern: Pattern, fault: Fault) -> Result<()> {
        let rest = rest(self.lab);
        let start = |device: &Device<'a>| device.start(&pattern.keep_verifying(device, rest));
        self.lab.host(&pattern.verify_image(IMAGE))?;
        self.before(fault)?;
        let counters = self.devices.iter().map(Device::counters);
        let mut since = counters.collect::<Result<Vec<_>>>()?;
        let mut jobs = self.devices.iter().map(start).collect::<Result<Vec<_>>>()?;
        self.devices[1].advances(1, reads)?;
        if let Some(rebooted) = self.strike(fault)? {
            since[rebooted] = self.devices[rebooted].counters()?;
            jobs[rebooted] = start(&self.devices[rebooted])?;
        }

        for ((device, job), since) in self.devices.iter().zip(jobs).zip(since) {
            // fio covers the disk once before it repeats, and a request may touch a block twice.

            qemu_tests::wait_until("a whole pass", 5 * PATIENCE, || {
                let read = device.counters()? - since;
                Ok(reads(&read) >= 2 * DISK_BYTES / BLOCK || !job.is_running()?)
            })?;
            job.stop()?;
            let read = device.counters()? - since;
            self.tally.from_caches += read.local_hits + read.peer_hits;
        }
        self.lab
            .booted()
            .each(|node| node.interim_verdict())
            .map(drop)
    }

    /// A node that is about to be killed would take its leaks with it.
    fn before(&self, fault: Fault) -> Result<()> {
        match fault {
            Fault::Kill(victim) => self.devices[victim].node.verdict(),
            _ => Ok(()),
        }
    }

    /// Lets the fault come and go. Returns the node that has rebooted, and so lost its job.
    fn strike(&mut self, fault: Fault) -> Result<Option<usize>> {
        let cluster = self.lab.booted();
        match fault {
            Fault::Kill(victim) => {
                let node = cluster.node(victim);
                node.kill()?;
                node.boot()?;
                self.devices[victim] = join(node, self.policy)?;
                self.tally.kills += 1;
                return Ok(Some(victim));
            }
            Fault::Cut(victim, outage) => {
                cluster.node(victim).cut()?;
                sleep(outage);
                cluster.node(victim).heal()?;
                self.tally.cuts += 1;
            }
            Fault::Freeze(victim, outage) => {
                cluster.node(victim).freeze()?;
                sleep(outage);
                cluster.node(victim).thaw()?;
                self.tally.freezes += 1;
            }
            Fault::Swap(victim, policy) => {
                let swap = swap_to(policy);
                match victim {
                    Some(victim) => cluster.node(victim).sh(&swap).map(drop)?,
                    None => cluster.on_all(&swap).map(drop)?,
                }
                self.policy = policy;
                self.tally.swaps += 1;
            }
        }
        Ok(None)
    }
}
