// SPDX-License-Identifier: GPL-2.0-only

//! Greedy Forwarding as a kernel module.

#[path = "../directory.rs"]
pub mod directory;
pub mod greedy;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: greedy::Greedy,
    name: "card_greedy",
    description: "Greedy Forwarding for CARD",
    license: "GPL",
}
