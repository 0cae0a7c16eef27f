// SPDX-License-Identifier: GPL-2.0-only

//! Whether this machine has room for a trace: in `TMPDIR` for its requests, and in memory for its
//! footprint.

use std::fs::File;

use anyhow::{ensure, Result};
use coopcache::limits::{SECTOR_BYTES, STRIPE_SECTORS};
use indicatif::{HumanBytes, HumanCount};
use rustix::process::{getrlimit, Resource};

/// The most memory that a stripe takes in the footprint's table, which is while the table grows.
const STRIPE_ENTRY_BYTES: u64 = 64;

pub(super) const STRIPE_BYTES: u64 = STRIPE_SECTORS * SECTOR_BYTES as u64;

/// The bytes that a temporary file may take.
pub(super) struct Room {
    /// A twentieth of the free space is left to other programs.
    spare: u64,
    /// A process that writes past this limit is killed.
    file_limit: u64,
}

impl Room {
    pub(super) fn for_file(file: &File) -> Self {
        // Some file systems have no size to report.
        let space = rustix::fs::fstatvfs(file).ok().filter(|it| it.f_blocks > 0);
        let free = space.map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize));
        Self {
            spare: free - free / 20,
            file_limit: getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX),
        }
    }

    /// Fails unless so many requests fit, at `each` bytes.
    pub(super) fn check(&self, requests: u64, each: usize) -> Result<()> {
        let bytes = requests.saturating_mul(each as u64);
        let need = || {
            format!(
                "{} requests or more need {} in {}",
                HumanCount(requests),
                HumanBytes(bytes),
                std::env::temp_dir().display()
            )
        };
        ensure!(
            bytes <= self.file_limit,
            "{}, but ulimit -f allows a file only {}; raise it, or replay fewer requests",
            need(),
            HumanBytes(self.file_limit)
        );
        ensure!(
            bytes <= self.spare,
            "{}, which has space for {}; set TMPDIR to a folder with room, or replay fewer requests",
            need(),
            HumanBytes(self.spare)
        );
        Ok(())
    }
}

/// The stripes in the largest footprint that memory can hold.
pub(super) struct MaxFootprint(u64);

impl MaxFootprint {
    pub(super) fn of_machine() -> Self {
        let machine = rustix::system::sysinfo();
        let memory = u128::from(machine.totalram) * u128::from(machine.mem_unit);
        Self((memory / u128::from(STRIPE_ENTRY_BYTES)) as u64)
    }

    pub(super) fn check(&self, stripes: u64) -> Result<()> {
        ensure!(
            stripes <= self.0,
            "its footprint is over {}, which is more than this machine's memory can keep track of; \
             replay a smaller one",
            HumanBytes(self.0.saturating_mul(STRIPE_BYTES))
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_free_space_limits_the_requests() {
        let room = Room {
            file_limit: u64::MAX,
            ..Room::for_file(&tempfile::tempfile().unwrap())
        };
        room.check(1, 40).unwrap();
        let error = room.check(1 << 56, 40).unwrap_err().to_string();
        assert!(error.contains("need 2.50 EiB") && error.contains("set TMPDIR"));
    }
}
