// SPDX-License-Identifier: GPL-2.0-only

//! Puts mutations of a few samples through a decoder or a parser.
//!
//! A test gives valid samples and a property, which panics if it fails and else returns whether the
//! input was accepted. `cargo xtask fuzz` runs the tests whose names start with `mutated_`, and
//! sets `CARD_FUZZ_INPUTS` and `CARD_FUZZ_SEED`. The same two values give the same inputs.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod edit;

use std::hash::BuildHasher;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::{env, fs, thread};

pub use fastrand::Rng;
use rustc_hash::FxBuildHasher;

/// The inputs for each test in a plain `cargo test`.
const DEFAULT_INPUTS: u64 = 500;
/// Half of the inputs are made from one of this many that were accepted before.
const KEPT: usize = 256;
/// How much longer than the samples those may be.
const GROWTH_BYTES: usize = 8;

/// Mutates text into text, such as the value of an option.
pub fn texts(samples: &[&str], mut property: impl FnMut(&str) -> bool) {
    files(samples, |input, _| {
        property(&String::from_utf8_lossy(input))
    });
}

/// Mutates text into any bytes. The property may make further choices with the generator.
pub fn files(samples: &[&str], property: impl FnMut(&[u8], &mut Rng) -> bool) {
    let samples = Vec::from_iter(samples.iter().map(|sample| sample.as_bytes()));
    run(&samples, edit::text, property);
}

/// Mutates binary data, and mostly leaves its fields in their places.
pub fn records(samples: &[Vec<u8>], property: impl FnMut(&[u8], &mut Rng) -> bool) {
    let samples = Vec::from_iter(samples.iter().map(Vec::as_slice));
    run(&samples, edit::record, property);
}

/// Takes the next field from a record. Past its end, a record has zeros.
pub fn take<const N: usize>(record: &mut &[u8]) -> [u8; N] {
    let (mut field, len) = ([0; N], N.min(record.len()));
    field[..len].copy_from_slice(&record[..len]);
    *record = &record[len..];
    field
}

fn run(
    samples: &[&[u8]],
    edit: fn(&mut Vec<u8>, &[&[u8]], &mut Rng),
    mut property: impl FnMut(&[u8], &mut Rng) -> bool,
) {
    let setting = |name, default| env::var(name).map_or(default, |it| it.parse().expect(name));
    let wanted = setting("CARD_FUZZ_INPUTS", DEFAULT_INPUTS);
    let thread = thread::current();
    let name = thread.name().unwrap_or_default();
    let name = name.rsplit("mutated_").next().unwrap_or(name);
    for sample in samples {
        let is_accepted = property(sample, &mut Rng::with_seed(0));
        assert!(is_accepted, "bad sample \"{}\"", sample.escape_ascii());
    }

    let seed = setting("CARD_FUZZ_SEED", 0);
    let (mut rng, mut seen, mut input) = (Rng::with_seed(seed), Seen::new(wanted), Vec::new());
    let mut kept = Vec::from_iter(samples.iter().cycle().take(KEPT).map(|it| it.to_vec()));
    let longest = samples.iter().map(|it| it.len()).max().unwrap_or(0);
    let (mut inputs, mut accepted) = (0, 0);
    while inputs < wanted {
        input.clear();
        input.extend_from_slice(match rng.bool() {
            true => samples[rng.usize(..samples.len())],
            false => &kept[rng.usize(..KEPT)],
        });
        for _ in 0..rng.u32(1..=3) {
            edit(&mut input, samples, &mut rng);
        }
        if !seen.insert(&input) {
            continue;
        }
        inputs += 1;
        match catch_unwind(AssertUnwindSafe(|| property(&input, &mut rng))) {
            Ok(true) => {
                accepted += 1;
                if input.len() <= longest + GROWTH_BYTES {
                    kept[rng.usize(..KEPT)].clone_from(&input);
                }
            }
            Ok(false) => {}
            Err(_) => panic!(
                "the input was \"{}\"; repeat it with `cargo xtask fuzz {name} --seed {seed} \
                 --inputs {wanted}`",
                input.escape_ascii()
            ),
        }
    }
    let seconds = cpu_seconds().unwrap_or(f64::NAN);
    println!("{name:<24}{inputs:>9} inputs {accepted:>9} accepted {seconds:>6.1} s of CPU");
    assert!(
        inputs < DEFAULT_INPUTS || (inputs / 200..inputs).contains(&accepted),
        "the mutations must reach both the errors and the end of the input"
    );
}

/// The time for which this thread has run.
fn cpu_seconds() -> Option<f64> {
    let figures = fs::read_to_string("/proc/thread-self/schedstat").ok()?;
    Some(figures.split(' ').next()?.parse::<f64>().ok()? / 1e9)
}

/// A bit for the hash of each input, so that none counts twice.
struct Seen(Vec<u8>);

impl Seen {
    fn new(inputs: u64) -> Self {
        Self(vec![0; (inputs as usize).next_power_of_two()])
    }

    /// Returns whether the input is sure to be new.
    fn insert(&mut self, input: &[u8]) -> bool {
        let hash = FxBuildHasher.hash_one(input) as usize;
        let (place, bit) = ((hash / 8) & (self.0.len() - 1), 1 << (hash % 8));
        let is_new = self.0[place] & bit == 0;
        self.0[place] |= bit;
        is_new
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_inputs_differ_and_are_the_same_in_every_run() {
        let inputs = || {
            let mut all = HashSet::new();
            files(&["1"], |input, _| {
                assert!(all.insert(input.to_vec()) || input == b"1");
                input.len() < 4
            });
            all
        };
        assert!(inputs().len() as u64 >= DEFAULT_INPUTS);
        assert_eq!(inputs(), inputs());
    }

    #[test]
    #[should_panic(expected = "--seed")]
    fn an_overflow_is_found_and_its_seed_is_named() {
        texts(&["1"], |text| {
            text.parse()
                .is_ok_and(|it: u64| it.checked_add(1).unwrap() > 0)
        });
    }
}
