// SPDX-License-Identifier: GPL-2.0-only

//! Sending a write, a flush, a discard or a request for zeros to the disk node.

use super::request::{Flight, Outcome, Stage};
use crate::limits::{BLOCK_BYTES, SECTOR_BYTES};
use crate::wire::{Change, Head};
use crate::{
    BlockRequest, Counter, Disk, Host, IoError, Link, Op, PageUse, Pages, PayloadKind, RequestStep,
    Rule,
};

impl<H: Host> Disk<H> {
    /// Sends the request, or leaves it waiting.
    pub(super) fn send_change(&self, flight: &mut Flight<H>, retry: bool) -> Outcome {
        flight.stage = Stage::Waiting;
        let stripe = flight.stripe();
        let session = self.with_shard(stripe, |shard| {
            if flight.op == Op::Write && !flight.fenced && self.host.obeys(Rule::WriterFencesItself)
            {
                flight.fenced = true;
                shard.fence.begin_write(stripe);
                if shard.index.allocated() > 0 {
                    self.turn_on(shard, 0, |turn| turn.invalidate(flight.extent));
                }
            }
            let view = &shard.view;
            match flight.op {
                _ if view.offline => Err(IoError::Offline),
                Op::Flush if view.writes_lost => Err(IoError::WritesLost),
                _ => Ok(view.link.clone().map(|link| (link, view.attempt))),
            }
        });
        let (link, attempt) = match session {
            Ok(session) => session?,
            Err(error) => return Some(Err(error)),
        };

        // An answer to an earlier try must not end the request while this one can still land.
        if retry {
            flight.retag();
        }
        let head = Head::of(Change {
            tag: flight.tag,
            op: flight.op,
            extent: flight.extent,
            fua: flight.request.fua(),
            retry: retry.then(|| flight.age(self.host.now())),
        });
        if flight.op == Op::Write {
            self.send_data(&link, &head, flight)?;
        } else {
            link.send(&head);
        }
        self.trace_flight(RequestStep::ChangeSent, flight, None);
        flight.stage = Stage::AtOrigin(attempt);
        None
    }

    /// Sends a private copy of the data: the request's own pages may change at any time, and are
    /// no longer ours once it has timed out.
    fn send_data(&self, link: &H::Link, head: &Head, flight: &mut Flight<H>) -> Option<()> {
        let len = flight.extent.sectors() as usize * SECTOR_BYTES;
        let mut pages = Pages::default();
        for from in (0..len).step_by(BLOCK_BYTES) {
            let Some(mut page) = self.host.new_page(PageUse::Io) else {
                self.host.count(Counter::Deferred, 1);
                return None;
            };
            flight
                .request
                .copy_to_page(from, &mut page, BLOCK_BYTES.min(len - from));
            pages.push(page);
        }
        link.send_with(head, &mut pages, len, PayloadKind::Other);
        Some(())
    }
}
