// SPDX-License-Identifier: GPL-2.0-only

//! CARD's control interface, and the other ioctls that exporting a disk takes, in safe Rust.

#![deny(unsafe_code)]
#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]

#[allow(missing_docs, non_camel_case_types, unsafe_code)]
#[allow(clippy::undocumented_unsafe_blocks)]
pub mod bindings;
mod cause;
mod control;
#[allow(unsafe_code)]
pub mod ioctl;
mod name;
mod status;

pub use cause::{Cause, Error};
pub use control::{Attach, Control, Export, IoTimeout, Key, Setup, CONTROL_PATH};
pub use name::{ExportName, Name, PolicyName};
pub use status::{Access, Disk, Node, State, COUNTER_NAMES};
