// SPDX-License-Identifier: GPL-2.0-only

//! Why a call failed, or a disk is offline.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::{fmt, io};

use crate::bindings::{self as c, card_address, card_failure};

/// `enum card_cause`, with the detail that goes with each value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The disk node does not answer. Holds the socket's errno, if it has one.
    Unreachable(Option<i32>),
    /// The other node has another key.
    WrongKey,
    /// The other node speaks this version of the protocol.
    Version(u32),
    /// The other end does not speak CARD.
    BadFrame,
    /// The disk node has no export of that name.
    UnknownExport,
    /// This node exports the disk.
    OwnExport,
    /// The export is read-only.
    ReadOnly,
    /// The member at this address is the one writer.
    WriterBusy(IpAddr),
    /// The member at this address has been the one writer since this node was.
    ClaimLost(IpAddr),
    /// The export has no room for another member.
    Full,
    /// The export's identity has changed.
    OtherDisk,
    /// This node's disks use another key.
    KeyInUse,
    /// The disk with this index has the name.
    NameInUse(u32),
    /// The node has all the disks that it can have.
    TooManyDisks,
    /// The node can't listen here.
    Listen(SocketAddr),
    /// The backing device is mounted, or held by a driver.
    BackingBusy,
    /// The backing device is read-only.
    BackingReadOnly,
    /// The backing device is empty or zoned, or has blocks above 4 KiB.
    BackingShape,
    /// The device is open this many times.
    DeviceOpen(u32),
    /// The export has this many other members.
    HasMembers(u32),
    /// The export does not allow this address, which is how the disk node sees this node.
    NotAllowed(IpAddr),
    /// The node has this many disks, so its listener can't move.
    HasDisks(u32),
    /// The driver has found a broken invariant, and has failed the disk.
    Bug,
    /// The backing device has been removed.
    BackingGone,
    /// The backing device has lost its medium, or has been written under a read-only export.
    BackingChanged,
    /// The image file has another size, and the export has not been resized.
    BackingResized,
    /// The caller is outside the initial network namespace, which has the driver's sockets.
    Namespace,
    /// This node is about to hibernate.
    Hibernating,
    /// The disk node has other content under that name or number.
    UnknownRevision,
    /// The disk node is opening the revision, and takes long.
    Opening,
    /// The node has all the images, or all the revisions, that it can have.
    CatalogueFull,
    /// An image has the name, or the revision is its image's current one.
    ImageInUse,
    /// This node has left the server, whose disk fails, hangs or has corrupt blocks.
    Ailing,
    /// The other node's driver knows no sealed images. Only [`crate::list_revisions`] says this.
    NoRevisions,
    /// A cause that a later driver has added.
    Unknown(u32),
}

impl Cause {
    /// The cause that `failure` holds, if any.
    pub fn decode(failure: &card_failure) -> Option<Self> {
        let (detail, address) = (failure.detail, failure.address.into());
        Some(match failure.cause {
            c::CARD_CAUSE_NONE => return None,
            c::CARD_CAUSE_UNREACHABLE => {
                Self::Unreachable(i32::try_from(detail).ok().filter(|&errno| errno != 0))
            }
            c::CARD_CAUSE_WRONG_KEY => Self::WrongKey,
            c::CARD_CAUSE_VERSION => Self::Version(detail),
            c::CARD_CAUSE_BAD_FRAME => Self::BadFrame,
            c::CARD_CAUSE_UNKNOWN_EXPORT => Self::UnknownExport,
            c::CARD_CAUSE_OWN_EXPORT => Self::OwnExport,
            c::CARD_CAUSE_READ_ONLY => Self::ReadOnly,
            c::CARD_CAUSE_WRITER_BUSY => Self::WriterBusy(address),
            c::CARD_CAUSE_CLAIM_LOST => Self::ClaimLost(address),
            c::CARD_CAUSE_FULL => Self::Full,
            c::CARD_CAUSE_OTHER_DISK => Self::OtherDisk,
            c::CARD_CAUSE_KEY_IN_USE => Self::KeyInUse,
            c::CARD_CAUSE_NAME_IN_USE => Self::NameInUse(detail),
            c::CARD_CAUSE_TOO_MANY_DISKS => Self::TooManyDisks,
            c::CARD_CAUSE_LISTEN => Self::Listen(SocketAddr::new(address, detail as u16)),
            c::CARD_CAUSE_BACKING_BUSY => Self::BackingBusy,
            c::CARD_CAUSE_BACKING_READ_ONLY => Self::BackingReadOnly,
            c::CARD_CAUSE_BACKING_SHAPE => Self::BackingShape,
            c::CARD_CAUSE_DEVICE_OPEN => Self::DeviceOpen(detail),
            c::CARD_CAUSE_HAS_MEMBERS => Self::HasMembers(detail),
            c::CARD_CAUSE_NOT_ALLOWED => Self::NotAllowed(address),
            c::CARD_CAUSE_HAS_DISKS => Self::HasDisks(detail),
            c::CARD_CAUSE_BUG => Self::Bug,
            c::CARD_CAUSE_BACKING_GONE => Self::BackingGone,
            c::CARD_CAUSE_BACKING_CHANGED => Self::BackingChanged,
            c::CARD_CAUSE_BACKING_RESIZED => Self::BackingResized,
            c::CARD_CAUSE_NAMESPACE => Self::Namespace,
            c::CARD_CAUSE_HIBERNATING => Self::Hibernating,
            c::CARD_CAUSE_UNKNOWN_REVISION => Self::UnknownRevision,
            c::CARD_CAUSE_OPENING => Self::Opening,
            c::CARD_CAUSE_CATALOGUE_FULL => Self::CatalogueFull,
            c::CARD_CAUSE_IMAGE_IN_USE => Self::ImageInUse,
            c::CARD_CAUSE_AILING => Self::Ailing,
            other => Self::Unknown(other),
        })
    }
}

/// A failed call.
#[derive(Debug)]
pub struct Error {
    /// What the system call returned.
    pub os: io::Error,
    /// What the driver had to add.
    pub cause: Option<Cause>,
}

impl From<io::Error> for Error {
    fn from(os: io::Error) -> Self {
        Self { os, cause: None }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause {
            Some(cause) => write!(f, "{cause:?}: {}", self.os),
            None => self.os.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

impl From<card_address> for IpAddr {
    fn from(address: card_address) -> Self {
        Ipv6Addr::from(address.octets).to_canonical()
    }
}

impl From<IpAddr> for card_address {
    fn from(address: IpAddr) -> Self {
        let octets = match address {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
            IpAddr::V6(v6) => v6.octets(),
        };
        Self { octets }
    }
}
