// SPDX-License-Identifier: GPL-2.0-only

//! Adds and removes the node's disks, and runs the network while there are any.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use core::time::Duration;

use coopcache::limits::{MAX_HOLDER_RECORDS, MAX_JOBS, MAX_MEMBERS, MAX_SHARDS};
use coopcache::{Access, Allowed, Config, ExportName, Role, Sizes, Terms};
use kernel::prelude::*;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::host::{Disk, Host};
use crate::log::{log, Label};
use crate::pause::{LeaseGuard, Pauses};
use crate::sys::errno::EKEYREJECTED;
use crate::sys::hibernation::Hibernate;
use crate::sys::{clock, module::ModulePin, shrinker::Shrinker};
use crate::sys::{crypto, switches};
use crate::sys::{task::online_cpus, uapi, work::OwnedQueue};
use crate::{backing::Backing, budget::Budget, read_slots::SLOTS};
use crate::{disk_table::DiskTable, policies::Policies, volume::Volume};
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
    /// The node's keys, if this is its first disk.
    pub(crate) keys: Keys,
    /// The most blocks to cache, unless that is left to the node's budget.
    pub(crate) cache_cap: Option<u64>,
    /// The fail-I/O timer.
    pub(crate) io_timeout: Option<Duration>,
}

/// Where a new disk's blocks come from.
pub(crate) enum DiskSource<'a> {
    /// From a device of this node, which the given addresses may attach too.
    Backing(Backing, Terms, &'a Allowed),
    /// From another node's export.
    Remote {
        /// Where that node listens.
        address: SocketAddr,
        /// Whether this node asks to write.
        write: bool,
    },
}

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
    /// Serialises changes to `volumes` and to the listener. While there are any volumes, the node
    /// has keys and listens, and this pins the module.
    #[pin]
    running: Mutex<Option<ModulePin>>,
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
    /// `join_timeout` limits the wait for a disk node that does not answer.
    pub(crate) fn add(
        self: &Arc<Self>,
        setup: Setup,
        source: DiskSource<'_>,
        join_timeout: Duration,
    ) -> Result<Arc<Volume>, Failure> {
        let server = match source {
            DiskSource::Backing(..) => None,
            DiskSource::Remote { address, .. } => Some(address),
        };
        self.await_departure(setup.name, server);
        let volume = self.create_volume(setup, source)?;
        if let Err(failure) = volume.bring_up(join_timeout) {
            if volume.device.mark_dying(true).is_ok() {
                self.tear_down(&volume, true);
            }
            return Err(failure);
        }
        let label = volume.disk.host().label;
        match server {
            None => log!(pr_info, "{label}: exported on {}", self.network.address()),
            Some(server) => log!(pr_info, "{label}: attached from {server}"),
        }
        Ok(volume)
    }

    /// Waits a while for a disk of this name that is being removed, as happens after an unmount.
    fn await_departure(&self, name: ExportName, server: Option<SocketAddr>) {
        let is_leaving = |volume: Arc<Volume>| {
            is_named(&volume.disk, name, server)
                && (volume.device.is_dying() || volume.device.is_abandoned())
        };
        let deadline = clock::now() + LEAVE_TIMEOUT;
        while self.volumes.iter().any(is_leaving) && clock::now() < deadline {
            clock::idle(CLOSE_POLL);
        }
    }

    /// Refuses a second export of `name`, or a second attachment of it from `server`.
    pub(crate) fn check_name(
        &self,
        name: ExportName,
        server: Option<SocketAddr>,
    ) -> Result<(), Failure> {
        let mut disks = self.node.disks.iter();
        let Some(disk) = disks.find(|disk| is_named(disk, name, server)) else {
            return Ok(());
        };
        let index = disk.host().label.index;
        Err(Failure::new(EEXIST, uapi::CARD_CAUSE_NAME_IN_USE).with_detail(index))
    }

    /// Puts a new volume into the tables, and starts it.
    fn create_volume(
        self: &Arc<Self>,
        setup: Setup,
        source: DiskSource<'_>,
    ) -> Result<Arc<Volume>, Failure> {
        let name = setup.name;
        let mut running = self.running.lock();
        if self.hibernating.load(Relaxed) {
            return Err(Failure::new(EBUSY, uapi::CARD_CAUSE_HIBERNATING));
        }
        let listener = self.network.address();
        let (role, server, backing, allowed) = match source {
            DiskSource::Backing(backing, terms, allowed) => {
                let server = own_address(listener);
                (Role::Export(terms), server, Some(backing), allowed)
            }
            DiskSource::Remote { address, write } => {
                (Role::Attach { write }, address, None, &Allowed::ANY)
            }
        };
        self.check_name(name, remote_server(role, server))?;
        let index = self.volumes.free_index();
        let index = index.ok_or(Failure::new(EMFILE, uapi::CARD_CAUSE_TOO_MANY_DISKS))?;
        self.start(&mut running, setup.keys)?;

        let cache_blocks = setup.cache_cap.unwrap_or(self.budget.default_cap());
        let config = Config {
            name,
            server,
            port: listener.port(),
            role,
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
        let (label, guard) = (Label { index, name }, LeaseGuard::new(self.pauses.clone()));
        let volume = Host::new(label, role, server, self.network.clone(), guard)
            .and_then(|host| Volume::new(self.clone(), host, config, backing))
            .inspect_err(|_| self.stop_if_idle(&mut running))?;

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

    /// Starts to listen under `keys`, or checks that the node already has the one to dial with.
    fn start(&self, running: &mut Option<ModulePin>, keys: Keys) -> Result<(), Failure> {
        if running.is_some() {
            let is_known = |ours: &mut Keys| keys.dial == ours.dial || keys.dial == ours.also;
            let known = (self.node.with_keys(is_known) == Some(true)).then_some(());
            return known.ok_or(Failure::new(EKEYREJECTED, uapi::CARD_CAUSE_KEY_IN_USE));
        }
        let pin = ModulePin::new().ok_or(ENODEV)?;
        self.node.set_keys(Some(keys));
        self.network.start(self.node.clone()).map_err(|error| {
            self.node.set_keys(None);
            let address = self.network.address();
            Failure::new(error, uapi::CARD_CAUSE_LISTEN)
                .with_address(address.ip())
                .with_detail(address.port().into())
        })?;
        *running = Some(pin);
        Ok(())
    }

    fn stop_if_idle(&self, running: &mut Option<ModulePin>) {
        if self.volumes.iter().next().is_none() {
            self.network.stop();
            self.node.set_keys(None);
            *running = None;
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

        // The disk may be free in a moment: udev may be probing it, or a member may be leaving.
        let deadline = clock::now() + CLOSE_GRACE;
        while let Err(failure) = mark_dying(&volume, force) {
            if failure.error != EBUSY || clock::now() >= deadline {
                return Err(failure);
            }
            clock::idle(CLOSE_POLL);
        }
        self.tear_down(&volume, force);
        let how = if force { " by force" } else { "" };
        log!(pr_info, "{}: removed{how}", volume.disk.host().label);
        Ok(())
    }

    /// Removes a disk after its last close, unless it has been opened again.
    pub(crate) fn autoclear(&self, volume: &Arc<Volume>) {
        if volume.device.mark_dying_if_abandoned() {
            self.tear_down(volume, false);
            let label = volume.disk.host().label;
            log!(pr_info, "{label}: removed after its last close");
        }
    }

    /// Closes a volume that the caller has marked as dying, and takes it out of the tables.
    fn tear_down(&self, volume: &Arc<Volume>, abrupt: bool) {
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
fn mark_dying(volume: &Volume, force: bool) -> Result<(), Failure> {
    if !force && matches!(volume.disk.config().role, Role::Export(_)) {
        let others = volume.disk.status().members.saturating_sub(1);
        if others > 0 {
            return Err(Failure::new(EBUSY, uapi::CARD_CAUSE_HAS_MEMBERS).with_detail(others));
        }
    }
    volume.device.mark_dying(force)
}

/// Whether `disk` is this node's export of `name`, or its attachment of that from `server`.
fn is_named(disk: &Disk, name: ExportName, server: Option<SocketAddr>) -> bool {
    let config = disk.config();
    config.name == name && remote_server(config.role, config.server) == server
}

/// Where a node that listens on `listener` reaches itself.
fn own_address(mut listener: SocketAddr) -> SocketAddr {
    if listener.ip().is_unspecified() {
        listener.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    listener
}

/// The disk node's address, unless that is this node.
fn remote_server(role: Role, server: SocketAddr) -> Option<SocketAddr> {
    matches!(role, Role::Attach { .. }).then_some(server)
}

/// Chooses enough shards that CPUs seldom contend for one, as far as the cache's size allows.
fn shards(cache_blocks: u64) -> usize {
    let wanted = (4 * online_cpus() - 3).min(MAX_SHARDS);
    (cache_blocks / MIN_SHARD_BLOCKS).clamp(1, wanted as u64) as usize
}
