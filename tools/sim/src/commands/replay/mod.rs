// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim replay`: plays a trace under each policy, cache size and node count.

mod grid;
mod hardware;
mod input;
mod progress;
mod values;

use std::io::{self, Write};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use card_sim::replay::trace::Generator;
use card_sim::replay::{
    chart, table, Forecast, Kill, NodeCache, NodeCaches, Pace, Policy, Report, Scale, Setup, Slow,
    Sweep, Trace,
};
use clap::builder::RangedU64ValueParser;
use clap::Args;
use coopcache::limits::MAX_SHARDS;

use super::output::{self, complain, Files};
use super::{threads, worse};
use grid::Grid;
use hardware::Hardware;
use input::Input;
use progress::Progress;
use values::IoTimeout;

const EXAMPLES: &str = "\
Examples:
  card-sim replay access.log.gz
  card-sim replay storm:size=20G --nodes 200 --stagger 1s --svg sizes.svg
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
    #[command(flatten)]
    grid: Grid,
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
    /// Play one part in N of the data, and estimate the whole from it. auto does so if the runs
    /// would take minutes, and off never
    #[arg(long, value_name = "auto|off|N", default_value = "auto", value_parser = values::scale)]
    scale: Scale,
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
    /// Draw the disk reads, the images sent, the latency and the time as curves
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    svg: Option<PathBuf>,
    /// Write the trace as CSV
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    save_trace: Option<PathBuf>,
    /// Don't count the misses of pooled LRU and of Belady's algorithm
    #[arg(long, help_heading = "Output")]
    no_bounds: bool,
    /// Don't play the trace without a policy too, to show the gain
    #[arg(long, help_heading = "Output")]
    no_gain: bool,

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

        let (sizes, setups) =
            (self.grid).runs(trace.summary(), &self.common(&trace, everyone, pace)?)?;
        ensure!(
            self.svg.is_none() || chart::has_curves(&setups),
            "a curve needs two points; give several cache sizes or node counts"
        );
        let plan = Sweep {
            setups,
            with_bounds: !self.no_bounds,
            threads: threads(self.jobs),
        };
        let forecast = Forecast::new(&trace, plan, self.scale, !self.no_gain)?;
        let progress = Progress::new(forecast.work()?);
        let mut reports = forecast.run(&|work| progress.add(work))?;
        drop(progress);
        for (report, size) in reports.iter_mut().zip(sizes) {
            report.asked = size;
        }

        let mut conditions = format!("{pace:?} pace, {}", self.hardware.name()).to_lowercase();
        if let Some(stagger) = self.stagger {
            conditions += &format!(", starts {stagger:?} apart");
        }
        if let Some(percent) = self.warm_up {
            conditions += &format!(", after a warm-up of {percent}%");
        }
        // Neither output is lost because the other can't be written.
        let drawn = self.svg.as_ref().map_or(Ok(()), |path| {
            let name = self.trace.file_name().unwrap_or_default().to_string_lossy();
            let mut title = vec![format!("{name}: {conditions}")];
            title.extend(table::scale(&reports));
            let svg = chart::draw(&title, &reports)?;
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

    /// What all runs have in common.
    fn common(&self, trace: &Trace, everyone: bool, pace: Pace) -> Result<Setup> {
        let requests = trace.summary().requests;
        Ok(Setup {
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
            ..Setup::new(Policy::NONE, 0, 0)
        })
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
        writeln!(out, "Run: {dealing}, {conditions}")?;
        if let Some(scale) = table::scale(reports) {
            writeln!(out, "{scale}")?;
        }
        writeln!(out, "\n{}", table::runs(reports))?;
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
