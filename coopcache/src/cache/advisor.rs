// SPDX-License-Identifier: GPL-2.0-only

//! A shard's policy, and the state that the driver keeps for it.

use super::index::Index;
use crate::policy::{Context, Needs, PolicyId, Queue, QueueState, Standing, Table, Word};
use crate::policy::{MAX_NOTICES, MAX_QUEUES};
use crate::{BlockNo, Host, Instant, NodeId, Wait};

/// The part of a hook's [`Context`] that neither the index nor the advisor knows.
pub(crate) struct Occasion {
    pub(crate) me: NodeId,
    pub(crate) now: Instant,
    pub(crate) read_blocks: u8,
    pub(crate) coming: bool,
    pub(crate) asked_at: Instant,
    pub(crate) pressed: bool,
    pub(crate) may_offer: bool,
}

/// What a hook has left in its [`Context`] to go with its answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wishes {
    pub(crate) word: Word,
    pub(crate) queue: Option<Queue>,
    pub(crate) victim: Option<Queue>,
}

/// The notices that one call of a hook has sent.
pub(crate) type Notices = [Option<(NodeId, Word)>; MAX_NOTICES];

pub(crate) struct Advisor<H: Host> {
    table: Option<Table>,
    id: PolicyId,
    /// The first `member_count` are those that run the policy, in ascending order.
    members: H::Array<NodeId>,
    member_count: usize,
    standings: H::Array<Standing>,
    /// Whether the members or their standings have changed since they were set.
    pub(crate) outdated: bool,
    queues: [QueueState; MAX_QUEUES],
    tally: H::Array<u32>,
    scratch: [u64; 8],
}

impl<H: Host> Advisor<H> {
    pub(crate) fn new(host: &H, members: usize) -> Option<Self> {
        Some(Self {
            table: None,
            id: PolicyId::NONE,
            members: host.new_array(members, Wait::Allowed, || Some(NodeId::ORIGIN))?,
            member_count: 0,
            standings: host.new_array(members, Wait::Allowed, || Some(Standing::default()))?,
            outdated: false,
            queues: Default::default(),
            tally: host.new_array(members, Wait::Allowed, || Some(0))?,
            scratch: [0; 8],
        })
    }

    pub(crate) fn id(&self) -> PolicyId {
        self.id
    }

    pub(crate) fn needs(&self) -> Needs {
        self.table.as_ref().map_or(Needs::NONE, |table| table.needs)
    }

    /// Whether a message from a member that runs `policy` is one for our policy.
    pub(crate) fn speaks(&self, policy: PolicyId) -> bool {
        policy == self.id && policy != PolicyId::NONE
    }

    pub(crate) fn members(&self) -> &[NodeId] {
        self.members.get(..self.member_count).unwrap_or_default()
    }

    pub(crate) fn install(&mut self, table: Option<Table>) {
        self.table = table;
        self.id = table.map_or(PolicyId::NONE, |table| PolicyId::of(table.name));
        self.outdated = true;
        self.forget();
    }

    /// Clears the policy's state.
    pub(crate) fn forget(&mut self) {
        self.tally.fill(0);
        self.scratch = [0; 8];
    }

    /// Takes the members that run our policy from `all`, which is in ascending order.
    pub(crate) fn set_members(
        &mut self,
        me: NodeId,
        all: impl Iterator<Item = (NodeId, PolicyId, Standing)>,
    ) {
        self.member_count = 0;
        for (id, policy, standing) in all {
            let cooperates = self.speaks(if id == me { self.id } else { policy });
            if let (true, Some(place)) = (cooperates, self.members.get_mut(self.member_count)) {
                *place = id;
                self.member_count += 1;
            }
            if let Some(place) = self.standings.get_mut(id.index()) {
                *place = standing;
            }
        }
    }

    /// Calls a hook for `block` and stores what it changed. `None` without a policy.
    pub(crate) fn consult<R>(
        &mut self,
        host: &H,
        index: &mut Index<H>,
        block: BlockNo,
        occasion: Occasion,
        hook: impl FnOnce(&Table, &mut Context<'_>) -> R,
    ) -> Option<(R, Wishes, Notices)> {
        let table = self.table.as_ref()?;
        let entry = index.find(block);
        let queues = self.queues.get_mut(..usize::from(table.needs.queues));
        let queues = queues.filter(|_| table.needs.ranks()).unwrap_or_default();
        index.describe(queues);
        let mut cx = Context {
            block,
            note: entry.map_or(Word::EMPTY, |entry| index.note(entry)),
            cached: entry.and_then(|entry| index.page(entry)).is_some(),
            read_blocks: occasion.read_blocks,
            coming: occasion.coming,
            asked_at: occasion.asked_at,
            has_room: index.has_room() && !occasion.pressed,
            may_offer: occasion.may_offer,
            now: occasion.now,
            capacity: index.limit(),
            queues,
            me: occasion.me,
            members: self.members.get(..self.member_count)?,
            standings: &self.standings,
            setting: table.setting,
            tally: &mut self.tally,
            scratch: &mut self.scratch,
            word: Word::EMPTY,
            queue: None,
            victim: None,
            notices: [None; MAX_NOTICES],
        };
        let answer = hook(table, &mut cx);
        if let (Some(queue), Some(entry)) = (cx.queue, entry) {
            index.move_page(entry, queue);
        }
        index.set_note(host, block, entry, cx.note);
        let wishes = Wishes {
            word: cx.word,
            queue: cx.queue,
            victim: cx.victim,
        };
        Some((answer, wishes, cx.notices))
    }
}
