// SPDX-License-Identifier: GPL-2.0-only

//! CARD: a network disk whose clients pool their memory into one cache.
//!
//! The protocol is in [`coopcache`]. This module runs it in the kernel:
//!
//! - [`device`] feeds it the requests of `/dev/cardN`, [`net`] the bytes from other nodes, and
//!   [`disk_thread`] the completions of an exported disk. [`host`] and [`node`] answer its calls.
//! - [`control`] decodes the ioctls, [`driver`] admits and retires disks, and [`volume`] follows
//!   one disk through its life. [`tune`] changes a running disk, and [`status`] describes it.
//! - [`policies`] keeps the policies that other modules have registered.
//! - [`sys`] wraps the kernel's C, and holds all the `unsafe` code.
//!
//! # Lock order
//!
//! 1. `Driver::running`, `Volume::gendisk` or `Volume::resizing` (mutexes, never held together)
//! 2. `Policies::loaded` (a mutex)
//! 3. `Device::users` or `Volume::named`
//! 4. the protocol's locks, in the order of [`coopcache::LockClass`]
//!
//! Nothing is taken under the lock of a [`disk_table::DiskTable`], of a [`pool::Pool`], of the keys, of
//! `Host::own_policy` or of a [`log::RecentFaults`].

#![deny(unsafe_code)]

mod classes;
mod control;
mod device;
mod disk_table;
mod disk_thread;
mod driver;
mod failure;
mod host;
mod log;
mod net;
mod node;
mod policies;
mod pool;
mod status;
#[allow(unsafe_code)]
mod sys;
mod traffic;
mod trim;
mod tune;
mod volume;

use core::borrow::Borrow;

use kernel::miscdevice::{MiscDeviceOptions, MiscDeviceRegistration};
use kernel::prelude::*;

use crate::sys::{entry::DriverRegistration, module::UnloadBarrier};
use crate::{control::Control, driver::Driver};

module! {
    type: Card,
    name: "card",
    description: "Cluster-aware remote disks",
    license: "GPL",
    params: {
        port: u16 {
            default: crate::sys::uapi::CARD_DEFAULT_PORT as u16,
            description: "The TCP port on which this node listens, unless cardctl sets another (default 7440)",
        },
    },
}

/// The loaded module. Its fields go in this order.
struct Card {
    _control: Pin<KBox<MiscDeviceRegistration<Control>>>,
    _driver: DriverRegistration,
    _unload_barrier: UnloadBarrier,
}

impl kernel::Module for Card {
    fn init(_: &'static ThisModule) -> Result<Self> {
        // Linux 7.2 lends the value, and 7.3 gives it.
        let port = *Borrow::<u16>::borrow(&module_parameters::port.value());
        if port == 0 {
            pr_err!("port=0 is no port: give one from 1 to 65535\n");
            return Err(EINVAL);
        }
        let driver = DriverRegistration::new(Driver::new(port)?);
        let name = c"card-control";
        let control = MiscDeviceRegistration::register(MiscDeviceOptions { name });
        Ok(Self {
            _control: KBox::pin_init(control, GFP_KERNEL)?,
            _driver: driver,
            _unload_barrier: UnloadBarrier,
        })
    }
}
