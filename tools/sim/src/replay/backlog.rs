// SPDX-License-Identifier: GPL-2.0-only

//! The requests that have been dealt to the nodes and have not started.
//!
//! Each is kept once, however many nodes make it, so a crowd's nodes may be far apart in the trace.

use std::collections::VecDeque;
use std::ops::Range;

use coopcache::{Extent, Op};

use super::trace::Request;

struct Row {
    op: Op,
    extent: Extent,
    /// How many nodes have yet to start it.
    copies: usize,
}

pub(super) struct Backlog {
    /// The trace's rows from `first` on.
    rows: VecDeque<Row>,
    first: u64,
    /// The numbers of each node's rows.
    dealt: Vec<VecDeque<Range<u64>>>,
}

impl Backlog {
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            rows: VecDeque::new(),
            first: 0,
            dealt: vec![VecDeque::new(); nodes],
        }
    }

    /// The rows from the oldest that some node has not started to the newest.
    pub(super) fn span(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn has_any(&self, node: usize) -> bool {
        !self.dealt[node].is_empty()
    }

    /// Adds the trace's next row, which will be dealt `copies` times.
    pub(super) fn add(&mut self, request: &Request, copies: usize) {
        let (op, extent) = (request.op(), request.extent());
        self.rows.push_back(Row { op, extent, copies });
    }

    /// Gives the node a copy of a row that has been added.
    pub(super) fn deal(&mut self, node: usize, row: u64) {
        match self.dealt[node].back_mut() {
            Some(rows) if rows.end == row => rows.end += 1,
            _ => self.dealt[node].push_back(row..row + 1),
        }
    }

    /// Takes the node's oldest request.
    pub(super) fn take(&mut self, node: usize) -> Option<(Op, Extent)> {
        let rows = self.dealt[node].front_mut()?;
        let row = &mut self.rows[(rows.next()? - self.first) as usize];
        if rows.is_empty() {
            self.dealt[node].pop_front();
        }
        row.copies -= 1;
        let request = (row.op, row.extent);
        while self.rows.front().is_some_and(|row| row.copies == 0) {
            self.rows.pop_front();
            self.first += 1;
        }
        Some(request)
    }

    /// Moves all of a node's requests behind those of its heir.
    pub(super) fn bequeath(&mut self, node: usize, heir: usize) {
        let orphans = std::mem::take(&mut self.dealt[node]);
        self.dealt[heir].extend(orphans);
    }
}
