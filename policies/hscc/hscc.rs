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

use coopcache::policy::{Answer, Context, Lookup, NodeId, Policy, Queue, Request, Source, Word};
use words::{Entry, Message};

/// The setting that mends a chain as soon as a copy leaves it, at the price of more messages.
pub const EAGER: u64 = 1;

/// How many nodes an evicted block may visit.
const DEPTH: u8 = 2;

/// The policy.
pub struct Hscc;

impl Policy for Hscc {
    const NAME: &'static str = "hscc";

    fn lookup(cx: &mut Context<'_>) -> Lookup {
        let home = Some(cx.home());
        let source = peer(cx, Entry::from(cx.note).next).or(peer(cx, home));
        Lookup {
            source: source.map_or(Source::Disk, Source::Member),
            exclusive: true,
        }
    }

    fn handle_request(cx: &mut Context<'_>, request: Request) -> Answer {
        Node::with(cx, |node| match request {
            Request::Fetch {
                requester, hops, ..
            } => node.fetch(requester, hops),
            Request::Reply { source, .. } => node.reply(source),
            Request::Hit => Answer::Accept,
            Request::Query { .. } => Answer::Decline,
            Request::Offer { hops, word } => node.offer(hops, word).unwrap_or(Answer::Decline),
            Request::Notice { from, word } => {
                node.notice(from, word);
                Answer::Decline
            }
        })
    }

    fn handle_eviction(cx: &mut Context<'_>) -> Answer {
        Node::with(cx, |node| node.evict().unwrap_or(Answer::Decline))
    }

    /// The driver reaches every node that has an entry, so no invalidation need walk the chain.
    fn keep_consistency(cx: &mut Context<'_>) {
        Node::with(cx, |node| {
            node.uncount();
            node.entry = Entry::default();
        });
    }
}

/// Whether HSCC took this node's copy in. The disk node's copy of what it read for others is not.
pub fn is_in_chain(cx: &Context<'_>) -> bool {
    Entry::from(cx.note).counted.is_some()
}

