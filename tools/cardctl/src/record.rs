// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl record`: writes a profile of what this node reads from a disk.

mod tracer;

use std::path::{self, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use card_uapi::Disk;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::{Error, Kind, Result};
use crate::naming::{self, Target};
use crate::profile::{Profile, MAX_RUNS};
use crate::target::{self, Role};
use crate::values;
use crate::{files, output};
pub use tracer::Tracer;

/// The pause after the kernel's buffer has been emptied.
const POLL: Duration = Duration::from_millis(20);

/// Record which blocks this node reads from a disk, for `cardctl warm --profile`
///
/// It runs until Ctrl-C, SIGTERM or the end of --for, and then writes the profile: a text file that
/// lists the blocks in the order of their first reads. Reads that the page cache answers don't
/// reach the disk, so record just after mounting it, or drop the page cache first.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl record data --output start.profile
  cardctl record data --output start.profile --for 2m")]
pub struct Args {
    /// The disk's name, or its /dev/cardN
    #[arg(value_name = "NAME|DEVICE", value_parser = naming::target)]
    disk: Target,

    /// The profile to write, or to replace in one step
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,

    /// Stop after this time
    #[arg(long = "for", value_name = "TIME", value_parser = values::interval)]
    time: Option<Duration>,
}

pub fn run(args: &Args) -> Result<()> {
    let path = writable(&args.output)?;
    target::act("record", &args.disk, Role::Any, |_, disk| {
        let profile = record(disk, args.time)?;
        files::write_whole(&path, &profile.to_string(), true)
            .map_err(Error::file("write", &path))?;
        if profile.runs().is_empty() {
            output::note(
                "warning: no read reached the disk; if the page cache answered them, \
                 run `echo 3 >/proc/sys/vm/drop_caches` and record again",
            );
        }
        output::print(format!(
            "Recorded {} in {} run(s) to {}.",
            output::blocks(profile.blocks()),
            profile.runs().len(),
            args.output.display()
        ))
    })
}

/// The file that `path` leads to, if it can be replaced. Finding out later would lose the recording.
fn writable(path: &Path) -> Result<PathBuf> {
    let failed = Error::file("write", path);
    let is_file = match fs::metadata(path) {
        Ok(existing) => existing.is_file(),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(failed(error)),
        Err(_) => !path.to_string_lossy().ends_with('/') && path != Path::new("-"),
    };
    if !is_file {
        let cause = format!("{} is not a regular file", path.display());
        return Err(Error::new(
            Kind::Usage,
            cause,
            "give --output a file's name",
        ));
    }
    let real = fs::canonicalize(path).or_else(|_| path::absolute(path));
    let real = real.map_err(failed)?;
    // tempfile's own errors would name a file that the user has never heard of.
    tempfile::tempfile_in(real.parent().unwrap_or(&real))
        .map_err(|error| failed(error.kind().into()))?;
    Ok(real)
}

fn record(disk: &Disk, time: Option<Duration>) -> Result<Profile> {
    let signalled = catch_signals().map_err(|error| Error::os(&error))?;
    let (tracer, started) = (Tracer::start(disk)?, Instant::now());
    output::note(format!("recording {}; stop with Ctrl-C", disk.name));
    follow(tracer, || {
        time.is_some_and(|time| started.elapsed() >= time) || signalled.load(Ordering::Relaxed)
    })
}

/// Gathers the tracer's reads until `is_over`.
pub fn follow(mut tracer: Tracer, is_over: impl Fn() -> bool) -> Result<Profile> {
    let (mut profile, mut is_tracing) = (Profile::default(), true);
    loop {
        if is_tracing && is_over() {
            tracer.stop()?;
            is_tracing = false;
        }
        match tracer.next_read()?.map(|blocks| profile.add(blocks)) {
            Some(Ok(())) => {}
            Some(Err(_)) => {
                output::note(format!(
                    "warning: the profile is full at {MAX_RUNS} runs, so it ends here; \
                     to load this much, warm the files or the whole disk"
                ));
                break;
            }
            None if is_tracing => thread::sleep(POLL),
            None => break,
        }
    }
    match tracer.lost() {
        0 => {}
        lost => output::note(format!(
            "warning: the profile lacks {lost} read(s) that came faster than cardctl took them; \
             record again under `nice -n -20`"
        )),
    }
    Ok(profile)
}

/// Returns a flag that is set when a signal asks cardctl to end.
fn catch_signals() -> io::Result<Arc<AtomicBool>> {
    let status = fs::read_to_string("/proc/self/status")?;
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let under_nohup = ignored.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0);

    let flag = Arc::default();
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        if signal != SIGHUP || !under_nohup {
            signal_hook::flag::register(signal, Arc::clone(&flag))?;
        }
    }
    Ok(flag)
}
