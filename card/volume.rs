// SPDX-License-Identifier: GPL-2.0-only

//! One disk's life on this node: joining, getting a block device, ticking, and going away.
//!
//! Only [`Volume::gendisk`]'s lock is ever held across I/O, for the scan of the partition table.
//! Closing first fails all I/O and then takes that lock, so it does not wait on a dead disk node.
//!
//! Writeback may be waiting for the tick. So the tick leaves what takes long to two slow_work: loading
//! a policy, and removing the disk after its last close. Closing waits for neither.

use core::time::Duration;

use coopcache::limits::{LEASE_RANGE, TICK};
use coopcache::{PolicyName, Refusal};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex, SetOnce};
use kernel::workqueue::{impl_has_delayed_work, new_delayed_work, DelayedWork, WorkItem};
use kernel::workqueue::{impl_has_work, new_work, Work};

use crate::device::{is_writable, Device};
use crate::sys::bdev::{BlockDevice, DeviceNumber};
use crate::sys::errno::{EADDRNOTAVAIL, EAFNOSUPPORT, ECANCELED, ECONNREFUSED, ENETUNREACH};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::module::{request_policy, ModulePin};
use crate::sys::work::{cancel_delayed, without_io};
use crate::sys::{clock, gendisk::GenDisk, tag_set::Queues, task::Thread};
use crate::{
    disk_thread::DiskThread, driver::Driver, failure::Failure, host::Disk, policies::named_for,
};

/// How long the first join waits for a disk node that says nothing, unless the caller says.
pub(crate) const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a new disk waits for its policy to load, before it starts without.
const LOAD_TIMEOUT: Duration = Duration::from_secs(5);

const TICK_WORK: u64 = 0;
const LOAD_WORK: u64 = 1;
const AUTOCLEAR_WORK: u64 = 2;

/// A disk, with all that the driver runs for it.
#[pin_data]
pub(crate) struct Volume {
    /// The protocol's state.
    pub(crate) disk: Arc<Disk>,
    /// The openers of the block device. The task that marks it as dying must close the volume.
    pub(crate) device: Arc<Device>,
    /// The backing device of an export, and else zero.
    pub(crate) backing: DeviceNumber,
    driver: Arc<Driver>,
    queues: Queues,
    disk_thread: SetOnce<DiskThread>,
    /// Exists from the first join until the volume closes, or says why it does not.
    #[pin]
    gendisk: Mutex<Result<GenDisk<Device>>>,
    #[pin]
    tick: DelayedWork<Volume, TICK_WORK>,
    /// Lets one task at a time change the size of the cache.
    #[pin]
    resizing: Mutex<()>,
    /// The policy that was last named for the disk. One that is unloaded later stays unloaded.
    ///
    /// The name is read under this lock, so that an older one can't overwrite a newer. The
    /// disk's own locks nest inside.
    #[pin]
    named: BhLock<Option<PolicyName>>,
    /// Whether `load` is yet to end.
    loading: AtomicFlag,
    #[pin]
    load: Work<Volume, LOAD_WORK>,
    #[pin]
    autoclear: Work<Volume, AUTOCLEAR_WORK>,
}

impl_has_delayed_work! {
    impl HasDelayedWork<Self, TICK_WORK> for Volume { self.tick }
}

impl_has_work! {
    impl HasWork<Self, LOAD_WORK> for Volume { self.load }
    impl HasWork<Self, AUTOCLEAR_WORK> for Volume { self.autoclear }
}

