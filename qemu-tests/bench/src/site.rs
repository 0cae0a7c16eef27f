// SPDX-License-Identifier: GPL-2.0-only

//! A web site's files, and the order in which they are asked for.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::Path;

use anyhow::{ensure, Context, Result};
use card_sim::replay::trace::{BadRows, Trace, WEBSTONE_CLASSES};
use fastrand::Rng;

const BLOCK_BYTES: u64 = 4096;

/// Files are named by their numbers.
#[derive(Default)]
pub struct Site {
    sizes: Vec<u64>,
    requests: Vec<usize>,
    /// What the files take on a disk.
    bytes: u64,
}

impl Site {
    /// WebStone's classes, each with the same share of the files as of the requests.
    pub fn webstone(bytes: u64) -> Self {
        let (mut site, mut rng) = (Self::default(), Rng::with_seed(0));
        let classes = WEBSTONE_CLASSES
            .iter()
            .flat_map(|&(percent, least, greatest)| vec![least..greatest; percent as usize]);
        for sizes in classes.cycle() {
            if site.bytes >= bytes {
                break;
            }
            site.add(rng.u64(sizes));
        }
        let files = site.sizes.len();
        site.requests = Vec::from_iter((0..100 * files).map(|_| rng.usize(..files)));
        site
    }

    /// A trace's first requests, until their files take `bytes`. Each offset is a file.
    pub fn from_trace(path: &Path, bytes: u64) -> Result<Self> {
        let read = || Trace::read(File::open(path)?, None, BadRows::Stop);
        let trace = read().with_context(|| format!("cannot read {path:?}"))?;
        let (mut site, mut files) = (Self::default(), HashMap::new());
        for request in trace.requests(&|_| ()) {
            let request = request?;
            if site.bytes >= bytes {
                return Ok(site);
            }
            ensure!(
                !request.write && request.length < bytes / 2,
                "{path:?} has a write or a huge read: give a web server's trace"
            );
            let file = files.entry(request.offset);
            let file = *file.or_insert_with(|| site.add(request.length));
            site.requests.push(file);
        }
        anyhow::bail!("{path:?} names less than {bytes} bytes of files: give a longer trace")
    }

    fn add(&mut self, size: u64) -> usize {
        self.bytes += size.next_multiple_of(BLOCK_BYTES);
        self.sizes.push(size);
        self.sizes.len() - 1
    }

    pub fn files(&self) -> usize {
        self.sizes.len()
    }

    /// Writes the files, as card-surf expects them.
    pub fn write(&self, dir: &Path) -> Result<()> {
        fs::create_dir_all(dir)?;
        for (file, &size) in self.sizes.iter().enumerate() {
            fs::write(dir.join(file.to_string()), vec![file as u8; size as usize])?;
        }
        Ok(())
    }

    /// card-surf's input for `count` requests after the first `skipped`. The list repeats.
    pub fn script(&self, skipped: usize, count: usize) -> String {
        let files = self.requests.iter().cycle().skip(skipped).take(count);
        Vec::from_iter(files.map(|&file| format!("{file} {}\n", self.sizes[file]))).concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn webstones_requests_have_its_mix() {
        let site = Site::webstone(32 << 20);
        assert!((32 << 20..33 << 20).contains(&site.bytes));
        for (percent, least, greatest) in WEBSTONE_CLASSES {
            let is_in = |&&file: &&usize| (least..greatest).contains(&site.sizes[file]);
            let share = 100 * site.requests.iter().filter(is_in).count() / site.requests.len();
            assert!(
                share.abs_diff(percent as usize) <= 1,
                "{share}, not {percent}"
            );
        }
    }
}
