// SPDX-License-Identifier: GPL-2.0-only

//! The search for nbd's best connection count and request size, job by job.

use anyhow::Result;

use crate::figures::Series;
use crate::fio::{Job, READ_1, READ_32, READ_LARGE, WRITE_32};
use crate::race::Entry;
use crate::rig::{Device, NbdSettings, Rig};

pub const CONNECTIONS: [u32; 3] = [1, 2, 4];
/// The last is the largest that any job asks for. The others can matter only to that job.
const REQUEST_KIB: [u32; 3] = [128, 256, 1024];
const ROUNDS: u64 = 3;
/// A trial takes one part in this many of a run.
const BREVITY: u32 = 4;

/// The export that acknowledges a write once it is on the disk, as CARD and nvmet do.
pub const SYNCED: &str = "synced";
/// The export that acknowledges a write once it is in the server's page cache.
pub const UNSYNCED: &str = "unsynced";

/// Every setting that was tried, and how it did.
pub struct Tuning(Vec<(Job, NbdSettings, Series)>);

impl Tuning {
    /// The best setting for `job`, or the plain one if none was tried.
    pub fn best(&self, job: Job) -> NbdSettings {
        let tried = self.0.iter().filter(|(each, ..)| *each == job);
        let best = tried.max_by(|(.., a), (.., b)| a.rate().total_cmp(&b.rate()));
        best.map_or(NbdSettings::PLAIN, |(_, settings, _)| *settings)
    }

    pub fn trials(&self) -> impl Iterator<Item = &Series> {
        self.0.iter().map(|(.., series)| series)
    }
}

impl NbdSettings {
    pub fn name(&self) -> String {
        format!("nbd, {} × {} KiB", self.connections, self.request_kib)
    }
}

impl Rig<'_> {
    /// Serves `disk` as [`SYNCED`] and as [`UNSYNCED`].
    pub fn serve_nbd_both_ways(&self, disk: &Device) -> Result<()> {
        self.serve_nbd(&[(SYNCED, disk, "sync = true"), (UNSYNCED, disk, "")])
    }

    /// Searches unless that has been done. The rig must be idle.
    pub fn tune_nbd(&self) -> Result<&Tuning> {
        if let Some(tuning) = self.tuning.get() {
            return Ok(tuning);
        }
        if self.effort.quick {
            return Ok(self.tuning.get_or_init(|| Tuning(Vec::new())));
        }
        let [disk] = self.ram_disks(0, crate::cases::DISK_MIB)?;
        self.serve_nbd_both_ways(&disk)?;
        let (mut candidates, mut entries) = (Vec::new(), Vec::new());
        for connections in CONNECTIONS {
            for request_kib in REQUEST_KIB {
                let settings = NbdSettings {
                    connections,
                    request_kib,
                };
                let device = self.connect_nbd(1, SYNCED, settings)?;
                let jobs = match REQUEST_KIB.last() == Some(&request_kib) {
                    true => &[READ_LARGE, READ_1, READ_32, WRITE_32][..],
                    false => &[READ_LARGE],
                };
                for &job in jobs {
                    candidates.push((job, settings));
                    entries.push(Entry::new(&settings.name(), job, &device));
                }
            }
        }
        let rounds = ROUNDS.min(self.effort.runs);
        let series = self.race_for(&entries, rounds, self.effort.seconds / BREVITY)?;
        self.reset()?;
        let tried = candidates.into_iter().zip(series);
        let tried = tried.map(|((job, settings), series)| (job, settings, series));
        Ok(self.tuning.get_or_init(|| Tuning(tried.collect())))
    }
}
