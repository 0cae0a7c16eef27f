// SPDX-License-Identifier: GPL-2.0-only

//! What a run leaves behind for the checkers: requests, changes to the disk, and messages.

use std::ops::Range;
use std::time::Duration;

use coopcache::wire::{Fetch, Message, RankedFetch};
use coopcache::{BlockNo, Extent, IoError, Op};

use crate::{Image, Io, NodeNo, Pattern};

/// A point in a run. No two are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    /// The true time.
    pub time: Duration,
    /// Orders the moments of one time.
    pub order: u64,
}

/// Names a request: its place in [`History::requests`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub usize);

/// A request to a node's block device.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// Where it was made.
    pub node: NodeNo,
    /// Tells the node's attachments apart.
    pub attachment: u64,
    /// The revision that the attachment is bound to, if the image is sealed.
    pub image: Option<Image>,
    /// Whether the attachment checks each block.
    pub is_checked: bool,
    /// What it asks.
    pub io: Io,
    /// What a write's buffer held before it was changed in flight.
    pub earlier_patterns: Vec<Pattern>,
    /// When the driver got it.
    pub started: Option<Moment>,
    /// When and how it ended. A crash ends it with [`IoError::Offline`].
    pub ended: Option<(Moment, Result<(), IoError>)>,
    /// What a read returned, sector by sector.
    pub data: Vec<Pattern>,
}

impl Request {
    /// When it began and when it was acknowledged, if it succeeded.
    pub fn success(&self) -> Option<Range<Moment>> {
        let (ended, result) = self.ended?;
        result.ok().and(Some(self.started?..ended))
    }
}

/// Why the backing disk changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It was made.
    Format,
    /// The disk node asked for it.
    Io(Op, Extent),
    /// Its volatile cache was lost.
    PowerLoss,
    /// Its end was cut off.
    Shrink,
}

/// A change to what the backing disk holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Landing {
    /// When.
    pub at: Moment,
    /// Why.
    pub cause: Cause,
    /// The sectors, and what they hold now.
    pub runs: Vec<(Range<u64>, Pattern)>,
}

/// A block of a revision's file that has become corrupt in some store or memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flip {
    /// The revision.
    pub image: Image,
    /// The block.
    pub block: BlockNo,
}

/// A message that a node queued on a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sent {
    /// The true time.
    pub at: Duration,
    /// The sender.
    pub from: NodeNo,
    /// The receiver.
    pub to: NodeNo,
    /// The number of the connection that it took.
    pub connection: usize,
    /// The message.
    pub message: Message,
}

impl Sent {
    /// The name of the message's type.
    pub fn kind(&self) -> String {
        let text = format!("{:?}", self.message);
        text.split('(').next().unwrap_or_default().to_owned()
    }

    /// The fetch, if this is one of either kind.
    pub fn fetch(&self) -> Option<Fetch> {
        match self.message {
            Message::Fetch(fetch) | Message::RankedFetch(RankedFetch { fetch, .. }) => Some(fetch),
            _ => None,
        }
    }

    /// Whether such messages are sent by timers alone.
    pub fn is_keepalive(&self) -> bool {
        use Message::{Alive, Lease, Ping, Pong, Renew, Usage};
        matches!(
            self.message,
            Renew(_) | Usage(_) | Lease(_) | Ping(_) | Pong(_) | Alive(_)
        )
    }
}

/// All that has happened, in a cluster with one backing disk or with stores.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    /// The requests, in the order in which they were made.
    pub requests: Vec<Request>,
    /// The requests that the driver has completed, in order.
    pub completed: Vec<RequestId>,
    /// The changes to the backing disk, in order.
    pub landings: Vec<Landing>,
    /// The operations that a disk failed, or answered with corrupt data.
    pub disk_errors: Vec<(Moment, Extent)>,
    /// The bits that have flipped.
    pub flips: Vec<Flip>,
    /// The messages, in order, if [`Settings::log_messages`](crate::Settings) is set.
    pub messages: Vec<Sent>,
    /// Whether the export may acknowledge writes from a volatile cache.
    pub write_back: bool,
}
