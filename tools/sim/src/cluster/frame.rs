// SPDX-License-Identifier: GPL-2.0-only

//! Frames in flight, and the inputs that are cut from them.

use std::rc::Rc;

use coopcache::limits::{BLOCK_BYTES, BLOCK_SECTORS, SECTOR_BYTES};
use coopcache::wire::{FrameHeader, Message};
use coopcache::Digest;

use super::data::{Buffer, Content, Page};
use super::device::Request;
use super::host::Host;
use super::store::hash;

/// Real bytes, followed by a symbolic payload.
pub(super) struct Frame {
    pub(super) head: Vec<u8>,
    pub(super) payload: Vec<Content>,
}

impl Frame {
    pub(super) fn bare(head: &[u8]) -> Self {
        Self {
            head: head.to_vec(),
            payload: Vec::new(),
        }
    }

    pub(super) fn size(&self) -> usize {
        self.head.len() + self.payload.len() * SECTOR_BYTES
    }

    /// The message, if this is exactly one well-formed frame.
    pub(super) fn message(&self) -> Option<Message> {
        let (header, fields) = self.head.split_first_chunk()?;
        let header = FrameHeader::decode(*header).ok()?;
        let whole = header.head_bytes() + header.payload_bytes == self.size();
        Message::decode(header, fields).ok().filter(|_| whole)
    }
}

/// A stretch of a stream: `size` bytes of `frames`, after the first `skip`.
#[derive(Default)]
pub(super) struct Input {
    pub(super) frames: Vec<Rc<Frame>>,
    pub(super) skip: usize,
    pub(super) size: usize,
}

impl Input {
    /// The frame that holds byte `at`, and the byte's offset in it.
    fn locate(&self, at: usize) -> (&Frame, usize) {
        let mut offset = self.skip + at;
        for frame in &self.frames {
            if offset < frame.size() {
                return (frame, offset);
            }
            offset -= frame.size();
        }
        unreachable!("an input is no longer than its frames");
    }

    fn copy(&self, mut from: usize, buffers: &mut [Buffer], mut to: usize, len: usize) {
        let end = from + len;
        assert!(end <= self.size, "a copy runs past the end of its input");
        while from < end {
            let (frame, offset) = self.locate(from);
            let in_sector = to % SECTOR_BYTES;
            let content = match offset.checked_sub(frame.head.len()) {
                Some(at) if at % SECTOR_BYTES == in_sector => frame.payload[at / SECTOR_BYTES],
                _ => Content::GARBAGE,
            };
            let len = (end - from).min(SECTOR_BYTES - in_sector);
            buffers[to / SECTOR_BYTES].fill(content, in_sector, len);
            (from, to) = (from + len, to + len);
        }
    }
}

impl coopcache::Input<Host> for Input {
    fn size(&self) -> usize {
        self.size
    }

    fn read(&self, mut from: usize, mut to: &mut [u8]) {
        assert!(from + to.len() <= self.size, "a read runs past its input");
        while !to.is_empty() {
            let (frame, offset) = self.locate(from);
            // A payload has no real bytes. These are no frame's first.
            let bytes = frame.head.get(offset..).filter(|bytes| !bytes.is_empty());
            let bytes = bytes.unwrap_or(&[0xee]);
            let len = bytes.len().min(to.len());
            to[..len].copy_from_slice(&bytes[..len]);
            (from, to) = (from + len, &mut to[len..]);
        }
    }

    fn copy_to_page(&self, from: usize, page: &mut Page, to: usize, len: usize) {
        self.copy(from, page.sectors_mut(), to, len);
    }

    fn copy_to_request(&self, from: usize, request: &mut Request, to: usize, len: usize) {
        self.copy(from, &mut request.buffers, to, len);
    }

    fn digest(&self, from: usize) -> Option<Digest> {
        let mut block = [Buffer::EMPTY; BLOCK_SECTORS as usize];
        self.copy(from, &mut block, 0, BLOCK_BYTES);
        Some(hash(block.into_iter().map(Buffer::content)))
    }
}
