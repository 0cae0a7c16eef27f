// SPDX-License-Identifier: GPL-2.0-only

//! Runs one disk on this node: its join, its block device, its tick and its removal.
//!
//! Only [`Volume::gendisk`]'s lock is ever held across I/O, for the scan of the partition table.
//! Closing first fails all I/O and then takes that lock, so it does not wait on a dead disk node.
//!
//! Writeback may be waiting for the tick. So the tick leaves the slow work to another queue:
//! swapping or loading a policy, and removing the disk after its last close. Closing does not wait
//! for that work.

use core::{net::SocketAddr, time::Duration};

use coopcache::limits::{BLOCK_SECTORS, LEASE_RANGE, STREAM_BLOCKS, TICK};
use coopcache::{
    Access, Farewell, Geometry, Host as _, Instant, PolicyName, Refusal, Server, Tree,
};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex, SetOnce};
use kernel::time::Jiffies;
use kernel::workqueue::{impl_has_delayed_work, new_delayed_work, DelayedWork, WorkItem};
use kernel::workqueue::{impl_has_work, new_work, Work};

use crate::device::{is_writable, Device};
use crate::disk_thread::Medium;
use crate::host::Disk;
use crate::node::Keys;
use crate::revisions::digest_of;
use crate::sys::bdev::DeviceNumber;
use crate::sys::compat::{EADDRNOTAVAIL, EAFNOSUPPORT, ECANCELED, ECONNREFUSED, ENETUNREACH};
use crate::sys::lock::{new_bh_lock, BhLock};
use crate::sys::module::{request_policy, ModulePin};
use crate::sys::work::{cancel_delayed, without_io};
use crate::sys::{clock, gendisk::GenDisk, task::Thread};
use crate::sys::{shrinker::Reclaimable, switches};
use crate::{disk_thread::DiskThread, driver::Driver, failure::Failure, policies::named_for};

/// How long the first join waits by default for a disk node that does not answer.
pub(crate) const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a new disk waits for its policy to load, before it starts without.
const LOAD_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a disk that is detached may take to pass its blocks on, and the pause between its steps.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(3);
const FAREWELL_POLL: Duration = Duration::from_millis(1);

const TICK_WORK: u64 = 0;
const LOAD_WORK: u64 = 1;
const CLEAR_WORK: u64 = 2;
const SWAP_WORK: u64 = 3;

/// A disk, with all that the driver runs for it.
#[pin_data]
pub(crate) struct Volume {
    /// The protocol's state.
    pub(crate) disk: Arc<Disk>,
    /// The openers of the block device. The task that marks it as dying must close the volume.
    pub(crate) device: Arc<Device>,
    /// The backing device of an export. It is zero for a revision or an attachment.
    pub(crate) backing: DeviceNumber,
    driver: Arc<Driver>,
    /// The size of the cache as of the last tick.
    reclaimable: Reclaimable,
    /// When a revision last had a user.
    used_at: Atomic<u64>,
    /// An export has one.
    pub(crate) disk_thread: SetOnce<DiskThread>,
    /// The block device, from the first join until the volume closes, or the reason for its
    /// absence.
    #[pin]
    gendisk: Mutex<Result<GenDisk<Device>>>,
    #[pin]
    tick: DelayedWork<Volume, TICK_WORK>,
    /// Lets one task at a time change the size of the cache.
    #[pin]
    resizing: Mutex<()>,
    /// The policy that was last named for the disk. The driver loads a policy only when this
    /// changes, so one that the operator unloads stays unloaded.
    ///
    /// The name is read under this lock, so that an older one can't overwrite a newer. The
    /// disk's own locks nest inside.
    #[pin]
    named_policy: BhLock<Option<PolicyName>>,
    /// Whether `load` is queued or running.
    loading: AtomicFlag,
    #[pin]
    load: Work<Volume, LOAD_WORK>,
    #[pin]
    autoclear: Work<Volume, CLEAR_WORK>,
    #[pin]
    swap: Work<Volume, SWAP_WORK>,
}

impl_has_delayed_work! {
    impl HasDelayedWork<Self, TICK_WORK> for Volume { self.tick }
}

