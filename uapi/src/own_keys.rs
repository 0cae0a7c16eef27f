// SPDX-License-Identifier: GPL-2.0-only

//! The keys of one export, image or attachment. All of this needs `CARD_FEATURE_OWN_KEYS`.

use std::io;

use crate::bindings as c;
use crate::{ioctl, Control, Disk, ExportName, Keys};

/// What has keys of its own.
#[derive(Clone, Copy, Debug)]
pub enum KeyOwner<'a> {
    /// This node's export or image of this name.
    Served(&'a ExportName),
    /// An attachment. Calls fail with `ENOKEY` unless it was attached with own keys.
    Attached(&'a Disk),
}

/// The own keys that a call has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HadKeys {
    /// Whether they were just those of the call.
    pub same: bool,
    /// How many there were, up to 2.
    pub count: u32,
}

impl Control {
    /// Gives `owner` these keys. Connections that have been made stay.
    pub fn set_own_keys(&self, owner: KeyOwner<'_>, keys: &Keys) -> io::Result<HadKeys> {
        self.own_keys(owner, keys.encode(), 0)
    }

    /// Like [`Control::set_own_keys`], but changes nothing.
    pub fn has_own_keys(&self, owner: KeyOwner<'_>, keys: &Keys) -> io::Result<HadKeys> {
        self.own_keys(owner, keys.encode(), c::CARD_REKEY_COMPARE)
    }

    /// Takes the own keys of an export or image away. Their holders' connections stay.
    pub fn remove_own_keys(&self, name: &ExportName) -> io::Result<HadKeys> {
        let owner = KeyOwner::Served(name);
        self.own_keys(owner, Default::default(), c::CARD_REKEY_REMOVE)
    }

    fn own_keys(&self, owner: KeyOwner<'_>, keys: c::card_keys, flags: u32) -> io::Result<HadKeys> {
        let (name, index) = match owner {
            KeyOwner::Served(name) => (name, c::CARD_NO_DISK),
            KeyOwner::Attached(disk) => (&disk.name, disk.raw.index),
        };
        let mut raw = c::card_own_keys {
            name: name.padded(),
            keys,
            index,
            flags,
            ..Default::default()
        };
        ioctl::own_keys(&self.0, &mut raw)?;
        Ok(HadKeys {
            same: raw.same != 0,
            count: raw.key_count,
        })
    }
}
