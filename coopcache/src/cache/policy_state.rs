// SPDX-License-Identifier: GPL-2.0-only

//! A shard's policy, and the state that the driver keeps for it.

use super::classes::Classes;
use crate::policy::{Audience, Needs, PolicyId, QueueState, Standing, Table, MAX_QUEUES};
use crate::{Host, NodeId, Wait};

pub(crate) struct PolicyState<H: Host> {
    pub(super) table: Option<Table>,
    id: PolicyId,
    pub(crate) classes: Classes<H>,
    /// The first `member_count` are those that run the policy, in ascending order.
    pub(super) members: H::Array<NodeId>,
    pub(super) member_count: usize,
    pub(super) standings: H::Array<Standing>,
    /// Whether the members or their standings have changed since they were set.
    pub(crate) outdated: bool,
    pub(super) queues: [QueueState; MAX_QUEUES],
    pub(super) tally: H::Array<u32>,
    pub(super) scratch: [u64; 8],
}

impl<H: Host> PolicyState<H> {
    pub(super) fn new(host: &H, members: usize) -> Option<Self> {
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

    /// Whether there is a policy, and it is the one that a message names.
    pub(crate) fn is(&self, policy: PolicyId) -> bool {
        policy == self.id && policy != PolicyId::NONE
    }

    pub(crate) fn members(&self) -> &[NodeId] {
        self.members.get(..self.member_count).unwrap_or_default()
    }

    pub(crate) fn is_run_by(&self, member: NodeId) -> bool {
        self.members().binary_search(&member).is_ok()
    }

    /// Whether two members are in one group.
    pub(crate) fn are_near(&self, one: NodeId, other: NodeId) -> bool {
        let group = |id: NodeId| self.standings.get(id.index()).map(|it| it.group);
        group(one) == group(other)
    }

    /// The members that `to` means for `me`, except those that lag.
    pub(crate) fn audience(&self, me: NodeId, to: Audience) -> impl Iterator<Item = NodeId> + '_ {
        self.members().iter().copied().filter(move |&member| {
            let standing = self.standings.get(member.index());
            to.reaches(me, member, &self.standings) && !standing.is_some_and(|it| it.lagging)
        })
    }

    /// The members that send their summaries to `me`.
    pub(super) fn summary_senders(&self, me: NodeId) -> impl Iterator<Item = NodeId> + '_ {
        let audience = self.needs().summaries;
        self.members().iter().copied().filter(move |&member| {
            audience.is_some_and(|audience| audience.reaches(member, me, &self.standings))
        })
    }

    pub(crate) fn install(&mut self, table: Option<Table>) {
        self.table = table;
        self.id = table.map_or(PolicyId::NONE, |table| PolicyId::of(table.name));
        self.outdated = true;
        self.forget();
    }

    /// Clears the policy's own state.
    pub(super) fn forget(&mut self) {
        self.tally.fill(0);
        self.scratch = [0; 8];
    }

    /// Takes the members that run our policy from `all`, which is in ascending order.
    ///
    /// `me` is among them even while the disk node has yet to say so.
    pub(crate) fn set_members(
        &mut self,
        me: NodeId,
        all: impl Iterator<Item = (NodeId, PolicyId, Standing)>,
    ) {
        self.member_count = 0;
        for (id, policy, standing) in all {
            let cooperates = self.is(if id == me { self.id } else { policy });
            if let (true, Some(place)) = (cooperates, self.members.get_mut(self.member_count)) {
                *place = id;
                self.member_count += 1;
            }
            if let Some(place) = self.standings.get_mut(id.index()) {
                *place = standing;
            }
        }
        if let (Err(place), true) = (self.members().binary_search(&me), self.table.is_some()) {
            self.member_count = self.members.len().min(self.member_count + 1);
            let later = self.members.get_mut(place..self.member_count);
            (later.into_iter().flatten()).fold(me, |id, place| core::mem::replace(place, id));
        }
        self.rank_clients();
    }

    /// Counts up through each group to get the ranks, and then back down to pass its size on.
    fn rank_clients(&mut self) -> Option<()> {
        let members = self.members.get(..self.member_count)?;
        let clients = members.strip_prefix(&[NodeId::ORIGIN]).unwrap_or(members);
        let standings = &mut *self.standings;
        let if_same_group = |standings: &[Standing], id: &NodeId, other: &NodeId| {
            let (ours, theirs) = (standings.get(id.index())?, standings.get(other.index())?);
            (ours.group == theirs.group).then_some(*theirs)
        };
        for (nth, id) in clients.iter().enumerate() {
            let mut earlier = clients.iter().take(nth).rev();
            let before = earlier.find_map(|other| if_same_group(standings, id, other));
            standings.get_mut(id.index())?.rank = before.map_or(0, |it| it.rank + 1);
        }
        for (nth, id) in clients.iter().enumerate().rev() {
            let mut later = clients.iter().skip(nth + 1);
            let after = later.find_map(|other| if_same_group(standings, id, other));
            let ours = standings.get_mut(id.index())?;
            ours.group_size = after.map_or(ours.rank + 1, |it| it.group_size);
        }
        Some(())
    }
}
