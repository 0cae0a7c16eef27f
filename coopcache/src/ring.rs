// SPDX-License-Identifier: GPL-2.0-only

//! A first-in, first-out queue of a fixed size.

use crate::{Host, Wait};

pub(crate) struct Ring<H: Host, T> {
    items: H::Array<T>,
    front: usize,
    len: usize,
}

impl<H: Host, T: Copy + Default> Ring<H, T> {
    pub(crate) fn new(host: &H, len: usize) -> Option<Self> {
        let items = host.new_array(len, Wait::Allowed, || Some(T::default()))?;
        Some(Self {
            items,
            front: 0,
            len: 0,
        })
    }

    /// The place that lies `steps` behind the front, which is at most a lap.
    fn place(&self, steps: usize) -> usize {
        let place = self.front + steps;
        place.checked_sub(self.items.len()).unwrap_or(place)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len == self.items.len()
    }

    /// Adds `item`. The caller knows that there is room.
    pub(crate) fn push(&mut self, host: &H, item: T) {
        if self.is_full() {
            return host.bug("a queue overflowed");
        }
        let back = self.place(self.len);
        self.items[back] = item;
        self.len += 1;
    }

    pub(crate) fn front(&self) -> Option<T> {
        self.items.get(self.front).copied().filter(|_| self.len > 0)
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let item = self.front()?;
        (self.front, self.len) = (self.place(1), self.len - 1);
        Some(item)
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }
}
