// SPDX-License-Identifier: GPL-2.0-only

//! The node's disks: which may come, when they may go, and what runs while there are any.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use core::time::Duration;

use coopcache::limits::{MAX_JOBS, MAX_MEMBERS, MAX_SHARDS};
use coopcache::{Allowed, Config, ExportName, Role, Sizes, Terms};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::device::SealError;
use crate::host::{Disk, Host, Label};
use crate::sys::crypto;
use crate::sys::errno::EKEYREJECTED;
use crate::sys::{bdev::BlockDevice, clock, module::ModulePin, shrinker::Shrinker};
use crate::sys::{tag_set::Queues, task::online_cpus, uapi, work::OwnedQueue};
use crate::{disk_table::DiskTable, policies::Policies, volume::Volume, volume::JOIN_TIMEOUT};
use crate::{failure::Failure, net::Network, node::Keys, node::Node};

/// The requests that one device has in flight, over all its queues.
const SLOTS: usize = 128;
/// The most hardware queues of a device. With more, each would be too shallow for one busy task.
const MAX_QUEUES: usize = 4;
/// The fewest blocks in a shard. Shards evict separately, so small ones keep the wrong blocks.
const MIN_SHARD_BLOCKS: u64 = 2048;

/// How long removing waits for a device to be closed: udev opens each one briefly.
const CLOSE_GRACE: Duration = Duration::from_millis(500);
/// How often it looks meanwhile.
const CLOSE_POLL: Duration = Duration::from_millis(10);

/// How long a new disk waits for one of its name that is on its way out.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// What the operator asks of a new disk.
pub(crate) struct Setup {
    /// The export's name.
    pub(crate) name: ExportName,
    /// The node's keys, if this is its first disk.
    pub(crate) keys: Keys,
    /// The most blocks to cache.
    pub(crate) cache_blocks: u64,
    /// The fail-I/O timer.
    pub(crate) io_timeout: Option<Duration>,
}

