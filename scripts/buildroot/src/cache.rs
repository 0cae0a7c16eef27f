// SPDX-License-Identifier: GPL-2.0-only

//! The cache folder, and the steps that fill it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, IsTerminal, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use indicatif::{ProgressBar, ProgressStyle};

use crate::process::{lock, program};

/// How often a step shows a sign of life where there is no terminal to draw on.
const REPORT_INTERVAL: Duration = Duration::from_secs(30);
/// How much of its log a failed step quotes.
const QUOTED_LINES: usize = 25;

/// The folder that outlives checkouts. Deleting it is always safe.
#[derive(Clone, Debug)]
pub struct Cache {
    dir: PathBuf,
}

impl Cache {
    /// Opens `$CARD_CACHE`, or else `card` in the user's cache folder.
    pub fn open() -> Result<Self> {
        let var = |name| {
            let value = std::env::var_os(name).filter(|value| !value.is_empty());
            value.map(PathBuf::from)
        };
        let dir = var("CARD_CACHE")
            .or_else(|| Some(var("XDG_CACHE_HOME")?.join("card")))
            .or_else(|| Some(var("HOME")?.join(".cache/card")))
            .context("HOME is not set: name a cache folder with CARD_CACHE")?;
        Self::at(&dir)
    }

    fn at(dir: &Path) -> Result<Self> {
        fs::create_dir_all(dir)
            .and_then(|()| dir.canonicalize())
            .map(|dir| Self { dir })
            .with_context(|| format!("cannot use {dir:?} as the cache (CARD_CACHE names another)"))
    }

    /// The folder itself.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Returns the folder `name`, which `make` fills unless it already has from the same `inputs`.
    ///
    /// After an interruption `make` runs again on what it left; other inputs empty the folder first.
    pub fn step(
        &self,
        name: &str,
        title: &str,
        inputs: &str,
        make: impl FnOnce(&mut Step) -> Result<()>,
    ) -> Result<PathBuf> {
        let dir = self.dir.join(name);
        let record = |kind: &str| self.dir.join("steps").join(format!("{name}.{kind}"));
        let (started, done, log_path) = (record("started"), record("done"), record("log"));
        let holds =
            |stamp: &Path| dir.exists() && fs::read(stamp).is_ok_and(|s| s == inputs.as_bytes());

        if holds(&done) {
            return Ok(dir);
        }
        let log = lock(&log_path, title)?;
        if holds(&done) {
            return Ok(dir);
        }

        if holds(&started) {
            eprintln!("{title}, resuming");
        } else {
            eprintln!("{title}");
            for stale in [&done, &started, &dir] {
                remove_tree(stale)?;
            }
            fs::create_dir(&dir)?;
            write_atomically(&started, inputs)?;
        }
        log.set_len(0)?;
        let mut step = Step {
            dir,
            log,
            log_path,
            began: Instant::now(),
        };
        make(&mut step)?;
        // The stamp must not reach the disk before the files that it vouches for.
        rustix::fs::syncfs(&step.log)?;
        fs::rename(started, done)?;
        eprintln!("  done in {} s", step.began.elapsed().as_secs());
        Ok(step.dir)
    }
}

/// A step under way.
pub struct Step {
    dir: PathBuf,
    log: File,
    log_path: PathBuf,
    began: Instant,
}

impl Step {
    /// The folder to fill.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Runs `command` with its output in the step's log, showing the latest line as progress.
    pub fn run(&mut self, command: &mut Command) -> Result<()> {
        let name = program(command);
        let mut output = BufReader::new(File::open(&self.log_path)?);
        output.seek(SeekFrom::End(0))?;
        let mut child = command
            .stdin(Stdio::null())
            .stdout(self.log.try_clone()?)
            .stderr(self.log.try_clone()?)
            .spawn()
            .with_context(|| format!("cannot run {name}"))?;

        let spinner = ProgressBar::new_spinner()
            .with_style(ProgressStyle::with_template(
                "  {spinner} {elapsed:>3} {wide_msg}",
            )?)
            .with_elapsed(self.began.elapsed());
        let mut reported = Instant::now();
        let status = loop {
            if let Some(status) = child.try_wait()? {
                break status;
            }
            if let Some(line) = (&mut output).split(b'\n').map_while(Result::ok).last() {
                let line = String::from_utf8_lossy(&line).replace(char::is_control, " ");
                spinner.set_message(line.trim().to_owned());
            }
            spinner.tick();
            if !std::io::stderr().is_terminal() && reported.elapsed() >= REPORT_INTERVAL {
                let seconds = self.began.elapsed().as_secs();
                eprintln!("  {seconds} s: {:.100}", spinner.message());
                reported = Instant::now();
            }
            std::thread::sleep(Duration::from_millis(100));
        };
        spinner.finish_and_clear();
        ensure!(
            status.success(),
            "{name} failed ({status}); run the command again to resume. {} ends:\n{}",
            self.log_path.display(),
            self.log_tail()?
        );
        Ok(())
    }

    fn log_tail(&self) -> Result<String> {
        let log = String::from_utf8_lossy(&fs::read(&self.log_path)?).into_owned();
        let lines: Vec<_> = log.lines().collect();
        Ok(lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n"))
    }
}

/// Removes a file or a folder, if it is there.
pub fn remove_tree(path: &Path) -> Result<()> {
    match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    }
    .with_context(|| format!("cannot remove {path:?}"))
}

/// Replaces `path`, so that a reader sees the old contents or the new.
pub fn write_atomically(path: &Path, contents: &str) -> Result<()> {
    let partial = path.with_extension(format!("{}.partial", std::process::id()));
    fs::write(&partial, contents)
        .and_then(|()| fs::rename(&partial, path))
        .with_context(|| format!("cannot write {path:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a step that appends `mark` to a file and then `succeeds` or not. Returns the file.
    fn append(cache: &Cache, inputs: &str, mark: &str, succeeds: bool) -> Result<String> {
        let dir = cache.step("step", "Testing", inputs, |step| {
            let script = format!("printf {mark} >>marks; echo last words; sleep 0.1; {succeeds}");
            let dir = step.dir().to_owned();
            step.run(Command::new("sh").args(["-c", &script]).current_dir(dir))
        })?;
        Ok(fs::read_to_string(dir.join("marks"))?)
    }

    #[test]
    fn a_step_resumes_is_kept_and_starts_afresh_on_other_inputs() -> Result<()> {
        let dir = tempfile::tempdir()?;
        let cache = Cache::at(dir.path())?;
        let failure = append(&cache, "v1", "a", false).unwrap_err();
        assert!(failure.to_string().ends_with("last words"));
        assert_eq!(append(&cache, "v1", "b", true)?, "ab");
        assert_eq!(append(&cache, "v1", "c", true)?, "ab");
        assert!(append(&cache, "v2", "d", false).is_err());
        assert_eq!(append(&cache, "v1", "e", true)?, "e");
        remove_tree(&dir.path().join("step"))?;
        assert_eq!(append(&cache, "v1", "f", true)?, "f");
        Ok(())
    }

    #[test]
    fn concurrent_runs_do_the_work_once() -> Result<()> {
        let dir = tempfile::tempdir()?;
        let cache = Cache::at(dir.path())?;
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(append(&cache, "v1", "a", true).unwrap(), "a"));
            }
        });
        Ok(())
    }
}
