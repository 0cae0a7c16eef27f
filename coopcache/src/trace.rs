// SPDX-License-Identifier: GPL-2.0-only

//! The steps of a request, for a host that follows them.
//!
//! On every node, a request goes by its requester's id and its tag.

use core::net::IpAddr;

use crate::{Blocks, Extent, Host, IoError, Link, NodeId, Op, Seq, Tag};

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

    /// Reports a step of the request that `describe` gives.
    #[inline(always)]
    pub(crate) fn request<H: Host>(
        host: &H,
        step: RequestStep,
        error: Option<IoError>,
        describe: impl FnOnce() -> Option<(NodeId, Tag, Op, Extent)>,
    ) {
        Self::emit(host, || {
            let (requester, tag, op, extent) = describe()?;
            Some(Self::Request {
                step,
                requester,
                tag,
                op,
                extent,
                error,
            })
        });
    }

    /// Reports a message on `link` about `blocks` of a request.
    #[inline(always)]
    pub(crate) fn blocks<H: Host>(
        host: &H,
        step: BlocksStep,
        link: &H::Link,
        request: impl FnOnce() -> (NodeId, Tag),
        blocks: Blocks,
    ) {
        Self::emit(host, || {
            let ((requester, tag), peer) = (request(), link.remote());
            Some(Self::Blocks {
                step,
                requester,
                tag,
                blocks,
                peer,
            })
        });
    }
}
