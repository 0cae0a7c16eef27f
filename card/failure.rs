// SPDX-License-Identifier: GPL-2.0-only

//! Why a control call failed, in enough detail for `cardctl` to name the remedy.

use core::net::{IpAddr, Ipv6Addr};

use coopcache::{BackingFault, Fault, Refusal};
use kernel::alloc::AllocError;
use kernel::prelude::*;

use crate::sys::compat::{EKEYREJECTED, EPROTO, EPROTONOSUPPORT, ESTALE, EUSERS};
use crate::sys::uapi::{self, card_address, card_cause, card_failure};

/// An errno with its cause.
pub(crate) struct Failure {
    /// What the call returns.
    pub(crate) error: Error,
    /// What it writes to the caller's structure.
    pub(crate) report: card_failure,
}

impl Failure {
    /// A failure with no further detail.
    pub(crate) fn new(error: Error, cause: card_cause) -> Self {
        let report = card_failure {
            cause,
            ..card_failure::default()
        };
        Self { error, report }
    }

    /// Adds the number that the cause calls for.
    pub(crate) fn with_detail(mut self, detail: u32) -> Self {
        self.report.detail = detail;
        self
    }

    /// Adds the address that the cause calls for.
    pub(crate) fn with_address(mut self, address: IpAddr) -> Self {
        self.report.address = encode_address(address);
        self
    }

    /// Describes `refusal`. `connect_error` is how the last try to reach the disk node failed.
    pub(crate) fn refused(refusal: Refusal, connect_error: Option<Error>) -> Self {
        match refusal {
            Refusal::Unreachable => {
                let errno = connect_error.map_or(0, |error| error.to_errno().unsigned_abs());
                let error = connect_error.unwrap_or(ETIMEDOUT);
                Self::new(error, uapi::CARD_CAUSE_UNREACHABLE).with_detail(errno)
            }
            Refusal::Fault(Fault::WrongKey) => Self::new(EKEYREJECTED, uapi::CARD_CAUSE_WRONG_KEY),
            Refusal::Fault(Fault::Version(theirs)) => {
                Self::new(EPROTONOSUPPORT, uapi::CARD_CAUSE_VERSION).with_detail(theirs.into())
            }
            Refusal::Fault(Fault::BadFrame | Fault::Truncated) => {
                Self::new(EPROTO, uapi::CARD_CAUSE_BAD_FRAME)
            }
            Refusal::UnknownExport => Self::new(ENOENT, uapi::CARD_CAUSE_UNKNOWN_EXPORT),
            Refusal::OwnExport => Self::new(EEXIST, uapi::CARD_CAUSE_OWN_EXPORT),
            Refusal::ReadOnly => Self::new(EROFS, uapi::CARD_CAUSE_READ_ONLY),
            Refusal::WriterBusy(writer) | Refusal::WriterLapsing(writer) => {
                Self::new(EBUSY, uapi::CARD_CAUSE_WRITER_BUSY).with_address(writer)
            }
            Refusal::ClaimLost(writer) => {
                Self::new(EBUSY, uapi::CARD_CAUSE_CLAIM_LOST).with_address(writer)
            }
            Refusal::Full => Self::new(EUSERS, uapi::CARD_CAUSE_FULL),
            Refusal::OtherDisk => Self::new(ESTALE, uapi::CARD_CAUSE_OTHER_DISK),
            Refusal::Backing(fault) => Self::new(
                ESTALE,
                match fault {
                    BackingFault::Gone => uapi::CARD_CAUSE_BACKING_GONE,
                    BackingFault::Changed => uapi::CARD_CAUSE_BACKING_CHANGED,
                    BackingFault::Resized => uapi::CARD_CAUSE_BACKING_RESIZED,
                },
            ),
            Refusal::UnknownRevision => Self::new(ENOENT, uapi::CARD_CAUSE_UNKNOWN_REVISION),
            Refusal::Opening => Self::new(ETIMEDOUT, uapi::CARD_CAUSE_OPENING),
            Refusal::Ailing => Self::new(EIO, uapi::CARD_CAUSE_AILING),
            Refusal::Bug => Self::new(EIO, uapi::CARD_CAUSE_BUG),
            Refusal::NotAllowed(ours) => {
                Self::new(EACCES, uapi::CARD_CAUSE_NOT_ALLOWED).with_address(ours)
            }
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(error, uapi::CARD_CAUSE_NONE)
    }
}

impl From<AllocError> for Failure {
    fn from(_: AllocError) -> Self {
        ENOMEM.into()
    }
}

/// Writes an address as the control interface does.
pub(crate) fn encode_address(address: IpAddr) -> card_address {
    let octets = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    card_address { octets }
}

/// Reads an address from the control interface.
pub(crate) fn decode_address(address: card_address) -> IpAddr {
    Ipv6Addr::from(address.octets).to_canonical()
}
