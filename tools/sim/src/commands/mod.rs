// SPDX-License-Identifier: GPL-2.0-only

//! The subcommands, and what they share.

pub mod check;
pub mod generate;
pub mod output;
pub mod papers;
pub mod replay;

use std::num::NonZero;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use output::{complain, ReaderGone};

/// Reports an error in one line. A reader that has gone is none.
pub fn exit_code(outcome: anyhow::Result<()>) -> ExitCode {
    match outcome {
        Err(error) if !error.is::<ReaderGone>() => {
            complain(format_args!("card-sim: {error:#}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// As many as `--jobs` says, or one for each core.
fn threads(jobs: Option<NonZero<usize>>) -> NonZero<usize> {
    (jobs.or(std::thread::available_parallelism().ok())).unwrap_or(NonZero::<usize>::MIN)
}

/// Of two outputs that were both tried, the outcome to report.
fn worse(first: anyhow::Result<()>, second: anyhow::Result<()>) -> anyhow::Result<()> {
    match &first {
        Err(error) if error.is::<ReaderGone>() => second.and(first),
        _ => first.and(second),
    }
}

/// A bar that shows on a terminal only, and goes when it is dropped.
fn progress_bar(len: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    let bar = len.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
