// SPDX-License-Identifier: GPL-2.0-only

//! A shard's policy, and the state that the driver keeps for it.

use super::index::Index;
use crate::policy::{Context, PolicyId, Table, Word, MAX_NOTICES};
use crate::{BlockNo, Host, NodeId, Wait};

/// The notices that one call of a hook has sent.
pub(crate) type Notices = [Option<(NodeId, Word)>; MAX_NOTICES];

pub(crate) struct Advisor<H: Host> {
    table: Option<Table>,
    id: PolicyId,
    /// The first `member_count` are those that run the policy, in ascending order.
    members: H::Array<NodeId>,
    member_count: usize,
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
            tally: host.new_array(members, Wait::Allowed, || Some(0))?,
            scratch: [0; 8],
        })
    }

    pub(crate) fn id(&self) -> PolicyId {
        self.id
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
        all: impl Iterator<Item = (NodeId, PolicyId)>,
    ) {
        self.member_count = 0;
        for (id, policy) in all {
            let cooperates = self.speaks(if id == me { self.id } else { policy });
            if let (true, Some(place)) = (cooperates, self.members.get_mut(self.member_count)) {
                *place = id;
                self.member_count += 1;
            }
        }
    }

    /// Calls a hook for `block` and stores what it changed. `None` without a policy.
    pub(crate) fn consult<R>(
        &mut self,
        host: &H,
        index: &mut Index<H>,
        me: NodeId,
        has_room: bool,
        block: BlockNo,
        hook: impl FnOnce(&Table, &mut Context<'_>) -> R,
    ) -> Option<(R, Notices)> {
        let table = self.table.as_ref()?;
        let entry = index.find(block);
        let mut cx = Context {
            block,
            note: entry.map_or(Word::EMPTY, |entry| index.note(entry)),
            cached: entry.and_then(|entry| index.page(entry)).is_some(),
            has_room,
            spare: false,
            me,
            members: self.members.get(..self.member_count)?,
            setting: table.setting,
            tally: &mut self.tally,
            scratch: &mut self.scratch,
            notices: [None; MAX_NOTICES],
        };
        let answer = hook(table, &mut cx);
        if let (true, Some(entry)) = (cx.spare, entry) {
            index.make_spare(entry);
        }
        index.set_note(host, block, entry, cx.note);
        Some((answer, cx.notices))
    }
}
