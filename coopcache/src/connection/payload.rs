// SPDX-License-Identifier: GPL-2.0-only

//! Payloads as they arrive.
//!
//! A run of blocks means the same when it is cut into shorter runs. So blocks are handed on while
//! they still lie in the transport's buffers, as many as have arrived whole, and are copied only
//! to where they are wanted. Only a block that straddles two inputs is put together in a page.

use crate::limits::BLOCK_BYTES;
use crate::{BlockNo, BlockRequest, Blocks, Digest, Host, Input, PageUse, Pages};

/// Whole blocks that have arrived.
pub(crate) struct Payload<'a, H: Host, I> {
    pub(crate) blocks: Blocks,
    place: Place<'a, H, I>,
}

enum Place<'a, H: Host, I> {
    /// The blocks lie in the input, in ascending order from this byte on.
    Input(&'a I, usize),
    /// There is one block, and it is in this page.
    Page(&'a H::Page),
}

impl<H: Host, I: Input<H>> Payload<'_, H, I> {
    /// Copies `len` bytes, from byte `from` of `block`, to byte `to` of `request`.
    pub(crate) fn copy(
        &self,
        block: BlockNo,
        from: usize,
        request: &mut H::Request,
        to: usize,
        len: usize,
    ) {
        match self.place {
            Place::Input(input, at) => {
                input.copy_to_request(at + self.offset_of(block) + from, request, to, len);
            }
            Place::Page(page) => request.copy_from_page(to, page, from, len),
        }
    }

    /// Returns `block` in a page that can be cached or sent on: the `spare` one, or else a new one.
    pub(crate) fn page(&self, block: BlockNo, host: &H, spare: Option<H::Page>) -> Option<H::Page> {
        match self.place {
            Place::Input(input, at) => {
                let mut page = spare.or_else(|| host.new_page(PageUse::Cache))?;
                input.copy_to_page(at + self.offset_of(block), &mut page, 0, BLOCK_BYTES);
                Some(page)
            }
            Place::Page(page) => Some(page.clone()),
        }
    }

    /// Hashes `block`.
    pub(crate) fn digest(&self, block: BlockNo, host: &H) -> Option<Digest> {
        match self.place {
            Place::Input(input, at) => input.digest(at + self.offset_of(block)),
            Place::Page(page) => host.digest(page),
        }
    }

    /// Where `block`, which is one of the payload's, starts.
    fn offset_of(&self, block: BlockNo) -> usize {
        let earlier = self.blocks.mask & (Blocks::of(block).mask - 1);
        earlier.count_ones() as usize * BLOCK_BYTES
    }
}

/// Collects bytes into pages, over as many inputs as it takes.
pub(crate) struct Reassembler<H: Host> {
    pages: Pages<H::Page>,
    bytes: usize,
    out_of_memory: bool,
}

impl<H: Host> Reassembler<H> {
    pub(crate) fn new() -> Self {
        Self {
            pages: Pages::default(),
            bytes: 0,
            out_of_memory: false,
        }
    }

    /// Takes the next of the blocks in `rest` from `input`, and passes them to `take` if they are
    /// whole. It gets `None` for a block that was lost for lack of memory.
    pub(super) fn next_blocks<I: Input<H>>(
        &mut self,
        host: &H,
        (input, at): (&I, &mut usize),
        rest: &mut Blocks,
        take: impl FnOnce(Option<Payload<'_, H, I>>),
    ) {
        let whole = (input.size() - *at) / BLOCK_BYTES;
        if self.bytes == 0 && whole > 0 {
            let (blocks, place) = (rest.take_lowest(whole), Place::Input(input, *at));
            take(Some(Payload { blocks, place }));
            *at += blocks.len() as usize * BLOCK_BYTES;
        } else if self.collect(host, input, at, BLOCK_BYTES) {
            let blocks = rest.take_lowest(1);
            self.finish(|pages| {
                let place = pages.iter().next().map(Place::Page);
                take(place.map(|place| Payload { blocks, place }));
            });
        }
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
