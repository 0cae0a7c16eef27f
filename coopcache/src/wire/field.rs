// SPDX-License-Identifier: GPL-2.0-only

//! The encoding of each type that a message holds.
//!
//! Decoding is where a peer's numbers are checked: what comes out of it is within
//! [`limits`](crate::limits), so that no arithmetic on it can overflow.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};
use core::time::Duration;

use super::{Fetch, Head, MemberUp, Profile, Report, Seal};
use crate::limits::{LEASE_RANGE, MAX_PEERS, MAX_SECTORS, STRIPE_SECTORS};
use crate::policy::{PolicyId, Word};
use crate::{
    Access, BackingFault, Blocks, Digest, Epoch, ExportName, Extent, Features, Geometry,
    Incarnation, Instant, IoError, NodeId, Op, PolicyName, Rank, Refusal, Sector, Selector, Seq,
    Stamp, Stripe, Tag, Terms,
};

/// The bytes that are left to decode.
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl Reader<'_> {
    #[inline]
    pub(super) fn get<T: Field>(&mut self) -> Option<T> {
        T::get(self)
    }
}

pub(super) trait Field: Sized {
    /// No encoding is longer.
    const MAX_BYTES: usize;

    fn put(&self, head: &mut Head);
    fn get(reader: &mut Reader<'_>) -> Option<Self>;
}

impl<const N: usize> Field for [u8; N] {
    const MAX_BYTES: usize = N;

    #[inline]
    fn put(&self, head: &mut Head) {
        head.push(self);
    }

