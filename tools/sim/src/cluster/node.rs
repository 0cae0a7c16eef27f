// SPDX-License-Identifier: GPL-2.0-only

//! One node's software: it owns the disk and the connections, and runs the tasks that call them.
//!
//! Other tasks may run within any call into the protocol, so no borrow lasts across one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::time::Duration;

use coopcache::limits::{
    BLOCK_SECTORS, HANDSHAKE_TIMEOUT, MAX_SLOTS, MAX_STRANGERS, SECTOR_BYTES, TICK,
};
use coopcache::wire::{Claim, Listed, Revision};
use coopcache::{
    Applicant, Config, Connection, Dial, DiskIo, ExportName, Fault, Features, Grant, IoError, Key,
    KeyId, Keys, Op, Pages, Refusal, Role, Selector, Wanted,
};

use super::backing::{Backing, Defects};
use super::data::{contents, Content};
use super::device::Request;
use super::env::{Env, Machine, Task};
use super::host::{Disk, Host};
use super::lock::assert_unlocked;
use super::mock::MockLink;
use super::net::{Arrival, Link, SocketId};
use super::store::Store;
use super::{install, Image, Options, Source, EXPORT, PORT, ZEROS};
use crate::history::RequestId;

/// Where an operation of the backing disk is held up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    /// Before it takes effect.
    BeforeEffect,
    /// After it has taken effect, before the disk node hears of it.
    AfterEffect,
}

pub(super) type DiskHold = (Stall, Box<dyn Fn(&DiskIo) -> bool>);

/// An operation at the backing disk.
pub(super) struct Running {
    disk: Rc<Disk>,
    io: DiskIo,
    data: Vec<Content>,
    result: Result<(), IoError>,
}

pub(super) struct Node {
    env: Rc<Env>,
    pub(super) machine: Rc<Machine>,
    pub(super) options: Cell<Options>,
    /// What the node last did, and for which disk.
    pub(super) role: RefCell<Option<(Role, Source)>>,
    /// The disk that has the node's block device, and the other revisions that are open.
    pub(super) disk: RefCell<Option<Rc<Disk>>>,
    pub(super) revisions: RefCell<Vec<Rc<Disk>>>,
    pub(super) connections: RefCell<BTreeMap<SocketId, Box<Connection<Host, Self>>>>,
    /// The connections that serve no disk yet, and when each must.
    pub(super) strangers: RefCell<BTreeMap<SocketId, Duration>>,
    /// The links of a node that a test plays by hand.
    pub(super) mock: Option<RefCell<Vec<MockLink>>>,
    pub(super) backing: RefCell<Option<Backing>>,
    pub(super) store: RefCell<Store>,
    pub(super) defects: RefCell<Defects>,
    /// The last write claim, which outlasts a crash.
    pub(super) saved_claim: Cell<Option<Claim>>,
    pub(super) running: RefCell<BTreeMap<u64, Running>>,
    pub(super) disk_hold: RefCell<Option<DiskHold>>,
    /// When the backing disk will have served all that it has been given.
    disk_free_at: Cell<Duration>,
    /// The tasks that wait for the node to thaw or for its backing disk to be released.
    parked: RefCell<Vec<Task>>,
}

impl Node {
    pub(super) fn new(env: &Rc<Env>, machine: Rc<Machine>, is_mock: bool) -> Self {
        Self {
            env: env.clone(),
            machine,
            options: env.settings.options.into(),
            role: RefCell::default(),
            revisions: RefCell::default(),
            disk: RefCell::default(),
            connections: RefCell::default(),
            strangers: RefCell::default(),
            mock: is_mock.then(RefCell::default),
            backing: RefCell::default(),
            store: RefCell::default(),
            defects: RefCell::default(),
            saved_claim: Cell::default(),
            running: RefCell::default(),
            disk_hold: RefCell::default(),
            disk_free_at: Cell::default(),
            parked: RefCell::default(),
        }
    }

    pub(super) fn disk(&self) -> Option<Rc<Disk>> {
        self.disk.borrow().clone()
    }

    pub(super) fn disks(&self) -> Vec<Rc<Disk>> {
        Vec::from_iter(
            self.disk()
                .into_iter()
                .chain(self.revisions.borrow().clone()),
        )
    }

