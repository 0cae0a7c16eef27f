// SPDX-License-Identifier: GPL-2.0-only

//! Direct Client Cooperation as a kernel module.

pub mod direct;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: direct::Direct,
    name: "card_direct",
    description: "Direct Client Cooperation for CARD",
    license: "GPL",
}
