// SPDX-License-Identifier: GPL-2.0-only

//! The writer's side of a change: a write, a flush, a discard or a request for zeros.
//!
//! `origin::write` is the disk node's side.

use crate::limits::{BLOCK_BYTES, SECTOR_BYTES};
use crate::request::{Inflight, Outcome, RequestState};
use crate::wire::{Change, Done, Head};
use crate::{
    BlockRequest, Counter, Disk, Host, IoError, Link, Op, PageUse, Pages, PayloadKind, RequestStep,
    Rule,
};

impl<H: Host> Disk<H> {
    /// Sends the request to the disk node, or leaves it for the next tick.
    pub(crate) fn send_change(&self, io: &mut Inflight<H>, retry: bool) -> Outcome {
        io.state = RequestState::Waiting;
        let host = &self.host;
        let session = self.with_shard(io.stripe(), |shard| {
            // The writer drops its copies, and caches none until the write has ended.
            if io.op == Op::Write && !retry && host.obeys(Rule::WriterFencesItself) {
                shard.fence.count_write(host, io.stripe(), 1);
                if shard.index.allocated() > 0 {
                    shard.run(self, io.started, |shard| shard.invalidate(io.extent));
                }
            }
            let session = &shard.session;
            match io.op {
                _ if session.offline => Err(IoError::Offline),
                Op::Flush if session.writes_lost => Err(IoError::WritesLost),
                _ => Ok(session.link.clone().map(|link| (link, session.attempt))),
            }
        });
        let (link, attempt) = match session {
            Ok(session) => session?,
            Err(error) => return Some(Err(error)),
        };

        // An answer to an earlier try must not end the request while this one can still land.
        if retry {
            io.retag();
        }
        let head = Head::of(Change {
            tag: io.tag,
            op: io.op,
            extent: io.extent,
            fua: io.request.fua(),
            retry: retry.then(|| host.now() - io.started),
        });
        if io.op == Op::Write {
            self.send_write(&link, &head, io)?;
        } else {
            link.send(&head);
        }
        self.trace_request(RequestStep::ChangeSent, io, None);
        io.state = RequestState::AtOrigin(attempt);
        None
    }

    /// Sends a private copy of the data: the request's own pages may change at any time, and are
    /// no longer ours once it has timed out.
    fn send_write(&self, link: &H::Link, head: &Head, io: &mut Inflight<H>) -> Option<()> {
        let len = io.extent.sectors() as usize * SECTOR_BYTES;
        let mut pages = Pages::default();
        for from in (0..len).step_by(BLOCK_BYTES) {
            let Some(mut page) = self.host.new_page(PageUse::Io) else {
                self.host.count(Counter::Deferred, 1);
                return None;
            };
            let bytes = BLOCK_BYTES.min(len - from);
            io.request.copy_to_page(from, &mut page, bytes);
            pages.push(page);
        }
        link.send_with(head, &mut pages, len, PayloadKind::Other);
        Some(())
    }

    /// The disk node has finished a change, or has failed a read.
    pub(crate) fn on_done(&self, link: &H::Link, done: &Done) {
        if let Some(stripe) = done.tag.load() {
            return self.cancel_fetches(done.tag, stripe);
        }
        self.with_request(done.tag, |io| {
            // On a link that was given up, the invalidation before this answer was ignored.
            let (session, is_sealed) = self.with_shard(io.stripe(), |shard| {
                (shard.session.link.clone(), shard.session.is_sealed())
            });
            match (done.error, io.op) {
                _ if session.as_ref() != Some(link) => None,
                (Some(IoError::Disk), Op::Read) if is_sealed => {
                    self.cancel_fetches(io.tag, io.stripe());
                    self.on_bad_disk(io, link)
                }
                (Some(error), _) => Some(Err(error)),
                (None, Op::Read) => None,
                (None, Op::Write) => {
                    self.host.count(Counter::Writes, io.missing.len());
                    Some(Ok(()))
                }
                (None, _) => Some(Ok(())),
            }
        });
    }

    /// Lets the writer cache the blocks of `write` again.
    pub(crate) fn end_write(&self, write: &Inflight<H>) {
        let host = &self.host;
        self.with_shard(write.stripe(), |shard| {
            let is_uncached = !shard.index.holds_any(write.missing);
            host.check(is_uncached, "a writer cached a block during its write");
            if host.obeys(Rule::WriterFencesItself) {
                shard.fence.count_write(host, write.stripe(), -1);
            }
        });
    }
}
