// SPDX-License-Identifier: GPL-2.0-only

//! All that differs between the supported kernel series.

use super::bindings;

/// How much of its present segment `iter` has passed.
#[inline]
pub(super) fn segment_offset(iter: &bindings::bvec_iter) -> u32 {
    #[cfg(card_linux_7_2)]
    return iter.bi_bvec_done;
    #[cfg(not(card_linux_7_2))]
    return iter.bi_offset;
}

/// Defines the error numbers that the `kernel` crate has only from Linux 7.3 on.
///
/// Import each by name: in a pattern, a name that is missing would match everything.
macro_rules! errors {
    ($($name:ident),*) => {$(
        #[cfg(not(card_linux_7_2))]
        pub(crate) use kernel::error::code::$name;

        #[cfg(card_linux_7_2)]
        // SAFETY: In 7.2 an `Error` is just a `NonZeroI32` that holds a negated error number. The
        // sizes are equal, or this would not compile, so there is no other layout that it can have.
        pub(crate) const $name: kernel::error::Error =
            unsafe { core::mem::transmute(-(kernel::bindings::$name as i32)) };
    )*};
}

errors!(
    EADDRNOTAVAIL,
    EAFNOSUPPORT,
    EBADMSG,
    ECANCELED,
    ECONNREFUSED,
    EINPROGRESS,
    EKEYREJECTED,
    ENETUNREACH,
    ENOBUFS,
    ENOKEY,
    EOPNOTSUPP,
    EPROTO,
    EPROTONOSUPPORT,
    ESHUTDOWN,
    ESTALE,
    EUSERS
);
