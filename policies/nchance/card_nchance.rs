// SPDX-License-Identifier: GPL-2.0-only

//! N-Chance Forwarding as a kernel module.

#[path = "../directory.rs"]
pub mod directory;
#[path = "../module.rs"]
mod module;
// With a path, its own modules are looked for beside it, as they are in Cargo's build.
#[path = "nchance.rs"]
pub mod nchance;

module::module_policy! {
    policy: nchance::NChance,
    name: "card_nchance",
    description: "N-Chance Forwarding for CARD",
    license: "GPL",
}