impl_has_work! {
    impl HasWork<Self, LOAD_WORK> for Volume { self.load }
    impl HasWork<Self, CLEAR_WORK> for Volume { self.autoclear }
    impl HasWork<Self, SWAP_WORK> for Volume { self.swap }
}

impl Volume {
    /// Makes a volume and, for an export, starts its disk thread. The caller must close the volume.
    #[inline(never)]
    pub(crate) fn new(
        driver: Arc<Driver>,
        disk: Arc<Disk>,
        medium: Option<Medium>,
    ) -> Result<Arc<Self>> {
        let device = Device::new(disk.clone())?;
        let backing = match &medium {
            Some(Medium::Device(backing)) => backing.device.number(),
            _ => DeviceNumber::default(),
        };
        let volume = pin_init!(Self {
            disk,
            device,
            backing,
            driver,
            reclaimable: Reclaimable::new(),
            used_at: Atomic::new(clock::now().0),
            disk_thread: SetOnce::new(),
            gendisk <- new_mutex!(Err(ECANCELED), "card::Volume::gendisk"),
            tick <- new_delayed_work!("card::Volume::tick"),
            resizing <- new_mutex!((), "card::Volume::resizing"),
            named_policy <- new_bh_lock!(None, "card::Volume::named_policy"),
            loading: AtomicFlag::new(false),
            load <- new_work!("card::Volume::load"),
            autoclear <- new_work!("card::Volume::autoclear"),
            swap <- new_work!("card::Volume::swap"),
        });
        let volume = Arc::pin_init(volume, GFP_KERNEL)?;
        if let Some(medium) = medium {
            let thread = DiskThread::start(&volume.disk, medium)?;
            volume.disk_thread.populate(thread);
        }
        Ok(volume)
    }

    /// The N of `/dev/cardN`.
    pub(crate) fn index(&self) -> u32 {
        self.disk.host().label.index
    }

    /// Whether this is a revision from the catalogue that neither this node nor another uses.
    pub(crate) fn is_idle_revision(&self) -> bool {
        digest_of(&self.disk).is_some()
            && !self.device.is_dying()
            && (self.device.usage().0, self.disk.clients()) == (0, 0)
    }

    /// When the disk was last found not to be an idle revision.
    pub(crate) fn used_at(&self) -> Instant {
        Instant(self.used_at.load(Relaxed))
    }

    /// Puts off the closing of a revision.
    pub(crate) fn note_use(&self) {
        self.used_at.store(clock::now().0, Relaxed);
    }

    /// Runs the tick after `delay`. The first tick starts the join, and each schedules the next.
    pub(crate) fn schedule_tick(self: &Arc<Self>, delay: Jiffies) {
        let ticks = &self.driver.ticks;
        let _ = ticks.enqueue_delayed::<_, TICK_WORK>(self.clone(), delay);
    }

