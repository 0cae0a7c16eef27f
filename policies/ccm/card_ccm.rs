// SPDX-License-Identifier: GPL-2.0-only

//! CCM as a kernel module.

// With a path, its own modules are looked for beside it, as they are in Cargo's build.
#[path = "ccm.rs"]
pub mod ccm;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: ccm::Ccm,
    setting: match module::parameter::<u8>(module_parameters::basic.value()) {
        0 => 0,
        _ => ccm::BASIC,
    },
    name: "card_ccm",
    description: "Cooperative caching with master copies for CARD",
    license: "GPL",
    params: {
        basic: u8 {
            default: 0,
            description: "1 to evict the oldest block even if it is a master (default 0)",
        },
    },
}
