// SPDX-License-Identifier: GPL-2.0-only

//! The file in which the disk node saves the last write claim, as one `Claim` frame.

use coopcache::limits::MAX_HEAD_BYTES;
use coopcache::wire::{Head, Message};
use kernel::prelude::*;

use crate::{host::Disk, sys::file::RegularFile};

/// An export's claim file. Without a file, saving does nothing.
pub(crate) struct ClaimFile {
    file: Option<RegularFile>,
    /// The number of the claim that the file holds.
    saved: u64,
}

impl ClaimFile {
    /// Gives `disk` the claim in `file`. Anything but a claim there counts as none.
    pub(crate) fn restore(file: Option<RegularFile>, disk: &Disk) -> Result<Self> {
        let (mut frame, mut saved) = ([0; MAX_HEAD_BYTES], 0);
        if let Some(file) = &file {
            file.read(&mut frame)?;
        }
        if let Ok(Message::Claim(claim)) = Message::parse(&frame) {
            disk.restore_claim(claim);
            saved = claim.number;
        }
        Ok(Self { file, saved })
    }

    /// Makes sure that the claim `number`, or a later one, is on stable media.
    pub(crate) fn save(&mut self, disk: &Disk, number: u64) -> Result {
        let Some(file) = self.file.as_ref().filter(|_| number > self.saved) else {
            return Ok(());
        };
        let claim = disk.last_claim().ok_or(ENOENT)?;
        file.write(&Head::of(claim)).inspect_err(|error| {
            disk.host().report(format_args!(
                "can't save the write claim ({error:?}), so writes fail: check /var/lib/card"
            ));
        })?;
        self.saved = claim.number;
        Ok(())
    }
}