    /// Makes a disk with the node's options.
    pub(super) fn new_disk(&self, role: Role, source: &Source) -> Rc<Disk> {
        let (env, options) = (&self.env, self.options.get());
        env.trace(
            self.machine.no,
            format_args!("takes up {role:?} of {source:?}"),
        );
        let mut servers = source.servers.iter().map(|server| server.address());
        let config = Config {
            name: EXPORT,
            server: servers.next().unwrap_or((Ipv4Addr::LOCALHOST, PORT).into()),
            mirrors: std::array::from_fn(|_| servers.next()),
            revision: source.revision,
            is_checked: source.is_checked,
            port: PORT,
            role,
            seed: env.rng.borrow_mut().u64(..),
            cache_blocks: options.cache_blocks,
            io_timeout: options.io_timeout,
            sizes: options.sizes,
        };
        let host = Host::new(env, &self.machine, options.sizes.slots.clamp(1, MAX_SLOTS));
        let disk = Rc::new(Disk::new(host, config).expect("setting up never runs out of memory"));
        install(&disk, options.policy);
        disk.set_read_ahead(options.read_ahead);
        disk.set_connections(options.connections);
        if let Some(claim) = self.saved_claim.get() {
            disk.restore_claim(claim);
        }
        disk
    }

    fn disk_of(&self, image: Image) -> Option<Rc<Disk>> {
        (self.disks().into_iter()).find(|disk| disk.host().image.get() == Some(image))
    }

    /// Makes a disk of a revision, unless it has one. The first gets the node's block device.
    pub(super) fn open(&self, number: u32) {
        let revision = self.store.borrow().seals().nth(number as usize - 1);
        let (seal, image) = revision.expect("the store has no such revision");
        let source = Source {
            revision: Selector::Digest(seal.digest),
            ..Source::at(&[])
        };
        let disk = self.new_disk(Role::Export(image.terms()), &source);
        disk.host().image.set(Some(image));
        disk.set_seal(seal);
        match self.disk() {
            _ if self.disk_of(image).is_some() => return,
            Some(_) => self.revisions.borrow_mut().push(disk.clone()),
            None => *self.disk.borrow_mut() = Some(disk.clone()),
        }
        disk.tick();
    }

    /// Describes each revision, if the node serves its store by this `name`.
    fn catalogue(&self, name: ExportName) -> Vec<(Revision, Image)> {
        let mut all = Vec::from_iter(self.store.borrow().seals());
        all.retain(|_| name == EXPORT && self.disk().is_some() && !self.store.borrow().is_stopping);
        Vec::from_iter(all.into_iter().map(|(seal, image)| {
            let revision = Revision {
                seal,
                sectors: image.sectors,
                sector_bytes: SECTOR_BYTES as u32,
                published: 0,
                members: self.disk_of(image).map_or(0, |disk| disk.clients() as u16),
            };
            (revision, image)
        }))
    }

    pub(super) fn with_backing<R>(&self, f: impl FnOnce(&mut Backing) -> R) -> R {
        let mut backing = self.backing.borrow_mut();
        f(backing.as_mut().expect("the node has exported no disk"))
    }

    fn schedule(&self, delay: Duration, task: Task) {
        self.env.schedule(delay, self.machine.no, task);
    }

    pub(super) fn unpark(&self) {
        for task in self.parked.take() {
            self.schedule(self.env.span(&self.env.settings.latency), task);
        }
    }

    pub(super) fn run(&self, task: Task) {
        if self.machine.frozen.get() || self.is_held(task) {
            return self.parked.borrow_mut().push(task);
        }
        match task {
            Task::Tick => self.tick(),
            Task::Queue(id) => self.queue(id),
            Task::Dispatch => self.dispatch(),
            Task::Deliver(socket) => self.deliver(socket),
            Task::WakeDiskThread => self.disks().iter().for_each(|disk| self.start_ios(disk)),
            Task::ApplyIo(id) => self.apply_io(id),
            Task::FinishIo(id) => self.finish_io(id),
            Task::Open(number) if self.disk().is_some() => self.open(number),
            Task::Open(_) => {}
        }
    }

    fn is_held(&self, task: Task) -> bool {
        let (stall, id) = match task {
            Task::ApplyIo(id) => (Stall::BeforeEffect, id),
            Task::FinishIo(id) => (Stall::AfterEffect, id),
            _ => return false,
        };
        match (&*self.disk_hold.borrow(), self.running.borrow().get(&id)) {
            (Some((at, wanted)), Some(running)) => *at == stall && wanted(&running.io),
            _ => false,
        }
    }

