// SPDX-License-Identifier: GPL-2.0-only

//! The fuzz target, without the fuzzer.

#[test]
fn random_input_closes_connections_and_does_no_other_harm() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut input = [0; 2048];
    let mut faults = 0;
    for _ in 0..600 {
        rng.fill(&mut input);
        faults += card_fuzz::play(&input);
    }
    assert!(faults > 600, "only {faults} frames were refused");
}
