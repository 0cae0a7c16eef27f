// SPDX-License-Identifier: GPL-2.0-only

//! The policy's notes and messages, and how each fits the room that the driver gives it.

use coopcache::policy::{NodeId, Word};

use super::relays::{Burst, Time};

/// A block whose home or host this node is, and that it holds or has asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Master {
    pub(super) protected: bool,
    /// Whether this node only stands in for the disk node or another cell, which has the block too.
    pub(super) is_deputy: bool,
    /// Whether that is another cell. If so, the node stays a deputy whoever asks.
    pub(super) is_foreign: bool,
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
    },
    /// It has passed the master on, as a guest.
    Away {
        host: NodeId,
    },
}

const MASTER: [u32; 9] = [2, 1, 16, 8, 6, 1, NodeId::BITS, NodeId::BITS, NodeId::BITS];
const OTHER: [u32; 3] = [2, 1, 16];

impl From<Word> for Note {
    #[inline]
    fn from(word: Word) -> Self {
        let [kind, protected, used_at, asked_at, place, is_deputy, relays @ ..] =
            word.unpack(MASTER);
        let (protected, used_at) = (protected != 0, used_at as u16);
        let burst = Burst {
            asked_at: asked_at as u8,
            place: place as u8,
            relays: relays.map(|id| (id != 0).then_some(NodeId(id as u16))),
        };
        match kind {
            _ if kind == 1 || is_deputy != 0 => Self::Master(Master {
                protected,
                is_deputy: is_deputy != 0,
                is_foreign: kind == 0,
                used_at,
                burst,
            }),
            2 => Self::Ghost { protected, used_at },
            3 => Self::Copy {
                hot: protected,
                used_at,
            },
            _ if protected => Self::Away {
                host: NodeId(used_at),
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
            Note::Copy { hot, used_at } => Self::pack(OTHER, [3, hot.into(), used_at.into()]),
            Note::Away { host } => Self::pack(OTHER, [0, 1, host.0.into()]),
            Note::Master(master) => {
                let (protected, used_at) = (master.protected.into(), master.used_at.into());
                let burst = master.burst;
                let [a, b, c] = burst.relays.map(|relay| relay.map_or(0, |id| id.0.into()));
                let (asked_at, place) = (burst.asked_at.into(), burst.place.into());
                let (kind, is_deputy) = ((!master.is_foreign).into(), master.is_deputy.into());
                Self::pack(
                    MASTER,
                    [
                        kind, protected, used_at, asked_at, place, is_deputy, a, b, c,
                    ],
                )
            }
            Note::Ghost { protected, used_at } => {
                Self::pack(OTHER, [2, protected.into(), used_at.into()])
            }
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
    /// From the home to a host, in place of an `Ask`: serve your guest.
    Visit { home: NodeId, at: Time },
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
            3 => Self::Visit {
                home: NodeId(home as u16),
                at: Time(time),
            },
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
            Message::Visit { home, at } => [3, home.0.into(), at.0, 0],
        };
        Self::pack(MESSAGE, fields)
    }
}

/// What a notice or an offer says. Its times are real, as `shadow.rs` counts them.
#[derive(Clone, Copy)]
pub(super) enum Hint {
    Unknown,
    /// From a home that evicts: have you a longer horizon than mine?
    Full {
        horizon: u32,
    },
    /// The answer to that, or to a guest.
    Room {
        horizon: u32,
    },
    /// With an offer: this master was last used so long ago.
    Guest {
        home: NodeId,
        age: u32,
    },
    /// From a deputy to the disk node, whose policy does not see what it reads for one.
    Loaded,
}

const HINT: [u32; 3] = [16, 16, 32];

impl From<Word> for Hint {
    fn from(word: Word) -> Self {
        match word.unpack(HINT) {
            [1, _, horizon] => Self::Full { horizon },
            [2, _, horizon] => Self::Room { horizon },
            [3, home, age] => Self::Guest {
                home: NodeId(home as u16),
                age,
            },
            [4, ..] => Self::Loaded,
            _ => Self::Unknown,
        }
    }
}

impl From<Hint> for Word {
    fn from(hint: Hint) -> Self {
        let fields = match hint {
            Hint::Unknown => [0; 3],
            Hint::Full { horizon } => [1, 0, horizon],
            Hint::Room { horizon } => [2, 0, horizon],
            Hint::Guest { home, age } => [3, home.0.into(), age],
            Hint::Loaded => [4, 0, 0],
        };
        Self::pack(HINT, fields)
    }
}

/// The index in a shard's `scratch` of the four values in which `homes.rs` caches its last result.
pub(super) const LAST_HOME: usize = 4;
