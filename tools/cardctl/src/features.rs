// SPDX-License-Identifier: GPL-2.0-only

//! Tells the operator which node lacks a feature, and how to upgrade it.

use card_uapi::{Features, Node};

use crate::error::{Error, Kind, Result};

/// Fails unless the driver has all of these `CARD_FEATURE_*` bits.
///
/// A command calls this before it uses anything that an older driver would refuse or ignore.
pub fn require(node: &Node, features: u32) -> Result<()> {
    let missing = node.features().lacks(features);
    missing.map_or(Ok(()), |missing| Err(too_old(&this_node(), missing)))
}

/// The error for a node whose loaded driver lacks features.
pub fn too_old(host: &str, missing: Features) -> Error {
    Error::new(
        Kind::Software,
        format!("the card driver on {host} lacks {}", describe(missing)),
        upgrade(host),
    )
}

/// The remedy for a driver that is too old. A new package alone leaves the old driver loaded.
pub fn upgrade(place: &str) -> String {
    format!("upgrade card-dkms on {place}, then reload the driver or reboot there")
}

/// This node's host name, by which an operator finds it among the answers of a whole fleet.
pub fn this_node() -> String {
    let system = rustix::system::uname();
    system.nodename().to_string_lossy().into_owned()
}

fn describe(features: Features) -> String {
    match &features.names()[..] {
        [name] => format!("the feature {name}"),
        names => format!("the features {}", names.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use card_uapi::bindings::{card_node, CARD_FEATURE_MEMBER_FEATURES};

    use super::*;

    fn node(features: u32) -> Node {
        let raw = card_node {
            features,
            ..Default::default()
        };
        Node { raw }
    }

    #[test]
    fn a_missing_feature_names_this_node_and_the_remedy() {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
        let host = host.trim_end();
        let error = require(&node(1 << 9), CARD_FEATURE_MEMBER_FEATURES | 1 << 9).unwrap_err();
        assert_eq!(error.kind, Kind::Software);
        assert_eq!(
            error.to_string(),
            format!(
                "the card driver on {host} lacks the feature member-features; \
                 upgrade card-dkms on {host}, then reload the driver or reboot there"
            )
        );
    }

    #[test]
    fn a_later_driver_has_what_is_required() {
        require(&node(u32::MAX), CARD_FEATURE_MEMBER_FEATURES).unwrap();
    }
}
