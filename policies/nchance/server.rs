// SPDX-License-Identifier: GPL-2.0-only

//! The server's part, and the messages that keep its directory.

use coopcache::policy::{Answer, Context, NodeId, Word};

use crate::directory::{self, holders};

/// What one node says to another about a block.
#[derive(Clone, Copy)]
pub(super) enum Message {
    /// To a client: another client has a copy too.
    Duplicated,
    /// To a client: yours is the only copy now.
    Sole,
    /// With an offer: this is a singlet with so many chances left.
    Recirculate(u8),
    /// To the server: the sender's copy is gone.
    Dropped,
    /// To the server: the sender's copy has gone to this client.
    Moved { to: NodeId },
}

impl Message {
    pub(super) fn parse(Word([kind, value, ..]): Word) -> Option<Self> {
        Some(match kind {
            1 => Self::Duplicated,
            2 => Self::Sole,
            3 => Self::Recirculate(value as u8),
            4 => Self::Dropped,
            5 => Self::Moved { to: NodeId(value) },
            _ => return None,
        })
    }
}

impl From<Message> for Word {
    fn from(message: Message) -> Self {
        let (kind, value) = match message {
            Message::Duplicated => (1, 0),
            Message::Sole => (2, 0),
            Message::Recirculate(chances) => (3, chances.into()),
            Message::Dropped => (4, 0),
            Message::Moved { to } => (5, to.0),
        };
        Self([kind, value, 0, 0])
    }
}

/// The holder, if there is just one.
fn sole_holder(cx: &Context<'_>) -> Option<NodeId> {
    holders(cx).next().filter(|_| holders(cx).count() == 1)
}

/// Serves a fetch, and tells the holder of a singlet that its copy is no longer the only one.
pub(super) fn on_fetch(cx: &mut Context<'_>, requester: NodeId) -> Answer {
    let answer = directory::serve(cx, requester, Word::EMPTY);
    if let Some(sole) = sole_holder(cx) {
        cx.tell(sole, Message::Duplicated);
    }
    if holders(cx).next().is_some() {
        cx.word = Message::Duplicated.into();
    }
    directory::add(cx, requester);
    answer
}

/// Updates the directory, and tells a holder when its copy has become a singlet.
pub(super) fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {
    match Message::parse(word) {
        Some(Message::Moved { to }) => {
            directory::remove(cx, from);
            directory::add(cx, to);
        }
        Some(Message::Dropped) => {
            directory::remove(cx, from);
            if let Some(sole) = sole_holder(cx) {
                cx.tell(sole, Message::Sole);
            }
        }
        _ => {}
    }
}
