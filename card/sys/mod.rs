// SPDX-License-Identifier: GPL-2.0-only

//! Safe wrappers over the kernel's C, where the `kernel` crate has none. One file wraps one object.

mod bindings;

pub(crate) mod bdev;
pub(crate) mod bio;
pub(crate) mod clock;
pub(crate) mod compat;
pub(crate) mod counters;
pub(crate) mod crypto;
pub(crate) mod doorbell;
pub(crate) mod entry;
pub(crate) mod events;
pub(crate) mod file;
pub(crate) mod gendisk;
pub(crate) mod hibernation;
pub(crate) mod lock;
pub(crate) mod locked_socket;
pub(crate) mod module;
pub(crate) mod page;
pub(crate) mod request;
pub(crate) mod segment_list;
pub(crate) mod shrinker;
pub(crate) mod skb;
pub(crate) mod socket;
pub(crate) mod switches;
pub(crate) mod tag_set;
pub(crate) mod task;
pub(crate) mod uapi;
mod untagged;
pub(crate) mod work;
