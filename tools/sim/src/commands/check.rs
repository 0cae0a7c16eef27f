// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim check`: runs seeds on all cores, and names the first that breaks a promise.

use std::cell::Cell;
use std::io;
use std::num::NonZero;
use std::ops::Range;
use std::panic::{self, PanicHookInfo};
use std::process::{self, ExitCode};
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use card_sim::check::{run, Overrides, Policy};
use card_sim::checkers::Violation;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::Args;
use coopcache::Rule;
use indicatif::ProgressBar;
use rustix::io::Errno;

use super::output::{complain, print, CANT_PRINT};
use super::{exit_code, threads};

const EXAMPLES: &str = "\
Examples:
  card-sim check
  card-sim check --seeds 0..500 --policy adaptive
  card-sim check --seeds 17 --verbose";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Check {
    /// One seed, or the seeds from A up to but not including B
    #[arg(long, value_name = "A..B", default_value = "0..2000", value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// Run only this policy [default: the seed picks]
    #[arg(long, value_parser = policy_parser())]
    policy: Option<Policy>,
    /// Drop a safety rule, to see a checker catch it
    #[arg(long, value_name = "RULE", value_parser = parse_rule)]
    waive: Option<Rule>,
    /// Print all that happens, one seed after the other
    #[arg(short, long)]
    verbose: bool,
    /// The number of threads [default: one for each core]
    #[arg(short, long)]
    jobs: Option<NonZero<usize>>,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let seeds = match text.split_once("..") {
        Some((start, end)) => start.parse().ok().zip(end.parse().ok()),
        None => text
            .parse()
            .ok()
            .map(|seed: u64| (seed, seed.saturating_add(1))),
    };
    seeds
        .map(|(start, end)| start..end)
        .filter(|seeds| !seeds.is_empty())
        .ok_or_else(|| "give one seed, or a range that is not empty, such as 0..2000".into())
}

fn policy_parser() -> impl TypedValueParser<Value = Policy> {
    PossibleValuesParser::new(Policy::all().map(Policy::name))
        .try_map(|name| name.parse::<Policy>())
}

fn parse_rule(text: &str) -> Result<Rule, String> {
    let mut rules = Rule::ALL.into_iter();
    rules
        .find(|rule| format!("{rule:?}").eq_ignore_ascii_case(text))
        .ok_or_else(|| format!("give one of {:?}", Rule::ALL))
}

thread_local! {
    /// The seed that this thread is running.
    static SEED: Cell<u64> = const { Cell::new(0) };
}

/// Names the seed of a panic before it unwinds, for a panic in a policy's hook aborts.
///
/// The simulator prints its story with `println!`, which panics if it can't write. That is no
/// fault of the seed's, and it may happen within a hook, so the program ends here.
fn report_panic(panic: &PanicHookInfo<'_>) {
    let text = panic.payload().downcast_ref::<String>();
    match text.and_then(|it| it.strip_prefix("failed printing to stdout: ")) {
        Some(cause) if cause == io::Error::from(Errno::PIPE).to_string() => process::exit(0),
        Some(cause) => {
            complain(format_args!("card-sim: {CANT_PRINT}: {cause}"));
            process::exit(1)
        }
        None => complain(format_args!("seed {}: {panic}", SEED.get())),
    }
}

/// What the threads share.
struct Tally {
    /// The seeds that are yet to be started.
    seeds: Range<u64>,
    requests: usize,
    messages: usize,
    failures: Vec<(u64, Violation)>,
}

impl Check {
    pub fn run(&self) -> ExitCode {
        let start = Instant::now();
        let count = self.seeds.end - self.seeds.start;
        let (threads, bar) = if self.verbose {
            (1, ProgressBar::hidden())
        } else {
            (threads(self.jobs).get(), ProgressBar::new(count))
        };
        let tally = Mutex::new(Tally {
            seeds: self.seeds.clone(),
            requests: 0,
            messages: 0,
            failures: Vec::new(),
        });
        panic::set_hook(Box::new(report_panic));
        thread::scope(|scope| {
            for _ in 0..count.min(threads as u64) {
                scope.spawn(|| self.work(&tally, &bar));
            }
        });
        bar.finish_and_clear();

        let tally = tally.into_inner().expect("no thread has panicked");
        if let Some((seed, violation)) = tally.failures.iter().min_by_key(|(seed, _)| seed) {
            let command = self.replay_command(*seed);
            complain(format_args!("seed {seed} failed: {violation}"));
            complain(format_args!("to trace it: {command}"));
            return ExitCode::FAILURE;
        }
        exit_code(print(|out| {
            writeln!(
                out,
                "seeds {:?} passed: {} requests and {} messages in {:.1?}",
                self.seeds,
                tally.requests,
                tally.messages,
                start.elapsed()
            )
        }))
    }

    /// Runs seeds until none is left or one has failed. All lower seeds are then under way.
    fn work(&self, tally: &Mutex<Tally>, bar: &ProgressBar) {
        let overrides = Overrides {
            policy: self.policy,
            waived: self.waive,
            trace: self.verbose,
            ..Overrides::default()
        };
        let tally = || tally.lock().expect("no thread has panicked");
        let next_seed = || {
            let mut tally = tally();
            tally.seeds.next().filter(|_| tally.failures.is_empty())
        };
        while let Some(seed) = next_seed() {
            SEED.set(seed);
            let outcome = run(seed, overrides);
            let mut tally = tally();
            match outcome {
                Ok(history) => {
                    tally.requests += history.requests.len();
                    tally.messages += history.messages.len();
                }
                Err(violation) => tally.failures.push((seed, violation)),
            }
            bar.inc(1);
        }
    }

    fn replay_command(&self, seed: u64) -> String {
        let mut command = format!("card-sim check --seeds {seed} --verbose");
        if let Some(policy) = self.policy {
            command += &format!(" --policy {}", policy.name());
        }
        if let Some(rule) = self.waive {
            command += &format!(" --waive {rule:?}");
        }
        command
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_seeds() {
        card_mutate::texts(&["7", "0..2000"], |text| {
            parse_seeds(text).is_ok_and(|seeds| {
                assert_eq!(parse_seeds(&format!("{seeds:?}")), Ok(seeds));
                true
            })
        });
    }
}
