// SPDX-License-Identifier: GPL-2.0-only

//! Which handler gets each frame, and who may send it.

use super::{Arriving, Connection, Remote};
use crate::wire::{Cell, Fetch, Head, Message, Pong};
use crate::{member::Closing, optional::Summaries, policy::PolicyId, policy::Word};
use crate::{BlocksStep, Disk, Fault, Features, Grant, Host, Link, Node, Rank, Refusal, Trace};

/// Whether the holder of an export's own key may send this. None of it puts blocks in a cache.
fn is_for_readers(message: &Message) -> bool {
    use Message::*;
    matches!(
        message,
        Fetch(_)
            | Change(_)
            | Renew(_)
            | Report(_)
            | Usage(_)
            | Invalidated(_)
            | Passed(_)
            | Corrupt(_)
            | Leave(_)
    )
}

impl<H: Host, N: Node<H>> Connection<H, N> {
    /// A subflow brings blocks to the end that has dialled it, and nothing else.
    pub(super) fn dispatch_on_subflow(&mut self, message: &Message) -> Result<(), Fault> {
        let link = self.main_link.as_ref().ok_or(Fault::BadFrame)?;
        match (message, self.dial.is_some(), self.may_lose_data) {
            (Message::Data(_), true, true) => return self.dispatch(message, 0),
            (Message::Ping(_), true, false) => {
                link.with_subflows(|all| all.incoming += 1);
                self.may_lose_data = true;
                self.link.send(&Head::of(Pong {}));
            }
            (Message::Pong(_), false, false) => {
                let added = link.with_subflows(|all| all.add_outgoing(&self.link));
                self.may_lose_data = added.flatten().is_some();
            }
            // The other end has closed the link itself, or has refused the subflow.
            (Message::Leave(_), ..) => {
                self.may_lose_data = false;
                self.end(Refusal::Unreachable);
            }
            _ => return Err(Fault::BadFrame),
        }
        Ok(())
    }

    /// `fetch` as this node is to understand it, unless it is for a member that the sender may not
    /// speak for. That is no fault, since the id may have just passed to another member.
    #[inline(always)]
    fn translate(&self, disk: &Disk<H>, from: Remote, fetch: &Fetch) -> Option<Fetch> {
        let Remote::Member(id) = from else {
            return Some(*fetch);
        };
        let mut fetch = Cell::of(id, disk.config.sizes.seats).translate(fetch);
        if self.grant == Grant::Read {
            let is_akin = |it| it == id || disk.with_origin(|origin, _| origin.has_own_key(it));
            fetch.policy = PolicyId::NONE;
            if !is_akin(fetch.reader()) {
                fetch.word = Word::EMPTY;
            }
            return is_akin(fetch.requester).then_some(fetch);
        }
        Some(fetch)
    }

