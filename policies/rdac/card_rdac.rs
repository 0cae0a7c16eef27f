// SPDX-License-Identifier: GPL-2.0-only

//! Request-distribution-aware caching as a kernel module.

#[path = "../hscc/hscc.rs"]
pub mod hscc;
#[path = "../module.rs"]
mod module;
pub mod rdac;

module::module_policy! {
    policy: rdac::Rdac,
    name: "card_rdac",
    description: "Request-distribution-aware caching for CARD",
    license: "GPL",
}
