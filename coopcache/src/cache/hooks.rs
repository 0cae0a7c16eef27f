// SPDX-License-Identifier: GPL-2.0-only

//! Calling the policy's four hooks. Without a policy, each call returns `None`.

use super::{LockedShard, Shard};
use crate::policy::{Answer, Audience, Context, Lookup, PolicyEvent, Queue, Table, Word};
use crate::{policy::MAX_NOTICES, BlockNo, Blocks, Host, Instant, NodeId};

/// The part of a hook's [`Context`] that only the request in hand knows.
#[derive(Clone, Copy, Default)]
pub(crate) struct HookInput {
    /// The length of a read of this node's own device.
    pub(crate) read_blocks: u8,
    /// The blocks of a fetch that are on their way to this node.
    pub(crate) coming: Blocks,
    /// When this node last asked for any of them.
    pub(crate) asked_at: Instant,
}

/// What a hook has left in its [`Context`] to go with its answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct HookOutput {
    pub(crate) word: Word,
    pub(crate) poll: Option<Audience>,
    pub(crate) queue: Option<Queue>,
    pub(crate) victim: Option<Queue>,
}

impl<H: Host> LockedShard<'_, H> {
    pub(crate) fn hook_lookup(&mut self, block: BlockNo) -> Option<(Lookup, HookOutput)> {
        self.call_hook(block, true, |table, cx| (table.lookup)(cx))
    }

    /// Where `member` would look for `block`, as far as this node's state shows.
    pub(crate) fn hook_lookup_as(&mut self, member: NodeId, block: BlockNo) -> Option<Lookup> {
        let called = self.call_hook(block, true, |table, cx| {
            cx.me = member;
            let lookup = (table.lookup)(cx);
            cx.notices = [None; MAX_NOTICES];
            lookup
        });
        Some(called?.0)
    }

    pub(crate) fn hook_request(
        &mut self,
        block: BlockNo,
        event: PolicyEvent,
    ) -> Option<(Answer, HookOutput)> {
        let is_search = matches!(event, PolicyEvent::Query { .. });
        self.call_hook(block, is_search, |table, cx| {
            (table.handle_request)(cx, event)
        })
    }

    pub(super) fn hook_eviction(&mut self, block: BlockNo, may_offer: bool) -> Option<Answer> {
        let called = self.call_hook(block, false, |table, cx| {
            cx.may_offer = may_offer;
            (table.handle_eviction)(cx)
        });
        Some(called?.0)
    }

    pub(super) fn hook_consistency(&mut self, block: BlockNo) {
        self.call_hook(block, false, |table, cx| (table.keep_consistency)(cx));
    }

    /// Calls `hook`, stores what it changed and queues its notices.
    ///
    /// A hook that searches for the block is told whose summaries list it.
    fn call_hook<R>(
        &mut self,
        block: BlockNo,
        is_search: bool,
        hook: impl FnOnce(&Table, &mut Context<'_>) -> R,
    ) -> Option<(R, HookOutput)> {
        let (host, now, input) = (self.host(), self.now, self.input);
        let shard: &mut Shard<H> = self;
        let (policy, index, me) = (&mut shard.policy, &mut shard.index, shard.session.me);
        let table = policy.table.as_ref()?;
        let holders = match &mut shard.summaries {
            Some(all) if is_search => all.copies.holders(block, policy.summary_senders(me)),
            _ => &[],
        };
        let entry = index.find(block);
        let queues = policy.queues.get_mut(..usize::from(table.needs.queues));
        let queues = queues.filter(|_| table.needs.ranks()).unwrap_or_default();
        index.describe(queues);
        let mut cx = Context {
            block,
            class: policy.classes.of(block),
            note: entry.map_or(Word::EMPTY, |entry| index.note(entry)),
            cached: entry.and_then(|entry| index.page(entry)).is_some(),
            read_blocks: input.read_blocks,
            coming: input.coming.contains(block),
            asked_at: input.asked_at,
            has_room: index.has_room() && now >= shard.pressed_until,
            may_offer: false,
            now,
            capacity: index.capacity(),
            queues,
            me,
            members: policy.members.get(..policy.member_count)?,
            standings: &policy.standings,
            setting: table.setting,
            holders,
            tally: &mut policy.tally,
            scratch: &mut policy.scratch,
            word: Word::EMPTY,
            poll: None,
            queue: None,
            victim: None,
            notices: [None; MAX_NOTICES],
        };
        let answer = hook(table, &mut cx);
        if let (Some(queue), Some(entry)) = (cx.queue, entry) {
            index.move_page(entry, queue);
        }
        index.set_note(host, block, entry, cx.note);
        let output = HookOutput {
            word: cx.word,
            poll: cx.poll,
            queue: cx.queue,
            victim: cx.victim,
        };
        let notices = cx.notices;
        self.queue_notices(block, notices);
        Some((answer, output))
    }
}
