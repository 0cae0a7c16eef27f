// SPDX-License-Identifier: GPL-2.0-only

//! The bounds, against caches that are simulated the plain way.

use card_sim::replay::trace::Request;
use card_sim::replay::{Bounds, Trace};
use fastrand::Rng;

use crate::{read, BLOCK};

/// The misses of a cache that is kept from the oldest use to the newest.
fn misses(blocks: &[u64], frames: u64, victim: impl Fn(&[u64], &[u64]) -> usize) -> u64 {
    let (mut cache, mut misses) = (Vec::new(), 0);
    for (now, block) in blocks.iter().enumerate() {
        match cache.iter().position(|cached| cached == block) {
            Some(place) => _ = cache.remove(place),
            None => misses += 1,
        }
        if cache.len() as u64 == frames {
            cache.remove(victim(&cache, &blocks[now..]));
        }
        cache.push(*block);
    }
    misses
}

fn furthest(cache: &[u64], future: &[u64]) -> usize {
    let next_use = |block| {
        future
            .iter()
            .position(|it| *it == block)
            .unwrap_or(usize::MAX)
    };
    (0..cache.len())
        .max_by_key(|&nth| next_use(cache[nth]))
        .unwrap()
}

#[test]
fn the_textbook_string_has_its_textbook_misses() {
    let blocks = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
    let trace = Trace::of(blocks.map(|block| read(0, block, 1))).unwrap();
    let bounds = Bounds::of(&trace, 1, 3, &|_| ()).unwrap();
    assert_eq!((bounds.pooled_lru_misses, bounds.belady_misses), (12, 9));
}

#[test]
fn random_traces_miss_as_in_plain_caches() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (frames, copies, span) = (rng.u64(1..24), rng.usize(1..3), rng.u64(1..40));
        // Some are long enough for a third level of the bitmaps.
        let count = if seed % 10 == 0 { 3000 } else { 100 };
        let request = |_| Request {
            write: rng.bool(),
            offset: (50 + 64 * rng.u64(..2)) * BLOCK + rng.u64(..span * BLOCK),
            length: rng.u64(1..3 * BLOCK),
            ..Request::default()
        };
        let requests: Vec<_> = (0..count).map(request).collect();
        let touched = |it: &Request| it.offset / BLOCK..=(it.offset + it.length - 1) / BLOCK;
        let copied = requests.iter().flat_map(|it| vec![touched(it); copies]);
        let blocks: Vec<_> = copied.flatten().collect();

        let expected = Bounds {
            cache_blocks: frames,
            references: blocks.len() as u64,
            pooled_lru_misses: misses(&blocks, frames, |_, _| 0),
            belady_misses: misses(&blocks, frames, furthest),
        };
        let trace = Trace::of(requests).unwrap();
        let bounds = Bounds::of(&trace, copies, frames, &|_| ()).unwrap();
        assert_eq!(bounds, expected, "seed {seed}");
    }
}
