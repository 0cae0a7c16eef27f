// SPDX-License-Identifier: GPL-2.0-only

//! A shard's policy, and the state that the driver keeps for it.

use super::classes::Classes;
use super::index::Index;
use crate::policy::{Audience, MAX_NOTICES, MAX_QUEUES};
use crate::policy::{Context, Needs, PolicyId, Queue, QueueState, Standing, Table, Word};
use crate::{BlockNo, Host, Instant, NodeId, Wait};

/// The part of a hook's [`Context`] that neither the index nor the advisor knows.
pub(crate) struct Occasion<'a> {
    pub(crate) me: NodeId,
    pub(crate) now: Instant,
    pub(crate) read_blocks: u8,
    pub(crate) coming: bool,
    pub(crate) asked_at: Instant,
    pub(crate) pressed: bool,
    pub(crate) may_offer: bool,
    pub(crate) holders: &'a [NodeId],
}

/// What a hook has left in its [`Context`] to go with its answer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wishes {
    pub(crate) word: Word,
    pub(crate) poll: Option<Audience>,
    pub(crate) queue: Option<Queue>,
    pub(crate) victim: Option<Queue>,
}

/// The notices that one call of a hook has sent.
pub(crate) type Notices = [Option<(NodeId, Word)>; MAX_NOTICES];

pub(crate) struct Advisor<H: Host> {
    table: Option<Table>,
    id: PolicyId,
    pub(crate) classes: Classes<H>,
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
            classes: Classes::NONE,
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

    /// The members that `audience` means for `me`, but for those that lag.
    pub(crate) fn audience(
        &self,
        me: NodeId,
        audience: Audience,
    ) -> impl Iterator<Item = NodeId> + '_ {
        self.members().iter().copied().filter(move |&member| {
            audience.reaches(me, member, &self.standings) && !self.standing(member).lagging
        })
    }

    /// The members that send their summaries to `me`.
    pub(crate) fn informants(&self, me: NodeId) -> impl Iterator<Item = NodeId> + '_ {
        let audience = self.needs().summaries;
        self.members().iter().copied().filter(move |&member| {
            audience.is_some_and(|audience| audience.reaches(member, me, &self.standings))
        })
    }

    fn standing(&self, member: NodeId) -> Standing {
        let standing = self.standings.get(member.index());
        standing.copied().unwrap_or_default()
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
        self.rank_clients();
    }

    /// Counts up through each group for the ranks, and hands its size back down.
    fn rank_clients(&mut self) {
        let members = self.members.get(..self.member_count).unwrap_or_default();
        let clients = members.strip_prefix(&[NodeId::ORIGIN]).unwrap_or(members);
        let standings = &mut *self.standings;
        let if_same_group = |standings: &[Standing], id: &NodeId, other: &NodeId| {
            let group = standings.get(id.index())?.group;
            standings
                .get(other.index())
                .copied()
                .filter(|it| it.group == group)
        };
        for (nth, id) in clients.iter().enumerate() {
            let before = clients
                .iter()
                .take(nth)
                .rev()
                .find_map(|other| if_same_group(standings, id, other));
            if let Some(ours) = standings.get_mut(id.index()) {
                ours.rank = before.map_or(0, |it| it.rank + 1);
            }
        }
        for (nth, id) in clients.iter().enumerate().rev() {
            let after = clients
                .iter()
                .skip(nth + 1)
                .find_map(|other| if_same_group(standings, id, other));
            if let Some(ours) = standings.get_mut(id.index()) {
                ours.group_size = after.map_or(ours.rank + 1, |it| it.group_size);
            }
        }
    }

    /// Calls a hook for `block` and stores what it changed. `None` without a policy.
    pub(crate) fn consult<R>(
        &mut self,
        host: &H,
        index: &mut Index<H>,
        block: BlockNo,
        occasion: Occasion<'_>,
        hook: impl FnOnce(&Table, &mut Context<'_>) -> R,
    ) -> Option<(R, Wishes, Notices)> {
        let table = self.table.as_ref()?;
        let entry = index.find(block);
        let queues = self.queues.get_mut(..usize::from(table.needs.queues));
        let queues = queues.filter(|_| table.needs.ranks()).unwrap_or_default();
        index.describe(queues);
        let mut cx = Context {
            block,
            class: self.classes.of(block),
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
            holders: occasion.holders,
            tally: &mut self.tally,
            scratch: &mut self.scratch,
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
        let wishes = Wishes {
            word: cx.word,
            poll: cx.poll,
            queue: cx.queue,
            victim: cx.victim,
        };
        Some((answer, wishes, cx.notices))
    }
}
