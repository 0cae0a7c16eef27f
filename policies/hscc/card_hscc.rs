// SPDX-License-Identifier: GPL-2.0-only

//! HSCC as a kernel module.

// With a path, its own modules are looked for beside it, as they are in Cargo's build.
#[path = "hscc.rs"]
pub mod hscc;
#[path = "../module.rs"]
mod module;

module::module_policy! {
    policy: hscc::Hscc,
    setting: match module::parameter::<u8>(module_parameters::eager.value()) {
        0 => 0,
        _ => hscc::EAGER,
    },
    name: "card_hscc",
    description: "Home-based serverless cooperative caching for CARD",
    license: "GPL",
    params: {
        eager: u8 {
            default: 0,
            description: "1 to eliminate index entries eagerly instead of lazily (default 0)",
        },
    },
}