impl Volume {
    /// Makes a volume and, for an export, starts its server. Once made, it must be closed.
    pub(crate) fn new(
        driver: Arc<Driver>,
        disk: Arc<Disk>,
        queues: Queues,
        backing: Option<BlockDevice>,
    ) -> Result<Arc<Self>> {
        let device = Device::new(disk.clone())?;
        let number = backing.as_ref().map(BlockDevice::number);
        let volume = pin_init!(Self {
            disk,
            device,
            backing: number.unwrap_or_default(),
            driver,
            queues,
            disk_thread: SetOnce::new(),
            gendisk <- new_mutex!(Err(ECANCELED), "card::Volume::gendisk"),
            tick <- new_delayed_work!("card::Volume::tick"),
            resizing <- new_mutex!((), "card::Volume::resizing"),
            named <- new_bh_lock!(None, "card::Volume::named"),
            loading: AtomicFlag::new(false),
            load <- new_work!("card::Volume::load"),
            autoclear <- new_work!("card::Volume::autoclear"),
        });
        let volume = Arc::pin_init(volume, GFP_KERNEL)?;
        if let Some(backing) = backing {
            volume
                .disk_thread
                .populate(DiskThread::start(&volume.disk, backing)?);
        }
        Ok(volume)
    }

    /// Starts the protocol's timers, and with them the first join.
    pub(crate) fn start(this: &Arc<Self>) {
        let _ = this
            .driver
            .ticks
            .enqueue_delayed::<_, TICK_WORK>(this.clone(), 0);
    }

    /// Waits until the volume has joined its export and has a block device.
    ///
    /// `join_timeout` is for a disk node that says nothing. A signal ends the wait for it.
    pub(crate) fn bring_up(this: &Arc<Self>, join_timeout: Duration) -> Result<(), Failure> {
        this.wait_for_join(join_timeout)?;
        Self::follow_policy(this);
        let deadline = clock::now() + LOAD_TIMEOUT;
        while this.loading.load(Relaxed) && clock::now() < deadline {
            this.disk.host().join_bell.wait_interruptible(TICK)?;
        }

        // A task that waits for the partition table can't be killed, so another one does that.
        let volume = this.clone();
        let index = this.disk.host().label.index;
        let scan = Thread::spawn(c"card-scan", index, move || volume.add_gendisk())?;
        while !scan.join_within(JOIN_TIMEOUT)? {}
        let added = this
            .gendisk
            .lock()
            .as_ref()
            .map(drop)
            .map_err(|error| *error);
        Ok(added?)
    }

    fn wait_for_join(&self, join_timeout: Duration) -> Result<(), Failure> {
        let started = clock::now();
        let mut deadline = started + join_timeout;
        loop {
            if self.device.is_dying() {
                return Err(ECANCELED.into());
            }
            let status = self.disk.status();
            if status.terms.is_some() {
                return Ok(());
            }
            let connect_error = self.connect_error();
            let definite = match status.refusal {
                None => false,
                Some(Refusal::Unreachable) => matches!(
                    connect_error,
                    Some(ECONNREFUSED | ENETUNREACH | EAFNOSUPPORT | EADDRNOTAVAIL)
                ),
                Some(Refusal::WriterLapsing(_)) => {
                    let last_chance = started + JOIN_TIMEOUT + *LEASE_RANGE.end();
                    deadline = last_chance.min(clock::now() + JOIN_TIMEOUT);
                    false
                }
                Some(_) => true,
            };
            if definite || clock::now() >= deadline {
                let refusal = status.refusal.unwrap_or(Refusal::Unreachable);
                return Err(Failure::refused(refusal, connect_error));
            }
            self.disk.host().join_bell.wait_interruptible(TICK)?;
        }
    }

    /// How the last try to reach the disk node failed, if it did.
    pub(crate) fn connect_error(&self) -> Option<Error> {
        self.driver.network.connect_error(self.disk.config().server)
    }

    fn add_gendisk(&self) {
        let mut gendisk = self.gendisk.lock();
        let terms = self.disk.status().terms;
        if let Some(terms) = terms.filter(|_| !self.device.is_dying()) {
            let index = self.disk.host().label.index;
            let writable = is_writable(&self.disk.config().role);
            let device = self.device.clone();
            *gendisk = GenDisk::add(index, &terms.geometry, writable, self.queues, device);
        }
    }

