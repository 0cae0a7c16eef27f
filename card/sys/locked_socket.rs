// SPDX-License-Identifier: GPL-2.0-only

//! Receiving and sending on a locked TCP socket, in a thread or in softirq context.
//!
//! Under the socket's spinlock alone, as TCP's own timers hold it, neither call sleeps:
//!
//! - Allocations use `sk_allocation`, which is atomic, and never the task's page fragment.
//! - With `MSG_DONTWAIT`, the waits for memory and for a connection return before they sleep.
//! - `tcp_sendmsg_locked` may drop the lock to work off the backlog, and `tcp_release_cb` runs
//!   deferred timers. Both kinds of work arise only while a thread owns the socket, and are done
//!   before it lets go.
//!
//! C headers: `include/net/sock.h`, `include/net/tcp.h`.

use core::marker::PhantomData;

use kernel::{error::to_result, prelude::*};

use super::bindings::{self, ITER_SOURCE, MSG_DONTWAIT, MSG_MORE, MSG_NOSIGNAL, MSG_SPLICE_PAGES};
use super::socket::{Socket, Watcher};
use super::{segment_list::SegmentList, skb::SkbRange, switches};

/// How far a connection has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TcpState {
    /// TCP's handshake is under way.
    Connecting,
    /// Bytes flow both ways.
    Open,
    /// One end has finished, and the other may not have all of our bytes.
    Closing,
    /// The other end has all of our bytes, or will get no more of them.
    Closed,
}

/// A socket while it is locked.
///
/// # Invariants
///
/// `sk` is a live TCP socket. If `owned`, this thread has called `lock_sock` on it. Otherwise this
/// CPU holds its spinlock and no thread owns it.
pub(crate) struct LockedSocket<'a> {
    sk: *mut bindings::sock,
    owned: bool,
    socket: PhantomData<&'a mut ()>,
}

impl<'a> LockedSocket<'a> {
    /// Locks `socket`, and may sleep for that.
    pub(crate) fn lock(socket: &'a mut Socket<impl Watcher>) -> Self {
        let sk = socket.sk();
        // SAFETY: `sk` is live while `socket` is borrowed.
        unsafe { bindings::lock_sock_nested(sk, 0) };
        // INVARIANT: Just locked.
        Self {
            sk,
            owned: true,
            socket: PhantomData,
        }
    }

    /// Locks `socket` unless a thread owns it. Neither this call nor the lock's holder may sleep.
    pub(crate) fn lock_atomic(socket: &'a mut Socket<impl Watcher>) -> Option<Self> {
        let sk = socket.sk();
        // SAFETY: `sk` is live while `socket` is borrowed.
        if !unsafe { bindings::card_sock_lock_unless_owned(sk) } {
            return None;
        }
        // INVARIANT: Just locked.
        Some(Self {
            sk,
            owned: false,
            socket: PhantomData,
        })
    }

    /// How far the connection has come.
    pub(crate) fn tcp_state(&self) -> TcpState {
        // SAFETY: The socket is live and locked by the invariant.
        match unsafe { bindings::card_sock_state(self.sk) } {
            bindings::TCP_SYN_SENT | bindings::TCP_SYN_RECV => TcpState::Connecting,
            bindings::TCP_ESTABLISHED => TcpState::Open,
            bindings::TCP_FIN_WAIT2 | bindings::TCP_CLOSE => TcpState::Closed,
            _ => TcpState::Closing,
        }
    }

    /// Lets the socket's packets use the emergency reserves, as writeback needs when memory has run
    /// out. Receiving into them also takes a [`super::socket::Reserves`].
    pub(crate) fn use_reserves(&mut self) {
        // SAFETY: The socket is live and locked by the invariant.
        unsafe { bindings::card_sock_use_reserves(self.sk) }
    }

    /// Takes the error that ended the connection, if one did.
    pub(crate) fn take_error(&mut self) -> Result {
        // SAFETY: The socket is live by the invariant.
        to_result(unsafe { bindings::card_sock_error(self.sk) })
    }

