// SPDX-License-Identifier: GPL-2.0-only

//! Reads through a disk's cache with a deep queue, and shows the progress on a terminal.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use card_uapi::Disk;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::fs::OFlags;

use crate::driver::device_path;
use crate::error::{strerror, Error, Kind, Result};
use crate::values::BLOCK_BYTES;
use crate::{parallel, tree};

/// A stripe, which is the driver's largest request.
const CHUNK_BYTES: u64 = 256 << 10;
/// The requests in flight. A disk that serves 16 at once always has the next ones waiting.
pub const DEPTH: usize = 32;

/// What to read, in this order.
#[derive(Debug, Default)]
pub struct Plan {
    /// Bytes of the disk, which start and end on sectors.
    pub ranges: Vec<Range<u64>>,
    /// Bytes of files that only their file system can find.
    pub files: Vec<(PathBuf, Range<u64>)>,
}

impl Plan {
    pub fn of(ranges: Vec<Range<u64>>) -> Self {
        let files = Vec::new();
        Self { ranges, files }
    }

    pub fn bytes(&self) -> u64 {
        let of_files = self.files.iter().map(|(_, range)| range);
        let ranges = self.ranges.iter().chain(of_files);
        ranges.map(|range| range.end - range.start).sum()
    }

    pub fn read(&self, disk: &Disk) -> Result<()> {
        let direct = OFlags::DIRECT.bits() as i32;
        let device = File::options()
            .read(true)
            .custom_flags(direct)
            .open(device_path(disk.raw.index));
        let device = device.map_err(|error| Error::os(&error))?;
        let template = "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}";
        let bar = progress(template, self.bytes());

        let of_disk = self.ranges.iter().flat_map(chunks);
        parallel::try_for_each(DEPTH, of_disk, |memory, chunk| {
            let read = device.read_exact_at(aligned(memory, &chunk), chunk.start);
            read.map_err(|error| unreadable(chunk.start, &error))?;
            bar.inc(chunk.end - chunk.start);
            Ok(())
        })?;
        if self.files.is_empty() {
            return Ok(());
        }
        let of_files = (self.files.iter())
            .flat_map(|(path, range)| chunks(range).map(move |chunk| (path, chunk)));
        parallel::try_for_each(DEPTH, of_files, |memory, (path, chunk)| {
            read_file(path, aligned(memory, &chunk), chunk.start)?;
            bar.inc(chunk.end - chunk.start);
            Ok(())
        })
    }
}

/// A bar that shows only on a terminal, and vanishes when it is dropped.
pub fn progress(template: &str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(template);
    ProgressBar::new(total)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

/// Cuts `range` where the driver would, so that each piece is one request.
fn chunks(range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
    let stripes = range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES);
    stripes.map(|nth| range.start.max(nth * CHUNK_BYTES)..range.end.min((nth + 1) * CHUNK_BYTES))
}

/// Room for `chunk` in `memory`, fit for direct I/O.
fn aligned<'a>(memory: &'a mut Vec<u8>, chunk: &Range<u64>) -> &'a mut [u8] {
    let length = (chunk.end - chunk.start) as usize;
    memory.resize(memory.len().max(length + BLOCK_BYTES as usize), 0);
    let start = memory.as_ptr().align_offset(BLOCK_BYTES as usize);
    &mut memory[start..][..length]
}

/// A file that has shrunk or gone since it was found is no failure.
fn read_file(path: &Path, buffer: &mut [u8], start: u64) -> Result<()> {
    use io::ErrorKind::{NotFound, UnexpectedEof};
    match tree::open(path).and_then(|file| file.read_exact_at(buffer, start)) {
        Err(error) if matches!(error.kind(), NotFound | UnexpectedEof) => Ok(()),
        outcome => outcome.map_err(Error::file("read", path)),
    }
}

fn unreadable(start: u64, error: &io::Error) -> Error {
    Error::new(
        Kind::Other,
        format!("the read at byte {start} failed ({})", strerror(error)),
        "see `cardctl status` and dmesg, then try again, or go on with `warm DISK --offset`",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_end_where_stripes_do() {
        let stripe = coopcache::limits::STRIPE_BLOCKS * BLOCK_BYTES;
        assert_eq!(
            Vec::from_iter(chunks(&(4096..2 * stripe + 512))),
            [
                4096..stripe,
                stripe..2 * stripe,
                2 * stripe..2 * stripe + 512
            ]
        );
    }
}
