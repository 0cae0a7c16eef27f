// SPDX-License-Identifier: GPL-2.0-only

//! CARD: a network disk whose clients pool their memory into one cache.
//!
//! The protocol is in [`coopcache`], which does no I/O. This module runs it in the kernel.
//!
//! # The path of a read
//!
//! 1. **The reader sends a fetch.** `queue_rq` in [`sys::gendisk`] calls `Device::submit` in
//!    [`device`], and [`read_slots`] finds the read a slot. `coopcache` copies the cached blocks
//!    (`read/lookup.rs`) and asks for the others (`read/fetch.rs`). `Link::send` in `net/link.rs`
//!    queues the frame, and `net/sender.rs` hands it to TCP.
//! 2. **A peer or the disk node receives it.** The socket's callback schedules `Link::poll`, and
//!    `net/receiver.rs` passes the bytes to `coopcache` (`read/serve.rs`). That sends the cached
//!    blocks, and forwards the rest of the fetch or queues it for the disk (`origin/read.rs`).
//! 3. **The disk node reads its disk.** The [`disk_thread`] submits a bio. When the bio ends,
//!    `BioCompletion` passes its pages to `coopcache`, which sends them.
//! 4. **The reader receives the reply**, again through `net/receiver.rs`. `coopcache`
//!    (`read/reply.rs`) copies the blocks into the [`sys::request`] and completes it.
//!
//! # The other modules
//!
//! - [`host`] and [`node`] give `coopcache` its locks, memory, clock, keys and log.
//! - [`control`] handles the ioctls, [`driver`] adds and removes disks, [`volume`] runs one disk
//!   from its join to its removal, and [`status`] describes it.
//! - [`backing`] notices a backing disk that has changed, [`pause`] a clock that has stood still,
//!   and [`claim_file`] remembers the writer across a restart.
//! - [`catalogue`] lists the sealed images, [`revisions`] makes disks of those that are in use, and
//!   [`store_reader`] reads their files.
//! - [`budget`] shares the node's memory among its caches.
//! - [`policies`] keeps the policies that other modules have registered.
//! - [`sys`] wraps the kernel's C, and holds all the `unsafe` code.
//!
//! # Lock order
//!
//! 1. `Driver::running`, `Volume::gendisk`, `Volume::resizing` or `Budget::inner` (mutexes, never
//!    held together)
//! 2. `Policies::loaded` (a mutex)
//! 3. `Device::users`, `Volume::named_policy`, `Monitor::inner` or `Catalogue::inner`
//! 4. the protocol's locks, in the order of [`coopcache::LockClass`]
//!
//! No lock is taken under that of a [`disk_table::DiskTable`], of a [`pool::Pool`], of any keys, of
//! `Host::own_policy`, of `Pauses::lead_ns`, of `Lane::line` or of the [`log::RecentFaults`].

#![deny(unsafe_code)]

mod backing;
mod budget;
mod catalogue;
mod claim_file;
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
mod pause;
mod policies;
mod pool;
mod read_slots;
mod revisions;
mod status;
mod store_reader;
#[allow(unsafe_code)]
mod sys;
mod traffic;
mod trim;
mod volume;

use core::borrow::Borrow;

use kernel::miscdevice::{MiscDeviceOptions, MiscDeviceRegistration};
use kernel::prelude::*;

use crate::sys::hibernation::HibernationNotifier;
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

/// The loaded module. Unloading drops its fields in this order.
struct Card {
    _control: Pin<KBox<MiscDeviceRegistration<Control>>>,
    _hibernation: HibernationNotifier<Driver>,
    _driver: DriverRegistration,
    _unload_barrier: UnloadBarrier,
}

impl kernel::Module for Card {
    fn init(_: &'static ThisModule) -> Result<Self> {
        // Linux 7.2 returns a reference to the value, and 7.3 returns the value.
        let port = *Borrow::<u16>::borrow(&module_parameters::port.value());
        if port == 0 {
            pr_err!("port=0 is no port: give one from 1 to 65535\n");
            return Err(EINVAL);
        }
        let driver = Driver::new(port)?;
        let registration = DriverRegistration::new(driver.clone());
        let hibernation = HibernationNotifier::register(driver)?;
        let name = c"card-control";
        let control = MiscDeviceRegistration::register(MiscDeviceOptions { name });
        Ok(Self {
            _control: KBox::pin_init(control, GFP_KERNEL)?,
            _hibernation: hibernation,
            _driver: registration,
            _unload_barrier: UnloadBarrier,
        })
    }
}
