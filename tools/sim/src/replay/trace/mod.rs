// SPDX-License-Identifier: GPL-2.0-only

//! Traces: reading them, making them up, and keeping them for one run after another.
//!
//! The input is read once, so it may be a pipe. Its requests go to a temporary file.

mod blkparse;
mod clf;
mod events;
mod fio;
mod ftrace;
mod generate;
#[cfg(test)]
mod mutations;
mod options;
mod parse;
mod profile;
mod room;
mod sample;
mod spool;
mod table;

use std::io::{self, Read, Write};

use anyhow::{ensure, Result};
use coopcache::limits::{BLOCK_BYTES, MAX_SECTORS, SECTOR_BYTES};
use coopcache::{Blocks, Extent, Op, Sector, Stripe};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use super::Progress;
use parse::Sink;
use room::{MaxFootprint, STRIPE_BYTES};
use spool::{Row, Spool, Spooler};

pub use events::Action;
pub use generate::{Generator, WEBSTONE_CLASSES};
pub use options::{BadRows, Format, Options, SizeUnit, TimeUnit};
pub use spool::Requests;
pub use table::Columns;

/// The bytes in the longest request.
pub const MAX_LENGTH: u64 = 16 << 30;
/// The bytes in the largest disk.
pub const MAX_DISK_BYTES: u64 = 1 << 62;
/// A longer pause in a timed trace is cut to this. It outlasts every timer of the protocol.
pub(super) const LONGEST_PAUSE_US: u64 = 10_000_000;

const _: () = assert!(MAX_DISK_BYTES / SECTOR_BYTES as u64 <= MAX_SECTORS);

/// Says what share of an input has been read, from 0 to 1, if its size is known.
pub type ShareRead<'a> = &'a dyn Fn() -> Option<f64>;

/// One request of a trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Request {
    /// When it was made.
    pub time_us: u64,
    /// Who made it.
    pub client: u64,
    /// Whether it is a write.
    pub write: bool,
    /// Its first byte.
    pub offset: u64,
    /// Its bytes.
    pub length: u64,
}

impl Request {
    /// What it asks of the disk.
    pub fn op(&self) -> Op {
        if self.write {
            Op::Write
        } else {
            Op::Read
        }
    }

    /// The sectors that it overlaps.
    pub fn extent(&self) -> Extent {
        Extent {
            start: Sector(self.offset / SECTOR_BYTES as u64),
            end: Sector((self.offset + self.length).div_ceil(SECTOR_BYTES as u64)),
        }
    }
}

/// What a trace holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// The requests.
    pub requests: u64,
    /// Those of them that are writes.
    pub writes: u64,
    /// The different clients.
    pub clients: u64,
    /// The blocks that reads overlap, each as often as it is read.
    pub block_reads: u64,
    /// The same for writes.
    pub block_writes: u64,
    /// The different blocks that are read or written.
    pub footprint_blocks: u64,
    /// The rows that move no data or are neither reads nor writes.
    pub ignored_rows: u64,
    /// The rows that made no sense and were skipped.
    pub bad_rows: u64,
}

impl Summary {
    pub(super) fn footprint_bytes(&self) -> u64 {
        self.footprint_blocks * BLOCK
    }

    /// So many bytes, in footprints.
    pub(super) fn images(&self, bytes: u64) -> f64 {
        bytes as f64 / self.footprint_bytes() as f64
    }
}

/// A trace that can be played any number of times, by many threads at once.
pub struct Trace {
    spool: Spool,
    summary: Summary,
    /// The blocks that are read or written, by stripe.
    footprint: FxHashMap<u64, u64>,
    warnings: Vec<String>,
}

impl Trace {
    /// Reads a trace, plain or gzipped. Without a `format`, its first lines tell which it has.
    pub fn read(input: impl Read, format: Option<Format>, bad_rows: BadRows) -> Result<Self> {
        let options = Options {
            format,
            bad_rows,
            ..Options::default()
        };
        Self::read_with(input, &options, &|| None)
    }

