// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim replay`: plays a trace under each policy, cache size and node count.

mod hardware;
mod input;
mod values;

use std::io::{self, Write};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use card_sim::replay::trace::{Generator, Summary};
use card_sim::replay::{
    chart, sweep, table, Kill, NodeCache, NodeCaches, Pace, Policy, Report, Setup, Slow, Sweep,
    Trace, MAX_NODES,
};
use clap::builder::RangedU64ValueParser;
use clap::Args;
use coopcache::limits::MAX_SHARDS;

use super::output::{self, complain, Files};
use super::{progress_bar, threads, worse};
use hardware::Hardware;
use input::Input;
use values::{CacheSize, IoTimeout, Policies, PoliciesParser};

/// The caches, unless others are asked for.
const DEFAULT_SIZES: [f64; 3] = [10.0, 25.0, 50.0];
/// Each node's cache instead, if a share of those would leave it no block.
const CROWD_SIZE: CacheSize = CacheSize::Blocks(256);

const DEFAULT_POLICIES: &str = "none,hscc,hscc-eager,hdc,nchance,ccm,ccm-basic,adaptive";

const EXAMPLES: &str = "\
Examples:
  card-sim replay access.log.gz
  card-sim replay disk.csv --policy hscc,hdc --nodes 4,16 --cache 256M,1G --svg curves.svg
  card-sim replay table.txt --columns time:ms,device,offset:sectors,length:sectors,op:1/0
  card-sim replay zipf --policy base,nchance,best --cost dahlin --warm-up 50%
  card-sim replay webstone --policy tiered,adaptive --nodes 30 --groups 6 --cache 50%
  blkparse -i sda | card-sim replay - --everyone --nodes 100 --cache 2G";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Replay {
    /// A file, - for standard input, or a generator: zipf, webstone, scan or storm, as in
    /// zipf:size=1G,alpha=0.8
    trace: PathBuf,
    /// The policies: none, any that has a module, or all of those; and base, weighted-lru, best and
    /// lard, which are simulator only
    #[arg(long, value_name = "P,...", value_delimiter = ',', default_value = DEFAULT_POLICIES)]
    #[arg(value_parser = PoliciesParser, hide_possible_values = true)]
    policy: Vec<Policies>,
    /// The numbers of client nodes. The disk node is one more
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "8")]
    nodes: Vec<usize>,
    /// Each node's cache, as in 64M, or all together as a share of the trace's footprint
    /// [default: 10%,25%,50%]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',')]
    #[arg(value_parser = values::cache_size)]
    cache: Vec<CacheSize>,
    /// Each node's cache, in blocks of 4 KiB
    #[arg(long, value_name = "B,...", value_delimiter = ',')]
    cache_blocks: Vec<u64>,
    /// The disk node's cache, if it differs. It may be 0. A share in --cache is then the clients' alone
    #[arg(long, value_name = "SIZE", value_parser = values::blocks)]
    origin_cache: Option<u64>,
    /// Clients whose caches differ, as in 1-50:0,51:1G. A share in --cache is then the others' alone
    #[arg(long, value_name = "NODES:SIZE,...", value_delimiter = ',')]
    #[arg(value_parser = values::node_cache)]
    node_cache: Vec<NodeCache>,
    /// The parts that each cache is split into. The driver takes more than one with several CPUs
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::from(1..=MAX_SHARDS as u64))]
    shards: usize,
    /// The number of threads [default: one for each core]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZero<usize>>,

    /// Let every node make all the requests, as in a boot storm
    #[arg(long, help_heading = "Workload")]
    everyone: bool,
    /// Give no requests to the first N clients of each group
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Workload")]
    idle: usize,
    /// Count nothing in this first part of the trace, as in 50%
    #[arg(long, value_name = "SHARE", help_heading = "Workload", value_parser = values::share)]
    warm_up: Option<f64>,
    /// When a request starts [default: serial, but parallel with --everyone or --depth]
    #[arg(long, help_heading = "Workload", ignore_case = true)]
    pace: Option<Pace>,
    /// The requests that each node keeps in flight at the parallel pace [default: 1]
    #[arg(long, value_name = "N", help_heading = "Workload")]
    depth: Option<NonZero<usize>>,
    /// Start each node this long after the one before, at the parallel pace, as in 200ms
    #[arg(long, value_name = "TIME", help_heading = "Workload", value_parser = values::stagger)]
    stagger: Option<Duration>,
    /// Let the nodes fetch ahead of their streams, as the driver does by default
    #[arg(long, help_heading = "Workload")]
    read_ahead: bool,
    /// Let a client node die part of the way through, as in 3:50%
    #[arg(long, value_name = "NODE:WHEN", help_heading = "Workload")]
    #[arg(value_parser = values::kill)]
    kill: Option<Kill>,
    /// Delay all that a client node sends, as in 3:100ms
    #[arg(long, value_name = "NODE:DELAY", help_heading = "Workload")]
    #[arg(value_parser = values::slow)]
    slow: Option<Slow>,
    /// Fail a request that takes this long, as the driver does after 60s, and count it
    #[arg(
        long,
        value_name = "TIME|off",
        default_value = "off",
        help_heading = "Workload"
    )]
    #[arg(value_parser = values::io_timeout)]
    io_timeout: IoTimeout,

    /// Print each run as a JSON object, one a line
    #[arg(long, help_heading = "Output")]
    json: bool,
    /// Add a table of each run's nodes
    #[arg(long, help_heading = "Output")]
    per_node: bool,
    /// Draw the disk reads and the latency as curves
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    svg: Option<PathBuf>,
    /// Write the trace as CSV
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    save_trace: Option<PathBuf>,
    /// Don't count the misses of pooled LRU and of Belady's algorithm
    #[arg(long, help_heading = "Output")]
    no_bounds: bool,

    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    hardware: Hardware,
}

