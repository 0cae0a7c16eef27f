// SPDX-License-Identifier: GPL-2.0-only

//! HDC as a kernel module.

pub mod hdc;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: hdc::Hdc,
    name: "card_hdc",
    description: "Hash-distributed caching for CARD",
    license: "GPL",
}
