// SPDX-License-Identifier: GPL-2.0-only

//! A cluster in memory: real disks and connections on a fake network, backing disk and clocks.
//!
//! This file sets nodes up and lets time pass. `requests` drives their block devices, `controls`
//! breaks things, `steering` is the operator, `sealed` has the images, `inspect` looks at the result,
//! and `mock` plays a node by hand. A call that makes no sense, such as a read on a node without a
//! disk, panics.

mod backing;
mod controls;
mod data;
mod device;
mod env;
mod frame;
mod host;
mod inspect;
mod lock;
mod mock;
mod net;
mod node;
mod requests;
mod sealed;
mod settings;
mod steering;
mod store;

pub use data::{Pattern, DISCARDED, GARBAGE, ORIGINAL, ZEROS};
pub use env::TRUE_RATE;
pub use host::{Disk, Host};
pub use inspect::Usage;
pub use mock::{join_message, MockLink};
pub use node::Stall;
pub use sealed::Source;
pub use settings::*;
pub use store::Image;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use coopcache::limits::TICK;
use coopcache::policy::Table;
use coopcache::{Access, Role, Terms};

use backing::Backing;
use env::{Env, Machine, Task};
use node::Node;

/// A time that no story should have to wait out.
const PATIENCE: Duration = Duration::from_secs(600);

type Nodes = RefCell<Vec<Rc<Node>>>;

/// A simulated cluster. Time passes only in the methods that say that they run or wait.
pub struct Cluster {
    env: Rc<Env>,
    nodes: Rc<Nodes>,
    other_cpu: Option<Rc<dyn Fn()>>,
}

/// Runs the next task that is due by `deadline`. Returns whether there was one.
fn step(env: &Env, nodes: &Nodes, deadline: Duration) -> bool {
    let Some((node, task)) = env.next_task(deadline) else {
        return false;
    };
    let node = nodes.borrow()[node.0].clone();
    node.run(task);
    true
}

fn install(disk: &Disk, policy: Option<Table>) {
    let most = &disk.host().extra_notes;
    most.set(most.get().max(policy.map_or(0, |it| it.needs.extra_notes)));
    disk.set_policy(policy);
}

impl Cluster {
    /// Makes a cluster without nodes.
    pub fn new(settings: Settings) -> Self {
        let (env, nodes) = (Rc::new(Env::new(settings)), Rc::<Nodes>::default());
        let other_cpu = (env.settings.preemption > 0.0).then(|| {
            let (env, nodes) = (env.clone(), nodes.clone());
            Rc::new(move || {
                if env.chance(env.settings.preemption) {
                    let deadline = env.now() + 4 * env.span(&env.settings.latency);
                    while step(&env, &nodes, deadline) {}
                }
            }) as Rc<dyn Fn()>
        });
        Self {
            env,
            nodes,
            other_cpu,
        }
    }

    /// Makes `N` nodes, of which the first exports a disk and the others attach it.
    ///
    /// All may write to a shared disk, and the second node to one with one writer. Runs until all
    /// have joined and writes are no longer held back, and then clears the log of messages.
    pub fn start<const N: usize>(settings: Settings, terms: Terms) -> (Self, [NodeNo; N]) {
        let cluster = Self::new(settings);
        let nodes = std::array::from_fn(|_| cluster.add_node());
        cluster.export(nodes[0], terms);
        for (nth, &node) in nodes.iter().enumerate().skip(1) {
            let write = match terms.access {
                Access::ReadOnly => false,
                Access::OneWriter => nth == 1,
                Access::SharedWrite => true,
            };
            cluster.attach(node, nodes[0], write);
            cluster.wait_until(|| cluster.status(node).joined);
        }
        cluster.run_for(terms.lease + TICK);
        cluster.settle();
        cluster.take_messages();
        (cluster, nodes)
    }

    /// Adds a running node without a disk.
    pub fn add_node(&self) -> NodeNo {
        self.add(false)
    }

    fn add(&self, is_mock: bool) -> NodeNo {
        let no = NodeNo(self.nodes.borrow().len());
        let machine = Rc::new(Machine::new(no));
        self.env.machines.borrow_mut().push(machine.clone());
        let node = Node::new(&self.env, machine, is_mock);
        self.nodes.borrow_mut().push(node.into());
        self.boot(no);
        let phase = self.env.span(&(Duration::ZERO..=TICK));
        self.env.schedule(phase, no, Task::Tick);
        no
    }

    fn node(&self, node: NodeNo) -> Rc<Node> {
        self.nodes.borrow()[node.0].clone()
    }

