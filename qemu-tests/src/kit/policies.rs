// SPDX-License-Identifier: GPL-2.0-only

//! The policies to test, and the commands that load them.
//!
//! A policy is written as its name and any module parameters. `none` stands for having none.

use std::fs;
use std::sync::LazyLock;

/// The parameters that make a policy behave in another way.
const VARIANTS: &[&str] = &[
    "ccm basic=1",
    "hscc eager=1",
    "tiered scheme=1",
    "tiered scheme=2",
    "tiered scheme=3",
    "tiered scheme=4",
];

/// The command that unloads the policies, leaving the driver.
pub const UNLOAD_POLICIES: &str =
    "for module in /sys/module/card/holders/*; do [ ! -e $module ] || rmmod ${module##*/}; done";

/// Each NAME that has a `policies/NAME/card_NAME.rs`, so that a new policy is tested unasked.
pub fn policies() -> impl DoubleEndedIterator<Item = &'static str> {
    static NAMES: LazyLock<Vec<String>> = LazyLock::new(|| {
        let folder = buildroot::checkout().join("policies");
        let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| folder.join(format!("{name}/card_{name}.rs")).exists())
            .collect();
        assert!(!names.is_empty(), "no policy in {folder:?}");
        names.sort();
        names
    });
    NAMES.iter().map(String::as_str)
}

pub fn none_and_policies() -> impl Iterator<Item = &'static str> {
    ["none"].into_iter().chain(policies())
}

/// The policies, and then their variants.
pub fn variants() -> impl Iterator<Item = &'static str> {
    policies().chain(VARIANTS.iter().copied())
}

/// The command that loads the driver and `policy`.
pub fn modprobe(policy: &str) -> String {
    match policy {
        "none" => "modprobe card".into(),
        _ => format!("modprobe card_{policy}"),
    }
}

/// The command that leaves `policy` as the only one loaded.
pub fn swap_to(policy: &str) -> String {
    format!("{UNLOAD_POLICIES}; {}", modprobe(policy))
}
