// SPDX-License-Identifier: GPL-2.0-only

//! The server's directory of the clients' caches, and the messages that keep it.

use coopcache::policy::{Answer, Context, NodeId, Queue, Request, Word};

/// What one node says to another about a block.
#[derive(Clone, Copy)]
pub(super) enum Message {
    /// To a client: another client has a copy too.
    Duplicated,
    /// To a client: yours is the only copy now.
    Sole,
    /// With an offer: this is a singlet.
    Recirculate { chances: u8 },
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
            3 => Self::Recirculate {
                chances: value as u8,
            },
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
            Message::Recirculate { chances } => (3, chances.into()),
            Message::Dropped => (4, 0),
            Message::Moved { to } => (5, to.0),
        };
        Self([kind, value, 0, 0])
    }
}

/// The server's note: the last six clients to get the block, newest first, with zero for none.
const HOLDERS: [u32; 6] = [NodeId::BITS; 6];

fn holders<'a>(cx: &'a Context<'_>) -> impl Iterator<Item = NodeId> + 'a {
    let ids = cx.note.unpack(HOLDERS).into_iter();
    ids.map(|id| NodeId(id as u16)).filter(|&id| cx.is_peer(id))
}

/// The client that got the block last.
pub(super) fn holder(cx: &Context<'_>) -> Option<NodeId> {
    holders(cx).next()
}

/// The holder, if there is just one.
fn sole_holder(cx: &Context<'_>) -> Option<NodeId> {
    holder(cx).filter(|_| holders(cx).count() == 1)
}

fn update(cx: &mut Context<'_>, gone: NodeId, new: Option<NodeId>) {
    let others = holders(cx).filter(|&id| id != gone && Some(id) != new);
    let mut ids = [0; HOLDERS.len()];
    for (place, id) in ids.iter_mut().zip(new.into_iter().chain(others)) {
        *place = id.0.into();
    }
    cx.note = Word::pack(HOLDERS, ids);
}

/// The server's part: its own cache first, then a client's, then the disk.
pub(super) fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
    match request {
        Request::Fetch { requester, .. } => {
            update(cx, requester, None);
            let holder = holder(cx);
            if let Some(sole) = sole_holder(cx) {
                cx.tell(sole, Message::Duplicated);
            }
            update(cx, requester, Some(requester));
            if !cx.cached {
                return holder.map_or(Answer::Decline, |holder| {
                    Answer::Forward(holder, Word::EMPTY)
                });
            }
            if holder.is_some() {
                cx.word = Message::Duplicated.into();
            }
        }
        Request::Notice { from, word } => {
            match Message::parse(word) {
                Some(Message::Moved { to }) => update(cx, from, Some(to)),
                Some(Message::Dropped) => {
                    update(cx, from, None);
                    if let Some(sole) = sole_holder(cx) {
                        cx.tell(sole, Message::Sole);
                    }
                }
                _ => {}
            }
            return Answer::Decline;
        }
        Request::Offer { .. } => return Answer::Decline,
        Request::Hit | Request::Reply { .. } => {}
    }
    cx.queue = Some(Queue::PLAIN);
    Answer::Accept
}