    /// Calls the message's handler, or prepares for its payload.
    pub(super) fn dispatch(
        &mut self,
        message: &Message,
        payload_bytes: usize,
    ) -> Result<(), Fault> {
        use {Message as M, Remote::*};

        let (disk, remote) = self.bound.as_ref().ok_or(Fault::BadFrame)?;
        let (disk, link): (&Disk<H>, _) = (disk, &self.link);
        match (*remote, message) {
            _ if !self.agreed.has(message.feature()) => return Err(Fault::BadFrame),
            _ if self.grant == Grant::Read && !is_for_readers(message) => {
                return Err(Fault::BadFrame)
            }
            (_, M::Data(data)) => {
                let request = || (disk.id(), data.tag);
                Trace::blocks(disk.host(), BlocksStep::Reply, link, request, data.blocks);
                self.arriving = Some(Arriving::Data(*data));
            }

            (Member(_) | Peer(_), M::Fetch(it)) => {
                if let Some(fetch) = self.translate(disk, *remote, it) {
                    disk.on_fetch(link, *remote, &fetch, Rank::NONE);
                }
            }
            (Member(id) | Peer(id), M::RankedFetch(it)) => {
                let fetch = self.translate(disk, *remote, &it.fetch);
                let fetch = fetch
                    .filter(|it| it.requester == id)
                    .ok_or(Fault::BadFrame)?;
                disk.on_fetch(link, *remote, &fetch, it.rank.min(Rank::HIGHEST));
            }
            (_, M::Refer(it)) => {
                disk.lock_stripe(it.blocks.stripe, 0, |shard| shard.on_refer(remote.id(), it));
            }
            (_, M::Later(later)) => disk.on_later(link, *remote, later),
            (Member(_) | Peer(_), M::Offer(offer)) => self.arriving = Some(Arriving::Offer(*offer)),
            (Member(id) | Peer(id), M::Notice(it)) => {
                disk.lock_stripe(it.blocks.stripe, it.hops, |shard| shard.on_notice(id, it));
            }

            (Peer(id), M::Query(it)) => {
                disk.lock_stripe(it.blocks.stripe, it.hops, |shard| {
                    shard.on_query(link, id, it)
                });
            }
            (Peer(_), M::Verdict(it)) => {
                disk.lock_stripe(it.blocks.stripe, 0, |shard| shard.on_verdict(it));
            }
            (Peer(id), M::Summary(summary)) => Summaries::on_summary(disk, id, summary),
            (Peer(_), M::Search(it)) => {
                disk.lock_stripe(it.blocks.stripe, 0, |shard| shard.on_search(link, it));
            }
            (Peer(id), M::Found(it)) => {
                disk.lock_stripe(it.blocks.stripe, 0, |shard| shard.on_found(id, it));
            }
            (Peer(id), M::Bequest(it)) => {
                disk.lock_stripe(it.blocks.stripe, 0, |shard| shard.on_bequest(id, it.blocks));
            }
            (Member(_) | Peer(_), M::Corrupt(it)) => disk.on_corrupt(link, it.blocks),
            (Peer(_), M::Alive(_)) => {}
            (Peer(id), M::Leave(_)) if self.agreed.has(Features::CELLS) => {
                disk.lose_link(id, link, Closing::Idle);
                link.close();
            }
            (Peer(_), M::Ping(_)) => link.send(&Head::of(Pong {})),
            (Peer(id), M::Pong(_)) => disk.with_peers(|peers, host| peers.on_pong(host, id)),

            (Member(_), M::Change(change)) if payload_bytes > 0 => {
                self.arriving = Some(Arriving::Write(*change, payload_bytes));
            }
            (Member(id), M::Change(change)) => self.reassembler.finish(|none| {
                disk.with_origin(|origin, host| origin.on_change(host, id, link, change, none));
            }),
            (Member(id), M::Invalidated(done)) => {
                disk.with_origin(|origin, host| origin.on_invalidated(host, id, link, done.seq));
            }
            (Member(_), M::Passed(passed)) => {
                disk.with_origin(|origin, host| origin.on_passed(host, passed));
            }
            (Member(id), M::Renew(renew)) => {
                disk.with_origin(|origin, host| origin.on_renew(host, id, link, renew));
            }
            (Member(id), M::Report(report)) => {
                disk.with_origin(|origin, _| origin.on_report(id, link, report));
            }
            (Member(id), M::Usage(usage)) => {
                disk.with_origin(|origin, host| origin.on_usage(host, id, link, *usage));
            }
            (Member(id), M::Leave(_)) => {
                disk.with_origin(|origin, host| origin.on_leave(host, id, link));
            }

            (Origin, M::Done(done)) => disk.on_done(link, done),
            (Origin, M::Busy(busy)) => {
                disk.on_busy(link, busy.tag, self.agreed.has(Features::FLOW_CONTROL));
            }
            (Origin, M::Credit(credit)) => disk.on_credit(link, credit),
            (Origin, M::Invalidate(invalidate)) => {
                disk.on_invalidate(link, invalidate);
                self.invalidated = true;
            }
            (Origin, M::Details(details)) => {
                self.preamble.details = *details;
                disk.on_details(link, details);
            }
            (Origin, M::Seal(seal)) => {
                self.preamble.seal = Some(*seal);
                disk.on_seal(link, seal);
            }
            (Origin, M::Ailing(_)) => disk.on_ailing(link),
            (Origin, M::Claim(claim)) => disk.on_claim(link, claim),
            (Origin, M::Welcome(welcome)) => {
                disk.on_welcome(link, welcome, &self.preamble, self.agreed)?;
                if self.agreed.has(Features::MEMBER_REPORTS) {
                    disk.start_reports(link);
                }
            }
            (Origin, M::Refused(refused)) => disk.lose_session(link, refused.reason),
            (Origin, M::Lease(lease)) => disk.on_lease(link, lease),
            (Origin, M::Track(track)) => {
                self.preamble.is_tracking = track.on;
                disk.on_track(link, track);
            }
            (Origin, M::Cell(cell)) => {
                self.preamble.cell = Some(*cell);
                disk.on_cell(link, cell);
            }
            (Origin, M::MemberUp(up)) => disk.on_member_up(link, up, None),
            (Origin, M::MemberInfo(it)) => disk.on_member_up(link, &it.member, Some(it.features)),
            (Origin, M::MemberReport(it)) => disk.on_member_report(link, it),
            (Origin, M::MemberDown(down)) => disk.on_member_down(link, down),
            (Origin, M::Resized(resized)) => disk.on_resized(link, resized.sectors)?,
            (Origin, M::Amended(amended)) => disk.on_amended(link, amended),

            _ => return Err(Fault::BadFrame),
        }
        Ok(())
    }
}