    /// Waits until the volume has joined its export and has a block device.
    ///
    /// `join_timeout` limits the wait for a disk node that does not answer. A signal ends the wait.
    pub(crate) fn bring_up(self: &Arc<Self>, join_timeout: Duration) -> Result<(), Failure> {
        self.wait_for_join(join_timeout)?;
        self.follow_policy();
        let deadline = clock::now() + LOAD_TIMEOUT;
        while self.loading.load(Relaxed) && clock::now() < deadline {
            self.note_use();
            self.disk.host().join_bell.wait_interruptible(TICK)?;
        }

        // A task can't be killed while it waits for the partition table, so a thread reads it.
        let volume = self.clone();
        let scan = Thread::spawn(c"card-scan", self.index(), move || volume.add_gendisk())?;
        while !scan.join_within(JOIN_TIMEOUT)? {}
        let gendisk = self.gendisk.lock();
        gendisk.as_ref().map(drop).map_err(|&error| error.into())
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
            if let Some(Refusal::WriterLapsing(_)) = status.refusal {
                let last_chance = started + JOIN_TIMEOUT + *LEASE_RANGE.end();
                deadline = last_chance.min(clock::now() + JOIN_TIMEOUT);
            }
            if self.servers().all(|it| self.has_refused(it)) || clock::now() >= deadline {
                // A server's word says more than another's silence.
                let is_mute = |it: &Server| matches!(it.refusal, None | Some(Refusal::Unreachable));
                let telling = self.servers().min_by_key(is_mute).ok_or(EINVAL)?;
                let refusal = telling.refusal.unwrap_or(Refusal::Unreachable);
                return Err(self.failure(telling.address, refusal));
            }
            self.disk.host().join_bell.wait_interruptible(TICK)?;
        }
    }

    /// Whether a first join has nothing more to hope for from `server`.
    fn has_refused(&self, server: Server) -> bool {
        match server.refusal {
            None | Some(Refusal::WriterLapsing(_) | Refusal::Opening) => false,
            Some(Refusal::Unreachable) => matches!(
                self.driver.network.connect_error(server.address),
                Some(ECONNREFUSED | ENETUNREACH | EAFNOSUPPORT | EADDRNOTAVAIL)
            ),
            Some(_) => true,
        }
    }

    /// The servers that the disk may come from.
    pub(crate) fn servers(&self) -> impl Iterator<Item = Server> + '_ {
        (0..).map_while(|nth| self.disk.nth_server(nth))
    }

    /// Describes the `refusal` of `server`, with how the last try to connect to it has failed.
    pub(crate) fn failure(&self, server: SocketAddr, refusal: Refusal) -> Failure {
        Failure::refused(refusal, self.driver.network.connect_error(server))
    }

    /// The size of the block device, for an export that has `geometry`.
    fn sectors(&self, geometry: &Geometry) -> u64 {
        match self.disk.host().is_whole_file {
            true => Tree::over(geometry.sectors).file_blocks() * BLOCK_SECTORS,
            false => geometry.sectors,
        }
    }

    fn add_gendisk(&self) {
        let mut gendisk = self.gendisk.lock();
        let status = self.disk.status();
        // Several tasks may open one revision.
        let is_wanted = gendisk.is_err() && !self.device.is_dying();
        if let Some(mut terms) = status.terms.filter(|_| is_wanted) {
            terms.geometry.sectors = self.sectors(&terms.geometry);
            // A disk node is paused together with its own member.
            if terms.access != Access::ReadOnly && self.disk_thread.as_ref().is_none() {
                self.disk.host().lease_guard.turn_on();
            }
            let shape = (&terms.geometry, &status.details);
            let writable = is_writable(&self.disk.config().role);
            let device = self.device.clone();
            *gendisk = GenDisk::add(self.index(), shape, writable, device);
        }
    }

    /// Runs the policy that is named for the disk, and has it loaded if the name is new.
    fn follow_policy(self: &Arc<Self>) {
        let policies = &self.driver.policies;
        policies.reselect();
        let mut last = self.named_policy.lock();
        let named = named_for(&self.disk);
        let is_new = core::mem::replace(&mut *last, named) != named;
        drop(last);
        if is_new && named.is_some_and(|name| policies.is_missing(name)) {
            self.loading.store(true, Relaxed);
            // If the work is already queued, it will see the new name.
            let _ = self.driver.slow_work.enqueue::<_, LOAD_WORK>(self.clone());
        }
    }

    /// Names the policy for all members of an export, or for this node's attachment alone.
    pub(crate) fn name_policy(self: &Arc<Self>, policy: Option<PolicyName>) {
        if self.disk_thread.as_ref().is_some() {
            self.disk.name_policy(policy);
        } else {
            *self.disk.host().own_policy.lock() = policy;
        }
        *self.named_policy.lock() = None;
        self.follow_policy();
    }

    /// Sets the most blocks that the cache holds. Without a `cap`, that is the node's budget.
    pub(crate) fn resize_cache(&self, cap: Option<u64>) -> Result {
        let _resizing = self.resizing.lock();
        let blocks = cap.unwrap_or(self.driver.budget.default_cap());
        self.disk.set_cache_blocks(blocks).ok_or(ENOMEM)?;
        self.disk.host().is_capped.store(cap.is_some(), Relaxed);
        Ok(())
    }

    /// Gives a cache that has no cap the size of the node's budget.
    pub(crate) fn follow_budget(&self) -> Result {
        let _resizing = self.resizing.lock();
        if self.disk.host().is_capped.load(Relaxed) {
            return Ok(());
        }
        let blocks = self.driver.budget.default_cap();
        self.disk.set_cache_blocks(blocks).ok_or(ENOMEM)
    }

    /// Brings the size and the policy in line with the export's terms.
    #[inline(never)]
    fn follow_terms(self: &Arc<Self>) {
        // While the partition scan holds the lock, the change waits for a later tick.
        let Some(mut gendisk) = self.gendisk.try_lock() else {
            return;
        };
        let Ok(gendisk) = &mut *gendisk else { return };
        if self.disk.host().take_terms_changed() {
            let _ = self.driver.slow_work.enqueue::<_, SWAP_WORK>(self.clone());
            if let Some(terms) = self.disk.status().terms {
                without_io(|| gendisk.resize(self.sectors(&terms.geometry)));
            }
        }
    }

    /// Offers the cached blocks to the members that remain. A dying disk has no tick, so this ticks.
    fn bequeath(&self) {
        let (mut farewell, mut tick_at) = (Farewell::default(), clock::now() + TICK);
        let deadline = clock::now() + FAREWELL_TIMEOUT;
        while self.disk.bequeath(&mut farewell) && clock::now() < deadline {
            clock::idle(FAREWELL_POLL);
            if clock::now() >= tick_at {
                self.disk.tick();
                tick_at = clock::now() + TICK;
            }
        }
    }

    /// Fails all I/O, removes the block device and stops all work. The device must be dying.
    ///
    /// With `abrupt`, the device may be open, and what is mounted on it is shut down.
    pub(crate) fn close(self: &Arc<Self>, abrupt: bool) {
        if !abrupt {
            self.bequeath();
        }
        self.disk.shutdown();

        // A tick that did not see the device dying has armed its timer by the end of the first
        // flush. A tick that was too far along to cancel has run by the end of the second.
        self.driver.ticks.flush();
        cancel_delayed::<_, TICK_WORK>(self);
        self.driver.ticks.flush();
        self.disk.host().reads.tick(&self.disk);
        self.reclaimable.set(0);

        let gendisk = core::mem::replace(&mut *self.gendisk.lock(), Err(ECANCELED));
        match gendisk {
            Ok(gendisk) if abrupt => gendisk.kill(),
            gendisk => drop(gendisk),
        }
        if let Some(thread) = self.disk_thread.as_ref() {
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
        if switches::take_injected_bug(this.index()) {
            this.disk.host().bug("root has asked for a test");
        }
        let fingerprints = |keys: &Keys| (keys.dial.fingerprint, keys.also.fingerprint);
        if let Some((dial, also)) = this.driver.node.with_keys_of(&this.disk, fingerprints) {
            this.disk.set_fingerprints(dial, also);
        }
        this.disk.host().lease_guard.check(&this.disk);
        this.disk.host().reads.tick(&this.disk);
        this.disk
            .set_read_ahead(switches::read_ahead().then_some(STREAM_BLOCKS));
        this.disk.tick();
        this.driver.budget.balance(&this.driver.node.disks);
        this.reclaimable.set(this.disk.cached_blocks());
        this.follow_terms();
        if !this.is_idle_revision() {
            this.note_use();
        }
        if this.device.is_abandoned() || this.driver.is_spare(&this) {
            let _ = this.driver.slow_work.enqueue::<_, CLEAR_WORK>(this.clone());
        }
        if let Some(thread) = this.disk_thread.as_ref() {
            thread.tick();
        }
        this.schedule_tick(clock::jiffies(TICK));
    }
}

impl WorkItem<SWAP_WORK> for Volume {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        this.follow_policy();
    }
}

impl WorkItem<LOAD_WORK> for Volume {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let (host, policies) = (this.disk.host(), &this.driver.policies);
        let named = *this.named_policy.lock();
        let wanted = named.filter(|&name| !this.device.is_dying() && policies.is_missing(name));
        // Without the pin, unloading the driver would wait for a modprobe that needs the driver.
        if let Some((name, _pin)) = wanted.and_then(|name| Some((name, ModulePin::new()?))) {
            request_policy(name);
            if policies.is_missing(name) {
                let server = this.disk.server();
                host.report(format_args!(
                    "can't load the policy {name} for the export at {server}: install card_{name}.ko"
                ));
            }
        }
        this.loading.store(false, Relaxed);
        host.join_bell.ring();
    }
}

impl WorkItem<CLEAR_WORK> for Volume {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        this.driver.autoclear(&this);
    }
}
