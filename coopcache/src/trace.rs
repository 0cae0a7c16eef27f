// SPDX-License-Identifier: GPL-2.0-only

//! The steps of a request, for a host that follows them.
//!
//! On every node, a request goes by its requester's id and its tag.

use core::net::IpAddr;

use crate::wire::{Data, Fetch, Head};
use crate::{Blocks, Disk, Extent, Host, IoError, Link, NodeId, Op, Seq, Tag};

/// One step of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Trace {
    /// A step at the requester's device, or at the backing disk.
    Request {
        step: RequestStep,
        requester: NodeId,
        tag: Tag,
        op: Op,
        extent: Extent,
        error: Option<IoError>,
    },
    /// A message about blocks goes to `peer`, or has come from it.
    Blocks {
        step: BlocksStep,
        requester: NodeId,
        tag: Tag,
        blocks: Blocks,
        peer: IpAddr,
    },
    /// The disk node has sent the invalidation `seq`, for the sake of a change.
    Invalidate {
        requester: NodeId,
        tag: Tag,
        seq: Seq,
        extent: Extent,
    },
    /// A member carries that invalidation out.
    Invalidated { seq: Seq, extent: Extent },
}

/// What has become of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestStep {
    /// The local device has made it.
    Issued,
    /// It is a change, and has gone to the disk node. Each retry has a new tag.
    ChangeSent,
    /// The backing disk has got it, or a run of its blocks.
    DiskStarted,
    /// The backing disk has finished that, and the answer leaves.
    DiskEnded,
    /// It has ended.
    Completed,
}

/// What a message about blocks does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlocksStep {
    /// The requester asks for them.
    Fetch,
    /// Another node passes its request on.
    Forward,
    /// Another node sends them from memory.
    Serve,
    /// They reach the requester.
    Reply,
}

impl Trace {
    /// Works the step out and reports it, if the host is listening.
    #[inline(always)]
    pub(crate) fn emit<H: Host>(host: &H, step: impl FnOnce() -> Option<Self>) {
        #[cold]
        #[inline(never)]
        fn report<H: Host>(host: &H, step: impl FnOnce() -> Option<Trace>) {
            if let Some(step) = step() {
                host.trace(step);
            }
        }
        if host.is_traced() {
            report(host, step);
        }
    }
}

impl<H: Host> Disk<H> {
    /// Sends a fetch of this node's own, or passes one on.
    #[inline(always)]
    pub(crate) fn send_fetch(&self, link: &H::Link, fetch: Fetch) {
        let step = match fetch.hops {
            0 | 1 => BlocksStep::Fetch,
            _ => BlocksStep::Forward,
        };
        self.trace_blocks(step, link, || fetch.requester, fetch.tag, fetch.blocks);
        link.send(&Head::of(fetch));
    }

    /// `blocks` are about to go out in answer to `fetch`.
    #[inline(always)]
    pub(crate) fn trace_served(&self, link: &H::Link, fetch: &Fetch, blocks: Blocks) {
        self.trace_blocks(
            BlocksStep::Serve,
            link,
            || fetch.requester,
            fetch.tag,
            blocks,
        );
    }

    /// `data` has begun to arrive.
    #[inline(always)]
    pub(crate) fn trace_reply(&self, link: &H::Link, data: &Data) {
        self.trace_blocks(BlocksStep::Reply, link, || self.id(), data.tag, data.blocks);
    }

    #[inline(always)]
    fn trace_blocks(
        &self,
        step: BlocksStep,
        link: &H::Link,
        requester: impl FnOnce() -> NodeId,
        tag: Tag,
        blocks: Blocks,
    ) {
        Trace::emit(&self.host, || {
            let (requester, peer) = (requester(), link.remote());
            Some(Trace::Blocks {
                step,
                requester,
                tag,
                blocks,
                peer,
            })
        });
    }
}
