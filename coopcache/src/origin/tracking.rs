// SPDX-License-Identifier: GPL-2.0-only

//! Whom an invalidation goes to: the holders of its blocks if they are known, and else all members.
//!
//! While the disk node is *tracking*, a member reports each copy that it passes to a peer. The
//! report does not delay the copy, but travels ahead of the member's next acknowledgement. So once
//! the known holders have acknowledged an invalidation, the disk node knows to whom they have passed
//! the blocks, and invalidates those in turn.
//!
//! Reports cost messages too. So the disk node tracks only while they cost fewer than they save.

use super::{members::Member, Origin};
use crate::limits::{HOLDER_RECORDS_PER_MEMBER, MAX_RECALLS, TRACKING_FROM_SHARE};
use crate::limits::{RECALL_STEPS_PER_MEMBER, TRACKING_SAVINGS, TRACKING_THRESHOLD};
use crate::wire::{Head, Invalidate, Passed, Track};
use crate::{Blocks, Extent, Features, Host, Link, NodeId, Rule, Seq};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tracking {
    Off,
    /// A member that has not acknowledged this invalidation may still pass copies on in silence.
    Starting(Seq),
    On,
}

/// How far the invalidation of one change has come.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Recall {
    /// So many have gone to holders, who may have passed the blocks on.
    AtHolders { rounds: u8 },
    /// No further one is needed.
    Complete,
}

impl Recall {
    pub(super) const NOT_BEGUN: Self = Self::AtHolders { rounds: 0 };
}

impl<H: Host> Member<H> {
    /// Sends an invalidation, unless the member has had it. Without a link, it just stays owed.
    pub(super) fn invalidate(&mut self, seq: Seq, extent: Extent) {
        let last = core::mem::replace(&mut self.told, seq);
        if last == seq {
            return;
        }
        // The invalidations in between were for others, so no earlier change is to wait for this.
        if self.acknowledged >= last {
            self.acknowledged = Seq(seq.0.saturating_sub(1));
        }
        if let Some(link) = &self.link {
            link.send(&Head::of(Invalidate { seq, extent }));
        }
    }

    /// Tells it that no invalidation up to `seq` was for it, or a peer that has had those would take
    /// its copies for stale. No change has to wait for its answer.
    pub(super) fn catch_up(&mut self, seq: Seq) {
        let owes_nothing = self.acknowledged >= self.told;
        self.invalidate(seq, Extent::default());
        if owes_nothing {
            self.acknowledged = seq;
        }
    }
}

impl<H: Host> Origin<H> {
    /// Records that `holder` may cache `blocks`, which come from the disk.
    pub(super) fn hand_out(&mut self, host: &H, blocks: Blocks, holder: NodeId) {
        let unheld = self.sharing.hand_out(blocks);
        if self.tracking == Tracking::On {
            (self.holders).track(host, self.sharing.row_of(blocks.stripe), unheld.mask);
            self.add_holder(host, blocks, holder);
        }
    }

    pub(crate) fn on_passed(&mut self, host: &H, passed: &Passed) {
        self.savings = self.savings.saturating_sub(1);
        match self.savings {
            0 => self.stop_tracking(),
            _ => self.add_holder(host, passed.blocks, NodeId(passed.to)),
        }
    }

    fn add_holder(&mut self, host: &H, blocks: Blocks, holder: NodeId) {
        let row = self.sharing.row_of(blocks.stripe);
        if self.holders.add(host, row, blocks.mask, holder).is_none() {
            self.stop_tracking();
        }
    }

