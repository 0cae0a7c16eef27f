// SPDX-License-Identifier: GPL-2.0-only

//! The cargo-fuzz target.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    card_fuzz::play(input);
});
