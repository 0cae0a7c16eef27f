// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim replay`, from the bytes of a trace to its figures.

mod bounds;
mod cluster;
mod command;
mod costs;
mod formats;
mod generators;
mod groups;
mod oracles;
mod outputs;
mod papers;
mod scale;
mod sources;
mod storms;

use card_sim::replay::trace::Request;
use card_sim::replay::{run, Policy, Report, Setup, Trace};

const BLOCK: u64 = 4096;

/// A read of `count` blocks from `first` on.
fn read(client: u64, first: u64, count: u64) -> Request {
    Request {
        client,
        offset: first * BLOCK,
        length: count * BLOCK,
        ..Request::default()
    }
}

fn generate(description: &str) -> Trace {
    Trace::generate(&description.parse().unwrap()).unwrap()
}

fn requests(trace: &Trace) -> Vec<Request> {
    trace.requests(&|_| ()).map(Result::unwrap).collect()
}

fn setup(policy: &str, nodes: usize, cache_blocks: u64) -> Setup {
    Setup::new(Policy::named(policy).unwrap(), nodes, cache_blocks)
}

fn play(trace: &Trace, setup: Setup) -> Report {
    run(trace, &setup, &|_| ()).unwrap()
}

fn assert_near(measured: f64, expected: f64) {
    let error = (measured / expected - 1.0).abs();
    assert!(error < 0.02, "{measured} is not near {expected}");
}

/// How much longer the run takes with the last of `requests` than without.
fn last_takes(setup: Setup, requests: &[Request]) -> f64 {
    let elapsed = |requests: &[_]| play(&Trace::of(requests.to_vec()).unwrap(), setup).elapsed_us;
    elapsed(requests) - elapsed(&requests[..requests.len() - 1])
}