    /// Sends the next invalidation for `extent`. Returns its number, or `None` if no copy is left.
    pub(super) fn recall(&mut self, host: &H, extent: Extent, stage: &mut Recall) -> Option<Seq> {
        let Recall::AtHolders { rounds } = *stage else {
            return None;
        };
        let held = (extent.within_stripe()).and_then(|blocks| self.sharing.held(blocks));
        let held = held.filter(|it| !it.is_empty() && rounds < MAX_RECALLS);
        let found = held.and_then(|blocks| self.invalidate_holders(blocks, extent));
        if found == Some(true) && host.obeys(Rule::RecallRepeats) {
            *stage = Recall::AtHolders { rounds: rounds + 1 };
        } else {
            *stage = Recall::Complete;
            if self.sharing.recall(extent) && found.is_none() {
                self.invalidate_all(extent);
            } else if found != Some(true) {
                return None;
            }
        }
        if rounds == 0 && (found.is_some() || self.tracking == Tracking::Off) {
            self.count_savings();
        }
        Some(self.stamp.seq)
    }

    fn next_seq(&self) -> Seq {
        Seq(self.stamp.seq.0.saturating_add(1))
    }

    /// Returns whether `blocks` had any holder, or `None` if not all of those are known.
    fn invalidate_holders(&mut self, blocks: Blocks, extent: Extent) -> Option<bool> {
        let (row, seq) = (self.sharing.row_of(blocks.stripe), self.next_seq());
        (blocks.mask & !self.holders.tracked(row) == 0).then_some(())?;
        let steps = self.members_end * RECALL_STEPS_PER_MEMBER;
        self.holders.take((row, blocks.mask), steps, |holder| {
            self.stamp.seq = seq;
            if let Some(Some(member)) = self.members.get_mut(holder.index()) {
                member.invalidate(seq, extent);
            }
        })?;
        Some(self.stamp.seq == seq)
    }

    pub(super) fn invalidate_all(&mut self, extent: Extent) -> Seq {
        self.stamp.seq = self.next_seq();
        for id in self.ids() {
            if let Some(Some(member)) = self.members.get_mut(id.index()) {
                member.invalidate(self.stamp.seq, extent);
            }
        }
        self.stamp.seq
    }

    /// Tracking has spared a change an invalidation at all members, or might have if it were on.
    fn count_savings(&mut self) {
        let members = self.members_end as u32;
        self.savings = (self.savings + members).min(TRACKING_SAVINGS * members);
    }

    /// Starts to track if that is likely to pay, and all members can take part.
    pub(super) fn review_tracking(&mut self, host: &H) {
        let members = self.members_end as u32;
        match self.tracking {
            Tracking::Off if self.savings > TRACKING_THRESHOLD * members => {
                let reports = |(_, it): (_, &Member<H>)| it.agreed.has(Features::HOLDERS);
                let is_large = members > u32::from(self.sizes.seats / TRACKING_FROM_SHARE);
                if is_large && self.each_member().all(reports) {
                    self.broadcast_feature(Track { on: true });
                    self.tracking = Tracking::Starting(self.invalidate_all(Extent::default()));
                } else {
                    self.savings = 0;
                }
            }
            Tracking::Starting(seq)
                if self.laggard(seq, None, host.now()).is_none()
                    || !host.obeys(Rule::TrackingAwaitsMembers) =>
            {
                let records = members * HOLDER_RECORDS_PER_MEMBER;
                self.holders.reset(records.min(self.sizes.holder_records));
                self.tracking = Tracking::On;
            }
            _ => {}
        }
    }

    /// A member's reports may be lost or late, so any block may be anywhere.
    pub(super) fn lose_track(&mut self, host: &H) {
        if host.obeys(Rule::SilenceEndsTracking) {
            self.stop_tracking();
        }
    }

    /// Tells a member that joins to report, or gives tracking up if it can't.
    pub(super) fn track_newcomer(&mut self, link: &H::Link, agreed: Features) {
        match self.tracking {
            Tracking::Off => {}
            _ if agreed.has(Features::HOLDERS) => link.send(&Head::of(Track { on: true })),
            _ => self.stop_tracking(),
        }
    }

    fn stop_tracking(&mut self) {
        if core::mem::replace(&mut self.tracking, Tracking::Off) != Tracking::Off {
            self.holders.reset(0);
            self.savings = 0;
            self.broadcast_feature(Track { on: false });
        }
    }
}
