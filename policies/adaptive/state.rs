// SPDX-License-Identifier: GPL-2.0-only

//! The policy's notes, messages and state, and how each fits the room that the driver gives it.

use coopcache::policy::{NodeId, Word};

use super::relays::{Burst, Time};

/// A block whose home this node is, and that it holds or has asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Master {
    pub(super) protected: bool,
    /// Whether this node only stands in for the disk node, which has the block too.
    pub(super) is_deputy: bool,
    pub(super) used_at: u16,
    pub(super) burst: Burst,
}

/// What a node knows about a block.
#[derive(Clone, Copy)]
pub(super) enum Note {
    None,
    /// It has read the block from another home, and may hold a copy.
    Copy {
        hot: bool,
        used_at: u16,
    },
    Master(Master),
    /// It has evicted the master.
    Ghost {
        protected: bool,
        used_at: u16,
        left_at: u16,
    },
}

const MASTER: [u32; 9] = [2, 1, 16, 8, 6, 1, NodeId::BITS, NodeId::BITS, NodeId::BITS];
const GHOST: [u32; 4] = [2, 1, 16, 16];

impl From<Word> for Note {
    #[inline]
    fn from(word: Word) -> Self {
        let [kind, protected, used_at, asked_at, place, is_deputy, relays @ ..] =
            word.unpack(MASTER);
        let [.., left_at] = word.unpack(GHOST);
        let (protected, used_at) = (protected != 0, used_at as u16);
        let burst = Burst {
            asked_at: asked_at as u8,
            place: place as u8,
            relays: relays.map(|id| (id != 0).then_some(NodeId(id as u16))),
        };
        match kind {
            1 => Self::Master(Master {
                protected,
                is_deputy: is_deputy != 0,
                used_at,
                burst,
            }),
            2 => Self::Ghost {
                protected,
                used_at,
                left_at: left_at as u16,
            },
            3 => Self::Copy {
                hot: protected,
                used_at,
            },
            _ => Self::None,
        }
    }
}

impl From<Note> for Word {
    #[inline]
    fn from(note: Note) -> Self {
        match note {
            Note::None => Self::EMPTY,
            Note::Copy { hot, used_at } => Self::pack(GHOST, [3, hot.into(), used_at.into(), 0]),
            Note::Master(master) => {
                let (protected, used_at) = (master.protected.into(), master.used_at.into());
                let burst = master.burst;
                let [a, b, c] = burst.relays.map(|relay| relay.map_or(0, |id| id.0.into()));
                let (asked_at, place) = (burst.asked_at.into(), burst.place.into());
                let is_deputy = master.is_deputy.into();
                Self::pack(
                    MASTER,
                    [1, protected, used_at, asked_at, place, is_deputy, a, b, c],
                )
            }
            Note::Ghost {
                protected,
                used_at,
                left_at,
            } => Self::pack(GHOST, [2, protected.into(), used_at.into(), left_at.into()]),
        }
    }
}

/// What a fetch asks of the member that gets it.
#[derive(Clone, Copy)]
pub(super) enum Message {
    /// From a reader, at this time by its clock: be the block's home, or its deputy.
    Ask { at: Time, as_deputy: bool },
    /// From the home to an earlier requester, whose last request it has `seen`: pass your copy on.
    Relay { home: NodeId, seen: Time },
    /// Back to the home: that copy is gone.
    Return,
}

const MESSAGE: [u32; 4] = [2, NodeId::BITS, 32, 1];

impl From<Word> for Message {
    fn from(word: Word) -> Self {
        let [kind, home, time, as_deputy] = word.unpack(MESSAGE);
        match kind {
            1 => Self::Relay {
                home: NodeId(home as u16),
                seen: Time(time),
            },
            2 => Self::Return,
            _ => Self::Ask {
                at: Time(time),
                as_deputy: as_deputy != 0,
            },
        }
    }
}

impl From<Message> for Word {
    fn from(message: Message) -> Self {
        let fields = match message {
            Message::Ask { at, as_deputy } => [0, 0, at.0, as_deputy.into()],
            Message::Relay { home, seen } => [1, home.0.into(), seen.0, 0],
            Message::Return => [2, 0, 0, 0],
        };
        Self::pack(MESSAGE, fields)
    }
}

/// The index in a shard's `scratch` of the clock that counts the uses of masters.
pub(super) const USES: usize = 0;
/// The index of two clocks that count evicted masters: those on probation, and the protected ones.
pub(super) const EVICTIONS: usize = 1;
/// The index of the number of blocks that the probation queue has gained beyond its least share.
pub(super) const PROBATION_EXTRA: usize = 3;
/// The index of the four values in which `homes.rs` caches its last result.
pub(super) const LAST_HOME: usize = 4;
