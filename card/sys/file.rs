// SPDX-License-Identifier: GPL-2.0-only

//! A `struct file` that user space has opened for the driver.

use core::ptr::NonNull;

use coopcache::{limits::STRIPE_BLOCKS, Pages};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

use super::{bindings, page::Page};

/// What changes when a file is written.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct FileState {
    /// Its size.
    pub(crate) bytes: u64,
    /// Its modification time in nanoseconds, which may have wrapped.
    pub(crate) modified: u64,
}

/// An open regular file. Dropping it may sleep.
///
/// # Invariants
///
/// The pointer owns a reference to a regular file that is open for reading.
pub(crate) struct RegularFile(NonNull<bindings::file>);

// SAFETY: Any thread may close a file.
unsafe impl Send for RegularFile {}
// SAFETY: The file system does its own locking, and no method uses the file's position.
unsafe impl Sync for RegularFile {}

impl RegularFile {
    /// Takes the calling task's file `fd`. `EBADF` unless that is a regular file, open for reading.
    pub(crate) fn get(fd: u32) -> Result<Self> {
        // SAFETY: No preconditions.
        let file = from_err_ptr(unsafe { bindings::card_get_regular_file(fd) })?;
        // INVARIANT: The shim has taken the reference and made the checks.
        NonNull::new(file).map(Self).ok_or(EBADF)
    }

    /// Reads the inode, in any context.
    pub(crate) fn state(&self) -> FileState {
        let mut state = FileState::default();
        // SAFETY: The file is open by the invariant, and the other pointers come from references.
        unsafe {
            bindings::card_file_state(self.0.as_ptr(), &mut state.bytes, &mut state.modified)
        };
        state
    }

    /// Fills as much of `bytes` as the file has, from its start.
    pub(crate) fn read(&self, bytes: &mut [u8]) -> Result {
        let (to, len) = (bytes.as_mut_ptr().cast(), bytes.len());
        // SAFETY: The file is open for reading by the invariant, and the range is the slice's.
        let read = unsafe { bindings::kernel_read(self.0.as_ptr(), to, len, &mut 0) };
        to_result(read.min(0) as c_int)
    }

    /// Fills `pages` from the byte `position` on. It is an error if the file ends before that.
    pub(crate) fn read_pages(&self, position: u64, pages: &mut Pages<Page>) -> Result {
        let mut raw = [core::ptr::null_mut(); STRIPE_BLOCKS as usize];
        let count = (raw.iter_mut().zip(pages.iter()))
            .map(|(raw, page)| *raw = page.as_ptr())
            .count() as c_uint;
        let position = position.try_into()?;
        // SAFETY: The file is open for reading by the invariant. The first `count` pointers are to
        // pages that the caller lends for writing, and the read has ended when the call returns.
        to_result(unsafe {
            bindings::card_read_pages(self.0.as_ptr(), position, raw.as_mut_ptr(), count)
        })
    }

    /// Writes `bytes` at the file's start, and waits until they are on stable media.
    pub(crate) fn write(&self, bytes: &[u8]) -> Result {
        let (from, len) = (bytes.as_ptr().cast(), bytes.len());
        // SAFETY: The file is open by the invariant, and the range is the slice's.
        to_result(unsafe { bindings::card_write_and_sync(self.0.as_ptr(), from, len) })
    }
}

impl Drop for RegularFile {
    fn drop(&mut self) {
        // SAFETY: We own a reference, by the invariant. If it is the last, the file is closed when
        // we return, so that its file system can be unmounted.
        unsafe { bindings::__fput_sync(self.0.as_ptr()) }
    }
}