    fn tick(&self) {
        let env = &*self.env;
        self.strangers.borrow_mut().retain(|&socket, deadline| {
            if env.now() >= *deadline {
                env.net.borrow_mut().close(env, socket);
            }
            env.now() < *deadline
        });
        if let Some(links) = &self.mock {
            links.borrow().iter().for_each(MockLink::tick);
        }
        for disk in self.disks() {
            if matches!(disk.config().role, Role::Export(_)) && disk.host().image.get().is_none() {
                disk.resize(self.with_backing(|backing| backing.sectors));
            }
            let Keys { dial, also } = self.machine.keys.get();
            disk.set_fingerprints(dial.0.to_le_bytes(), also.0.to_le_bytes());
            disk.tick();
        }
        self.schedule(TICK, Task::Tick);
    }

    fn queue(&self, id: RequestId) {
        let ended = self.env.history.borrow().requests[id.0].ended;
        if let (None, Some(disk)) = (ended, self.disk()) {
            let read = Request::without_slot(&self.env, &disk.host().queue, id);
            if read.is_some_and(|read| disk.read_if_cached(read).is_none()) {
                return;
            }
            disk.host().queue.borrow_mut().waiting.push_back(id);
            self.dispatch();
        }
    }

    fn dispatch(&self) {
        let Some(disk) = self.disk() else {
            return;
        };
        while let Some(request) = Request::next(&self.env, &disk.host().queue) {
            disk.submit(request.slot, request);
        }
    }

    fn deliver(&self, socket: SocketId) {
        let env = &self.env;
        let slicing = match self.mock {
            Some(_) => 0.0,
            None => env.settings.slicing,
        };
        let Some(arrival) = env.net.borrow_mut().take_arrival(env, socket, slicing) else {
            return;
        };
        let link = || Link::new(env, &self.machine, socket);
        if matches!(arrival, Arrival::Syn) {
            env.net.borrow_mut().transmit(env, socket, Arrival::SynAck);
        }
        let connection = self.connections.borrow_mut().remove(&socket);
        match (&self.mock, arrival, connection) {
            (Some(links), arrival, _) => MockLink::deliver(links, link(), arrival),
            (_, Arrival::Dialled(dial), _) => {
                self.adopt(socket, Connection::outbound(link(), dial))
            }
            (_, Arrival::Syn, _) if self.strangers.borrow().len() >= MAX_STRANGERS => {
                env.net.borrow_mut().close(env, socket);
            }
            (_, Arrival::Syn, _) => self.adopt(socket, Connection::inbound(link())),
            (_, _, None) => {}
            (_, Arrival::End, Some(mut connection)) => {
                self.strangers.borrow_mut().remove(&socket);
                connection.closed(self);
            }
            (_, arrival, Some(mut connection)) => {
                match arrival {
                    Arrival::Bytes(input) => connection.receive(self, &input),
                    _ => connection.connected(self),
                }
                if !connection.is_stranger() {
                    self.strangers.borrow_mut().remove(&socket);
                }
                self.connections.borrow_mut().insert(socket, connection);
            }
        }
        env.net.borrow_mut().delivered(env, socket);
    }

    fn adopt(&self, socket: SocketId, connection: Connection<Host, Self>) {
        let deadline = self.env.now() + HANDSHAKE_TIMEOUT;
        self.strangers.borrow_mut().insert(socket, deadline);
        self.connections
            .borrow_mut()
            .insert(socket, connection.into());
    }

    fn half_disk_latency(&self) -> Duration {
        self.env.span(&self.env.settings.disk_latency) / 2
    }

    /// Gives `io` the backing disk's next turn, and returns the time until that has ended.
    fn queue_at_disk(&self, io: &DiskIo) -> Duration {
        let blocks = io.extent.within_stripe().map_or(0, |it| it.len());
        let service = self.env.settings.disk_service * (1 + blocks / 16);
        let (now, free_at) = (self.env.now(), &self.disk_free_at);
        free_at.set(free_at.get().max(now) + service);
        free_at.get() - now
    }

    fn start_ios(&self, disk: &Rc<Disk>) {
        let mut pages = Pages::default();
        while let Some(io) = disk.next_io(&mut pages) {
            if io.op != Op::Read && self.saved_claim.get().is_none_or(|it| it.number < io.claim) {
                self.saved_claim.set(disk.last_claim());
            }
            let bytes = match io.op {
                Op::Write => io.extent.sectors() as usize * SECTOR_BYTES,
                _ => 0,
            };
            let running = Running {
                disk: disk.clone(),
                io,
                data: contents(pages.drain(), bytes),
                result: Ok(()),
            };
            let id = self.env.serial();
            self.running.borrow_mut().insert(id, running);
            let delay = self.queue_at_disk(&io) + self.half_disk_latency();
            self.schedule(delay, Task::ApplyIo(id));
        }
    }