impl Replay {
    pub fn run(&self) -> Result<()> {
        let name = self.trace.display().to_string();
        let generator = (Generator::is_meant_by(&name) && !self.trace.is_file())
            .then(|| name.parse::<Generator>())
            .transpose()?;
        let everyone = self.everyone || generator.is_some_and(|it| it.is_storm());
        let pace = self.pace(everyone)?;
        self.check_outputs(generator.is_none())?;

        let needs_times = pace == Pace::Timed || self.save_trace.is_some();
        let trace = match generator {
            Some(generator) => {
                (self.input.check_unused()).and_then(|()| Trace::generate(&generator))
            }
            None => self.input.read(&self.trace, needs_times),
        };
        let trace = trace.with_context(|| name.clone())?;
        for warning in trace.warnings() {
            complain(format_args!("card-sim: warning: {name}: {warning}"));
        }
        if let Some(path) = &self.save_trace {
            output::write(path, |file| trace.write_csv(file))?;
        }

        let plan = Sweep {
            setups: self.setups(&trace, everyone, pace)?,
            with_bounds: !self.no_bounds,
            threads: threads(self.jobs),
        };
        ensure!(
            self.svg.is_none() || chart::has_curves(&plan.setups),
            "a curve needs two points; give several cache sizes or node counts"
        );
        let bar = progress_bar(
            Some(plan.work(&trace)?),
            "replaying {wide_bar} {percent}% {eta}",
        );
        let reports = sweep(&trace, &plan, &|requests| bar.inc(requests))?;
        drop(bar);

        let mut conditions = format!("{pace:?} pace, {}", self.hardware.name()).to_lowercase();
        if let Some(percent) = self.warm_up {
            conditions += &format!(", after a warm-up of {percent}%");
        }
        // Neither output is lost because the other can't be written.
        let drawn = self.svg.as_ref().map_or(Ok(()), |path| {
            let name = self.trace.file_name().unwrap_or_default().to_string_lossy();
            let svg = chart::draw(&format!("{name}: {conditions}"), &reports)?;
            output::write(path, |mut file| Ok(file.write_all(svg.as_bytes())?))
        });
        let printed = output::print(|out| self.print(out, &trace, &conditions, &reports));
        worse(printed, drawn)
    }

