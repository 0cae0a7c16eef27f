// SPDX-License-Identifier: GPL-2.0-only

//! SHA-256, its HMAC and random bytes from the kernel's library.
//!
//! C headers: `include/crypto/sha2.h`, `include/linux/random.h`.

use coopcache::{Digest, Key as _};
use kernel::{error::to_result, prelude::*};

use super::bindings;

/// A key for HMAC-SHA256, wiped when dropped. Only making one may sleep.
///
/// It is boxed so that moving it leaves no copy behind.
pub(crate) struct Key {
    prepared: KBox<bindings::hmac_sha256_key>,
    /// Tells the key from others without giving it away, as in `cardctl key`.
    pub(crate) fingerprint: [u8; 8],
}

impl Key {
    /// Prepares the key `secret`.
    pub(crate) fn new(secret: &[u8]) -> Result<Self> {
        let mut key = KBox::<bindings::hmac_sha256_key>::new_uninit(GFP_KERNEL)?;
        // SAFETY: The pointers come from references, and the length is the slice's. The call
        // writes the whole key.
        let prepared = unsafe {
            bindings::hmac_sha256_preparekey(key.as_mut_ptr(), secret.as_ptr(), secret.len());
            key.assume_init()
        };
        Ok(Self {
            prepared,
            fingerprint: fingerprint(secret),
        })
    }
}

impl coopcache::Key for Key {
    fn sign(&self, text: &[u8]) -> [u8; 32] {
        let mut mac = [0; 32];
        // SAFETY: The pointers come from references, and `mac` has the size of a digest.
        unsafe {
            bindings::hmac_sha256(&*self.prepared, text.as_ptr(), text.len(), mac.as_mut_ptr())
        };
        mac
    }

    fn verify(&self, text: &[u8], proof: &[u8; 32]) -> bool {
        same(&self.sign(text), proof)
    }
}

impl PartialEq for Key {
    /// Compares in constant time.
    fn eq(&self, other: &Self) -> bool {
        same(&self.sign(&[]), &other.sign(&[]))
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        let key = &mut *self.prepared;
        // SAFETY: The range is that of the key, which is made of integers.
        unsafe { bindings::card_wipe((&raw mut *key).cast(), size_of_val(key)) };
    }
}

/// A SHA-256 that is under way. It works in any context.
///
/// # Invariants
///
/// The context has been started, and not ended.
pub(super) struct Sha256(bindings::sha256_ctx);

impl Sha256 {
    pub(super) fn new() -> Self {
        let mut context = bindings::sha256_ctx::default();
        // SAFETY: The pointer comes from a reference.
        unsafe { bindings::sha256_init(&mut context) };
        // INVARIANT: Just started.
        Self(context)
    }

    /// # Safety
    ///
    /// `len` bytes at `from` can be read.
    pub(super) unsafe fn update_raw(&mut self, from: *const u8, len: usize) {
        // SAFETY: The context is started by the invariant, and the caller vouches for the range.
        unsafe { bindings::__sha256_update(&mut self.0.ctx, from, len) };
    }

    pub(super) fn update(&mut self, bytes: &[u8]) {
        // SAFETY: The range is that of the slice.
        unsafe { self.update_raw(bytes.as_ptr(), bytes.len()) };
    }

    /// Ends the hash, wipes the context in place, and starts anew.
    pub(super) fn finish(&mut self) -> Digest {
        let mut digest = Digest::default();
        // SAFETY: The context is started by the invariant, and `digest` has the size of one.
        unsafe { bindings::sha256_final(&mut self.0, digest.0.as_mut_ptr()) };
        *self = Self::new();
        digest
    }
}

fn fingerprint(secret: &[u8]) -> [u8; 8] {
    let mut hash = Sha256::new();
    hash.update(b"card key fingerprint ");
    hash.update(secret);
    let Digest(digest) = hash.finish();
    core::array::from_fn(|nth| digest[nth])
}

/// Zeroes `secret`, even if nothing reads it again.
pub(crate) fn wipe(secret: &mut [u8]) {
    // SAFETY: The range is that of the slice.
    unsafe { bindings::card_wipe(secret.as_mut_ptr().cast(), secret.len()) };
}

fn same(a: &[u8; 32], b: &[u8; 32]) -> bool {
    // SAFETY: Both arrays have this length.
    !unsafe { bindings::card_differ(a.as_ptr().cast(), b.as_ptr().cast(), a.len()) }
}

/// Sleeps until [`random`] can't be predicted, or a signal arrives.
pub(crate) fn wait_for_entropy() -> Result {
    // SAFETY: No precondition.
    to_result(unsafe { bindings::wait_for_random_bytes() })
}

/// Returns random bytes without sleeping.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    // SAFETY: The range is that of the array.
    unsafe { bindings::get_random_bytes(bytes.as_mut_ptr().cast(), N) };
    bytes
}
