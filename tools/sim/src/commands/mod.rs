// SPDX-License-Identifier: GPL-2.0-only

//! The subcommands, and what they share.

pub mod check;
pub mod papers;
pub mod replay;

use std::io;
use std::num::NonZero;
use std::path::Path;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Reports an error in one line. A reader that has gone is none.
pub fn exit_code(outcome: anyhow::Result<()>) -> ExitCode {
    let is_broken_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match outcome {
        Err(error) if !error.downcast_ref().is_some_and(is_broken_pipe) => {
            eprintln!("card-sim: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// As many as `--jobs` says, or one for each core.
fn threads(jobs: Option<NonZero<usize>>) -> NonZero<usize> {
    (jobs.or(std::thread::available_parallelism().ok())).unwrap_or(NonZero::<usize>::MIN)
}

fn cant_write(path: &Path) -> String {
    format!("can't write {}", path.display())
}

/// A bar that shows on a terminal only, and goes when it is dropped.
fn progress_bar(len: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    let bar = len.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