/// `node`, if it is another member that runs HSCC.
fn peer(cx: &Context<'_>, node: Option<NodeId>) -> Option<NodeId> {
    node.filter(|&node| cx.is_peer(node))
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
        if let Some(node) = peer(self.cx, node) {
            self.cx.tell(node, message);
        }
    }

    fn fetch(&mut self, requester: NodeId, hops: u8) -> Answer {
        let holder = peer(self.cx, self.entry.next).filter(|&holder| holder != requester);
        if self.cx.cached || self.is_home() {
            self.entry.next = Some(requester);
        }
        match holder {
            _ if self.cx.cached => {
                self.cx.queue = Some(Queue::SPARE);
                Answer::Accept
            }
            Some(holder) if self.is_home() && hops == 1 => Answer::Forward(holder, Word::EMPTY),
            _ => Answer::Decline,
        }
    }

    fn reply(&mut self, source: Source) -> Answer {
        // A request that followed this node's own hint has not passed the home.
        if let Some(hint) = peer(self.cx, self.entry.next).filter(|&hint| hint != self.home) {
            let moved = Message::Moved {
                evictor: hint,
                holder: Some(self.cx.me),
                forget: false,
            };
            self.tell(Some(self.home), moved);
        }
        self.entry.previous = match source {
            Source::Disk => None,
            Source::Member(member) => Some(member),
        };
        self.hold_most_recent()
    }

    fn hold_most_recent(&mut self) -> Answer {
        self.entry.next = None;
        if self.entry.counted.is_none() {
            if let Some(tally) = self.cx.tally.get_mut(self.home.index()) {
                *tally = tally.saturating_add(1);
                self.entry.counted = Some(self.home);
            }
        }
        Answer::Accept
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
        let last = peer(self.cx, Some(NodeId(chosen as u16))).filter(|_| chosen_for == stripe);
        let node = last.or_else(|| {
            let peers = self
                .cx
                .members
                .iter()
                .copied()
                .filter(|&node| node != self.cx.me);
            peers.min_by_key(|node| self.cx.tally.get(node.index()))
        })?;
        (self.cx.scratch[0], self.cx.scratch[1]) = (stripe, node.0.into());
        Some(node)
    }

    fn evict(&mut self) -> Option<Answer> {
        self.uncount();
        let evictor = self.cx.me;
        if self.entry.next.is_some() {
            if self.is_eager() {
                self.tell(self.entry.next, Message::Evicted);
            }
            return None;
        }
        let Some(previous) = peer(self.cx, self.entry.previous) else {
            self.entry = Entry::default();
            let target = self.least_loaded()?;
            return Some(Answer::Forward(target, Message::Singlet { evictor }.into()));
        };
        if self.is_eager() {
            // The chain is up to date, so the previous node has a copy.
            self.entry = Entry::default();
            self.cx.tell(
                previous,
                Message::Forget {
                    holder: Some(previous),
                },
            );
            self.report_move(evictor, Some(previous), false);
            return None;
        }
        Some(Answer::Forward(
            previous,
            Message::MostRecent { evictor }.into(),
        ))
    }

    fn offer(&mut self, hops: u8, word: Word) -> Option<Answer> {
        let (evictor, onward, in_chain) = match Message::parse(word)? {
            Message::Singlet { evictor } => (evictor, Some(self.home), false),
            Message::MostRecent { evictor } => (evictor, self.entry.previous, true),
            _ => return None,
        };
        if !self.cx.cached && !self.cx.has_room {
            let onward = peer(self.cx, onward).filter(|&node| hops < DEPTH && node != evictor);
            match onward {
                Some(node) => return Some(Answer::Forward(node, word)),
                None if in_chain => {}
                None => {
                    self.report_move(evictor, None, false);
                    return None;
                }
            }
        }
        // The home may know of a newer request than the evictor's.
        let newer = self
            .entry
            .next
            .filter(|&next| self.is_home() && next != evictor);
        self.report_move(evictor, Some(self.cx.me), in_chain);
        let answer = self.hold_most_recent();
        self.entry.next = newer;
        Some(answer)
    }

    fn report_move(&mut self, evictor: NodeId, holder: Option<NodeId>, forget: bool) {
        if self.is_home() {
            self.moved(evictor, holder, forget);
        } else {
            self.tell(
                Some(self.home),
                Message::Moved {
                    evictor,
                    holder,
                    forget,
                },
            );
        }
    }

    /// At the home: follows the most recent copy, unless there has been a newer request.
    fn moved(&mut self, evictor: NodeId, holder: Option<NodeId>, forget: bool) {
        if self.entry.next.is_none_or(|next| next == evictor) {
            self.entry.next = peer(self.cx, holder);
            if forget {
                self.tell(Some(evictor), Message::Forget { holder });
            }
        }
    }

    fn notice(&mut self, from: NodeId, word: Word) {
        let (me, cached) = (self.cx.me, self.cx.cached);
        let Entry { previous, next, .. } = self.entry;
        match Message::parse(word) {
            Some(Message::Moved {
                evictor,
                holder,
                forget,
            }) if self.is_home() => self.moved(evictor, holder, forget),
            Some(Message::Forget { holder }) if holder == Some(me) => {
                self.entry.next.take_if(|next| *next == from);
            }
            Some(forget @ Message::Forget { holder }) if !cached => {
                self.tell(previous.filter(|_| previous != holder), forget);
                self.drop_entry();
            }
            Some(Message::Evicted) if cached => {
                self.entry.previous.take_if(|previous| *previous == from);
                self.tell(Some(from), Message::NewNext { next: me });
            }
            Some(Message::Evicted) => self.tell(next, Message::Evicted),
            Some(Message::NewNext { next }) if cached => {
                if !self.is_home() {
                    self.entry.next = Some(next);
                }
                self.tell(Some(next), Message::NewPrevious);
            }
            Some(new_next @ Message::NewNext { .. }) => {
                self.tell(previous, new_next);
                self.drop_entry();
            }
            Some(Message::NewPrevious) if cached => self.entry.previous = Some(from),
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