    fn apply_io(&self, id: u64) {
        if let Some(it) = self.running.borrow_mut().get_mut(&id) {
            let (env, defects, extent) = (&*self.env, *self.defects.borrow(), it.io.extent);
            it.result = match it.disk.host().image.get() {
                None => self.with_backing(|disk| disk.apply(env, &it.io, defects, &mut it.data)),
                Some(_) if defects.refuse(extent) || env.chance(defects.error_rate) => {
                    let error = (env.moment(), extent);
                    env.history.borrow_mut().disk_errors.push(error);
                    Err(IoError::Disk)
                }
                Some(image) => {
                    it.data = self.store.borrow().read(env, image, extent);
                    Ok(())
                }
            };
            self.schedule(self.half_disk_latency(), Task::FinishIo(id));
        }
    }

    fn finish_io(&self, id: u64) {
        let Some(running) = self.running.borrow_mut().remove(&id) else {
            return;
        };
        let mut pages = Pages::default();
        if running.io.op == Op::Read && running.result.is_ok() {
            for block in running.data.chunks(BLOCK_SECTORS as usize) {
                let mut page = running.disk.host().wait_for_page();
                for (nth, buffer) in page.sectors_mut().iter_mut().enumerate() {
                    let content = block.get(nth).copied().unwrap_or(Content::new(ZEROS, 0));
                    buffer.fill(content, 0, SECTOR_BYTES);
                }
                pages.push(page);
            }
        }
        let Running { disk, io, .. } = &running;
        disk.finish_io(io.job, running.result, &mut pages);
    }
}

impl coopcache::Node<Host> for Node {
    type DiskRef = Rc<Disk>;

    fn nonce(&self) -> [u8; 32] {
        let mut nonce = [0; 32];
        self.env.rng.borrow_mut().fill(&mut nonce);
        nonce
    }

    fn features(&self) -> Features {
        self.machine.features.get()
    }

    fn sign(&self, _: Dial, transcript: &[u8]) -> [u8; 32] {
        self.machine.keys.get().dial.sign(transcript)
    }

    fn verify(&self, _: Dial, transcript: &[u8], proof: &[u8; 32]) -> bool {
        self.machine.keys.get().signer(transcript, proof).is_some()
    }

    fn countersign(
        &self,
        theirs: &[u8],
        proof: &[u8; 32],
        ours: &[u8],
    ) -> Option<(KeyId, [u8; 32])> {
        let own = (self.machine.own_key.get()).filter(|key| key.verify(theirs, proof));
        let key = self
            .machine
            .keys
            .get()
            .signer(theirs, proof)
            .copied()
            .or(own)?;
        Some((key.0.to_le_bytes(), key.sign(ours)))
    }

    fn grant(&self, key: KeyId, _: &Disk) -> Option<Grant> {
        let is_own = self.machine.own_key.get().map(|it| it.0.to_le_bytes()) == Some(key);
        Some(if is_own { Grant::Read } else { Grant::All })
    }

    fn open_revision(&self, _: Applicant, name: ExportName, wanted: Wanted) -> Refusal {
        if self.catalogue(name).is_empty() {
            return Refusal::UnknownExport;
        }
        let Some((seal, _)) = self.store.borrow().find(wanted) else {
            return Refusal::UnknownRevision;
        };
        let delay = self.env.span(&(Duration::ZERO..=2 * TICK));
        self.schedule(delay, Task::Open(seal.number));
        Refusal::Opening
    }

    fn each_image(&self, _: Applicant, mut describe: impl FnMut(Listed)) {
        for (revision, image) in self.catalogue(EXPORT) {
            if revision.seal.number == revision.seal.current {
                describe(Listed {
                    name: EXPORT,
                    terms: image.terms(),
                    policy: None,
                    members: revision.members + 1,
                });
            }
        }
    }

    fn each_revision(
        &self,
        _: Applicant,
        name: ExportName,
        describe: impl FnMut(Revision),
    ) -> Result<(), Refusal> {
        let all = self.catalogue(name);
        all.iter().map(|&(revision, _)| revision).for_each(describe);
        all.first().map(drop).ok_or(Refusal::UnknownExport)
    }

    fn find_disk(&self, wanted: impl Fn(&Disk) -> bool) -> Option<Rc<Disk>> {
        assert_unlocked("a disk was looked for");
        self.disks().into_iter().find(|disk| wanted(disk))
    }

    fn report(&self, remote: IpAddr, fault: Fault) {
        assert_unlocked("a fault was reported");
        self.env
            .trace(self.machine.no, format_args!("blames {remote}: {fault}"));
        self.machine.faults.borrow_mut().push((remote, fault));
    }
}
