// SPDX-License-Identifier: GPL-2.0-only

//! The addresses from which an export may be attached.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::limits::MAX_PREFIXES;

/// An IPv4 or an IPv6 network. Neither kind holds an address of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpPrefix {
    address: IpAddr,
    length: u8,
}

impl IpPrefix {
    /// The network of the first `length` bits of `address`, if it has that many.
    pub fn around(address: IpAddr, length: u8) -> Option<Self> {
        let address = match address.to_canonical() {
            IpAddr::V4(address) => {
                let mask = u32::MAX.checked_shl(32u32.checked_sub(length.into())?);
                Ipv4Addr::from_bits(address.to_bits() & mask.unwrap_or(0)).into()
            }
            IpAddr::V6(address) => {
                let mask = u128::MAX.checked_shl(128u32.checked_sub(length.into())?);
                Ipv6Addr::from_bits(address.to_bits() & mask.unwrap_or(0)).into()
            }
        };
        Some(Self { address, length })
    }

    /// The network's first address.
    pub fn address(self) -> IpAddr {
        self.address
    }

    /// The bits that its addresses have in common.
    pub fn length(self) -> u8 {
        self.length
    }

    /// Whether `address` is in the network.
    pub fn contains(self, address: IpAddr) -> bool {
        Self::around(address, self.length) == Some(self)
    }
}

/// Up to [`MAX_PREFIXES`] networks. With none, every address is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowed([Option<IpPrefix>; MAX_PREFIXES]);

impl Allowed {
    /// Every address.
    pub const ANY: Self = Self([None; MAX_PREFIXES]);

    /// Adds a network to those that are allowed, if there is room.
    pub fn push(&mut self, prefix: IpPrefix) -> Option<()> {
        *self.0.iter_mut().find(|place| place.is_none())? = Some(prefix);
        Some(())
    }

    /// The networks, in the order in which they were added.
    pub fn prefixes(&self) -> impl Iterator<Item = IpPrefix> + '_ {
        self.0.iter().map_while(|prefix| *prefix)
    }

    /// Whether only some addresses are allowed.
    pub fn is_restricted(&self) -> bool {
        self.prefixes().next().is_some()
    }

    /// Whether `address` is allowed.
    pub fn admits(&self, address: IpAddr) -> bool {
        !self.is_restricted() || self.prefixes().any(|prefix| prefix.contains(address))
    }
}
