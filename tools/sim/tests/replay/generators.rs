// SPDX-License-Identifier: GPL-2.0-only

//! The made-up traces have the shapes that their names promise.

use std::collections::BTreeMap;

use card_sim::replay::trace::Generator;

use crate::{generate, requests};

#[test]
fn zipf_follows_its_law() {
    let trace = generate("zipf:size=16K,io=4K,alpha=1,requests=25k,writes=10,clients=3");
    let mut counts = BTreeMap::new();
    for request in requests(&trace) {
        *counts.entry(request.offset).or_insert(0u64) += 1;
    }
    let mut counts: Vec<_> = counts.into_values().collect();
    counts.sort();
    let thousands: Vec<_> = counts.iter().map(|count| (count + 500) / 1000).collect();
    assert_eq!(thousands, [3, 4, 6, 12]);
    assert!((2300..2700).contains(&trace.summary().writes));
    assert_eq!(trace.summary().clients, 3);
}

#[test]
fn webstone_has_its_four_classes() {
    let mut counts = [0; 4];
    for request in requests(&generate("webstone:size=64M,requests=20k")) {
        let ends = [1 << 10, 10 << 10, 100 << 10];
        counts[ends.iter().filter(|&&end| request.length >= end).count()] += 1;
    }
    for (count, expected) in counts.into_iter().zip([7000u64, 10_000, 2800, 200]) {
        assert!(
            expected.abs_diff(count) < 4 * expected.isqrt(),
            "{counts:?}"
        );
    }
}

#[test]
fn a_scan_covers_its_size_in_each_pass() {
    let scan = requests(&generate("scan:size=10K,io=4K,passes=2"));
    let extents: Vec<_> = scan.iter().map(|it| (it.offset, it.length)).collect();
    assert_eq!(extents, [(0, 4096), (4096, 4096), (8192, 2048)].repeat(2));
}

#[test]
fn the_seed_decides_the_trace() {
    let trace = |seed| requests(&generate(&format!("zipf:size=1M,requests=50,seed={seed}")));
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
}

#[test]
fn a_bad_description_is_refused_with_the_remedy() {
    let cases = [
        ("zipf:passes=2", "its defaults are zipf:size="),
        ("zipf:alpha=nan", "from 0 to 10"),
        ("scan:size=0", "a size such as"),
        ("scan:size=184467440737095516158", "a size such as"),
        ("scan:io=1T", "at most 16G"),
        ("scan:size=1P,io=1", "ask for fewer"),
        ("zipf:size=1P", "a smaller size"),
        ("webstone:size=1P", "a smaller size"),
    ];
    for (text, remedy) in cases {
        let error = text.parse::<Generator>().unwrap_err().to_string();
        assert!(error.contains(remedy), "{text}: {error}");
    }
}
