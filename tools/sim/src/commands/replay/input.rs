// SPDX-License-Identifier: GPL-2.0-only

//! The options of `card-sim replay` that say how to read the trace's file.

use std::fs::{self, File, Metadata};
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use anyhow::{ensure, Context, Result};
use card_sim::replay::trace::{Action, BadRows, Columns, Format, Options, SizeUnit, TimeUnit};
use card_sim::replay::Trace;
use clap::Args;

use crate::commands::{output, progress_bar};

#[derive(Args)]
#[command(next_help_heading = "Trace file")]
pub struct Input {
    /// The file's format [default: its first lines tell]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// What a table's columns hold, as in time:ms,-,op,offset:sectors,length or op=4,length=Amount
    ///
    /// List the columns in order, with - for one to skip. Or write NAME=COLUMN, with a column's
    /// number from 1 or its heading, and a header then gives the others.
    ///
    /// The names are time, client, device, op, offset and length, and each may have a unit after a
    /// colon. op:0/1 gives the values that mean a read and a write. Without an op, all requests are
    /// reads. Without a length, each is one unit of the offset.
    #[arg(long, value_name = "NAME,...", allow_hyphen_values = true)]
    columns: Option<Columns>,
    /// What a table's offsets and lengths count: bytes, sectors (512 bytes), KiB, blocks (4 KiB),
    /// or a size such as 8K [default: what the header says, or bytes]
    #[arg(long)]
    unit: Option<SizeUnit>,
    /// The same for the offsets alone
    #[arg(long, value_name = "UNIT")]
    offset_unit: Option<SizeUnit>,
    /// The same for the lengths alone
    #[arg(long, value_name = "UNIT")]
    length_unit: Option<SizeUnit>,
    /// What a table's times count: s, ms, us, ns, or filetime for Windows' 100 ns
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
    /// The events of blkparse or ftrace to play [default: the first of these that the trace has]
    #[arg(long, ignore_case = true)]
    action: Option<Action>,
    /// Count a row that makes no sense, and go on
    #[arg(long)]
    skip_bad_rows: bool,
}

impl Input {
    fn options(&self, needs_times: bool) -> Options {
        Options {
            format: self.format,
            bad_rows: match self.skip_bad_rows {
                true => BadRows::Skip,
                false => BadRows::Stop,
            },
            columns: self.columns.clone(),
            offset_unit: self.offset_unit.or(self.unit),
            length_unit: self.length_unit.or(self.unit),
            time_unit: self.time_unit,
            action: self.action,
            needs_times,
        }
    }

    /// Fails if an option would be lost on a generator.
    pub fn check_unused(&self) -> Result<()> {
        ensure!(
            !self.options(false).describe_table() && self.action.is_none(),
            "a generator has no columns, units or actions; drop those options"
        );
        Ok(())
    }

    pub fn read(&self, path: &Path, needs_times: bool) -> Result<Trace> {
        let input: Box<dyn Read> = if is_stdin(path) {
            ensure!(
                !io::stdin().is_terminal(),
                "it is a terminal; pipe a trace in"
            );
            Box::new(io::stdin())
        } else {
            let file = File::open(path);
            Box::new(
                file.context("expected a file, or the generator zipf, webstone, scan or storm")?,
            )
        };
        let bytes = Some(about(path)?).filter(Metadata::is_file);
        let bytes = bytes.map(|it| it.len()).filter(|&it| it > 0);
        let bar = match bytes {
            Some(_) => progress_bar(bytes, "reading {wide_bar} {percent}% {eta}"),
            None => progress_bar(None, "reading {bytes}"),
        };
        let share_read = || Some(bar.position() as f64 / bytes? as f64);
        Trace::read_with(
            bar.wrap_read(input),
            &self.options(needs_times),
            &share_read,
        )
    }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// The file that the trace comes from, which for `-` is what standard input was opened on.
pub fn about(path: &Path) -> io::Result<Metadata> {
    match is_stdin(path) {
        true => output::about(io::stdin()),
        false => fs::metadata(path),
    }
}
