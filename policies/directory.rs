// SPDX-License-Identifier: GPL-2.0-only

//! The server's directory of the clients' caches, for the policies of Dahlin et al. that have one.
//!
//! The disk node is the server. It caches what it reads, and passes a request for anything else to
//! a client that holds it. Its note on a block lists the last six clients to get it.

use coopcache::policy::{Answer, Context, Lookup, NodeId, Queue, Word};

/// The fields of the server's note: the holders, newest first, with zero for none.
const HOLDERS: [u32; 6] = [NodeId::BITS; 6];

/// At the server, returns the clients that hold the block, newest first.
pub fn holders<'a>(cx: &'a Context<'_>) -> impl Iterator<Item = NodeId> + 'a {
    let ids = cx.note.unpack(HOLDERS).into_iter();
    ids.map(|id| NodeId(id as u16)).filter(|&id| cx.is_peer(id))
}

fn update(cx: &mut Context<'_>, client: NodeId, holds: bool) {
    let others = holders(cx).filter(|&id| id != client);
    let mut ids = holds.then_some(client).into_iter().chain(others);
    let fields = HOLDERS.map(move |_| ids.next().map_or(0, |id| id.0.into()));
    cx.note = Word::pack(HOLDERS, fields);
}

/// At the server, records that `client` holds the block.
pub fn add(cx: &mut Context<'_>, client: NodeId) {
    update(cx, client, true);
}

/// At the server, records that `client` lacks the block.
pub fn remove(cx: &mut Context<'_>, client: NodeId) {
    update(cx, client, false);
}

/// A client asks the server, and the server asks a holder.
pub fn lookup(cx: &Context<'_>) -> Lookup {
    Lookup::inclusive(match cx.me {
        NodeId::ORIGIN => holders(cx).next(),
        _ => Some(NodeId::ORIGIN),
    })
}

/// The server answers a fetch from its cache, or forwards it to a holder with `word`, or declines.
pub fn serve(cx: &mut Context<'_>, requester: NodeId, word: Word) -> Answer {
    remove(cx, requester);
    if cx.cached {
        cx.queue = Some(Queue::PLAIN);
        return Answer::Accept;
    }
    let holder = holders(cx).next();
    holder.map_or(Answer::Decline, |holder| Answer::Forward(holder, word))
}
