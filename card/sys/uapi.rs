// SPDX-License-Identifier: GPL-2.0-only

//! What bindgen makes of `uapi/include/card.h`: plain data, which the whole driver may use.

#![allow(
    clippy::undocumented_unsafe_blocks,
    dead_code,
    non_camel_case_types,
    unreachable_pub
)]

use kernel::ffi;
use zerocopy_derive::{FromBytes, Immutable, IntoBytes};

include!(concat!(env!("CARD_GENERATED"), "/uapi_generated.rs"));