    /// Runs the policy that is named for the disk, and has it loaded if the name is new.
    fn follow_policy(this: &Arc<Self>) {
        let policies = &this.driver.policies;
        policies.reselect();
        let mut last = this.named.lock();
        let named = named_for(&this.disk);
        let is_new = core::mem::replace(&mut *last, named) != named;
        drop(last);
        if is_new && named.is_some_and(|name| policies.is_missing(name)) {
            this.loading.store(true, Relaxed);
            // A chore that is already queued will see the new name.
            let _ = this.driver.slow_work.enqueue::<_, LOAD_WORK>(this.clone());
        }
    }

    /// Names the policy: for all members of an export, and else for this node.
    pub(crate) fn name_policy(this: &Arc<Self>, policy: Option<PolicyName>) {
        if this.disk_thread.as_ref().is_some() {
            this.disk.name_policy(policy);
        } else {
            *this.disk.host().own_policy.lock() = policy;
        }
        *this.named.lock() = None;
        Self::follow_policy(this);
    }

    /// Sets the most blocks that the cache holds.
    pub(crate) fn resize_cache(&self, blocks: u64) -> Result {
        let _resizing = self.resizing.lock();
        self.disk.set_cache_blocks(blocks).ok_or(ENOMEM)
    }

    /// Brings the size and the policy in line with the export's terms.
    fn follow_terms(this: &Arc<Self>) {
        // While the scan holds the lock, the news keeps until a later tick.
        let Some(mut gendisk) = this.gendisk.try_lock() else {
            return;
        };
        let Ok(gendisk) = &mut *gendisk else { return };
        if this.disk.host().take_terms_changed() {
            Self::follow_policy(this);
            if let Some(terms) = this.disk.status().terms {
                without_io(|| gendisk.resize(terms.geometry.sectors));
            }
        }
    }

    /// Fails all I/O, removes the block device and stops all work. The device must be dying.
    ///
    /// With `abrupt`, the device may be open, and what is mounted on it is shut down.
    pub(crate) fn close(this: &Arc<Self>, abrupt: bool) {
        this.disk.shutdown();

        // A tick that missed the mark has armed its timer by the end of the first flush, and one
        // that was too far along to cancel has run by the end of the second.
        this.driver.ticks.flush();
        cancel_delayed::<_, TICK_WORK>(this);
        this.driver.ticks.flush();

        let gendisk = core::mem::replace(&mut *this.gendisk.lock(), Err(ECANCELED));
        match gendisk {
            Ok(gendisk) if abrupt => gendisk.kill(),
            gendisk => drop(gendisk),
        }
        if let Some(thread) = this.disk_thread.as_ref() {
            thread.stop();
        }
    }
}

impl WorkItem<TICK_WORK> for Volume {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        if this.device.is_dying() {
            return;
        }
        this.disk.tick();
        Self::follow_terms(&this);
        if this.device.is_abandoned() {
            let _ = this
                .driver
                .slow_work
                .enqueue::<_, AUTOCLEAR_WORK>(this.clone());
        }
        if let Some(thread) = this.disk_thread.as_ref() {
            thread.check_size();
        }
        let _ = this
            .driver
            .ticks
            .enqueue_delayed::<_, TICK_WORK>(this.clone(), clock::jiffies(TICK));
    }
}

impl WorkItem<LOAD_WORK> for Volume {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let (host, policies) = (this.disk.host(), &this.driver.policies);
        let named = *this.named.lock();
        let wanted = named.filter(|&name| !this.device.is_dying() && policies.is_missing(name));
        // Without the pin, unloading the driver would wait for a modprobe that needs the driver.
        if let Some((name, _pin)) = wanted.and_then(|name| Some((name, ModulePin::new()?))) {
            request_policy(name);
            if policies.is_missing(name) {
                let server = this.disk.config().server;
                host.report(format_args!(
                    "can't load the policy {name} for the export at {server}: install card_{name}.ko"
                ));
            }
        }
        this.loading.store(false, Relaxed);
        host.join_bell.ring();
    }
}

impl WorkItem<AUTOCLEAR_WORK> for Volume {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        this.driver.autoclear(&this);
    }
}
