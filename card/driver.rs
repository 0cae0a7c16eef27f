// SPDX-License-Identifier: GPL-2.0-only

//! Adds and removes the node's disks, and runs the network while there are any.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use core::time::Duration;

use coopcache::limits::{MAX_HOLDER_RECORDS, MAX_JOBS, MAX_MEMBERS, MAX_SERVERS, MAX_SHARDS};
use coopcache::{wire::Seal, Access, Allowed, Config, ExportName, Role, Selector, Sizes, Terms};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::host::{Disk, Host};
use crate::log::{log, Label};
use crate::pause::{LeaseGuard, Pauses};
use crate::sys::compat::EKEYREJECTED;
use crate::sys::hibernation::Hibernate;
use crate::sys::{clock, module::ModulePin, shrinker::Shrinker};
use crate::sys::{crypto, file::RegularFile, switches};
use crate::sys::{task::online_cpus, uapi, work::OwnedQueue};
use crate::{backing::Backing, budget::Budget, read_slots::SLOTS};
use crate::{disk_table::DiskTable, policies::Policies, volume::Volume};
use crate::{disk_thread::Medium, node::has_own_keys_only, revisions::digest_of};
use crate::{failure::Failure, net::Network, node::Keys, node::Node};

/// The fewest blocks in a shard. Shards evict separately, so small ones keep the wrong blocks.
const MIN_SHARD_BLOCKS: u64 = 2048;

/// How long a removal waits for a device to be closed, since udev opens each one briefly.
const CLOSE_GRACE: Duration = Duration::from_millis(500);
/// How often a task checks whether a device has been closed or removed.
const CLOSE_POLL: Duration = Duration::from_millis(10);

/// How long a new disk waits for a dying disk of the same name to be removed.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// What the operator asks of a new disk.
pub(crate) struct Setup {
    /// The export's name.
    pub(crate) name: ExportName,
    /// Its keys.
    pub(crate) keys: SetupKeys,
    /// The most blocks to cache, unless that is left to the node's budget.
    pub(crate) cache_cap: Option<u64>,
    /// The fail-I/O timer.
    pub(crate) io_timeout: Option<Duration>,
}

/// The keys of a new disk.
pub(crate) enum SetupKeys {
    /// These become the node's, unless it has them already.
    Node(Keys),
    /// These are for an attachment alone.
    Own(Keys),
    /// The node has them, since it serves the image.
    Known,
}

