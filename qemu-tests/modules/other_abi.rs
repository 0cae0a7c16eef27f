// SPDX-License-Identifier: GPL-2.0-only

//! A policy module that was built for another ABI, which `card.ko` must refuse to load.

use kernel::prelude::*;

module! {
    type: OtherAbi,
    name: "card_other_abi",
    description: "A CARD policy for another ABI, for tests",
    license: "GPL",
}

extern "C" {
    fn card_register_policy(module_name: *const c_char, table: *const c_void) -> c_int;
}

/// The table ends after its version, so KASAN catches a driver that reads on.
static TABLE: u32 = 9999;

struct OtherAbi;

impl kernel::Module for OtherAbi {
    fn init(_: &'static ThisModule) -> Result<Self> {
        let (name, table) = (c"card_other_abi".as_char_ptr(), (&raw const TABLE).cast());
        // SAFETY: The name is a C string, and the table starts with a version that no driver has.
        kernel::error::to_result(unsafe { card_register_policy(name, table) })?;
        Ok(Self)
    }
}
