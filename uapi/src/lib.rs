// SPDX-License-Identifier: GPL-2.0-only

//! CARD's control interface, and the other ioctls that exporting a disk takes, in safe Rust.
//! [`list_exports`] and [`list_revisions`] ask another node instead, and need no driver.

#![deny(unsafe_code)]
#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]

#[allow(missing_docs, non_camel_case_types, unsafe_code)]
#[allow(clippy::undocumented_unsafe_blocks)]
pub mod bindings;
mod catalogue;
mod cause;
mod control;
mod digest;
mod extents;
mod features;
#[allow(unsafe_code)]
pub mod ioctl;
mod key;
mod member;
#[cfg(test)]
mod mutations;
mod name;
mod own_keys;
mod prefix;
mod remote;
mod source;
mod status;
mod traffic;

pub use catalogue::{AddRevision, Revision, ServeImage, WHOLE_IMAGE};
pub use cause::{Cause, Error};
pub use control::{Attach, Control, Export, IoTimeout, Setup, CONTROL_PATH};
pub use coopcache::{Digest, Selector, Tree};
pub use digest::parse_digest;
pub use extents::extents;
pub use features::Features;
pub use key::{Key, Keys};
pub use member::{Fingerprint, Member, Usage};
pub use name::{ExportName, Name, PolicyName};
pub use own_keys::{HadKeys, KeyOwner};
pub use prefix::{Prefix, PrefixError, MAX_PREFIXES};
pub use remote::{list_exports, list_revisions, Listed, ListedRevision};
pub use source::{AttachError, AttachSource, DiskSource, Seal, Server, MAX_SERVERS};
pub use status::{Access, Disk, Node, State, COUNTER_NAMES};
pub use traffic::{Latency, Traffic};