    fn get(reader: &mut Reader<'_>) -> Option<Self> {
        let (bytes, rest) = reader.0.split_first_chunk()?;
        reader.0 = rest;
        Some(*bytes)
    }
}

/// Encodes each type as another, given the conversion there and the checked one back.
macro_rules! encode_as {
    ($($type:ty as $wire:ty: $there:expr, $back:expr;)*) => {$(
        impl Field for $type {
            const MAX_BYTES: usize = <$wire>::MAX_BYTES;

            #[inline]
            fn put(&self, head: &mut Head) {
                let there: fn($type) -> $wire = $there;
                there(*self).put(head);
            }

            fn get(reader: &mut Reader<'_>) -> Option<Self> {
                let back: fn($wire) -> Option<$type> = $back;
                back(reader.get()?)
            }
        }
    )*};
}

encode_as! {
    u8 as [u8; 1]: u8::to_le_bytes, |bytes| Some(u8::from_le_bytes(bytes));
    u16 as [u8; 2]: u16::to_le_bytes, |bytes| Some(u16::from_le_bytes(bytes));
    u32 as [u8; 4]: u32::to_le_bytes, |bytes| Some(u32::from_le_bytes(bytes));
    u64 as [u8; 8]: u64::to_le_bytes, |bytes| Some(u64::from_le_bytes(bytes));
    bool as u8: u8::from, |byte| (byte <= 1).then_some(byte == 1);
    Digest as [u8; 32]: |digest| digest.0, |bytes| Some(Digest(bytes));
    Tag as u64: |tag| tag.0, |n| Some(Tag(n));
    Seq as u64: |seq| seq.0, |n| Some(Seq(n));
    Rank as u64: |rank| rank.0, |n| Some(Rank(n));
    Epoch as u64: |epoch| epoch.0, |n| Some(Epoch(n));
    Instant as u64: |instant| instant.0, |n| Some(Instant(n));
    Incarnation as u64: |incarnation| incarnation.0, |n| Some(Incarnation(n));
    PolicyId as u32: |policy| policy.0, |n| Some(PolicyId(n));
    Features as u32: |features| features.0, |n| Some(Features(n));
    NodeId as u16: |id| id.0, |n| (usize::from(n) < MAX_PEERS).then_some(NodeId(n));
    Sector as u64: |sector| sector.0, |n| (n <= MAX_SECTORS).then_some(Sector(n));
    Stripe as u64: |stripe| stripe.0, |n| (n <= MAX_SECTORS / STRIPE_SECTORS).then_some(Stripe(n));
    Duration as u32: |span| span.as_millis() as u32, |ms| Some(Duration::from_millis(ms.into()));
    IpAddr as [u8; 16]: |ip| mapped(ip).octets(), |bytes| Some(Ipv6Addr::from(bytes).to_canonical());
    SocketAddr as (IpAddr, u16): |to| (to.ip(), to.port()), |pair| Some(pair.into());
    ExportName as [u8; 64]: |name| name.padded(), |bytes| ExportName::new(&bytes);
    PolicyName as [u8; 16]: |name| name.padded(), |bytes| PolicyName::new(&bytes);
    Word as ((u16, u16), (u16, u16)):
        |Word([a, b, c, d])| ((a, b), (c, d)), |((a, b), (c, d))| Some(Word([a, b, c, d]));
}

fn mapped(ip: IpAddr) -> Ipv6Addr {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}

const fn max_bytes<S, T: Field>(_field: fn(&S) -> &T) -> usize {
    T::MAX_BYTES
}

/// Encodes each struct as its fields, and decodes only one that is `valid`.
macro_rules! encode_fields {
    ($($type:ident { $($field:ident),* } if $valid:expr;)*) => {$(
        impl Field for $type {
            const MAX_BYTES: usize = 0 $(+ max_bytes(|it: &Self| &it.$field))*;

            #[inline]
            fn put(&self, head: &mut Head) {
                $(self.$field.put(head);)*
            }

            fn get(reader: &mut Reader<'_>) -> Option<Self> {
                let valid: fn(&Self) -> bool = $valid;
                Some(Self { $($field: reader.get()?),* }).filter(valid)
            }
        }
    )*};
}

encode_fields! {
    Stamp { incarnation, seq } if |stamp| stamp.incarnation.0 != 0;
    Blocks { stripe, mask } if |blocks| !blocks.is_empty();
    Profile { policy, group, cache_blocks } if |_| true;
    MemberUp { epoch, id, address, profile } if |_| true;
    Report { dial_key, also_key, serve_limit } if |_| true;
    Seal { digest, number, current, profile } if |_| true;
    Fetch { tag, requester, blocks, policy, hops, keep, exclusive, retry, late, word } if |_| true;
    Extent { start, end } if |extent| extent.start <= extent.end;
    Terms { identity, access, lease, policy, geometry }
        if |terms| LEASE_RANGE.contains(&terms.lease);
    Geometry {
        sectors, logical_block_bytes, physical_block_bytes, read_ahead_sectors, discard_bytes,
        rotational, write_back
    } if |geometry| {
        geometry.sectors <= MAX_SECTORS
            && matches!(geometry.logical_block_bytes, 512 | 1024 | 2048 | 4096)
    };
}

/// Encodes each enum as a code, followed by the variant's value if it has one.
macro_rules! encode_variants {
    ($(
        $type:ident { $($code:literal => $name:ident $(($value:ident))? $({ $field:ident })?,)* }
        $(except $local:pat => $stand_in:ident)?;
    )*) => {$(
        impl Field for $type {
            // The values are no longer on the wire than in memory.
            const MAX_BYTES: usize = 1 + size_of::<Self>();

            #[inline]
            fn put(&self, head: &mut Head) {
                match self {
                    $(Self::$name $(($value))? $({ $field })? => {
                        head.push(&[$code]);
                        $($value.put(head);)?
                        $($field.put(head);)?
                    })*
                    $($local => Self::$stand_in.put(head),)?
                }
            }

            fn get(reader: &mut Reader<'_>) -> Option<Self> {
                match reader.get::<u8>()? {
                    $($code => {
                        $(let $value = reader.get()?;)?
                        $(let $field = reader.get()?;)?
                        Some(Self::$name $(($value))? $({ $field })?)
                    })*
                    _ => None,
                }
            }
        }
    )*};
}

encode_variants! {
    Access { 0 => ReadOnly, 1 => OneWriter, 2 => SharedWrite, };
    Op { 0 => Read, 1 => Write, 2 => Flush, 3 => Discard, 4 => WriteZeroes { unmap }, };
    IoError { 0 => Disk, 1 => NoSpace, 2 => Unsupported, 3 => OutOfRange, 4 => NotWriter, }
        except Self::TimedOut | Self::Offline | Self::WritesLost => Disk;
    Selector { 0 => Current, 1 => Number(number), 2 => Digest(digest), };
    BackingFault { 0 => Gone, 1 => Changed, 2 => Resized, };
    Refusal {
        0 => UnknownExport,
        1 => OwnExport,
        2 => ReadOnly,
        3 => WriterBusy(holder),
        4 => WriterLapsing(holder),
        5 => ClaimLost(holder),
        6 => Full,
        7 => OtherDisk,
        8 => NotAllowed(address),
        9 => Backing(fault),
        10 => UnknownRevision,
        11 => Opening,
    } except Self::Unreachable | Self::Fault(_) | Self::Bug | Self::Ailing => UnknownExport;
}

impl<A: Field, B: Field> Field for (A, B) {
    const MAX_BYTES: usize = A::MAX_BYTES + B::MAX_BYTES;

    #[inline]
    fn put(&self, head: &mut Head) {
        self.0.put(head);
        self.1.put(head);
    }

    fn get(reader: &mut Reader<'_>) -> Option<Self> {
        Some((reader.get()?, reader.get()?))
    }
}

impl<T: Field> Field for Option<T> {
    const MAX_BYTES: usize = 1 + T::MAX_BYTES;

    #[inline]
    fn put(&self, head: &mut Head) {
        self.is_some().put(head);
        if let Some(value) = self {
            value.put(head);
        }
    }

    fn get(reader: &mut Reader<'_>) -> Option<Self> {
        if reader.get()? {
            reader.get().map(Some)
        } else {
            Some(None)
        }
    }
}
