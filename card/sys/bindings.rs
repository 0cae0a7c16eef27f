// SPDX-License-Identifier: GPL-2.0-only

//! The kernel's own bindings, and on top of them what bindgen makes of `bindings.h`.

#![allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub
)]

pub use kernel::bindings::*;
use kernel::ffi;

include!(concat!(env!("CARD_GENERATED"), "/bindings_generated.rs"));
