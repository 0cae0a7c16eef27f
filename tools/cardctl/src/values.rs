// SPDX-License-Identifier: GPL-2.0-only

//! Reads the values that users type: names, sizes, times and settings.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use card_uapi::bindings::CARD_MAX_CONNECTIONS;
use card_uapi::{Access, IoTimeout, Name, PolicyName, Prefix, MAX_PREFIXES};

use crate::error::{self, Error, Kind};
use crate::spelling::{nearest, offer};

pub const SECTOR_BYTES: u64 = 512;
pub const SECTOR_SIZES: [u64; 4] = [SECTOR_BYTES, 1024, 2048, BLOCK_BYTES];
pub const BLOCK_BYTES: u64 = 4096;
pub const ANY_ADDRESS: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);
const MAX_CACHE_BYTES: u64 = 1 << 40;
const LEASES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(60);
const IO_TIMEOUTS: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(30 * 24 * 60 * 60);

/// The error says what to type instead. clap adds the option and the value.
pub type Parsed<T> = Result<T, String>;

pub fn name<const N: usize>(text: &str) -> Parsed<Name<N>> {
    Name::new(text).ok_or_else(|| {
        format!(
            "a name has 1 to {} letters, digits, '.', '_' or '-', and starts with a letter or digit",
            N - 1
        )
    })
}

/// A percentage is a share of this node's RAM.
pub fn cache_size(text: &str) -> Parsed<u64> {
    if let Some(number) = text.trim().strip_suffix('%') {
        let percent = number
            .trim()
            .parse()
            .ok()
            .filter(|percent| (0.0..=100.0).contains(percent));
        let percent: f64 = percent.ok_or("write a share of RAM from 0% to 100%")?;
        let blocks = (memory_blocks() as f64 * percent / 100.0) as u64;
        return Ok(MAX_CACHE_BYTES.min(blocks * BLOCK_BYTES));
    }
    match card_text::size(text.trim()) {
        Some(1..BLOCK_BYTES) => Err("that is less than one 4K block; add a unit, as in 64M".into()),
        Some(bytes @ ..=MAX_CACHE_BYTES) => Ok(bytes),
        Some(_) => Err("a cache holds at most 1T".into()),
        None => Err("write a size like 64M, 1.5G or 25%, of at most 1T, or 0 for no cache".into()),
    }
}

/// This node's RAM.
pub fn memory_blocks() -> u64 {
    let info = rustix::system::sysinfo();
    let memory = u128::from(info.totalram) * u128::from(info.mem_unit);
    (memory / u128::from(BLOCK_BYTES)) as u64
}

/// The size of a cache as the driver reckons it.
pub fn cache_blocks(bytes: u64) -> u64 {
    memory_blocks().min(bytes / BLOCK_BYTES)
}

pub fn sector_size(text: &str) -> Parsed<u64> {
    let bytes = card_text::size(text.trim()).filter(|bytes| SECTOR_SIZES.contains(bytes));
    bytes.ok_or_else(|| "write 512, 1024, 2048 or 4096".into())
}

/// Whether an image is to be exported as it is, whatever it holds.
pub fn raw_format(text: &str) -> Parsed<bool> {
    match &*text.to_lowercase() {
        "raw" => Ok(true),
        "auto" => Ok(false),
        _ => Err(
            "CARD serves only raw images: convert it with `qemu-img convert -O raw`, \
                  or write raw to export its bytes as they are"
                .into(),
        ),
    }
}

/// A position in a disk, or a length.
pub fn bytes(text: &str) -> Parsed<u64> {
    card_text::size(text.trim()).ok_or_else(|| "write a size like 4096, 64M or 1.5G".into())
}

pub fn port(text: &str) -> Parsed<u16> {
    let port = text.trim().parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| "write a port from 1 to 65535".into())
}

pub fn absolute_path(text: &str) -> Parsed<PathBuf> {
    match text.split_once('=') {
        _ if text.starts_with('/') => Ok(text.into()),
        Some((tag @ ("UUID" | "LABEL" | "PARTUUID" | "PARTLABEL"), value)) => {
            Err(format!("write /dev/disk/by-{}/{value}", tag.to_lowercase()))
        }
        _ => Err("write a path that starts with /".into()),
    }
}

pub fn interval(text: &str) -> Parsed<Duration> {
    time(text)
        .filter(|time| *time >= Duration::from_millis(100))
        .ok_or_else(|| "write a time of at least 100ms, like 2s".into())
}

/// A bare number counts seconds.
pub fn time(text: &str) -> Option<Duration> {
    let text = text.trim().to_lowercase();
    let bare = text.chars().all(|c| c.is_ascii_digit() || c == '.');
    card_text::duration(&if bare { text + "s" } else { text })
}

