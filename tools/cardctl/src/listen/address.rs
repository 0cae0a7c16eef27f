// SPDX-License-Identifier: GPL-2.0-only

//! The ways to say where a node listens. All but an address mean something else on each node.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::str::FromStr;

use card_uapi::{Prefix, PrefixError};

use crate::error::{Error, Kind, Result};
use crate::remote;
use crate::values::{Parsed, ANY_ADDRESS};

#[derive(Clone, Debug, PartialEq)]
pub enum Listen {
    /// The unspecified address stands for any.
    Address(IpAddr),
    Network(Prefix),
    /// An interface or, if the node has none of that name, a host.
    Name(String),
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let bare = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        let is_name = text.contains(|c: char| c.is_ascii_alphabetic())
            && text
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        if text.eq_ignore_ascii_case("any") {
            Ok(Self::Address(ANY_ADDRESS))
        } else if let Ok(address) = bare.unwrap_or(text).parse::<IpAddr>() {
            Ok(Self::Address(address.to_canonical()))
        } else if text.contains('/') {
            let network = text.parse().map_err(|error: PrefixError| error.to_string());
            network.map(Self::Network)
        } else if is_name {
            Ok(Self::Name(text.to_owned()))
        } else {
            Err("write an IP address without a port, an interface, a network, a host's name, or any".into())
        }
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            // A network of one host prints as its address, which would mean something else here.
            Self::Network(network) => match network.to_string().parse() {
                Ok(IpAddr::V4(address)) => write!(f, "{address}/32"),
                Ok(IpAddr::V6(address)) => write!(f, "{address}/128"),
                Err(_) => network.fmt(f),
            },
            Self::Name(name) => name.fmt(f),
        }
    }
}

impl Listen {
    /// The address that this means on a node that listens on `now`.
    pub fn resolve(&self, now: IpAddr) -> Result<IpAddr> {
        let (found, cause) = match self {
            Self::Address(address) => return Ok(*address),
            Self::Network(network) => (
                own_addresses(|_, address| network.contains(address))?,
                "but has no address in that network",
            ),
            Self::Name(name) => match own_addresses(|interface, _| interface == name)? {
                none if none.is_empty() && !Path::new("/sys/class/net").join(name).exists() => {
                    let named = remote::resolve(name, 0).into_iter().map(|host| host.ip());
                    (
                        named.filter(|&address| remote::is_own(address)).collect(),
                        "which is neither one of its interfaces nor a name for one of its addresses",
                    )
                }
                found => (found, "but that interface has no address"),
            },
        };
        choose(&found, now).ok_or_else(|| {
            let cause = format!("this node is to listen on {self}, {cause}");
            // At boot the network may be late.
            Error::new(
                Kind::NotFound,
                cause,
                "see `ip address`, and correct `listen`",
            )
            .passing(true)
        })
    }
}

/// The node's addresses that `wanted` accepts, given the interface and the address.
/// IPv6 link-local ones are left out, because the driver takes no zone.
fn own_addresses(wanted: impl Fn(&str, IpAddr) -> bool) -> Result<Vec<IpAddr>> {
    let all = if_addrs::get_if_addrs()
        .map_err(|error| Error::os(&error).during("list this node's addresses"))?;
    let kept = all.iter().filter(|each| wanted(&each.name, each.ip()));
    Ok(kept.map(if_addrs::Interface::ip).collect())
}

/// Moving the listener remakes every disk, so the present address wins over the others.
fn choose(addresses: &[IpAddr], now: IpAddr) -> Option<IpAddr> {
    let rank = |address: &IpAddr| (address.is_loopback(), *address != now, address.is_ipv6());
    addresses.iter().copied().min_by_key(rank)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_present_address_wins_and_then_the_first_ipv4_one() {
        let all = ["127.0.1.1", "2001:db8::1", "192.0.2.9", "192.0.2.1"];
        let all = all.map(|text| text.parse().unwrap());
        for (now, expected) in [(ANY_ADDRESS, 2), (all[0], 2), (all[1], 1), (all[3], 3)] {
            assert_eq!(choose(&all, now), Some(all[expected]));
        }
    }
}