    /// Offers the bytes that have arrived to `take`, piece by piece.
    ///
    /// `take` returns how many of a piece it has used. If none, the rest stays in the socket.
    pub(crate) fn receive<F: FnMut(SkbRange<'_>) -> usize>(&mut self, mut take: F) -> Result {
        let mut descriptor = bindings::read_descriptor_t {
            count: 1,
            ..Default::default()
        };
        descriptor.arg.data = (&raw mut take).cast();
        // SAFETY: The socket is live and locked by the invariant. The descriptor is as the actor
        // needs it, and is not used after the call.
        to_result(unsafe { bindings::tcp_read_sock(self.sk, &mut descriptor, Some(offer::<F>)) })?;
        to_result(descriptor.error)
    }

    /// Hands TCP as much of `list` as it takes without waiting, and removes that much from it.
    ///
    /// Returns whether TCP copied the bytes, rather than taking references to their pages. With
    /// `more`, the last packet waits for the next call. Fails with `EAGAIN` if TCP took nothing:
    /// see [`LockedSocket::has_room`].
    pub(crate) fn send(&mut self, list: &mut SegmentList, more: bool) -> Result<bool> {
        // SAFETY: The socket is live and locked by the invariant.
        let route_gathers = unsafe { bindings::card_sock_can_splice(self.sk) };
        let splice = route_gathers && list.can_splice() && switches::single_copy();
        let mut message = bindings::msghdr {
            msg_flags: MSG_DONTWAIT
                | MSG_NOSIGNAL
                | if splice { MSG_SPLICE_PAGES } else { 0 }
                | if more { MSG_MORE } else { 0 },
            ..Default::default()
        };
        let (segments, bytes) = (list.segments(), list.bytes());
        // SAFETY: The socket is live and locked by the invariant. The segments hold `bytes` bytes
        // of live pages and outlast the call. TCP takes its own references to what it splices.
        let sent = unsafe {
            let iter = &raw mut message.msg_iter;
            bindings::iov_iter_bvec(iter, ITER_SOURCE, segments.as_ptr(), segments.len(), bytes);
            bindings::tcp_sendmsg_locked(self.sk, &mut message, bytes)
        };
        list.advance(usize::try_from(sent).map_err(|_| Error::from_errno(sent))?);
        Ok(!splice)
    }

    /// Whether the send buffer has room.
    ///
    /// If a send failed and the buffer is full, [`Watcher::write_space`] will follow. If it has
    /// room, memory was short, and no callback tells when that is over.
    pub(crate) fn has_room(&self) -> bool {
        // SAFETY: The socket is live and locked by the invariant.
        unsafe { bindings::card_sock_has_room(self.sk) }
    }
}

impl Drop for LockedSocket<'_> {
    fn drop(&mut self) {
        if self.owned {
            // SAFETY: This thread owns the socket by the invariant.
            unsafe { bindings::release_sock(self.sk) };
        } else {
            // SAFETY: This CPU holds the spinlock by the invariant.
            unsafe { bindings::card_sock_unlock(self.sk) };
        }
    }
}

/// The actor of `tcp_read_sock`.
///
/// # Safety
///
/// `descriptor` is that of [`LockedSocket::receive`], for this `F`. `skb` stays live and unchanged
/// for the call, and has `len` bytes from `offset`.
unsafe extern "C" fn offer<F: FnMut(SkbRange<'_>) -> usize>(
    descriptor: *mut bindings::read_descriptor_t,
    skb: *mut bindings::sk_buff,
    offset: c_uint,
    len: usize,
) -> c_int {
    // SAFETY: The caller passes our descriptor, whose argument is an `F` that nothing else uses.
    let (descriptor, take) =
        unsafe { (&mut *descriptor, &mut *(*descriptor).arg.data.cast::<F>()) };
    // SAFETY: The caller vouches for the buffer and the range.
    match unsafe { SkbRange::new(skb, offset as usize, len) } {
        Some(received) => take(received).min(len) as c_int,
        None => {
            descriptor.error = EFAULT.to_errno();
            0
        }
    }
}