pub fn lease(text: &str) -> Parsed<Duration> {
    time(text)
        .filter(|time| LEASES.contains(time))
        .ok_or_else(|| "write a time from 1s to 60s, like 4s or 1500ms".into())
}

pub fn io_timeout(text: &str) -> Parsed<IoTimeout> {
    if text.trim().eq_ignore_ascii_case("off") {
        return Ok(IoTimeout::Never);
    }
    time(text)
        .filter(|time| IO_TIMEOUTS.contains(time))
        .map(IoTimeout::After)
        .ok_or_else(|| {
            "write a time from 100ms to 30d, like 30s or 5m, or off to wait for ever".into()
        })
}

/// The most bytes a second that a client sends to its peers. Zero drains it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ServeLimit(pub Option<u64>);

/// `off` and `none` are refused: they may mean no limit, or no serving.
pub fn serve_limit(text: &str) -> Parsed<ServeLimit> {
    let text = text.trim().to_lowercase();
    let rate = card_text::size(text.strip_suffix("/s").unwrap_or(&text).trim());
    match (&*text, rate) {
        ("unlimited", _) => Ok(ServeLimit(None)),
        ("drain" | "drained", _) => Ok(ServeLimit(Some(0))),
        (_, Some(1..BLOCK_BYTES)) => {
            Err("that is less than one 4K block a second; add a unit, as in 100M".into())
        }
        (_, Some(_)) => Ok(ServeLimit(rate)),
        _ => Err("write bytes a second like 100M, drain to serve no peer, or unlimited".into()),
    }
}

/// How many connections bring a client's blocks from each member. With `None`, the driver chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Connections(pub Option<u32>);

/// 0 is refused: it may mean no extra connection, or no choice.
pub fn connections(text: &str) -> Parsed<Connections> {
    let text = text.trim();
    let cause = match text.parse() {
        _ if text.eq_ignore_ascii_case("auto") => return Ok(Connections(None)),
        Ok(count @ 1..=CARD_MAX_CONNECTIONS) => return Ok(Connections(Some(count))),
        Ok(0) => "a client needs a connection; ",
        Ok(_) => "that is too many; ",
        Err(_) => "",
    };
    Err(format!(
        "{cause}write a number from 1 to {CARD_MAX_CONNECTIONS}, or auto to follow the CPUs"
    ))
}

/// A policy's name, or `default` for naming none.
#[derive(Clone, Debug)]
pub struct PolicyChoice(pub Option<PolicyName>);

pub fn policy_choice(text: &str) -> Parsed<PolicyChoice> {
    Ok(PolicyChoice(
        Some(name(text)?).filter(|_| text != "default"),
    ))
}

/// Where an export may be attached from. If this is empty, anywhere.
#[derive(Clone, Debug)]
pub struct Allowed(pub Vec<Prefix>);

/// An empty list is refused: whoever wrote it may have meant nobody.
pub fn allowed(text: &str) -> Parsed<Allowed> {
    if text.trim().eq_ignore_ascii_case("any") {
        return Ok(Allowed(Vec::new()));
    }
    let words = text.split(|c: char| c == ',' || c.is_whitespace());
    let parse = |word: &str| word.parse().map_err(|error| format!("{word}: {error}"));
    let list: Vec<_> = words
        .filter(|word| !word.is_empty())
        .map(parse)
        .collect::<Parsed<_>>()?;
    match list.len() {
        0 => Err("write addresses or networks like 192.0.2.0/24, or any".into()),
        1..=MAX_PREFIXES => Ok(Allowed(list)),
        _ => Err(format!(
            "write at most {MAX_PREFIXES} addresses or networks"
        )),
    }
}

impl Allowed {
    /// What a repeated `--allow` adds up to, if it is given.
    pub fn join(lists: &[Self]) -> error::Result<Option<Vec<Prefix>>> {
        let all: Vec<_> = lists.iter().flat_map(|list| list.0.clone()).collect();
        let has_any = lists.iter().any(|list| list.0.is_empty());
        if all.len() > MAX_PREFIXES || has_any && !all.is_empty() {
            let remedy = format!("give at most {MAX_PREFIXES} addresses or networks, or any alone");
            return Err(Error::new(
                Kind::Usage,
                "the --allow lists do not add up",
                remedy,
            ));
        }
        Ok((!lists.is_empty()).then_some(all))
    }
}

pub fn access_word(access: Access) -> &'static str {
    match access {
        Access::ReadOnly => "read-only",
        Access::OneWriter => "read-write",
        Access::SharedWrite => "shared-write",
    }
}