    /// Changes the options for the node's next export or attachment.
    pub fn configure(&self, node: NodeNo, change: impl FnOnce(&mut Options)) {
        let options = &self.node(node).options;
        let mut changed = options.get();
        change(&mut changed);
        options.set(changed);
    }

    /// Exports the node's backing disk, which is made with the size in `terms` on first use.
    ///
    /// Waits until an earlier export has let go of the backing disk.
    pub fn export(&self, no: NodeNo, mut terms: Terms) {
        let node = self.node(no);
        self.wait_until(|| node.running.borrow().is_empty());
        let new = || Backing::new(&self.env, no, terms.geometry.sectors);
        terms.geometry.sectors = node.backing.borrow_mut().get_or_insert_with(new).sectors;
        self.env.history.borrow_mut().write_back = terms.geometry.write_back;
        self.set_up(no, Role::Export(terms), Source::at(&[]));
    }

    /// Starts to attach the disk that `server` exports.
    pub fn attach(&self, node: NodeNo, server: NodeNo, write: bool) {
        self.set_up(node, Role::Attach { write }, Source::at(&[server]));
    }

    /// Boots the node if it is down, and repeats its last export or attachment, or serves its store.
    pub fn restart(&self, node: NodeNo) {
        self.boot(node);
        let last = self.node(node).role.borrow().clone();
        match last {
            Some((Role::Export(terms), _)) => self.export(node, terms),
            Some((role, source)) => self.set_up(node, role, source),
            None => self.serve(node),
        }
    }

    fn set_up(&self, no: NodeNo, role: Role, source: Source) {
        let node = self.node(no);
        assert!(node.machine.powered.get(), "{no:?} is down");
        assert!(node.disk().is_none(), "{no:?} has a disk already");
        let disk = node.new_disk(role, &source);
        node.role.replace(Some((role, source)));
        node.disk.replace(Some(disk.clone()));
        disk.tick();
    }

    /// Shuts the node's disk down and removes it, whether it is attached or exported.
    pub fn detach(&self, node: NodeNo) {
        self.env.trace(node, format_args!("detaches"));
        self.with_disk(node, Disk::shutdown);
        self.node(node).disk.take();
        (self.node(node).revisions.take().iter()).for_each(|disk| disk.shutdown());
        self.fail_requests(node, |request| request.started.is_none());
    }

    /// Calls the node's disk. With [`Settings::preemption`], a little time may pass.
    pub fn with_disk<R>(&self, node: NodeNo, f: impl FnOnce(&Disk) -> R) -> R {
        let disk = self.disk(node);
        lock::preemptible(self.other_cpu.clone(), || f(&disk))
    }

    fn disk(&self, node: NodeNo) -> Rc<Disk> {
        let disk = self.node(node).disk();
        disk.unwrap_or_else(|| panic!("{node:?} has no disk"))
    }

    /// Swaps the node's policy, now and for its later disks.
    pub fn set_policy(&self, node: NodeNo, policy: Option<Table>) {
        let name = policy.map(|table| table.name);
        self.env.trace(node, format_args!("swaps to {name:?}"));
        self.configure(node, |options| options.policy = policy);
        if self.has_disk(node) {
            self.with_disk(node, |disk| install(disk, policy));
        }
    }

    /// Changes the size of the node's backing disk. The export notices on its next tick.
    pub fn resize(&self, node: NodeNo, sectors: u64) {
        self.env.trace(node, format_args!("resizes to {sectors}"));
        self.node(node)
            .with_backing(|backing| backing.resize(&self.env, sectors));
    }

    /// The true time since the cluster was made.
    pub fn now(&self) -> Duration {
        self.env.now()
    }

    /// Runs for `span`.
    pub fn run_for(&self, span: Duration) {
        self.run_until(span, || false);
    }

    /// Runs until `done`, which is asked after every event, or for `limit`. Returns `done`.
    pub fn run_until(&self, limit: Duration, mut done: impl FnMut() -> bool) -> bool {
        let deadline = self.now() + limit;
        let step = || step(&self.env, &self.nodes, deadline);
        while !done() {
            if !lock::preemptible(self.other_cpu.clone(), step) {
                return done();
            }
        }
        true
    }

    /// Runs until `done`, and returns how long that took. Panics after ten simulated minutes.
    #[track_caller]
    pub fn wait_until(&self, done: impl FnMut() -> bool) -> Duration {
        let start = self.now();
        assert!(self.run_until(PATIENCE, done), "waited in vain");
        self.now() - start
    }

    /// Runs until nothing is under way but timers and what is held up by a fault.
    #[track_caller]
    pub fn settle(&self) {
        self.wait_until(|| self.env.is_quiet());
    }
}
