// SPDX-License-Identifier: GPL-2.0-only

//! Home-based Server-less Cooperative Caching (Olaru 2004, §4.4).
//!
//! The copies of a block form a chain from the oldest to the most recent, and the block's home
//! points to the most recent. A read takes at most four messages: to the home, to that copy, to
//! the disk node, and the reply. An evicted copy is saved only if it is the end of its chain.
//!
//! A cache in use is always full, so the paper's "room" needs a meaning here. It is a free page,
//! or a copy that a more recent one has superseded and that has not been read since.

#[path = "words.rs"]
mod words;

use coopcache::policy::{Answer, Context, Lookup, NodeId, OfferAnswer, Policy, Queue, Word};
use words::{Entry, Message};

/// The setting that repairs a chain as soon as a copy leaves it, at the cost of more messages.
pub const EAGER: u64 = 1;

/// How many nodes an evicted block may visit.
const DEPTH: u8 = 2;

/// The policy.
pub struct Hscc;

impl Policy for Hscc {
    const NAME: &'static str = "hscc";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let hint = cx.peer(Entry::from(cx.note).next);
        Lookup::exclusive(hint.or(cx.peer(cx.home())))
    }

    fn on_fetch(cx: &mut Context<'_>, requester: NodeId, hops: u8, _: Word) -> Answer {
        Node::with(cx, |node| node.fetch(requester, hops))
    }

    fn on_reply(cx: &mut Context<'_>, supplier: Option<NodeId>, _: Word) -> bool {
        Node::with(cx, |node| node.reply(supplier));
        true
    }

    fn on_offer(cx: &mut Context<'_>, hops: u8, word: Word) -> OfferAnswer {
        Node::with(cx, |node| node.offer(hops, word))
    }

    fn on_notice(cx: &mut Context<'_>, from: NodeId, word: Word) {
        if let Some(message) = Message::parse(word) {
            Node::with(cx, |node| node.notice(from, message));
        }
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        Node::with(cx, |node| node.evict().unwrap_or(Answer::Decline))
    }

    /// The driver reaches every node that has an entry, so an invalidation need not walk the chain.
    fn keep_consistency(cx: &mut Context<'_>) {
        Node::with(cx, |node| node.uncount());
        cx.note = Word::EMPTY;
    }
}

/// Whether this node's copy is in the chain. What the disk node has read for others is not.
pub fn is_in_chain(cx: &Context<'_>) -> bool {
    Entry::from(cx.note).counted.is_some()
}

/// This node's view of one block.
struct Node<'a, 'b> {
    cx: &'a mut Context<'b>,
    entry: Entry,
    home: NodeId,
}

