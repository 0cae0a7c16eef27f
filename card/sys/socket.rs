// SPDX-License-Identifier: GPL-2.0-only

//! Kernel TCP sockets in the initial network namespace: making, watching and ending them.
//!
//! Everything here may sleep, but nothing waits for the network. [`super::locked_socket`] sends and
//! receives the bytes.
//!
//! C header: `include/linux/net.h`.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use core::ptr::{self, NonNull};

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::{Arc, ArcBorrow};
use kernel::types::Opaque;

use super::bindings::{self, sockaddr_in, sockaddr_in6, AF_INET, AF_INET6, O_NONBLOCK};
use super::compat::{EAFNOSUPPORT, EINPROGRESS};

/// How long sent bytes may stay unacknowledged. A subflow has no other way to notice a dead path.
const UNACKNOWLEDGED_MS: c_int = 30_000;
/// How often TCP probes an idle connection, such as a subflow, so that no firewall forgets it.
const KEEPALIVE_SECONDS: c_int = 20;

/// Receives a socket's callbacks. They run in atomic context, often with the socket locked.
pub(crate) trait Watcher: Send + Sync + Sized {
    /// Bytes, a connection or an error have arrived, or the socket's state has changed.
    fn input(this: ArcBorrow<'_, Self>);

    /// A socket that was full has room again.
    fn write_space(_this: ArcBorrow<'_, Self>) {}
}

/// While it exists, packets may arrive in the emergency reserves. The kernel drops those that are
/// for a socket without [`super::locked_socket::LockedSocket::use_reserves`].
pub(crate) struct Reserves(());

impl Reserves {
    /// Opens the reserves. This sleeps, and so does the drop.
    pub(crate) fn open() -> Self {
        // SAFETY: No preconditions.
        unsafe { bindings::card_net_open_reserves() };
        Self(())
    }
}

impl Drop for Reserves {
    fn drop(&mut self) {
        // SAFETY: Pairs with the call in `open`.
        unsafe { bindings::card_net_close_reserves() }
    }
}

/// A TCP socket. Dropping it resets the connection, so that no orphan keeps our pages.
///
/// # Invariants
///
/// `raw` is a kernel TCP socket that only `drop` releases. If there is a `watch`, the socket's
/// callbacks use it, and its `watcher` field points into the `Arc` beside it.
pub(crate) struct Socket<W: Watcher> {
    raw: NonNull<bindings::socket>,
    watch: Option<(KBox<Opaque<bindings::card_watch>>, Arc<W>)>,
}

// SAFETY: A socket belongs to no thread, and the watcher is `Send` and `Sync`.
unsafe impl<W: Watcher> Send for Socket<W> {}

impl<W: Watcher> Socket<W> {
    fn new(address: SocketAddr) -> Result<Self> {
        let family = if address.is_ipv4() { AF_INET } else { AF_INET6 };
        let mut raw = ptr::null_mut();
        // SAFETY: The initial namespace never goes away, and `raw` can be written.
        to_result(unsafe {
            bindings::sock_create_kern(
                &raw mut bindings::init_net,
                family as c_int,
                bindings::sock_type_SOCK_STREAM as c_int,
                bindings::IPPROTO_TCP,
                &mut raw,
            )
        })?;
        // INVARIANT: Just created.
        Ok(Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            watch: None,
        })
    }

    /// Starts to connect to `address`, from `from` unless that is unspecified.
    ///
    /// The socket reports the outcome to `watcher`.
    pub(crate) fn connect(address: SocketAddr, from: IpAddr, watcher: Arc<W>) -> Result<Self> {
        let mut socket = Self::new(address)?;
        if !from.is_unspecified() {
            if from.is_ipv4() != address.is_ipv4() {
                return Err(EAFNOSUPPORT);
            }
            socket.bind(SocketAddr::new(from, 0))?;
        }
        socket.configure_for_io();
        socket.watch(watcher)?;
        let started = with_raw_address(address, |raw, len| {
            // SAFETY: The socket is live by the invariant, and `raw` has `len` bytes.
            unsafe { bindings::kernel_connect(socket.raw.as_ptr(), raw, len, O_NONBLOCK as c_int) }
        });
        match started {
            Err(error) if error != EINPROGRESS => Err(error),
            _ => Ok(socket),
        }
    }

    fn bind(&mut self, address: SocketAddr) -> Result {
        with_raw_address(address, |raw, len| {
            // SAFETY: The socket is live by the invariant, and `raw` has `len` bytes.
            unsafe { bindings::kernel_bind(self.raw.as_ptr(), raw, len) }
        })
    }

    /// Listens on `address`. `::` is every IPv4 address and, if the kernel has IPv6, every other.
    pub(crate) fn listen(mut address: SocketAddr, backlog: c_int, watcher: Arc<W>) -> Result<Self> {
        let mut socket = match Self::new(address) {
            Err(error) if error == EAFNOSUPPORT && address.ip().is_unspecified() => {
                address.set_ip(Ipv4Addr::UNSPECIFIED.into());
                Self::new(address)?
            }
            socket => socket?,
        };
        socket.watch(watcher)?;
        // SAFETY: The socket is live by the invariant, and not yet bound.
        unsafe {
            bindings::card_sock_allow_ipv4(socket.sk());
            bindings::sock_set_reuseaddr(socket.sk());
        }
        socket.bind(address)?;
        // SAFETY: The socket is live by the invariant.
        to_result(unsafe { bindings::kernel_listen(socket.raw.as_ptr(), backlog) })?;
        Ok(socket)
    }

    /// Takes a connection from a listener, or fails with `EAGAIN`. Nobody watches it yet.
    pub(crate) fn accept<V: Watcher>(&mut self) -> Result<Socket<V>> {
        let mut raw = ptr::null_mut();
        // SAFETY: The socket is live by the invariant, and `raw` can be written.
        to_result(unsafe {
            bindings::kernel_accept(self.raw.as_ptr(), &mut raw, O_NONBLOCK as c_int)
        })?;
        // INVARIANT: Just accepted from a kernel TCP socket.
        let mut child = Socket {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            watch: None,
        };
        child.configure_for_io();
        if let Some((watch, _)) = &self.watch {
            // SAFETY: The child is live. It inherited the callbacks that `watch` put in, and
            // gets those that `watch` saved.
            unsafe { bindings::card_sock_unwatch(child.sk(), watch.get()) };
        }
        Ok(child)
    }

    /// Tells `watcher` of all events from now on. Fails if the socket has a watcher.
    pub(crate) fn watch(&mut self, watcher: Arc<W>) -> Result {
        if self.watch.is_some() {
            return Err(EBUSY);
        }
        let watch = bindings::card_watch {
            on_input: Some(Self::on_input),
            on_write_space: Some(Self::on_write_space),
            watcher: Arc::as_ptr(&watcher).cast(),
            ..Default::default()
        };
        let watch = KBox::new(Opaque::new(watch), GFP_KERNEL)?;
        // SAFETY: The socket is live by the invariant, and `drop` ends the watch before freeing it.
        unsafe { bindings::card_sock_watch(self.sk(), watch.get()) };
        // INVARIANT: The callbacks use `watch`, which points into `watcher`.
        self.watch = Some((watch, watcher));
        Ok(())
    }

    /// # Safety
    ///
    /// `watcher` is that of a socket's current watch.
    unsafe extern "C" fn on_input(watcher: *const c_void) {
        // SAFETY: By the invariant it points into an `Arc<W>` that outlives the watch.
        W::input(unsafe { ArcBorrow::from_raw(watcher.cast()) });
    }

    /// # Safety
    ///
    /// `watcher` is that of a socket's current watch.
    unsafe extern "C" fn on_write_space(watcher: *const c_void) {
        // SAFETY: By the invariant it points into an `Arc<W>` that outlives the watch.
        W::write_space(unsafe { ArcBorrow::from_raw(watcher.cast()) });
    }

    /// The other end's address, with IPv4 not mapped into IPv6. Fails once the connection is reset.
    pub(crate) fn remote(&self) -> Result<IpAddr> {
        let mut storage: bindings::__kernel_sockaddr_storage = pin_init::zeroed();
        let raw = &raw mut storage;
        // SAFETY: The socket is live by the invariant, and `storage` fits any address.
        to_result(unsafe { bindings::kernel_getpeername(self.raw.as_ptr(), raw.cast()) })?;
        // SAFETY: `storage` is initialised and fits both types, which are made of integers.
        let (v4, v6) = unsafe { (&*raw.cast::<sockaddr_in>(), &*raw.cast::<sockaddr_in6>()) };
        if u32::from(v4.sin_family) == AF_INET {
            return Ok(v4.sin_addr.s_addr.to_ne_bytes().into());
        }
        // SAFETY: Every member of the union is an array of integers.
        Ok(Ipv6Addr::from(unsafe { v6.sin6_addr.in6_u.u6_addr8 }).to_canonical())
    }

    /// Ends the stream after the bytes that TCP has taken.
    pub(crate) fn finish_sending(&mut self) -> Result {
        // SAFETY: The socket is live by the invariant.
        to_result(unsafe {
            bindings::kernel_sock_shutdown(self.raw.as_ptr(), bindings::sock_shutdown_cmd_SHUT_WR)
        })
    }

    /// Lets a new socket send small frames at once, in softirq context, and under reclaim.
    fn configure_for_io(&mut self) {
        // SAFETY: The socket is a live TCP socket by the invariant.
        unsafe {
            bindings::card_sock_configure_for_io(self.sk());
            bindings::tcp_sock_set_nodelay(self.sk());
            bindings::tcp_sock_set_user_timeout(self.sk(), UNACKNOWLEDGED_MS);
            bindings::tcp_sock_set_keepidle(self.sk(), KEEPALIVE_SECONDS);
            bindings::tcp_sock_set_keepintvl(self.sk(), KEEPALIVE_SECONDS);
            bindings::sock_set_keepalive(self.sk());
        }
    }

    /// The `struct sock` of the socket, which is valid as long as `self` is.
    pub(super) fn sk(&self) -> *mut bindings::sock {
        // SAFETY: The socket is live by the invariant, and only its release changes `sk`.
        unsafe { (*self.raw.as_ptr()).sk }
    }
}

impl<W: Watcher> Drop for Socket<W> {
    fn drop(&mut self) {
        if let Some((watch, _)) = &self.watch {
            // SAFETY: The socket is live and uses `watch`, by the invariant. The call takes the
            // lock under which callbacks use it, so none does when the field is dropped.
            unsafe { bindings::card_sock_unwatch(self.sk(), watch.get()) };
        }
        // SAFETY: The socket is live by the invariant, and is not used again.
        unsafe {
            bindings::sock_no_linger(self.sk());
            bindings::sock_release(self.raw.as_ptr());
        }
    }
}

/// Calls `f` with `address` in C's form and its length. `f` returns 0 or an error number.
fn with_raw_address(
    address: SocketAddr,
    f: impl FnOnce(*mut bindings::sockaddr_unsized, c_int) -> c_int,
) -> Result {
    to_result(match address {
        SocketAddr::V4(address) => {
            let mut raw = sockaddr_in {
                sin_family: AF_INET as u16,
                sin_port: address.port().to_be(),
                sin_addr: bindings::in_addr {
                    s_addr: address.ip().to_bits().to_be(),
                },
                ..Default::default()
            };
            f((&raw mut raw).cast(), size_of_val(&raw) as c_int)
        }
        SocketAddr::V6(address) => {
            let mut raw = sockaddr_in6 {
                sin6_family: AF_INET6 as u16,
                sin6_port: address.port().to_be(),
                sin6_scope_id: address.scope_id(),
                ..Default::default()
            };
            raw.sin6_addr.in6_u.u6_addr8 = address.ip().octets();
            f((&raw mut raw).cast(), size_of_val(&raw) as c_int)
        }
    })
}
