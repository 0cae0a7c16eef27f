// SPDX-License-Identifier: GPL-2.0-only

//! The public traces: finding them in a folder, and saying where to get them.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};

use crate::replay::trace::{BadRows, Request};
use crate::replay::Trace;

/// A trace that is not ours to ship.
pub(super) struct Source {
    /// Its file's name, without the extensions.
    pub(super) name: &'static str,
    /// How to come by it.
    recipe: &'static str,
}

pub(super) const WEB_NASA: Source = Source {
    name: "web-nasa",
    recipe: "get NASA_access_log_Aug95.gz from http://ita.ee.lbl.gov/html/contrib/NASA-HTTP.html, \
             and run there: zgrep -aF '[01/Aug/1995' NASA_access_log_Aug95.gz > web-nasa.log",
};

pub(super) const ARC_P6: Source = Source {
    name: "arc-p6",
    recipe: "get arc/P6.lis.zst from https://github.com/moka-rs/cache-trace, and run there: \
             zstdcat P6.lis.zst | awk 'BEGIN { print \"op,offset,length\" } \
             { printf \"R,%.0f,%.0f\\n\", $1 * 512, $2 * 512 }' > arc-p6.csv",
};

impl Source {
    /// The trace's reads.
    pub(super) fn reads(&self, folder: &Path) -> Result<Vec<Request>> {
        let path = self.find(folder)?;
        let read = || {
            let trace = Trace::read(File::open(&path)?, None, BadRows::Stop)?;
            let mut reads: Vec<_> = trace.requests(&|_| ()).collect::<Result<_>>()?;
            reads.retain(|request| !request.write);
            if reads.is_empty() {
                bail!("it has no reads");
            }
            Ok(reads)
        };
        read().with_context(|| path.display().to_string())
    }

    fn find(&self, folder: &Path) -> Result<PathBuf> {
        let (Self { name, recipe }, place) = (self, folder.display());
        let entries = match fs::read_dir(folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("there is no folder {place}; make it, {recipe}")
            }
            entries => entries.with_context(|| format!("can't look for traces in {place}"))?,
        };
        let mut paths = Vec::new();
        for entry in entries {
            let entry = entry?;
            if entry.file_name().to_string_lossy().split('.').next() == Some(name) {
                paths.push(entry.path());
            }
        }
        match &paths[..] {
            [path] => Ok(path.clone()),
            [] => bail!("{place} has no file {name}.*; {recipe}"),
            _ => bail!("{place} has {} files {name}.*; keep one", paths.len()),
        }
    }
}

/// The trace that makes the reads twice, and the requests of its first pass, which warms the caches.
pub(super) fn twice(reads: &[Request]) -> Result<(Trace, u64)> {
    let trace = Trace::of(reads.iter().chain(reads).copied())?;
    Ok((trace, reads.len() as u64))
}
