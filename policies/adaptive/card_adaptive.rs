// SPDX-License-Identifier: GPL-2.0-only

//! The adaptive policy as a kernel module.

// With a path, its own modules are looked for beside it, as they are in Cargo's build.
#[path = "adaptive.rs"]
pub mod adaptive;
#[path = "../module.rs"]
mod module;

use coopcache::policy::Table;
use kernel::prelude::*;

module::module_policy! {
    table: table(),
    name: "card_adaptive",
    description: "Adaptive cooperative caching for CARD",
    license: "GPL",
    params: {
        group: u16 {
            default: 0,
            description: "This node's rack or zone, from 0 to 65535; each pools its own caches (default 0)",
        },
    },
}

fn table() -> Result<Table> {
    let group = module::parameter::<u16>(module_parameters::group.value());
    Ok(Table::of::<adaptive::Adaptive>(0).in_group(group))
}
