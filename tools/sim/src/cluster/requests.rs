// SPDX-License-Identifier: GPL-2.0-only

//! Using a node's block device.

use std::mem::replace;
use std::time::Duration;

use coopcache::{Extent, IoError};

use super::env::Task;
use super::{Cluster, Io, NodeNo, Pattern};
use crate::history::{Request, RequestId};

impl Cluster {
    /// Makes a request without waiting for it. Unless it is cached, it queues for a slot.
    pub fn submit(&self, node: NodeNo, io: Io) -> RequestId {
        let id = self.record(node, io);
        self.node(node).run(Task::Queue(id));
        id
    }

    /// Makes a request once `delay` has passed.
    pub fn submit_after(&self, delay: Duration, node: NodeNo, io: Io) -> RequestId {
        let id = self.record(node, io);
        self.env.schedule(delay, node, Task::Queue(id));
        id
    }

    fn record(&self, node: NodeNo, io: Io) -> RequestId {
        let image = self.image(node);
        let requests = &mut self.env.history.borrow_mut().requests;
        requests.push(Request {
            node,
            attachment: self.disk(node).config().seed,
            image,
            is_checked: self.disk(node).config().is_checked,
            io,
            earlier_patterns: Vec::new(),
            started: None,
            ended: None,
            data: Vec::new(),
        });
        RequestId(requests.len() - 1)
    }

    /// Ends those of the node's requests that are `lost` with its disk.
    pub(super) fn fail_requests(&self, node: NodeNo, lost: impl Fn(&Request) -> bool) {
        for request in &mut self.env.history.borrow_mut().requests {
            if request.node == node && request.ended.is_none() && lost(request) {
                request.ended = Some((self.env.moment(), Err(IoError::Offline)));
            }
        }
    }

    /// Changes the buffer of a write that may be in flight.
    pub fn scribble(&self, id: RequestId, pattern: Pattern) {
        let request = &mut self.env.history.borrow_mut().requests[id.0];
        let earlier = replace(&mut request.io.pattern, pattern);
        request.earlier_patterns.push(earlier);
    }

    /// Whether the request has ended.
    pub fn is_done(&self, id: RequestId) -> bool {
        self.history().requests[id.0].ended.is_some()
    }

    /// Waits for the request to end. A read returns the pattern of each sector.
    #[track_caller]
    pub fn wait(&self, id: RequestId) -> Result<Vec<Pattern>, IoError> {
        self.wait_until(|| self.is_done(id));
        let request = &self.history().requests[id.0];
        let (_, result) = request.ended.expect("it is done");
        result.map(|()| request.data.clone())
    }

    /// Makes a request and waits for it.
    #[track_caller]
    pub fn perform(&self, node: NodeNo, io: Io) -> Result<(), IoError> {
        self.wait(self.submit(node, io)).map(drop)
    }

    /// Reads and waits. Returns the pattern of each sector.
    #[track_caller]
    pub fn read(&self, node: NodeNo, extent: Extent) -> Result<Vec<Pattern>, IoError> {
        self.wait(self.submit(node, Io::read(extent)))
    }

    /// Reads and waits. Returns the one pattern that all the sectors must hold.
    #[track_caller]
    pub fn read_pattern(&self, node: NodeNo, extent: Extent) -> Result<Pattern, IoError> {
        let mut data = self.read(node, extent)?;
        data.dedup();
        assert_eq!(data.len(), 1, "{node:?} read a mix of {data:?}");
        Ok(data[0])
    }

    /// Writes and waits.
    #[track_caller]
    pub fn write(&self, node: NodeNo, extent: Extent, pattern: Pattern) -> Result<(), IoError> {
        self.perform(node, Io::write(extent, pattern))
    }

    /// Flushes and waits.
    #[track_caller]
    pub fn flush(&self, node: NodeNo) -> Result<(), IoError> {
        self.perform(node, Io::flush())
    }
}
