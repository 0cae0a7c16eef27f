// SPDX-License-Identifier: GPL-2.0-only

//! Centrally Coordinated Caching as a kernel module.

pub mod central;
#[path = "../directory.rs"]
pub mod directory;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: central::Central,
    name: "card_central",
    description: "Centrally Coordinated Caching for CARD",
    license: "GPL",
}
