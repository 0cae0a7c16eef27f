// SPDX-License-Identifier: GPL-2.0-only

//! The values that the options of `card-sim replay` take.

use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::time::Duration;

use card_sim::replay::{CacheSize, Kill, NodeCache, Policy, Scale, Slow};
use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Arg, Command};
use coopcache::limits::{BLOCK_BYTES, TICK};

/// A slower node is no member for long: its keep-alives come too late.
const MAX_DELAY: Duration = Duration::from_secs(2);
/// The fail-I/O timers that the driver takes.
const IO_TIMEOUTS: RangeInclusive<Duration> = TICK..=Duration::from_secs(30 * 24 * 3600);

pub fn cache_size(text: &str) -> Result<CacheSize, &'static str> {
    let size = match text.strip_suffix('%') {
        Some(percent) => number(percent, 0.0, 1e9).map(CacheSize::Percent),
        None => card_text::size(text).map(CacheSize::Bytes),
    };
    size.ok_or("give each node's size, such as 64M, or the cluster's, such as 25%")
}

pub fn blocks(text: &str) -> Result<u64, &'static str> {
    Ok(card_text::size(text).ok_or("give a size, such as 64M")? / BLOCK_BYTES as u64)
}

pub fn node_cache(text: &str) -> Result<NodeCache, &'static str> {
    let cache = text.split_once(':').and_then(|(nodes, size)| {
        let (first, last) = nodes.split_once('-').unwrap_or((nodes, nodes));
        Some(NodeCache {
            first: first.parse().ok()?,
            last: last.parse().ok()?,
            cache_blocks: blocks(size).ok()?,
        })
    });
    (cache.filter(|it| it.first <= it.last))
        .ok_or("give a node or a range of nodes, and a size, such as 3:1G or 1-50:0")
}

/// A timer, or none.
#[derive(Clone, Copy)]
pub struct IoTimeout(pub Option<Duration>);

pub fn io_timeout(text: &str) -> Result<IoTimeout, &'static str> {
    match card_text::duration(text) {
        Some(time) if IO_TIMEOUTS.contains(&time) => Ok(IoTimeout(Some(time))),
        _ if text == "off" => Ok(IoTimeout(None)),
        _ => Err("give a time from 100ms to 30d, such as 60s, or off"),
    }
}

pub fn scale(text: &str) -> Result<Scale, &'static str> {
    match (text, text.parse()) {
        ("auto", _) => Ok(Scale::Auto),
        ("off", _) | (_, Ok(1)) => Ok(Scale::Off),
        (_, Ok(parts @ 2..)) => Ok(Scale::Parts(parts)),
        _ => Err("give auto, off, or a number such as 16 to play one part in 16"),
    }
}

pub fn share(text: &str) -> Result<f64, &'static str> {
    let percent = text
        .strip_suffix('%')
        .and_then(|percent| number(percent, 0.0, 100.0));
    percent.ok_or("give a share of the trace, such as 50%")
}

/// One policy, or all.
#[derive(Clone)]
pub struct Policies(pub Vec<Policy>);

/// Reads [`Policies`], and lists their names for the shell to complete.
#[derive(Clone)]
pub struct PoliciesParser;

impl TypedValueParser for PoliciesParser {
    type Value = Policies;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<Policies, clap::Error> {
        policies.parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let others = ["base", "weighted-lru", "best", "lard", "all"];
        let names = Policy::all().map(|policy| policy.name).chain(others);
        Some(Box::new(names.map(PossibleValue::new)))
    }
}

fn policies(text: &str) -> Result<Policies, String> {
    if text.eq_ignore_ascii_case("all") {
        return Ok(Policies(Policy::all().collect()));
    }
    let policy = Policy::named(text).map_err(|error| format!("{error} or all"))?;
    Ok(Policies(vec![policy]))
}

pub fn kill(text: &str) -> Result<Kill, &'static str> {
    let kill = text.split_once(':').and_then(|(node, when)| {
        Some(Kill {
            node: node.parse().ok()?,
            percent: share(when).ok()?,
        })
    });
    kill.ok_or("give a node and how far into the trace it dies, such as 3:50%")
}

pub fn slow(text: &str) -> Result<Slow, &'static str> {
    let slow = text.split_once(':').and_then(|(node, delay)| {
        Some(Slow {
            node: node.parse().ok()?,
            delay: card_text::duration(delay).filter(|&it| it <= MAX_DELAY)?,
        })
    });
    slow.ok_or("give a node and a delay of at most 2s, such as 3:100ms")
}

pub fn stagger(text: &str) -> Result<Duration, &'static str> {
    let stagger = card_text::duration(text).filter(|it| it.as_secs() < 3600);
    stagger.ok_or("give a time of less than an hour, such as 200ms")
}

pub fn micros(text: &str) -> Result<f64, &'static str> {
    number(text, 0.0, 1e6).ok_or("give microseconds, from 0 to 1000000")
}

/// With a longer way, a peer's answer would never come before the read has given up on it.
pub fn group_hop(text: &str) -> Result<f64, &'static str> {
    number(text, 0.0, 400e3).ok_or("give microseconds, from 0 to 400000")
}

pub fn rate(text: &str) -> Result<f64, &'static str> {
    number(text, 1e-3, f64::INFINITY).ok_or("give a rate of at least 0.001")
}

fn number(text: &str, least: f64, most: f64) -> Option<f64> {
    text.parse().ok().filter(|it| (least..=most).contains(it))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_replay_options() {
        let samples = [
            "64M",
            "2.5%",
            "3:50%",
            "3:1s 100ms",
            "3:1s 1000ms",
            "1e3",
            "1-5:4M",
        ];
        card_mutate::texts(&samples, |text| {
            let cache = cache_size(text).map(|it| it.blocks(1 << 40, 3));
            let kill = kill(text).inspect(|it| assert!((0.0..=100.0).contains(&it.percent)));
            let slow = slow(text).inspect(|it| assert!(it.delay <= MAX_DELAY));
            let rate = rate(text).inspect(|&it| assert!(it > 0.0));
            let range = node_cache(text).inspect(|it| assert!(it.first <= it.last));
            cache.is_ok() || range.is_ok() || kill.is_ok() || slow.is_ok() || rate.is_ok()
        });
    }
}
