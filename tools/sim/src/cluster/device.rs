// SPDX-License-Identifier: GPL-2.0-only

//! The block layer above a disk: its queue, its slots and its requests.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use coopcache::limits::SECTOR_BYTES;
use coopcache::{IoError, Op, Sector};

use super::data::{whole_sectors, Buffer, Content, Page};
use super::env::{Env, Task};
use super::lock::assert_unlocked;
use super::Io;
use crate::history::RequestId;

const NO_SLOT: usize = usize::MAX;

/// The requests that wait for a slot, and the slots that wait for a request.
pub(super) struct Queue {
    pub(super) waiting: VecDeque<RequestId>,
    free: Vec<usize>,
}

impl Queue {
    pub(super) fn new(slots: usize) -> Self {
        Self {
            waiting: VecDeque::new(),
            free: (0..slots).rev().collect(),
        }
    }
}

/// A request in the driver's hands.
pub struct Request {
    env: Rc<Env>,
    queue: Rc<RefCell<Queue>>,
    id: RequestId,
    io: Io,
    pub(super) slot: usize,
    /// Where a read's data goes.
    pub(super) buffers: Vec<Buffer>,
}

impl Request {
    /// Starts the first request in `queue`, if a slot is free.
    pub(super) fn next(env: &Rc<Env>, queue: &Rc<RefCell<Queue>>) -> Option<Self> {
        let mut inner = queue.borrow_mut();
        inner.waiting.front()?;
        let (slot, id) = (inner.free.pop()?, inner.waiting.pop_front()?);
        let request = Self::new(env, queue, id, slot);
        let record = &mut env.history.borrow_mut().requests[id.0];
        record.started = Some(env.moment());
        let io = record.io;
        env.trace(record.node, format_args!("starts request {}: {io:?}", id.0));
        Some(request)
    }

    /// Makes the request `id` without a slot, if it is a read and none is free.
    pub(super) fn without_slot(
        env: &Rc<Env>,
        queue: &Rc<RefCell<Queue>>,
        id: RequestId,
    ) -> Option<Self> {
        let request = Self::new(env, queue, id, NO_SLOT);
        (request.io.op == Op::Read && queue.borrow().free.is_empty()).then_some(request)
    }

    fn new(env: &Rc<Env>, queue: &Rc<RefCell<Queue>>, id: RequestId, slot: usize) -> Self {
        let io = env.history.borrow().requests[id.0].io;
        let len = match io.op {
            Op::Read => io.extent.sectors() as usize,
            _ => 0,
        };
        Self {
            env: env.clone(),
            queue: queue.clone(),
            id,
            io,
            slot,
            buffers: vec![Buffer::EMPTY; len],
        }
    }
}

impl coopcache::BlockRequest<Page> for Request {
    fn op(&self) -> Op {
        self.io.op
    }

    fn fua(&self) -> bool {
        self.io.fua
    }

    fn sector(&self) -> Sector {
        self.io.extent.start
    }

    fn sectors(&self) -> u32 {
        u32::try_from(self.io.extent.sectors()).expect("a request's length fits 32 bits")
    }

    fn copy_from_page(&mut self, to: usize, page: &Page, from: usize, len: usize) {
        let [to, from, len] = [to, from, len].map(whole_sectors);
        self.buffers[to..to + len].copy_from_slice(&page.sectors()[from..from + len]);
    }

    fn copy_to_page(&mut self, from: usize, page: &mut Page, len: usize) {
        let [from, len] = [from, len].map(whole_sectors);
        assert!(from + len <= self.sectors() as usize, "a copy overruns");
        let pattern = self.env.history.borrow().requests[self.id.0].io.pattern;
        let sectors = self.io.extent.start.0 + from as u64..;
        for (buffer, sector) in page.sectors_mut()[..len].iter_mut().zip(sectors) {
            buffer.fill(Content::new(pattern, sector), 0, SECTOR_BYTES);
        }
    }

    fn complete(self, result: Result<(), IoError>) {
        assert_unlocked("a request completed");
        let mut history = self.env.history.borrow_mut();
        history.completed.push(self.id);
        let record = &mut history.requests[self.id.0];
        record.started.get_or_insert_with(|| self.env.moment());
        record.ended = Some((self.env.moment(), result));
        if result.is_ok() {
            let sectors = self.buffers.iter().zip(self.io.extent.start.0..);
            record.data = sectors
                .map(|(buffer, sector)| buffer.content().seen_at(sector))
                .collect();
        }
        self.env.trace(
            record.node,
            format_args!("ends request {}: {result:?} {:?}", self.id.0, record.data),
        );

        if self.slot == NO_SLOT {
            return;
        }
        let mut queue = self.queue.borrow_mut();
        queue.free.push(self.slot);
        if !queue.waiting.is_empty() {
            self.env
                .schedule(Duration::ZERO, record.node, Task::Dispatch);
        }
    }
}