impl<'b> Node<'_, 'b> {
    fn with<R>(cx: &mut Context<'b>, f: impl FnOnce(&mut Node<'_, 'b>) -> R) -> R {
        let mut node = Node {
            entry: cx.note.into(),
            home: cx.home(),
            cx,
        };
        let result = f(&mut node);
        node.cx.note = node.entry.into();
        result
    }

    fn is_home(&self) -> bool {
        self.home == self.cx.me
    }

    fn is_eager(&self) -> bool {
        self.cx.setting == EAGER
    }

    fn tell(&mut self, node: Option<NodeId>, message: Message) {
        if let Some(node) = self.cx.peer(node) {
            self.cx.tell(node, message);
        }
    }

    /// A holder serves the block. The home forwards a first request to the most recent copy.
    fn fetch(&mut self, requester: NodeId, hops: u8) -> Answer {
        let holder = self.cx.peer(self.entry.next);
        if self.cx.cached || self.is_home() {
            self.entry.next = Some(requester);
        }
        match holder {
            _ if self.cx.cached => {
                self.cx.queue = Some(Queue::SPARE);
                Answer::Accept
            }
            Some(holder) if self.is_home() && hops == 1 && holder != requester => {
                Answer::Forward(holder, Word::EMPTY)
            }
            _ => Answer::Decline,
        }
    }

    fn reply(&mut self, supplier: Option<NodeId>) {
        // A request that followed this node's own hint has not passed the home.
        let hint = self.cx.peer(self.entry.next);
        if let Some(hint) = hint.filter(|&hint| hint != self.home) {
            self.report_move(hint, Some(self.cx.me), false);
        }
        self.entry.previous = supplier;
        self.hold_most_recent();
    }

    /// Makes this copy the end of the chain, and counts it towards its home in `tally`.
    fn hold_most_recent(&mut self) {
        self.entry.next = None;
        if self.entry.counted.is_none() {
            let count = self.cx.tally_of(self.home).saturating_add(1);
            self.cx.set_tally(self.home, count);
            self.entry.counted = Some(self.home);
        }
    }

    fn uncount(&mut self) {
        let home = self.entry.counted.take();
        if let Some(tally) = home.and_then(|home| self.cx.tally.get_mut(home.index())) {
            *tally = tally.saturating_sub(1);
        }
    }

    /// The peer for which this node caches the fewest blocks.
    ///
    /// The choice holds for a stripe, so that its blocks travel together and share one search.
    fn least_loaded(&mut self) -> Option<NodeId> {
        let stripe = self.cx.block.stripe().0.wrapping_add(1);
        let [chosen_for, chosen, ..] = *self.cx.scratch;
        let last = (chosen_for == stripe).then_some(NodeId(chosen as u16));
        let load = |&node: &NodeId| self.cx.tally_of(node);
        let search = || self.cx.peers().min_by_key(load);
        let node = self.cx.peer(last).or_else(search)?;
        (self.cx.scratch[0], self.cx.scratch[1]) = (stripe, node.0.into());
        Some(node)
    }

    /// Saves the end of a chain at the previous node, and a sole copy at the least loaded peer.
    fn evict(&mut self) -> Option<Answer> {
        self.uncount();
        let evictor = self.cx.me;
        if self.entry.next.is_some() {
            if self.is_eager() {
                self.tell(self.entry.next, Message::Evicted);
            }
            return None;
        }
        let Some(previous) = self.cx.peer(self.entry.previous) else {
            self.entry = Entry::default();
            let target = self.least_loaded()?;
            return Some(Answer::Forward(target, Message::Singlet { evictor }.into()));
        };
        if self.is_eager() {
            // The chain is up to date, so the previous node has a copy.
            self.entry = Entry::default();
            let holder = Some(previous);
            self.tell(holder, Message::Forget { holder });
            self.report_move(evictor, holder, false);
            return None;
        }
        let message = Message::MostRecent { evictor };
        Some(Answer::Forward(previous, message.into()))
    }

    /// Takes an evicted block if there is room, and otherwise passes it on while it has hops left.
    fn offer(&mut self, hops: u8, word: Word) -> OfferAnswer {
        let (evictor, onward, in_chain) = match Message::parse(word) {
            Some(Message::Singlet { evictor }) => (evictor, Some(self.home), false),
            Some(Message::MostRecent { evictor }) => (evictor, self.entry.previous, true),
            _ => return OfferAnswer::Decline,
        };
        if !self.cx.cached && !self.cx.has_room {
            match self.cx.peer(onward) {
                Some(node) if hops < DEPTH && node != evictor => {
                    return OfferAnswer::Forward(node, word)
                }
                _ if in_chain => {}
                _ => {
                    self.report_move(evictor, None, false);
                    return OfferAnswer::Decline;
                }
            }
        }
        // The home may know of a newer request than the evictor's.
        let next = self.entry.next;
        self.report_move(evictor, Some(self.cx.me), in_chain);
        self.hold_most_recent();
        self.entry.next = next.filter(|&next| self.is_home() && next != evictor);
        OfferAnswer::Accept
    }

    /// Tells the home, which may be this node, that the most recent copy has moved.
    fn report_move(&mut self, from: NodeId, to: Option<NodeId>, forget: bool) {
        let moved = Message::Moved { from, to, forget };
        match self.is_home() {
            true => self.notice(self.home, moved),
            false => self.tell(Some(self.home), moved),
        }
    }

    fn notice(&mut self, sender: NodeId, message: Message) {
        let (me, cached) = (self.cx.me, self.cx.cached);
        let Entry { previous, next, .. } = self.entry;
        match message {
            // The home follows the most recent copy, unless there has been a newer request.
            Message::Moved { from, to, forget }
                if self.is_home() && next.is_none_or(|next| next == from) =>
            {
                self.entry.next = self.cx.peer(to);
                self.tell(forget.then_some(from), Message::Forget { holder: to });
            }
            Message::Forget { holder } if holder == Some(me) => {
                self.entry.next.take_if(|next| *next == sender);
            }
            Message::Forget { holder } if !cached => {
                self.tell(previous.filter(|_| previous != holder), message);
                self.drop_entry();
            }
            Message::Evicted if cached => {
                self.entry.previous.take_if(|previous| *previous == sender);
                self.tell(Some(sender), Message::NewNext { next: me });
            }
            Message::Evicted => self.tell(next, message),
            Message::NewNext { next } if cached => {
                if !self.is_home() {
                    self.entry.next = Some(next);
                }
                self.tell(Some(next), Message::NewPrevious);
            }
            Message::NewNext { .. } => {
                self.tell(previous, message);
                self.drop_entry();
            }
            Message::NewPrevious if cached => self.entry.previous = Some(sender),
            _ => {}
        }
    }

    /// Leaves the chain. The home goes on pointing to its end.
    fn drop_entry(&mut self) {
        self.entry.previous = None;
        if !self.is_home() {
            self.entry.next = None;
        }
    }
}
