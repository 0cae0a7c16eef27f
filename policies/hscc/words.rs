// SPDX-License-Identifier: GPL-2.0-only

//! HSCC's index entry and messages, and how each fits a [`Word`].

use coopcache::policy::{NodeId, Word};

fn pack(node: Option<NodeId>) -> u16 {
    node.map_or(0, |node| node.0.wrapping_add(1))
}

fn unpack(field: u16) -> Option<NodeId> {
    field.checked_sub(1).map(NodeId)
}

/// A node's index entry for a block. Its size does not depend on the cluster's.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    /// The member that this node's copy came from; none if it came from the disk.
    pub(super) previous: Option<NodeId>,
    /// The member that last asked this node for the block. At the home: the most recent copy.
    pub(super) next: Option<NodeId>,
    /// The home in whose tally this node's copy is counted.
    pub(super) counted: Option<NodeId>,
}

impl From<Word> for Entry {
    fn from(Word([previous, next, counted, _]): Word) -> Self {
        Self {
            previous: unpack(previous),
            next: unpack(next),
            counted: unpack(counted),
        }
    }
}

impl From<Entry> for Word {
    fn from(entry: Entry) -> Self {
        let [previous, next, counted] = [entry.previous, entry.next, entry.counted].map(pack);
        Self([previous, next, counted, 0])
    }
}

/// What one node's HSCC says to another's about a block.
#[derive(Clone, Copy)]
pub(super) enum Message {
    /// With an offer: this may be the only copy.
    Singlet { evictor: NodeId },
    /// With an offer: this is the most recent copy.
    MostRecent { evictor: NodeId },
    /// To the home: the most recent copy has moved. With `forget`, the node that it has left still
    /// has an entry, and waits to be told to drop it.
    Moved {
        from: NodeId,
        to: Option<NodeId>,
        forget: bool,
    },
    /// Lazy elimination, from the home down the chain: drop your entry, unless you are `holder`.
    Forget { holder: Option<NodeId> },
    /// Eager elimination, up the chain: your previous node has evicted its copy.
    Evicted,
    /// Eager elimination, down the chain: the first node with a copy takes this as its next.
    NewNext { next: NodeId },
    /// Eager elimination, back to that next node: the sender is your previous node now.
    NewPrevious,
}

impl Message {
    pub(super) fn parse(Word([kind, first, second, flag]): Word) -> Option<Self> {
        let (first, second) = (unpack(first), unpack(second));
        Some(match kind {
            1 => Self::Singlet { evictor: first? },
            2 => Self::MostRecent { evictor: first? },
            3 => Self::Moved {
                from: first?,
                to: second,
                forget: flag != 0,
            },
            4 => Self::Forget { holder: first },
            5 => Self::Evicted,
            6 => Self::NewNext { next: first? },
            7 => Self::NewPrevious,
            _ => return None,
        })
    }
}

impl From<Message> for Word {
    fn from(message: Message) -> Self {
        let (kind, first, second) = match message {
            Message::Singlet { evictor } => (1, Some(evictor), None),
            Message::MostRecent { evictor } => (2, Some(evictor), None),
            Message::Moved { from, to, .. } => (3, Some(from), to),
            Message::Forget { holder } => (4, holder, None),
            Message::Evicted => (5, None, None),
            Message::NewNext { next } => (6, Some(next), None),
            Message::NewPrevious => (7, None, None),
        };
        let flag = matches!(message, Message::Moved { forget: true, .. });
        Self([kind, pack(first), pack(second), flag.into()])
    }
}
