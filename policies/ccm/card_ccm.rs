// SPDX-License-Identifier: GPL-2.0-only

//! CCM as a kernel module.

// With a path, its own modules are looked for beside it, as they are in Cargo's build.
#[path = "ccm.rs"]
pub mod ccm;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: ccm::Ccm,
    setting: if module_parameters::basic.value() { ccm::BASIC } else { 0 },
    name: "card_ccm",
    description: "Cooperative caching with master copies for CARD",
    license: "GPL",
    params: {
        basic: bool {
            default: false,
            description: "Evict the oldest block even if it is a master (default 0)",
        },
    },
}
