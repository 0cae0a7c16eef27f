// SPDX-License-Identifier: GPL-2.0-only

//! The networks that an export is restricted to.

use std::net::IpAddr;
use std::str::FromStr;
use std::{fmt, io};

use rustix::io::Errno;

use crate::bindings::{card_allowed, card_prefix, CARD_MAX_PREFIXES};

/// The most prefixes that an export may allow. A call with more fails with `E2BIG`.
pub const MAX_PREFIXES: usize = CARD_MAX_PREFIXES as usize;

/// An IPv4 or IPv6 network, written as `10.0.0.0/24`, `fd00::/8` or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix(coopcache::IpPrefix);

/// Why some text is no [`Prefix`]. It displays as a cause and a remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PrefixError {
    /// It does not start with an address.
    Address,
    /// The length is not a number up to this one.
    Length(u8),
    /// The address has bits past the prefix. This is the network that holds it.
    HostBits(Prefix),
}

impl Prefix {
    /// Whether the address is in this network.
    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(address)
    }

    pub(crate) fn encode_all(prefixes: &[Self]) -> io::Result<card_allowed> {
        let mut raw = card_allowed::default();
        let places = raw.prefixes.get_mut(..prefixes.len());
        for (place, prefix) in places.ok_or(Errno::TOOBIG)?.iter_mut().zip(prefixes) {
            place.address = prefix.0.address().into();
            place.length = prefix.0.length().into();
            raw.count += 1;
        }
        Ok(raw)
    }

    pub(crate) fn decode_all(raw: &card_allowed) -> Vec<Self> {
        let decode = |raw: &card_prefix| {
            coopcache::IpPrefix::around(raw.address.into(), raw.length.try_into().ok()?).map(Self)
        };
        let given = raw.prefixes.iter().take(raw.count as usize);
        given.filter_map(decode).collect()
    }
}

fn bits_of(address: IpAddr) -> u8 {
    if address.is_ipv4() {
        32
    } else {
        128
    }
}

impl FromStr for Prefix {
    type Err = PrefixError;

    fn from_str(text: &str) -> Result<Self, PrefixError> {
        let (address, length) = match text.split_once('/') {
            Some((address, length)) => (address, Some(length)),
            None => (text, None),
        };
        let address = IpAddr::from_str(address).map_err(|_| PrefixError::Address)?;
        let (address, bits) = (address.to_canonical(), bits_of(address.to_canonical()));
        let prefix = length
            .map_or(Some(bits), |length| length.parse().ok())
            .and_then(|length| coopcache::IpPrefix::around(address, length))
            .ok_or(PrefixError::Length(bits))?;
        if prefix.address() != address {
            return Err(PrefixError::HostBits(Self(prefix)));
        }
        Ok(Self(prefix))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.address(), self.0.length()) {
            (address, length) if length == bits_of(address) => address.fmt(f),
            (address, length) => write!(f, "{address}/{length}"),
        }
    }
}

impl fmt::Display for PrefixError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address => f.write_str("not an address; write one like 10.0.0.7 or 10.0.0.0/24"),
            Self::Length(most) => write!(f, "not a prefix length; give one from 0 to {most}"),
            Self::HostBits(network) => write!(
                f,
                "the address has bits past the prefix; write {network}, or the address alone"
            ),
        }
    }
}

impl std::error::Error for PrefixError {}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefix(text: &str) -> Prefix {
        text.parse().unwrap()
    }

    #[test]
    fn prefixes_survive_text_and_the_header() {
        let texts = ["10.0.0.0/24", "10.0.0.7", "0.0.0.0/0", "fd00::/8", "::1"];
        let prefixes = texts.map(prefix);
        assert_eq!(prefixes.map(|prefix| prefix.to_string()), texts);
        let raw = Prefix::encode_all(&prefixes).unwrap();
        assert_eq!(Prefix::decode_all(&raw), prefixes);
        assert_eq!(prefix("::ffff:10.0.0.7"), prefix("10.0.0.7/32"));
        assert!(Prefix::encode_all(&[prefixes[0]; MAX_PREFIXES + 1]).is_err());
    }

    #[test]
    fn mistakes_are_told_apart() {
        let error = |text: &str| text.parse::<Prefix>().unwrap_err();
        assert_eq!(error("node1"), PrefixError::Address);
        assert_eq!(error(""), PrefixError::Address);
        assert_eq!(error("10.0.0.0/33"), PrefixError::Length(32));
        assert_eq!(error("fd00::/"), PrefixError::Length(128));
        let network = prefix("10.0.0.0/24");
        assert_eq!(error("10.0.0.7/24"), PrefixError::HostBits(network));
    }
}
