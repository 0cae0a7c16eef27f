// SPDX-License-Identifier: GPL-2.0-only

//! CARD's control interface, and the other ioctls that exporting a disk takes, in safe Rust.
//! [`list_exports`] asks another node instead, and needs no driver.

#![deny(unsafe_code)]
#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]

#[allow(missing_docs, non_camel_case_types, unsafe_code)]
#[allow(clippy::undocumented_unsafe_blocks)]
pub mod bindings;
mod cause;
mod control;
mod extents;
mod features;
#[allow(unsafe_code)]
pub mod ioctl;
mod key;
mod member;
#[cfg(test)]
mod mutations;
mod name;
mod prefix;
mod remote;
mod status;
mod traffic;

pub use cause::{Cause, Error};
pub use control::{Attach, Control, Export, IoTimeout, Setup, CONTROL_PATH};
pub use extents::extents;
pub use features::Features;
pub use key::{Key, Keys};
pub use member::{Fingerprint, Member};
pub use name::{ExportName, Name, PolicyName};
pub use prefix::{Prefix, PrefixError, MAX_PREFIXES};
pub use remote::{list_exports, Listed};
pub use status::{Access, Disk, Node, State, COUNTER_NAMES};
pub use traffic::{Latency, Traffic};
