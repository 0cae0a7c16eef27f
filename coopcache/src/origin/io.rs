// SPDX-License-Identifier: GPL-2.0-only

//! Handing jobs to the backing disk, and answering when they are done.

use super::jobs::{Job, JobId, Task};
use super::{pages_for, Origin};
use crate::limits::{BLOCK_BYTES, MAX_READ_BLOCKS, STRIPE_BLOCKS};
use crate::policy::Word;
use crate::wire::{Data, Done, Head};
use crate::{
    Counter, Disk, Extent, Host, IoError, Link, NodeId, Op, Pages, PayloadKind, Sector, Tag,
};
use crate::{RequestStep, Trace};

/// An operation for the backing disk.
#[derive(Clone, Copy, Debug)]
pub struct DiskIo {
    /// What to pass to [`Disk::finish_io`].
    pub job: JobId,
    /// What to do.
    pub op: Op,
    /// Where. The data starts at the first byte of the first page.
    pub extent: Extent,
    /// Whether the change must be on stable media before it is finished.
    pub fua: bool,
}

/// Blocks from the disk, to be sent once the lock is dropped.
struct Loaded<H: Host> {
    link: H::Link,
    data: Data,
    exclusive: bool,
}

impl<H: Host> Origin<H> {
    fn next_io(&mut self, host: &H, pages: &mut Pages<H::Page>) -> Option<DiskIo> {
        loop {
            let job = self.ready.front().filter(|_| !self.closed)?;
            let &Job {
                task, mut extent, ..
            } = self.jobs.get(job)?;
            let size = Sector(self.terms.geometry.sectors);
            let (op, fua) = match task {
                Task::Change { op, fua } => (op, fua && op != Op::Flush),
                _ => (Op::Read, false),
            };
            if op == Op::Read {
                if self.read_blocks + pages_for(extent) > MAX_READ_BLOCKS {
                    return None;
                }
                self.read_blocks += pages_for(extent);
                // The disk may end within the last block.
                let clipped = Extent {
                    end: extent.end.min(size),
                    ..extent
                };
                if pages_for(clipped) == pages_for(extent) {
                    extent = clipped;
                }
            }
            self.ready.pop();
            if extent.end <= size {
                self.trace_job(host, RequestStep::DiskStarted, job, None);
                pages.append(self.jobs.data(job)?);
                return Some(DiskIo {
                    job,
                    op,
                    extent,
                    fua,
                });
            }
            self.finish(host, job, Err(IoError::OutOfRange));
        }
    }

    fn finish(&mut self, host: &H, id: JobId, result: Result<(), IoError>) -> Option<Loaded<H>> {
        self.trace_job(host, RequestStep::DiskEnded, id, result.err());
        let job = self.jobs.remove(id)?;
        let throttled = self.read_blocks + STRIPE_BLOCKS as u32 > MAX_READ_BLOCKS;
        let (counter, amount) = match job.task {
            Task::Read { .. } => {
                self.read_blocks = self.read_blocks.saturating_sub(pages_for(job.extent));
                (Counter::DiskReads, pages_for(job.extent))
            }
            Task::Change { op: Op::Write, .. } => {
                self.write_blocks = self.write_blocks.saturating_sub(pages_for(job.extent));
                (Counter::DiskWrites, pages_for(job.extent))
            }
            Task::Change { op: Op::Flush, .. } => (Counter::DiskFlushes, 1),
            _ => (Counter::DiskWrites, 0),
        };
        if result.is_ok() {
            host.count(counter, amount);
        }
        // The stamp and the record of who may cache are made before a waiting write can start.
        let loaded = self.answer(job, result);
        self.advance(host);
        if throttled {
            host.wake_disk_thread();
        }
        loaded
    }

    /// The job, and whose request it is.
    fn traced(&self, id: JobId) -> Option<(&Job<H>, (NodeId, Tag))> {
        let job = self.jobs.get(id)?;
        let (link, tag) = job.requester.as_ref()?;
        Some((job, (self.id_on(link)?, *tag)))
    }

    fn trace_job(&self, host: &H, step: RequestStep, id: JobId, error: Option<IoError>) {
        Trace::emit(host, || {
            let (job, (requester, tag)) = self.traced(id)?;
            let op = match job.task {
                Task::Change { op, .. } => op,
                _ => Op::Read,
            };
            Some(Trace::Request {
                step,
                requester,
                tag,
                op,
                extent: job.extent,
                error,
            })
        });
    }

    pub(super) fn trace_invalidation(&self, host: &H, id: JobId) {
        Trace::emit(host, || {
            let (job, (requester, tag)) = self.traced(id)?;
            Some(Trace::Invalidate {
                requester,
                tag,
                seq: job.seq,
                extent: job.extent,
            })
        });
    }

    fn answer(&mut self, job: Job<H>, result: Result<(), IoError>) -> Option<Loaded<H>> {
        let (link, tag) = job.requester?;
        let (Task::Read { keep, exclusive }, Ok(())) = (job.task, result) else {
            link.send(&Head::of(Done {
                tag,
                error: result.err(),
            }));
            return None;
        };
        let blocks = job.extent.within_stripe()?;
        if keep || !exclusive {
            self.sharing.hand_out(blocks);
        }
        let data = Data {
            tag,
            blocks,
            stamp: self.stamp,
            cached: false,
            keep,
            word: Word::EMPTY,
        };
        Some(Loaded {
            link,
            data,
            exclusive,
        })
    }
}

impl<H: Host> Disk<H> {
    /// Returns the next operation for the backing disk. A write's data goes into `pages`.
    pub fn next_io(&self, pages: &mut Pages<H::Page>) -> Option<DiskIo> {
        self.with_origin(|origin, host| origin.next_io(host, pages))
    }

    /// Ends an operation, and queues the answer.
    ///
    /// For a read, `pages` are those that the disk has filled, with zeros past its end. The very
    /// same pages go to the link and, without the exclusive flag, into the cache.
    pub fn finish_io(&self, job: JobId, result: Result<(), IoError>, pages: &mut Pages<H::Page>) {
        let loaded = self.with_origin(|origin, host| origin.finish(host, job, result));
        if let Some(Loaded {
            link,
            data,
            exclusive,
        }) = loaded
        {
            if !exclusive {
                self.keep_loaded(&data, pages);
            }
            let len = data.blocks.len() as usize * BLOCK_BYTES;
            link.send_with(&Head::of(data), pages, len, PayloadKind::DiskReply);
        }
        pages.clear();
    }
}