    fn pace(&self, everyone: bool) -> Result<Pace> {
        let pace = self.pace.unwrap_or(
            if everyone || self.depth.is_some() || self.stagger.is_some() {
                Pace::Parallel
            } else {
                Pace::Serial
            },
        );
        ensure!(
            self.depth.is_none() || pace == Pace::Parallel,
            "only the parallel pace has a depth; drop --depth or --pace"
        );
        ensure!(
            self.stagger.is_none() || pace == Pace::Parallel,
            "only the parallel pace has staggered starts; drop --stagger or --pace"
        );
        Ok(pace)
    }

    /// Catches a bad place for an output before the work is done.
    fn check_outputs(&self, has_input: bool) -> Result<()> {
        let mut files = Files::default();
        if let (true, Ok(trace)) = (has_input, input::about(&self.trace)) {
            files.add_input(&trace, "the trace");
        }
        files.add_stdout()?;
        for (path, option) in [(&self.svg, "--svg"), (&self.save_trace, "--save-trace")] {
            (path.iter()).try_for_each(|path| files.add_output(path, option))?;
        }
        Ok(())
    }

    fn setups(&self, trace: &Trace, everyone: bool, pace: Pace) -> Result<Vec<Setup>> {
        let Summary {
            requests,
            footprint_blocks,
            ..
        } = *trace.summary();
        let common = Setup {
            origin_cache_blocks: self.origin_cache,
            node_caches: NodeCaches::new(&self.node_cache)?,
            shards: self.shards,
            everyone,
            idle: self.idle,
            warm_up: (requests as f64 * self.warm_up.unwrap_or(0.0) / 100.0) as u64,
            pace,
            depth: self.depth.map_or(1, NonZero::get),
            cost: self.hardware.cost(),
            groups: self.hardware.groups(),
            kill: self.kill,
            slow: self.slow,
            stagger: self.stagger.unwrap_or_default(),
            read_ahead: self.read_ahead,
            io_timeout: self.io_timeout.0,
            ..Setup::new(Policy::named("none")?, 0, 0)
        };
        let mut setups = Vec::new();
        for &nodes in &self.nodes {
            let is_usual = |&node: &usize| common.own_cache_of(node).is_none();
            let caches = (0..=nodes.min(MAX_NODES)).filter(is_usual).count();
            let blocks = |size: CacheSize| size.blocks(footprint_blocks, caches);
            let mut sizes = Vec::from_iter(self.cache.iter().copied().map(blocks));
            sizes.extend(&self.cache_blocks);
            if sizes.is_empty() {
                sizes = DEFAULT_SIZES.map(CacheSize::Percent).map(blocks).into();
                if sizes.contains(&0) {
                    sizes = vec![blocks(CROWD_SIZE)];
                }
            }
            for cache_blocks in sizes {
                let policies = self.policy.iter().flat_map(|policies| &policies.0);
                setups.extend(policies.map(|&policy| Setup {
                    policy,
                    nodes,
                    cache_blocks,
                    ..common
                }));
            }
        }
        Ok(setups)
    }

    fn print(
        &self,
        out: &mut dyn Write,
        trace: &Trace,
        conditions: &str,
        reports: &[Report],
    ) -> io::Result<()> {
        if self.json {
            for report in reports {
                writeln!(out, "{}", serde_json::to_string(report)?)?;
            }
            return Ok(());
        }
        let dealing = match trace.summary().clients {
            _ if reports.iter().any(|it| it.everyone) => "every node makes each request",
            1 => "the nodes take the requests in turn",
            _ => "each client stays on one node",
        };
        writeln!(out, "Trace: {}", table::summary(trace.summary()))?;
        writeln!(out, "Run: {dealing}, {conditions}\n")?;
        writeln!(out, "{}", table::runs(reports))?;
        for report in reports.iter().filter(|_| self.per_node) {
            let policy = report.label();
            let Report {
                nodes,
                cache_blocks,
                ..
            } = report;
            writeln!(
                out,
                "\n{policy}, {nodes} + 1 nodes of {cache_blocks} blocks:"
            )?;
            writeln!(out, "{}", table::nodes(report))?;
        }
        Ok(())
    }
}
