// SPDX-License-Identifier: GPL-2.0-only

//! `make test-all`: `make test`, and the tests that are too long for it.

use std::fs;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use anyhow::{ensure, Context, Result};
use buildroot::{cargo, in_checkout, target_dir, Flavor};

#[derive(clap::Args)]
pub struct Options {
    /// Run only these parts
    #[arg(value_name = "PART")]
    names: Vec<String>,

    /// Print each part's name and command, and run nothing
    #[arg(long)]
    list: bool,
}

#[derive(Debug)]
struct Part {
    name: String,
    /// A program and its arguments, with one space between them.
    command: String,
}

/// Every part, in the order in which they run. The quick ones come first.
fn parts() -> Vec<Part> {
    let oldest = Flavor::Oldest.to_string();
    let on_oldest = format!("cargo xtask scenarios --kernel {oldest}");
    let parts = [
        ("test", "make test"),
        (
            "seeds",
            "cargo run --release --bin card-sim -- check --seeds 0..20000",
        ),
        ("fuzz", "cargo xtask fuzz"),
        ("rogue", "cargo xtask fuzz --seconds 300"),
        ("deploy", "cargo xtask deploy"),
        ("boot", "cargo xtask boot"),
        ("pods", "cargo xtask kubernetes"),
        (&oldest, &on_oldest),
        ("arm64", "cargo xtask scenarios --arch arm64"),
        ("generic", "cargo xtask scenarios --kernel generic"),
        ("rt", "cargo xtask scenarios --kernel rt"),
        ("testing", "cargo xtask scenarios --kernel testing"),
        ("debug", "cargo xtask scenarios --kernel debug --cpus 2"),
        ("soak", "cargo xtask soak --no-scenarios"),
    ];
    Vec::from(parts.map(|(name, command)| Part::new(name, command)))
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let parts = choose(parts(), &options.names)?;
    let out = &mut io::stdout();
    if options.list {
        for Part { name, command } in parts {
            writeln!(out, "{name:<8}{command}")?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    let failures = run_parts(&parts, &target_dir().join("test-all"), out)?;
    Ok(ExitCode::from(u8::from(failures > 0)))
}

/// Keeps the parts that have one of `names`, or all if there are no names.
fn choose(mut parts: Vec<Part>, names: &[String]) -> Result<Vec<Part>> {
    let known: Vec<_> = parts.iter().map(|part| part.name.as_str()).collect();
    for name in names {
        ensure!(
            known.contains(&name.as_str()),
            "there is no part {name:?}: choose among {}",
            known.join(", ")
        );
    }
    parts.retain(|part| names.is_empty() || names.contains(&part.name));
    Ok(parts)
}

/// Runs each part, even after one has failed, and ends with a summary. Returns how many failed.
fn run_parts(parts: &[Part], logs: &Path, out: &mut impl Write) -> Result<usize> {
    fs::create_dir_all(logs).with_context(|| format!("cannot create {logs:?}"))?;
    let (mut summary, mut failures) = (String::new(), 0);
    for part @ Part { name, command } in parts {
        writeln!(out, "==== {name}: {command}")?;
        let (log, began) = (logs.join(format!("{name}.log")), Instant::now());
        let outcome = part.run(&log);
        let seconds = began.elapsed().as_secs();
        let time = format!("{:>4} min {:>2} s", seconds / 60, seconds % 60);
        summary += &match outcome {
            Ok(()) => format!("    ok {time}  {name}\n"),
            Err(error) => {
                failures += 1;
                format!("FAILED {time}  {name}: {error:#}\n")
            }
        };
    }
    let passes = parts.len() - failures;
    writeln!(
        out,
        "==== Summary\n{summary}{passes} passed, {failures} failed"
    )?;
    Ok(failures)
}

impl Part {
    fn new(name: &str, command: &str) -> Self {
        Self {
            name: name.into(),
            command: command.into(),
        }
    }

    /// Runs the command, whose output goes both to standard output and to `log`.
    fn run(&self, log: &Path) -> Result<()> {
        let tee = Command::new("tee").arg(log).stdin(Stdio::piped()).spawn();
        let mut tee = tee.context("cannot run tee")?;
        let pipe = OwnedFd::from(tee.stdin.take().context("tee has no input")?);

        let mut words = self.command.split(' ');
        let program = words.next().unwrap_or_default();
        let mut command = match program {
            "cargo" => cargo(),
            _ => in_checkout(program),
        };
        command.args(words).stdout(pipe.try_clone()?).stderr(pipe);
        let status = command.status();
        // The command holds the pipe open, and tee ends only when that closes.
        drop(command);
        tee.wait()?;
        let status = status.with_context(|| format!("cannot run {program}"))?;
        ensure!(status.success(), "{status}; see {}", log.display());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_after_a_failure_still_run() -> Result<()> {
        let logs = tempfile::tempdir()?;
        let parts = [
            Part::new("fails", "cat no-such-file"),
            Part::new("absent", "no-such-program"),
            Part::new("passes", "echo still running"),
        ];
        let mut out = Vec::new();
        assert_eq!(run_parts(&parts, logs.path(), &mut out)?, 2);

        let out = String::from_utf8(out)?;
        let summary = Vec::from_iter(out.lines().skip_while(|line| *line != "==== Summary"));
        let [_, fails, absent, passes, total] = summary[..] else {
            panic!("{out}");
        };
        assert!(fails.starts_with("FAILED") && fails.ends_with("fails.log"));
        assert!(absent.starts_with("FAILED") && absent.contains("cannot run no-such-program"));
        assert!(passes.starts_with("    ok") && passes.ends_with(" s  passes"));
        assert_eq!(total, "1 passed, 2 failed");

        let log = |name| fs::read_to_string(logs.path().join(name));
        assert!(log("fails.log")?.contains("no-such-file"));
        assert_eq!(log("passes.log")?, "still running\n");
        Ok(())
    }

    #[test]
    fn parts_are_chosen_by_name() -> Result<()> {
        assert_eq!(choose(parts(), &[])?.len(), parts().len());
        let chosen = choose(parts(), &["soak".into(), "seeds".into()])?;
        let names: Vec<_> = chosen.iter().map(|part| &part.name).collect();
        assert_eq!(names, ["seeds", "soak"]);
        let error = choose(parts(), &["seed".into()]).unwrap_err().to_string();
        assert!(error.contains("choose among test, seeds"), "{error}");
        Ok(())
    }
}