/// Where a new disk's blocks come from.
pub(crate) enum DiskSource<'a> {
    /// From a device of this node, which the given addresses may attach too.
    Backing(Backing, Terms, &'a Allowed),
    /// Likewise, from the file of a revision.
    Store(Arc<RegularFile>, Seal, Terms, &'a Allowed),
    /// From another node's export.
    Remote(&'a Attachment),
}

/// What the operator asks of an attachment.
pub(crate) struct Attachment {
    /// The nodes to try, in order.
    pub(crate) server: SocketAddr,
    pub(crate) mirrors: [Option<SocketAddr>; MAX_SERVERS - 1],
    pub(crate) revision: Selector,
    /// Whether this node asks to write.
    pub(crate) write: bool,
    pub(crate) is_checked: bool,
    pub(crate) is_whole_file: bool,
}

impl Attachment {
    /// Whether `disk` is what attaching `name` would give.
    fn is_met_by(&self, name: ExportName, disk: &Disk) -> bool {
        let config = disk.config();
        let is_same_revision = || match disk.seal() {
            Some(seal) => self.revision.matches(Some(&seal)),
            None => self.revision == config.revision,
        };
        matches!(config.role, Role::Attach { .. })
            && (config.name, config.server, config.is_checked)
                == (name, self.server, self.is_checked)
            && !(self.is_whole_file || disk.host().is_whole_file)
            && is_same_revision()
    }
}

/// While the node has any volume or serves any image, it listens, and this pins the module.
pub(crate) type Running = Option<ModulePin>;

/// The state of `card.ko`.
#[pin_data]
pub(crate) struct Driver {
    /// The port on which the node listens, unless the operator sets another.
    default_port: u16,
    /// What connections see of the node.
    pub(crate) node: Arc<Node>,
    /// The transport.
    pub(crate) network: Arc<Network>,
    /// Runs each volume's tick, which writeback may be waiting for.
    pub(crate) ticks: OwnedQueue,
    /// Runs the work that is too slow for a tick: loading policies and removing abandoned disks.
    pub(crate) slow_work: OwnedQueue,
    /// The disks, including those that are being added or removed.
    #[pin]
    pub(crate) volumes: DiskTable<Volume>,
    /// The limit on all caches together.
    #[pin]
    pub(crate) budget: Budget,
    /// The policy registry.
    #[pin]
    pub(crate) policies: Policies,
    /// Serialises changes to `volumes`, to the catalogue and to the listener.
    #[pin]
    pub(crate) running: Mutex<Running>,
    pauses: Option<Arc<Pauses>>,
    /// Whether the node is on its way into hibernation. It is set only under `running`.
    hibernating: AtomicFlag,
    _shrinker: Shrinker<Node>,
}

impl Driver {
    /// Makes a driver with no disks, which will listen on `port`.
    pub(crate) fn new(port: u16) -> Result<Arc<Self>> {
        let shared = Node::new()?;
        let driver = try_pin_init!(Self {
            default_port: port,
            node: shared.clone(),
            network: Network::new((Ipv6Addr::UNSPECIFIED, port).into())?,
            ticks: OwnedQueue::threaded(c"card-tick")?,
            slow_work: OwnedQueue::unbound(c"card-slow")?,
            volumes <- DiskTable::new(),
            budget <- Budget::new(),
            policies <- Policies::new(shared.clone()),
            running <- new_mutex!(None, "card::Driver::running"),
            pauses: Pauses::new()?,
            hibernating: AtomicFlag::new(false),
            _shrinker: Shrinker::register(c"card", shared.clone())?,
        });
        Arc::pin_init(driver, GFP_KERNEL)
    }

    /// Sets where the node listens. That can't change while it has disks, whose members know it.
    pub(crate) fn listen(&self, address: IpAddr, port: Option<u16>) -> Result<(), Failure> {
        let address = SocketAddr::new(address, port.unwrap_or(self.default_port));
        let running = self.running.lock();
        if running.is_some() && address != self.network.address() {
            let disks = self.volumes.iter().count() as u32;
            return Err(Failure::new(EBUSY, uapi::CARD_CAUSE_HAS_DISKS).with_detail(disks));
        }
        self.network.set_address(address);
        Ok(())
    }

    /// Adds a disk, and returns it once it has a block device. A failure leaves nothing behind.
    ///
    /// `join_timeout` limits the wait for a disk node that does not answer. If the disk does not come
    /// up, `on_failure` gets a last look at it.
    pub(crate) fn add(
        self: &Arc<Self>,
        setup: Setup,
        source: DiskSource<'_>,
        join_timeout: Duration,
        on_failure: impl FnOnce(&Volume),
    ) -> Result<Arc<Volume>, Failure> {
        let (name, remote) = match source {
            DiskSource::Remote(attachment) => (setup.name, Some(attachment)),
            _ => (setup.name, None),
        };
        let is_twin = |disk: &Disk| match remote {
            Some(attachment) => attachment.is_met_by(name, disk),
            None => disk.is_export(name),
        };
        self.await_departure(is_twin);
        self.make_room();
        let mut running = self.running.lock();
        match remote {
            Some(_) => self.check_name(is_twin)?,
            None => self.check_export_name(name)?,
        }
        let volume = self.create_volume(&mut running, setup, source)?;
        drop(running);
        if let Err(failure) = volume.bring_up(join_timeout) {
            on_failure(&volume);
            if volume.device.mark_dying(true).is_ok() {
                self.tear_down(&volume, true);
            }
            return Err(failure);
        }
        let label = volume.disk.host().label;
        match remote {
            None => log!(pr_info, "{label}: exported on {}", self.network.address()),
            Some(_) => log!(pr_info, "{label}: attached from {}", volume.disk.server()),
        }
        Ok(volume)
    }

    /// Waits a while for the twin of a new disk to be removed, as happens after an unmount.
    fn await_departure(&self, is_twin: impl Fn(&Disk) -> bool) {
        let is_leaving = |volume: Arc<Volume>| {
            is_twin(&volume.disk) && (volume.device.is_dying() || volume.device.is_abandoned())
        };
        let deadline = clock::now() + LEAVE_TIMEOUT;
        while self.volumes.iter().any(is_leaving) && clock::now() < deadline {
            clock::idle(CLOSE_POLL);
        }
    }

    /// Refuses a new disk if the node has its twin.
    pub(crate) fn check_name(&self, is_twin: impl Fn(&Disk) -> bool) -> Result<(), Failure> {
        let Some(disk) = self.node.disks.iter().find(|disk| is_twin(disk)) else {
            return Ok(());
        };
        let index = disk.host().label.index;
        Err(Failure::new(EEXIST, uapi::CARD_CAUSE_NAME_IN_USE).with_detail(index))
    }

    /// Refuses an export of `name` if an image or another export has that name.
    pub(crate) fn check_export_name(&self, name: ExportName) -> Result<(), Failure> {
        match self.node.catalogue.with(name, |_| ()) {
            Some(()) => Err(Failure::new(EEXIST, uapi::CARD_CAUSE_IMAGE_IN_USE)),
            None => self.check_name(|disk| disk.is_export(name)),
        }
    }

    /// Puts a new volume into the tables, and starts it.
    #[inline(never)]
    pub(crate) fn create_volume(
        self: &Arc<Self>,
        running: &mut Running,
        setup: Setup,
        source: DiskSource<'_>,
    ) -> Result<Arc<Volume>, Failure> {
        if self.hibernating.load(Relaxed) {
            return Err(Failure::new(EBUSY, uapi::CARD_CAUSE_HIBERNATING));
        }
        let index = self.volumes.free_index();
        let index = index.ok_or(Failure::new(EMFILE, uapi::CARD_CAUSE_TOO_MANY_DISKS))?;
        let (node_keys, own_keys) = match setup.keys {
            SetupKeys::Node(keys) => (Some(keys), None),
            SetupKeys::Own(keys) => (None, Some(keys)),
            SetupKeys::Known => (None, None),
        };
        self.start(running, node_keys)?;

        let (name, listener) = (setup.name, self.network.address());
        let cache_blocks = setup.cache_cap.unwrap_or(self.budget.default_cap());
        let mut config = Config {
            name,
            server: own_address(listener),
            mirrors: Default::default(),
            revision: Selector::Current,
            is_checked: false,
            port: listener.port(),
            role: Role::Attach { write: false },
            seed: u64::from_ne_bytes(crypto::random()),
            cache_blocks,
            io_timeout: setup.io_timeout,
            sizes: Sizes {
                slots: SLOTS,
                shards: shards(cache_blocks),
                members: MAX_MEMBERS,
                seats: switches::cell_seats(),
                jobs: MAX_JOBS,
                holder_records: MAX_HOLDER_RECORDS,
            },
        };
        let (mut seal, mut is_whole_file) = (None, false);
        let (medium, allowed) = match source {
            DiskSource::Backing(backing, terms, allowed) => {
                config.role = Role::Export(terms);
                (Some(Medium::Device(backing)), allowed)
            }
            DiskSource::Store(file, it, terms, allowed) => {
                (config.role, config.revision) = (Role::Export(terms), Selector::Digest(it.digest));
                seal = Some(it);
                (Some(Medium::Store(file)), allowed)
            }
            DiskSource::Remote(it) => {
                (config.server, config.mirrors) = (it.server, it.mirrors);
                (config.role, config.revision) = (Role::Attach { write: it.write }, it.revision);
                (config.is_checked, is_whole_file) = (it.is_checked, it.is_whole_file);
                (None, &Allowed::ANY)
            }
        };
        let (label, guard) = (Label { index, name }, LeaseGuard::new(self.pauses.clone()));
        let network = self.network.clone();
        let volume = Host::new(label, config.role, own_keys, is_whole_file, network, guard)
            .and_then(|host| host.into_disk(&config))
            .and_then(|disk| Volume::new(self.clone(), disk, medium))
            .inspect_err(|_| self.stop_if_idle(running))?;

        seal.inspect(|&seal| volume.disk.set_seal(seal));
        volume.disk.set_allowed(allowed);
        let is_capped = setup.cache_cap.is_some();
        volume.disk.host().is_capped.store(is_capped, Relaxed);
        // From here on other nodes may join it.
        self.node.disks.replace(index, Some(volume.disk.clone()));
        self.policies.reselect();
        volume.schedule_tick(0);
        // From here on another task may remove it.
        self.volumes.replace(index, Some(volume.clone()));
        Ok(volume)
    }

    /// Starts to listen, and gives the node `keys` or checks that it has the one to dial with.
    pub(crate) fn start(&self, running: &mut Running, keys: Option<Keys>) -> Result<(), Failure> {
        if let Some(keys) = keys {
            let is_known = |ours: &mut Keys| keys.dial == ours.dial || keys.dial == ours.also;
            match self.node.with_keys(is_known) {
                None => self.node.set_keys(Some(keys)),
                Some(true) => {}
                Some(false) => return Err(Failure::new(EKEYREJECTED, uapi::CARD_CAUSE_KEY_IN_USE)),
            }
        }
        if running.is_none() {
            *running = Some(
                self.start_network()
                    .inspect_err(|_| self.node.set_keys(None))?,
            );
        }
        Ok(())
    }

    fn start_network(&self) -> Result<ModulePin, Failure> {
        let pin = ModulePin::new().ok_or(ENODEV)?;
        self.network.start(self.node.clone()).map_err(|error| {
            let address = self.network.address();
            Failure::new(error, uapi::CARD_CAUSE_LISTEN)
                .with_address(address.ip())
                .with_detail(address.port().into())
        })?;
        Ok(pin)
    }

    /// Stops the network and wipes the node's keys, as far as nothing needs them.
    pub(crate) fn stop_if_idle(&self, running: &mut Running) {
        if self.node.catalogue.is_serving() {
            return;
        }
        if self.volumes.iter().next().is_none() {
            self.network.stop();
            *running = None;
        }
        if self.volumes.iter().all(|it| has_own_keys_only(&it.disk)) {
            self.node.set_keys(None);
        }
    }

    /// The disk that has both this index and this name.
    pub(crate) fn find(&self, index: u32, name: ExportName) -> Result<Arc<Volume>> {
        let volume = self.volumes.get(index);
        volume
            .filter(|volume| volume.disk.config().name == name)
            .ok_or(ENOENT)
    }

    /// Removes a disk. Without `force`, it refuses one that is open or that has other members.
    pub(crate) fn remove(&self, index: u32, name: ExportName, force: bool) -> Result<(), Failure> {
        let volume = self.find(index, name)?;
        self.close(&volume, force)?;
        let how = if force { " by force" } else { "" };
        log!(pr_info, "{}: removed{how}", volume.disk.host().label);
        Ok(())
    }

    /// [`Driver::remove`], without a word in the log.
    pub(crate) fn close(&self, volume: &Arc<Volume>, force: bool) -> Result<(), Failure> {
        // The disk may be free in a moment: udev may be probing it, or a member may be leaving.
        let deadline = clock::now() + CLOSE_GRACE;
        while let Err(failure) = mark_dying(volume, force) {
            if failure.error != EBUSY || clock::now() >= deadline {
                return Err(failure);
            }
            clock::idle(CLOSE_POLL);
        }
        self.tear_down(volume, force);
        Ok(())
    }

    /// Removes a disk after its last close, or an idle revision's, unless it has been opened again.
    pub(crate) fn autoclear(&self, volume: &Arc<Volume>) {
        if volume.device.mark_dying_if_abandoned() {
            self.tear_down(volume, false);
            let label = volume.disk.host().label;
            log!(pr_info, "{label}: removed after its last close");
        } else if self.is_spare(volume) {
            self.close_idle(volume);
        }
    }

    /// Closes a volume that the caller has marked as dying, and takes it out of the tables.
    pub(crate) fn tear_down(&self, volume: &Arc<Volume>, abrupt: bool) {
        volume.close(abrupt);
        let mut running = self.running.lock();
        self.policies.remove_disk(&volume.disk);
        self.volumes.replace(volume.index(), None);
        self.stop_if_idle(&mut running);
    }
}

/// The network goes on while the kernel saves its snapshot, and resuming forgets all that happened
/// meanwhile. A disk node would forget leases and writes, and a member its invalidations.
impl Hibernate for Driver {
    fn prepare(&self) -> Result {
        let _running = self.running.lock();
        for disk in self.node.disks.iter() {
            let access = disk.status().terms.map(|terms| terms.access);
            let (why, remedy) = match disk.config().role {
                Role::Export(_) if digest_of(&disk).is_some() => continue,
                Role::Export(_) => ("exports it", "unexport"),
                Role::Attach { .. } if access == Some(Access::ReadOnly) => continue,
                Role::Attach { .. } => ("has it attached and it may be written", "detach"),
            };
            let label = disk.host().label;
            log!(
                pr_err,
                "{label}: this node can't hibernate while it {why}: {remedy} it first"
            );
            return Err(EBUSY);
        }
        self.hibernating.store(true, Relaxed);
        Ok(())
    }

    fn finish(&self) {
        self.hibernating.store(false, Relaxed);
    }
}

/// Marks the device of `volume` as dying, unless the disk is still in use and `force` is off.
pub(crate) fn mark_dying(volume: &Volume, force: bool) -> Result<(), Failure> {
    if !force && matches!(volume.disk.config().role, Role::Export(_)) {
        // A revision can't be exported again, so it also waits for members that are reconnecting.
        let others = match digest_of(&volume.disk) {
            Some(_) => volume.disk.clients(),
            None => volume.disk.status().members.saturating_sub(1),
        };
        if others > 0 {
            return Err(Failure::new(EBUSY, uapi::CARD_CAUSE_HAS_MEMBERS).with_detail(others));
        }
    }
    volume.device.mark_dying(force)
}

/// Where a node that listens on `listener` reaches itself.
fn own_address(mut listener: SocketAddr) -> SocketAddr {
    if listener.ip().is_unspecified() {
        listener.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    listener
}

/// Chooses enough shards that CPUs seldom contend for one, as far as the cache's size allows.
fn shards(cache_blocks: u64) -> usize {
    let wanted = (4 * online_cpus() - 3).min(MAX_SHARDS);
    (cache_blocks / MIN_SHARD_BLOCKS).clamp(1, wanted as u64) as usize
}
