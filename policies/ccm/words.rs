// SPDX-License-Identifier: GPL-2.0-only

//! CCM's times, notes and messages, and how each fits a [`Word`].

use coopcache::policy::{Context, NodeId, Word};

/// A reading of this node's clock in units of 131 µs. It wraps after six days.
#[derive(Clone, Copy)]
pub(super) struct Time(pub(super) u32);

/// A span of such units. Unlike a time, it means the same on every node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Age(u32);

impl Time {
    pub(super) fn now(cx: &Context<'_>) -> Self {
        Self((cx.now.0 >> 17) as u32)
    }

    pub(super) fn since(self, earlier: Self) -> Age {
        Age(self.0.wrapping_sub(earlier.0)).min(Age::FREE)
    }

    pub(super) fn before(self, age: Age) -> Self {
        Self(self.0.wrapping_sub(age.0))
    }
}

impl Age {
    const BITS: u32 = 25;

    pub(super) const NONE: Self = Self(0);
    /// The greatest age, some 73 minutes.
    pub(super) const FREE: Self = Self((1 << Self::BITS) - 1);
    /// The age assumed for a peer that has never reported one.
    pub(super) const UNKNOWN: Self = Self(u32::MAX);
}

/// What a node knows about a block.
#[derive(Clone, Copy)]
pub(super) struct Note {
    /// Whether it holds the master.
    pub(super) master: bool,
    /// Where the master was last known to be.
    pub(super) hint: Option<NodeId>,
    /// When its copy was last used.
    pub(super) used_at: Time,
}

const NOTE: [u32; 4] = [1, 1, NodeId::BITS, 32];

impl From<Word> for Note {
    fn from(word: Word) -> Self {
        let [master, hinted, hint, used_at] = word.unpack(NOTE);
        Self {
            master: master != 0,
            hint: (hinted != 0).then_some(NodeId(hint as u16)),
            used_at: Time(used_at),
        }
    }
}

impl From<Note> for Word {
    fn from(note: Note) -> Self {
        let (hinted, hint) = note.hint.map_or((0, 0), |id| (1, id.0.into()));
        Self::pack(NOTE, [note.master.into(), hinted, hint, note.used_at.0])
    }
}

/// What one node says to another about a block.
#[derive(Clone, Copy)]
pub(super) enum Message {
    /// With a fetch: the fetch has already passed the home.
    PastHome,
    /// To the home: this member is reading the block from the disk.
    NewMaster(NodeId),
    /// With an offer: the evictor, the master's age, and the age of the evictor's oldest block.
    Master { from: NodeId, age: Age, oldest: Age },
    /// To an evictor: the age of the sender's oldest block.
    Oldest(Age),
}

const MESSAGE: [u32; 4] = [3, NodeId::BITS, Age::BITS, Age::BITS];

impl Message {
    pub(super) fn parse(word: Word) -> Option<Self> {
        let [kind, node, age, oldest] = word.unpack(MESSAGE);
        let (from, age, oldest) = (NodeId(node as u16), Age(age), Age(oldest));
        Some(match kind {
            1 => Self::PastHome,
            2 => Self::NewMaster(from),
            3 => Self::Master { from, age, oldest },
            4 => Self::Oldest(oldest),
            _ => return None,
        })
    }
}

impl From<Message> for Word {
    fn from(message: Message) -> Self {
        let fields = match message {
            Message::PastHome => [1, 0, 0, 0],
            Message::NewMaster(node) => [2, node.0.into(), 0, 0],
            Message::Master { from, age, oldest } => [3, from.0.into(), age.0, oldest.0],
            Message::Oldest(oldest) => [4, 0, 0, oldest.0],
        };
        Self::pack(MESSAGE, fields)
    }
}