/// Where a new disk's blocks come from.
pub(crate) enum DiskSource<'a> {
    /// From a device of this node, which the given addresses may attach too.
    Backing(BlockDevice, Terms, &'a Allowed),
    /// From another node's export.
    Remote {
        /// Where that node listens.
        address: SocketAddr,
        /// Whether this node asks to write.
        write: bool,
        /// How long to wait if it says nothing.
        join_timeout: Duration,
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
    /// Runs what the volumes' ticks must not wait for.
    pub(crate) slow_work: OwnedQueue,
    /// The disks, including those that are still coming or already going.
    #[pin]
    pub(crate) volumes: DiskTable<Volume>,
    /// The policy registry.
    #[pin]
    pub(crate) policies: Policies,
    /// Serialises changes to `volumes` and to the listener. While there are any volumes, the node
    /// has keys and listens, and this pins the module.
    #[pin]
    running: Mutex<Option<ModulePin>>,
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
            policies <- Policies::new(shared.clone()),
            running <- new_mutex!(None, "card::Driver::running"),
            _shrinker: Shrinker::register(c"card", shared.clone())?,
        });
        Arc::pin_init(driver, GFP_KERNEL)
    }

    /// Sets where the node listens. With disks it can't move: other nodes know where it is.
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

    /// Adds a disk, and returns it once it has a block device. A failure leaves nothing.
    pub(crate) fn add(
        this: &Arc<Self>,
        setup: Setup,
        source: DiskSource<'_>,
    ) -> Result<Arc<Volume>, Failure> {
        let (server, join_timeout) = match source {
            DiskSource::Backing(..) => (None, JOIN_TIMEOUT),
            DiskSource::Remote {
                address,
                join_timeout,
                ..
            } => (Some(address), join_timeout),
        };
        this.await_departure(setup.name, server);
        let volume = Self::create_volume(this, setup, source)?;
        if let Err(failure) = Volume::bring_up(&volume, join_timeout) {
            if volume.device.mark_dying(true).is_ok() {
                this.tear_down(&volume, true);
            }
            return Err(failure);
        }
        let label = volume.disk.host().label;
        match server {
            None => pr_info!(
                "{label}: exported on {}\n",
                format_args!("{}", this.network.address())
            ),
            Some(server) => pr_info!("{label}: attached from {}\n", format_args!("{server}")),
        }
        Ok(volume)
    }

    /// Waits a while for a disk that has this name and is going, as it does just after an unmount.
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
        match self
            .node
            .disks
            .iter()
            .find(|disk| is_named(disk, name, server))
        {
            Some(disk) => Err(Failure::new(EEXIST, uapi::CARD_CAUSE_NAME_IN_USE)
                .with_detail(disk.host().label.index)),
            None => Ok(()),
        }
    }

    /// Puts a new volume into the tables, and starts it.
    fn create_volume(
        this: &Arc<Self>,
        setup: Setup,
        source: DiskSource<'_>,
    ) -> Result<Arc<Volume>, Failure> {
        let Setup { name, keys, .. } = setup;
        let mut running = this.running.lock();
        let listener = this.network.address();
        let (role, server, backing, allowed) = match source {
            DiskSource::Backing(backing, terms, allowed) => (
                Role::Export(terms),
                own_address(listener),
                Some(backing),
                allowed,
            ),
            DiskSource::Remote { address, write, .. } => {
                (Role::Attach { write }, address, None, &Allowed::ANY)
            }
        };
        this.check_name(name, remote_server(role, server))?;
        let index = this.volumes.free_index();
        let index = index.ok_or(Failure::new(EMFILE, uapi::CARD_CAUSE_TOO_MANY_DISKS))?;
        this.start(&mut running, keys)?;

        let queues = queues();
        let config = Config {
            name,
            server,
            port: listener.port(),
            role,
            seed: crypto::nonce()
                .first_chunk()
                .map_or(0, |bytes| u64::from_ne_bytes(*bytes)),
            cache_blocks: setup.cache_blocks,
            io_timeout: setup.io_timeout,
            sizes: Sizes {
                slots: queues.slots(),
                shards: shards(setup.cache_blocks),
                members: MAX_MEMBERS,
                jobs: MAX_JOBS,
            },
        };
        let volume = Host::new(Label { index, name }, role, server, this.network.clone())
            .and_then(|host| {
                Ok(Arc::new(
                    Disk::new(host, config).ok_or(ENOMEM)?,
                    GFP_KERNEL,
                )?)
            })
            .and_then(|disk| Volume::new(this.clone(), disk, queues, backing))
            .inspect_err(|_| this.stop_if_idle(&mut running))?;

        volume.disk.set_allowed(allowed);
        // From here on other nodes may join it.
        this.node.disks.replace(index, Some(volume.disk.clone()));
        this.policies.reselect();
        Volume::start(&volume);
        // From here on another task may remove it.
        this.volumes.replace(index, Some(volume.clone()));
        Ok(volume)
    }

    /// Starts to listen under `keys`, or checks that the node already has the one to dial with.
    fn start(&self, running: &mut Option<ModulePin>, keys: Keys) -> Result<(), Failure> {
        if running.is_some() {
            let known = self
                .node
                .with_keys(|ours| keys.dial == ours.dial || keys.dial == ours.also);
            let same = (known == Some(true)).then_some(());
            return same.ok_or(Failure::new(EKEYREJECTED, uapi::CARD_CAUSE_KEY_IN_USE));
        }
        let pin = ModulePin::new().ok_or(ENODEV)?;
        self.node.set_keys(Some(keys));
        Network::start(&self.network, self.node.clone()).map_err(|error| {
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

    /// Removes a disk. Without `force`, not one that is open or that other nodes have attached.
    pub(crate) fn remove(&self, index: u32, name: ExportName, force: bool) -> Result<(), Failure> {
        let volume = self.find(index, name)?;

        // What is in the way may be about to go: udev's probe, or a member whose goodbye is near.
        let deadline = clock::now() + CLOSE_GRACE;
        while let Err(failure) = mark_dying(&volume, force) {
            if failure.error != EBUSY || clock::now() >= deadline {
                return Err(failure);
            }
            clock::idle(CLOSE_POLL);
        }
        self.tear_down(&volume, force);
        let how = if force { " by force" } else { "" };
        pr_info!("{}: removed{how}\n", volume.disk.host().label);
        Ok(())
    }

    /// Removes a disk that was to go after its last close, unless it has been opened again.
    pub(crate) fn autoclear(&self, volume: &Arc<Volume>) {
        if volume.device.mark_dying_if_abandoned() {
            self.tear_down(volume, false);
            pr_info!(
                "{}: removed after its last close\n",
                volume.disk.host().label
            );
        }
    }

    /// Closes a volume that the caller has marked as dying, and takes it out of the tables.
    fn tear_down(&self, volume: &Arc<Volume>, abrupt: bool) {
        Volume::close(volume, abrupt);
        let mut running = self.running.lock();
        self.policies.remove_disk(&volume.disk);
        self.volumes.replace(volume.disk.host().label.index, None);
        self.stop_if_idle(&mut running);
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
    volume
        .device
        .mark_dying(force)
        .map_err(|error| match error {
            SealError::Open(times) => {
                Failure::new(EBUSY, uapi::CARD_CAUSE_DEVICE_OPEN).with_detail(times)
            }
            SealError::Dying => ENOENT.into(),
        })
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

/// One queue for each CPU, up to a limit.
fn queues() -> Queues {
    let count = online_cpus().clamp(1, MAX_QUEUES);
    let depth = SLOTS / count;
    Queues { count, depth }
}

/// Enough shards that CPUs seldom meet in one, as far as the cache's size allows.
fn shards(cache_blocks: u64) -> usize {
    let wanted = (4 * online_cpus() - 3).min(MAX_SHARDS);
    (cache_blocks / MIN_SHARD_BLOCKS).clamp(1, wanted as u64) as usize
}