/// One of `modes`, by its word.
pub fn access(text: &str, modes: &[Access]) -> Parsed<Access> {
    let words = Vec::from_iter(modes.iter().map(|&mode| access_word(mode)));
    let found = words
        .iter()
        .position(|word| word.eq_ignore_ascii_case(text));
    found.map(|nth| modes[nth]).ok_or_else(|| {
        let meant = match &*text.to_lowercase() {
            "ro" | "r" | "read" => Some("read-only"),
            "rw" | "w" | "write" | "writable" => Some("read-write"),
            _ => nearest(text, words.clone()),
        };
        format!("write {}{}", words.join(" or "), offer(meant))
    })
}

/// The access of an attachment.
pub fn asks_to_write(text: &str) -> Parsed<bool> {
    Ok(access(text, &[Access::ReadOnly, Access::OneWriter])? == Access::OneWriter)
}

#[cfg(test)]
mod tests {
    use coopcache::limits;

    use super::*;

    #[test]
    fn limits_are_the_drivers() {
        assert_eq!(SECTOR_BYTES, limits::SECTOR_BYTES as u64);
        assert_eq!(BLOCK_BYTES, limits::BLOCK_BYTES as u64);
        assert_eq!(MAX_CACHE_BYTES, limits::MAX_CACHE_BLOCKS * BLOCK_BYTES);
        assert_eq!(LEASES, limits::LEASE_RANGE);
        assert_eq!(*IO_TIMEOUTS.start(), limits::TICK);
        assert!(IO_TIMEOUTS.end().as_millis() < u32::MAX.into());
    }

    #[test]
    fn names_are_the_drivers() {
        let (longest, too_long) = ("x".repeat(63), "x".repeat(64));
        let samples = ["a", "0.b_c-D", "", "-a", ".a", "a b", "a/b", "é", "a\0b"];
        for text in samples.into_iter().chain([&*longest, &*too_long]) {
            let theirs = coopcache::ExportName::new(text.as_bytes());
            assert_eq!(name::<64>(text).is_ok(), theirs.is_some(), "{text:?}");
        }
    }

    #[test]
    fn sizes() {
        for text in [
            "64M", "64m", "64MiB", "64mb", " 64 M ", "65536K", "67108864",
        ] {
            assert_eq!(cache_size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(cache_size("1.5G"), Ok(3 << 29));
        assert_eq!(cache_size("1T"), Ok(1 << 40));
        assert_eq!(cache_size("0"), Ok(0));
        assert_eq!(cache_size("12.5 %"), Ok(memory_blocks() / 8 * BLOCK_BYTES));
        for (text, remedy) in [
            ("", "like 64M"),
            ("M", "like 64M"),
            ("-1G", "like 64M"),
            ("1,5G", "like 64M"),
            ("64X", "like 64M"),
            ("101%", "0% to 100%"),
            ("nan%", "0% to 100%"),
            ("64", "add a unit"),
            ("1025G", "at most 1T"),
            ("16E", "at most 1T"),
            ("18446744073709551615", "at most 1T"),
            ("99999999999999999999999G", "at most 1T"),
            ("184467440737095516158", "at most 1T"),
        ] {
            assert!(cache_size(text).unwrap_err().contains(remedy), "{text}");
        }
    }

    #[test]
    fn times() {
        let after = |ms| Ok(IoTimeout::After(Duration::from_millis(ms)));
        for text in ["90", "90s", "90 S", "1.5m", "1m30s", "90000ms"] {
            assert_eq!(io_timeout(text), after(90_000), "{text}");
        }
        assert_eq!(io_timeout("1M"), after(60_000));
        assert_eq!(io_timeout("0.5"), after(500));
        assert_eq!(io_timeout("OFF"), Ok(IoTimeout::Never));
        for text in ["", "0", "-1", "5x", "99ms", "31d", "18446744073709551616s"] {
            assert!(io_timeout(text).is_err(), "{text}");
        }
        assert!(io_timeout("18446744073709551615s 1000000000ns").is_err());
        assert_eq!(lease("1500ms"), Ok(Duration::from_millis(1500)));
        for text in ["999ms", "61s", "off"] {
            assert!(lease(text).is_err(), "{text}");
        }
    }

    #[test]
    fn mutated_sizes_and_times() {
        let samples = [
            "64M",
            "1.5 GiB",
            "4096",
            "0",
            "1.5",
            "1500ms",
            "1s 1000ms",
            "off",
            "forever",
            "2.5%",
        ];
        card_mutate::texts(&samples, |text| {
            let cache = cache_size(text).inspect(|&it| assert!(it <= MAX_CACHE_BYTES));
            let sector = sector_size(text).inspect(|&it| assert_eq!(bytes(text), Ok(it)));
            let lease =
                lease(text).inspect(|&it| assert_eq!(io_timeout(text), Ok(IoTimeout::After(it))));
            let others = [
                port(text).is_ok(),
                io_timeout(text).is_ok(),
                crate::wait::Wait::parse(text).is_ok(),
            ];
            cache.is_ok() || sector.is_ok() || lease.is_ok() || others.contains(&true)
        });
    }
}
