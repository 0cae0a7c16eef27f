// SPDX-License-Identifier: GPL-2.0-only

//! Reads the values that users type: names, sizes, times and disks.

use std::fmt;
use std::net::Ipv6Addr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use card_uapi::{ExportName, IoTimeout, Name};

pub const SECTOR_BYTES: u64 = 512;
pub const BLOCK_BYTES: u64 = 4096;
const MAX_CACHE_BYTES: u64 = 1 << 40;
const LEASES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(60);
const IO_TIMEOUTS: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(30 * 24 * 60 * 60);

/// The error says what to type instead. clap adds the option and the value.
type Parsed<T> = Result<T, String>;

pub fn name<const N: usize>(text: &str) -> Parsed<Name<N>> {
    Name::new(text).ok_or_else(|| {
        format!(
            "a name has 1 to {} letters, digits, '.', '_' or '-', and starts with a letter or digit",
            N - 1
        )
    })
}

/// Units are powers of 1024, however they are spelled.
pub fn cache_size(text: &str) -> Parsed<u64> {
    match parse_size::Config::new()
        .with_binary()
        .parse_size(text.trim())
    {
        Ok(1..BLOCK_BYTES) => Err("that is less than one 4K block; add a unit, as in 64M".into()),
        Ok(bytes @ ..=MAX_CACHE_BYTES) => Ok(bytes),
        Ok(_) | Err(parse_size::Error::PosOverflow) => Err("a cache holds at most 1T".into()),
        Err(_) => Err("write a size like 64M or 1.5G, or 0 for no cache".into()),
    }
}

/// A bare number counts seconds.
fn time(text: &str) -> Option<Duration> {
    let text = text.trim().to_lowercase();
    // humantime panics on some sums near 2^64 seconds, which take more characters than this.
    if text.len() > 16 {
        return None;
    }
    let bare = text.chars().all(|c| c.is_ascii_digit() || c == '.');
    humantime::parse_duration(&if bare { text + "s" } else { text }).ok()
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

/// An export of some node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// A name or an address, without brackets.
    pub host: String,
    pub name: ExportName,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.name)
        } else {
            write!(f, "{}:{}", self.host, self.name)
        }
    }
}

pub fn source(text: &str) -> Parsed<Source> {
    let (host, export) = text
        .rsplit_once(':')
        .filter(|(host, export)| !host.is_empty() && !export.ends_with(']'))
        .ok_or("name the disk node and its export, as in node0:data")?;
    let bracketed = host.strip_prefix('[').and_then(|h| h.strip_suffix(']'));
    let host = match bracketed {
        Some(address) if address.parse::<Ipv6Addr>().is_ok() => address,
        Some(_) => return Err("the brackets must hold an IPv6 address, without a zone".into()),
        None if host.contains([':', '[', ']']) => {
            return Err("write an IPv6 address as [ADDRESS]:NAME, and a port with --port".into())
        }
        None => host,
    };
    Ok(Source {
        host: host.to_owned(),
        name: name(export)?,
    })
}

/// A disk of this node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Name(ExportName),
    /// `/dev/cardN`, or a link to it.
    Device(PathBuf),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Device(path) => path.display().fmt(f),
        }
    }
}

pub fn target(text: &str) -> Parsed<Target> {
    if text.contains('/') {
        Ok(Target::Device(text.into()))
    } else if text.contains(':') {
        Err("give the disk's name without its host, or its /dev/cardN".into())
    } else {
        name(text).map(Target::Name)
    }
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
        for (text, remedy) in [
            ("", "like 64M"),
            ("M", "like 64M"),
            ("-1G", "like 64M"),
            ("1,5G", "like 64M"),
            ("64X", "like 64M"),
            ("50%", "like 64M"),
            ("64", "add a unit"),
            ("1025G", "at most 1T"),
            ("16E", "at most 1T"),
            ("18446744073709551615", "at most 1T"),
            ("99999999999999999999999G", "at most 1T"),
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
    fn sources() {
        for (text, host) in [
            ("node0:data", "node0"),
            ("192.0.2.1:data", "192.0.2.1"),
            ("[2001:db8::1]:data", "2001:db8::1"),
        ] {
            let source = source(text).unwrap();
            assert_eq!((&*source.host, source.name.as_str()), (host, "data"));
            assert_eq!(source.to_string(), text);
        }
        for (text, remedy) in [
            ("data", "node0:data"),
            (":data", "node0:data"),
            ("[2001:db8::1]", "node0:data"),
            ("node0:", "a name has"),
            ("node0:/data", "a name has"),
            ("2001:db8::1:data", "[ADDRESS]:NAME"),
            ("node0:7440:data", "--port"),
            ("[fe80::1%eth0]:data", "without a zone"),
        ] {
            assert!(source(text).unwrap_err().contains(remedy), "{text}");
        }
    }
}
