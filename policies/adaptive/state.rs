// SPDX-License-Identifier: GPL-2.0-only

//! The policy's notes, messages and state, and how each fits the room that the driver gives it.

use coopcache::policy::{Context, NodeId, Word};

use super::relays::{Crowd, Time};

/// A block whose home this node is, and that it holds or has asked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Master {
    pub(super) proven: bool,
    pub(super) used_at: u16,
    pub(super) crowd: Crowd,
}

/// What a node knows about a block.
#[derive(Clone, Copy)]
pub(super) enum Note {
    None,
    /// It has read the block from another home, and may hold a copy.
    Copy {
        favourite: bool,
        used_at: u16,
    },
    Master(Master),
    /// It has evicted the master.
    Ghost {
        proven: bool,
        used_at: u16,
        left_at: u16,
    },
}

const MASTER: [u32; 8] = [2, 1, 16, 8, 6, NodeId::BITS, NodeId::BITS, NodeId::BITS];
const GHOST: [u32; 4] = [2, 1, 16, 16];

impl From<Word> for Note {
    #[inline]
    fn from(word: Word) -> Self {
        let [kind, proven, used_at, asked_at, place, relays @ ..] = word.unpack(MASTER);
        let [.., left_at] = word.unpack(GHOST);
        let (proven, used_at) = (proven != 0, used_at as u16);
        let crowd = Crowd {
            asked_at: asked_at as u8,
            place: place as u8,
            relays: relays.map(|id| (id != 0).then_some(NodeId(id as u16))),
        };
        match kind {
            1 => Self::Master(Master {
                proven,
                used_at,
                crowd,
            }),
            2 => Self::Ghost {
                proven,
                used_at,
                left_at: left_at as u16,
            },
            3 => Self::Copy {
                favourite: proven,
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
            Note::Copy { favourite, used_at } => {
                Self::pack(GHOST, [3, favourite.into(), used_at.into(), 0])
            }
            Note::Master(Master {
                proven,
                used_at,
                crowd,
            }) => {
                let [a, b, c] = crowd.relays.map(|relay| relay.map_or(0, |id| id.0.into()));
                let (asked_at, place) = (crowd.asked_at.into(), crowd.place.into());
                Self::pack(
                    MASTER,
                    [1, proven.into(), used_at.into(), asked_at, place, a, b, c],
                )
            }
            Note::Ghost {
                proven,
                used_at,
                left_at,
            } => Self::pack(GHOST, [2, proven.into(), used_at.into(), left_at.into()]),
        }
    }
}

/// What a fetch asks of the member that gets it.
#[derive(Clone, Copy)]
pub(super) enum Errand {
    /// From a reader, at this time by its clock: be the block's home.
    Ask { at: Time },
    /// From the home to an earlier asker, whose last request it has `seen`: pass your copy on.
    Relay { home: NodeId, seen: Time },
    /// Back to the home: that copy is gone.
    Return,
}

const ERRAND: [u32; 3] = [2, NodeId::BITS, 32];

impl From<Word> for Errand {
    fn from(word: Word) -> Self {
        let [kind, home, time] = word.unpack(ERRAND);
        match kind {
            1 => Self::Relay {
                home: NodeId(home as u16),
                seen: Time(time),
            },
            2 => Self::Return,
            _ => Self::Ask { at: Time(time) },
        }
    }
}

impl From<Errand> for Word {
    fn from(errand: Errand) -> Self {
        let fields = match errand {
            Errand::Ask { at } => [0, 0, at.0],
            Errand::Relay { home, seen } => [1, home.0.into(), seen.0],
            Errand::Return => [2, 0, 0],
        };
        Self::pack(ERRAND, fields)
    }
}

/// A shard's state.
pub(super) struct Scratch {
    /// How often masters have been used.
    pub(super) uses: u64,
    /// How many have been evicted while on trial, and once proven.
    pub(super) evictions: [u64; 2],
    /// What the trial queue has won beyond its least share.
    pub(super) trial_extra: u32,
    /// When a home was last drawn, for which blocks, and who it was.
    pub(super) drawn_at: u64,
    pub(super) piece_start: u64,
    pub(super) piece_end: u64,
    pub(super) home: Option<NodeId>,
}

impl Scratch {
    pub(super) fn of(cx: &Context<'_>) -> Self {
        let [uses, on_trial, proven, trial_extra, drawn_at, piece_start, piece_end, home] =
            *cx.scratch;
        Self {
            uses,
            evictions: [on_trial, proven],
            trial_extra: trial_extra as u32,
            drawn_at,
            piece_start,
            piece_end,
            home: home.checked_sub(1).map(|id| NodeId(id as u16)),
        }
    }

    pub(super) fn store(&self, cx: &mut Context<'_>) {
        *cx.scratch = [
            self.uses,
            self.evictions[0],
            self.evictions[1],
            self.trial_extra.into(),
            self.drawn_at,
            self.piece_start,
            self.piece_end,
            self.home.map_or(0, |id| u64::from(id.0) + 1),
        ];
    }
}
