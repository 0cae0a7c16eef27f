// SPDX-License-Identifier: GPL-2.0-only

//! The adaptive policy as a kernel module.

// With a path, its own modules are looked for beside it, as they are in Cargo's build.
#[path = "adaptive.rs"]
pub mod adaptive;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: adaptive::Adaptive,
    setting: 0,
    name: "card_adaptive",
    description: "Adaptive cooperative caching for CARD",
    license: "GPL",
}
