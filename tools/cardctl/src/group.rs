// SPDX-License-Identifier: GPL-2.0-only

//! The node's rack or zone, which the policies take as a module parameter when they load.
//!
//! The driver loads policies too, so the number goes into a file that every modprobe reads.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use card_uapi::PolicyName;

use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files;

/// The policies that have the parameter.
pub const POLICIES: [&str; 2] = ["adaptive", "tiered"];
/// modprobe reads its files in the order of their names, and the last value counts.
const OPTIONS_FILE: &str = "/run/modprobe.d/zz-card-group.conf";

/// The group that a config has put into force.
pub fn current() -> Option<u16> {
    let text = fs::read_to_string(OPTIONS_FILE).ok()?;
    text.rsplit_once('=')?.1.trim().parse().ok()
}

/// Changes the group, and reloads the policies that have taken the old one.
pub fn set(driver: &Driver, group: Option<u16>) -> Result<()> {
    let path = Path::new(OPTIONS_FILE);
    let lines = |group| POLICIES.map(|name| format!("options card_{name} group={group}\n"));
    let written = match group {
        Some(group) => files::write_whole(path, &lines(group).concat(), true),
        None => fs::remove_file(path).or_else(|error| match error.kind() {
            ErrorKind::NotFound => Ok(()),
            _ => Err(error),
        }),
    };
    written.map_err(Error::file("write", path))?;

    let loaded = driver.node()?.policies();
    let has_group = |policy: &&PolicyName| POLICIES.contains(&policy.as_str());
    let mut stale = Vec::from_iter(loaded.iter().filter(has_group));
    // The policy that was loaded last is the default, and must remain so.
    if !stale.is_empty() {
        stale.extend(loaded.last().filter(|last| !has_group(last)));
    }
    stale
        .into_iter()
        .try_for_each(|policy| driver.reload_policy(policy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_policy_that_has_the_parameter_is_listed() {
        let has_group = |name: &&str| {
            let source = format!(
                "{}/../../policies/{name}/card_{name}.rs",
                env!("CARGO_MANIFEST_DIR")
            );
            fs::read_to_string(source).unwrap().contains(" group: u16")
        };
        let found = crate::modules::POLICIES.split(' ').filter(has_group);
        assert_eq!(Vec::from_iter(found), POLICIES);
    }
}
