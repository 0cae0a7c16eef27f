// SPDX-License-Identifier: GPL-2.0-only

//! The temporary file that holds a trace's requests, and the layout of its files on one disk.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::os::unix::fs::FileExt;

use anyhow::{anyhow, ensure, Context, Result};

use super::parse::Sink;
use super::room::Room;
use super::{Request, ShareRead, BLOCK, MAX_DISK_BYTES, MAX_LENGTH};
use crate::replay::Progress;

/// The words that a row is kept in.
type Record = [[u8; 8]; 5];

const RECORD_BYTES: usize = size_of::<Record>();
/// The rows that are read at once.
const BATCH: u64 = 2048;

/// The rows between two forecasts of how many there will be.
const FORECAST_ROWS: u64 = 1 << 14;

/// A request as a trace's file gives it.
pub(super) struct Row {
    /// The file or device that its offset refers to. They are numbered as they first appear.
    pub(super) object: u32,
    /// Whether it reads all of the object, however large that turns out to be.
    pub(super) whole: bool,
    pub(super) request: Request,
}

impl Row {
    /// For a trace that has just one object.
    pub(super) fn on_disk(request: Request) -> Self {
        Self {
            object: 0,
            whole: false,
            request,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let Request { offset, length, .. } = self.request;
        ensure!(
            length <= MAX_LENGTH,
            "a request of {length} bytes is too long; the limit is {} GiB",
            MAX_LENGTH >> 30
        );
        ensure!(
            offset <= MAX_DISK_BYTES - length,
            "offset {offset} is past the end of any disk; check its unit, for a disk has at most \
             2^62 bytes"
        );
        Ok(())
    }

    fn encode(&self) -> Record {
        let it = &self.request;
        let flags = u64::from(self.object) << 2 | u64::from(self.whole) << 1 | u64::from(it.write);
        [flags, it.time_us, it.client, it.offset, it.length].map(u64::to_ne_bytes)
    }

    fn decode(record: Record) -> Self {
        let [flags, time_us, client, offset, length] = record.map(u64::from_ne_bytes);
        Self {
            object: (flags >> 2) as u32,
            whole: flags & 2 != 0,
            request: Request {
                time_us,
                client,
                write: flags & 1 != 0,
                offset,
                length,
            },
        }
    }
}

fn no_room() -> String {
    let folder = std::env::temp_dir();
    let folder = folder.display();
    format!("can't keep the requests in {folder}; set TMPDIR to a folder with room")
}

/// Writes a [`Spool`].
pub(super) struct Spooler<'a> {
    file: BufWriter<File>,
    room: Room,
    share_read: ShareRead<'a>,
    rows: u64,
    /// The bytes in each object, as far as is known.
    sizes: Vec<u64>,
}

impl Sink for Spooler<'_> {
    fn push(&mut self, row: &Row) -> Result<()> {
        let object = row.object as usize;
        self.sizes.resize(self.sizes.len().max(object + 1), 0);
        self.sizes[object] = self.sizes[object].max(row.request.offset + row.request.length);
        self.rows += 1;
        self.expect(self.rows)?;
        if self.rows % FORECAST_ROWS == 0 {
            // The rest of the input may hold fewer requests, so only half the forecast must fit.
            let share = (self.share_read)().filter(|&it| it > 0.0);
            self.expect(share.map_or(0, |it| (self.rows as f64 / it / 2.0) as u64))?;
        }
        let written = self.file.write_all(row.encode().as_flattened());
        written.with_context(no_room)
    }

    fn clear(&mut self) -> Result<()> {
        self.rows = 0;
        self.sizes.clear();
        self.file.rewind().with_context(no_room)
    }
}

impl<'a> Spooler<'a> {
    pub(super) fn new(share_read: ShareRead<'a>) -> Result<Self> {
        let file = tempfile::tempfile().with_context(no_room)?;
        Ok(Self {
            room: Room::for_file(&file),
            file: BufWriter::with_capacity(1 << 16, file),
            share_read,
            rows: 0,
            sizes: Vec::new(),
        })
    }

    /// Fails if so many rows would not fit.
    pub(super) fn expect(&self, rows: u64) -> Result<()> {
        self.room.check(rows, RECORD_BYTES)
    }

    /// Lays the objects out end to end, each from the start of a block.
    pub(super) fn finish(self) -> Result<Spool> {
        let mut objects = Vec::with_capacity(self.sizes.len());
        let mut end = 0u64;
        for size in self.sizes {
            let start = end.next_multiple_of(BLOCK);
            end = start + size;
            ensure!(
                end <= MAX_DISK_BYTES,
                "its files don't fit a disk of 2^62 bytes"
            );
            objects.push((start, size));
        }
        let file = self
            .file
            .into_inner()
            .map_err(|error| anyhow!(error.into_error()));
        Ok(Spool {
            file: file.with_context(no_room)?,
            rows: self.rows,
            objects,
        })
    }
}

pub(super) struct Spool {
    file: File,
    rows: u64,
    /// The first byte and the size of each object.
    objects: Vec<(u64, u64)>,
}

impl Spool {
    pub(super) fn disk_bytes(&self) -> u64 {
        self.objects.last().map_or(0, |(start, size)| start + size)
    }

    pub(super) fn requests<'a>(&'a self, progress: Progress<'a>) -> Requests<'a> {
        Requests {
            spool: self,
            progress,
            row: 0,
            batch: Vec::new(),
        }
    }
}

/// The requests of a trace, in order.
pub struct Requests<'a> {
    spool: &'a Spool,
    progress: Progress<'a>,
    row: u64,
    batch: Vec<Record>,
}

impl Requests<'_> {
    fn read(&mut self) -> Result<Request> {
        let nth = (self.row % BATCH) as usize;
        if nth == 0 {
            let rows = BATCH.min(self.spool.rows - self.row);
            self.batch.resize(rows as usize, Record::default());
            let bytes = self.batch.as_flattened_mut().as_flattened_mut();
            let read = (self.spool.file).read_exact_at(bytes, self.row * RECORD_BYTES as u64);
            read.context("can't read the requests back")?;
        }
        if nth + 1 == self.batch.len() {
            (self.progress)(self.batch.len() as u64);
        }
        self.row += 1;

        let Row {
            object,
            whole,
            mut request,
        } = Row::decode(self.batch[nth]);
        let (start, size) = self.spool.objects[object as usize];
        request.offset += start;
        if whole {
            request.length = size;
        }
        Ok(request)
    }
}

impl Iterator for Requests<'_> {
    type Item = Result<Request>;

    fn next(&mut self) -> Option<Self::Item> {
        (self.row < self.spool.rows).then(|| self.read())
    }
}