    /// Reads a trace as `options` say. With `share_read`, one that can't fit is refused early.
    pub fn read_with(input: impl Read, options: &Options, share_read: ShareRead) -> Result<Self> {
        let mut spooler = Spooler::new(share_read)?;
        let (summary, warnings) = parse::parse(input, options, &mut spooler)?;
        let trace = Self::survey(spooler.finish()?, summary)?;
        Ok(Self { warnings, ..trace })
    }

    /// Makes a trace up.
    pub fn generate(generator: &Generator) -> Result<Self> {
        let spooler = Spooler::new(&|| None)?;
        spooler.expect(generator.count())?;
        MaxFootprint::of_machine().check(generator.least_footprint() / STRIPE_BYTES)?;
        Self::spool(generator.requests(), spooler)
    }

    /// The trace of these requests.
    pub fn of(requests: impl IntoIterator<Item = Request>) -> Result<Self> {
        Self::spool(requests, Spooler::new(&|| None)?)
    }

    fn spool(requests: impl IntoIterator<Item = Request>, mut spooler: Spooler) -> Result<Self> {
        for row in requests.into_iter().map(Row::on_disk) {
            row.check()?;
            if row.request.length > 0 {
                spooler.push(&row)?;
            }
        }
        Self::survey(spooler.finish()?, Summary::default())
    }

    fn survey(spool: Spool, mut summary: Summary) -> Result<Self> {
        let mut clients = FxHashSet::default();
        let mut footprint = FxHashMap::default();
        let max_footprint = MaxFootprint::of_machine();
        for request in spool.requests(&|_| ()) {
            let request = request?;
            let extent = request.extent();
            let blocks = extent.blocks().count() as u64;
            summary.requests += 1;
            if request.write {
                summary.writes += 1;
                summary.block_writes += blocks;
            } else {
                summary.block_reads += blocks;
            }
            clients.insert(request.client);
            for stripe in extent.stripes() {
                *footprint.entry(stripe).or_default() |= extent.blocks_in(Stripe(stripe)).mask;
            }
            max_footprint.check(footprint.len() as u64)?;
        }
        ensure!(summary.requests > 0, "it has no read or write to replay");
        summary.clients = clients.len() as u64;
        let counts = footprint.values().map(|mask: &u64| mask.count_ones());
        summary.footprint_blocks = counts.map(u64::from).sum();
        Ok(Self {
            spool,
            summary,
            footprint,
            warnings: Vec::new(),
        })
    }

    /// The doubts about how its file was read, each with the option that settles it.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// What it holds.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The requests, from the first. `progress` counts them.
    pub fn requests<'a>(&'a self, progress: Progress<'a>) -> Requests<'a> {
        self.spool.requests(progress)
    }

    /// Writes it in the CSV format.
    pub fn write_csv(&self, output: impl Write) -> Result<()> {
        let mut output = io::BufWriter::new(output);
        writeln!(output, "time_us,client,op,offset,length")?;
        for request in self.requests(&|_| ()) {
            let Request {
                time_us,
                client,
                write,
                offset,
                length,
            } = request?;
            let op = if write { 'W' } else { 'R' };
            writeln!(output, "{time_us},{client},{op},{offset},{length}")?;
        }
        Ok(output.flush()?)
    }

    /// The blocks that are read or written, a stripe at a time.
    pub(super) fn footprint(&self) -> impl ExactSizeIterator<Item = Blocks> + '_ {
        self.footprint.iter().map(|(&stripe, &mask)| Blocks {
            stripe: Stripe(stripe),
            mask,
        })
    }

    /// The stripes of the smallest disk that holds it.
    pub(super) fn stripes(&self) -> u64 {
        (self.spool.disk_bytes()).div_ceil(STRIPE_BYTES)
    }
}

/// The bytes in a block.
const BLOCK: u64 = BLOCK_BYTES as u64;
