// SPDX-License-Identifier: GPL-2.0-only

//! Payloads as they arrive.
//!
//! A run of blocks means the same when it is cut into shorter runs. So blocks are handed on while
//! they still lie in the transport's buffers, as many as have arrived whole, and are copied only
//! to where they are wanted. Only a block that straddles two inputs is put together in a page.

use crate::limits::BLOCK_BYTES;
use crate::{BlockRequest, Host, Input, PageUse, Pages};

/// Whole blocks, numbered from zero.
pub(crate) enum Payload<'a, H: Host, I> {
    /// They lie in the input, from this byte on.
    Wire(&'a I, usize),
    /// There is one, and it is in this page.
    Page(&'a H::Page),
}

impl<H: Host, I: Input<H>> Payload<'_, H, I> {
    /// Copies `len` bytes, from byte `from` of block `nth`, to byte `to` of `request`.
    pub(crate) fn copy(
        &self,
        nth: usize,
        from: usize,
        request: &mut H::Request,
        to: usize,
        len: usize,
    ) {
        match *self {
            Self::Wire(input, at) => {
                input.copy_to_request(at + nth * BLOCK_BYTES + from, request, to, len);
            }
            Self::Page(page) => request.copy_from_page(to, page, from, len),
        }
    }

    /// Returns block `nth` in a page that can be cached or sent on.
    pub(crate) fn page(&self, nth: usize, host: &H) -> Option<H::Page> {
        match *self {
            Self::Wire(input, at) => {
                let mut page = host.new_page(PageUse::Cache)?;
                input.copy_to_page(at + nth * BLOCK_BYTES, &mut page, 0, BLOCK_BYTES);
                Some(page)
            }
            Self::Page(page) => Some(page.clone()),
        }
    }
}

/// Collects bytes into pages, over as many inputs as it takes.
pub(crate) struct Collector<H: Host> {
    pages: Pages<H::Page>,
    bytes: usize,
    out_of_memory: bool,
}

impl<H: Host> Collector<H> {
    pub(crate) fn new() -> Self {
        Self {
            pages: Pages::default(),
            bytes: 0,
            out_of_memory: false,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Takes bytes from `input`, advancing `at`. Returns whether it now has `total` of them.
    pub(crate) fn collect(
        &mut self,
        host: &H,
        input: &impl Input<H>,
        at: &mut usize,
        total: usize,
    ) -> bool {
        while self.bytes < total && *at < input.size() {
            let offset = self.bytes % BLOCK_BYTES;
            let len = (BLOCK_BYTES - offset)
                .min(total - self.bytes)
                .min(input.size() - *at);
            if offset == 0 && !self.out_of_memory {
                match host.new_page(PageUse::Io) {
                    Some(page) => self.pages.push(page),
                    None => {
                        self.pages.clear();
                        self.out_of_memory = true;
                    }
                }
            }
            if let Some(page) = self.pages.last_mut() {
                input.copy_to_page(*at, page, offset, len);
            }
            self.bytes += len;
            *at += len;
        }
        self.bytes == total
    }

    /// Lends the pages to `f`, none if memory ran out, and starts afresh.
    pub(crate) fn finish(&mut self, f: impl FnOnce(&mut Pages<H::Page>)) {
        f(&mut self.pages);
        self.pages.clear();
        self.bytes = 0;
        self.out_of_memory = false;
    }
}
