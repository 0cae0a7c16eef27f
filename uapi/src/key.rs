// SPDX-License-Identifier: GPL-2.0-only

//! Cluster keys. They have no `Debug` or `Display`, which keeps them out of messages.

use crate::bindings::{card_keys, CARD_KEY_SIZE};

/// A cluster key.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(pub [u8; CARD_KEY_SIZE as usize]);

/// A node's keys. It has two while the cluster moves from one key to another.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    /// The key that the node proves when it dials, and accepts when it is dialled.
    pub dial: Key,
    /// A key that it only accepts.
    pub also: Option<Key>,
}

impl Keys {
    pub(crate) fn encode(&self) -> card_keys {
        card_keys {
            dial: self.dial.0,
            also: self.also.as_ref().unwrap_or(&self.dial).0,
        }
    }
}
