// SPDX-License-Identifier: GPL-2.0-only

//! Naming many members at once.

use super::{NodeId, Standing};

/// Some of the clients that run the policy, as one member sees them. Never that member itself, nor
/// the disk node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Audience {
    /// All of them.
    Everyone,
    /// Those in its group.
    Group,
    /// One in each other group: the one of its own rank, counting round if that group is smaller.
    Counterparts,
}

impl Audience {
    /// Whether this audience of `from` has `to` in it.
    #[inline]
    pub(crate) fn reaches(self, from: NodeId, to: NodeId, standings: &[Standing]) -> bool {
        let (Some(ours), Some(theirs)) = (standings.get(from.index()), standings.get(to.index()))
        else {
            return false;
        };
        let is_meant = match self {
            Self::Everyone => true,
            Self::Group => ours.group == theirs.group,
            Self::Counterparts => {
                ours.group != theirs.group
                    && ours.rank.checked_rem(theirs.group_size) == Some(theirs.rank)
            }
        };
        is_meant && to != from && to != NodeId::ORIGIN
    }
}
