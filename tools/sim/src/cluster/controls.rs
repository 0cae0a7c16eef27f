// SPDX-License-Identifier: GPL-2.0-only

//! Breaking things, and mending them.

use std::time::Duration;

use coopcache::{DiskIo, Extent, Instant};

use super::env::Env;
use super::net::Net;
use super::{Cluster, NodeNo, Stall};

impl Cluster {
    fn change_net(&self, from: NodeNo, what: &str, to: NodeNo, f: impl FnOnce(&mut Net, &Env)) {
        self.env.trace(from, format_args!("to {to:?}: {what}"));
        let mut net = self.env.net.borrow_mut();
        f(&mut net, &self.env);
        net.unpark(&self.env);
    }

    /// Stalls what `to` receives on its present links with `from`. New links work.
    ///
    /// As with a starved receiver, `to` gets all of it on release, even if it has closed the link.
    pub fn hold(&self, from: NodeNo, to: NodeNo) {
        self.set_held(from, to, true);
    }

    /// Ends [`Cluster::hold`].
    pub fn release(&self, from: NodeNo, to: NodeNo) {
        self.set_held(from, to, false);
    }

    fn set_held(&self, from: NodeNo, to: NodeNo, held: bool) {
        let what = if held { "held" } else { "released" };
        self.change_net(from, what, to, |net, _| {
            for socket in net.between(to, from) {
                net.socket(socket).held = held;
            }
        });
    }

    /// Silently drops all packets from `from` to `to`. Links that outlast the cut lose nothing.
    pub fn cut_one_way(&self, from: NodeNo, to: NodeNo) {
        self.change_net(from, "cut", to, |net, _| {
            net.cuts.insert((from, to));
        });
    }

    /// Ends [`Cluster::cut_one_way`].
    pub fn heal_one_way(&self, from: NodeNo, to: NodeNo) {
        self.change_net(from, "healed", to, |net, _| {
            net.cuts.remove(&(from, to));
        });
    }

    /// Silently drops all packets between two nodes.
    pub fn cut(&self, one: NodeNo, other: NodeNo) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    /// Ends [`Cluster::cut`].
    pub fn heal(&self, one: NodeNo, other: NodeNo) {
        self.heal_one_way(one, other);
        self.heal_one_way(other, one);
    }

    /// Cuts the node off from all others.
    pub fn isolate(&self, node: NodeNo) {
        let others = self.nodes().filter(|&other| other != node);
        others.for_each(|other| self.cut(node, other));
    }

    /// Ends [`Cluster::isolate`].
    pub fn reconnect(&self, node: NodeNo) {
        self.nodes().for_each(|other| self.heal(node, other));
    }

    /// Delays each frame from `from` to `to` by up to `most`.
    pub fn delay(&self, from: NodeNo, to: NodeNo, most: Duration) {
        self.change_net(from, &format!("delayed by {most:?}"), to, |net, _| {
            net.delays.insert((from, to), most);
        });
    }

    /// Breaks the links of `node` with `remote`, which finds out only when it next sends.
    pub fn reset(&self, node: NodeNo, remote: NodeNo) {
        self.change_net(node, "reset", remote, |net, env| {
            for socket in net.between(node, remote) {
                net.forget(env, socket);
            }
        });
    }

    /// Resets only the last connection that was made between `node` and `remote`.
    pub fn reset_newest(&self, node: NodeNo, remote: NodeNo) {
        self.change_net(
            node,
            "reset its newest connection with",
            remote,
            |net, env| {
                if let Some(&socket) = net.between(node, remote).last() {
                    net.forget(env, socket);
                }
            },
        );
    }

    /// Cuts the node's power. Its backing disk loses all of its volatile cache.
    pub fn crash(&self, node: NodeNo) {
        self.crash_with_luck(node, 0.0);
    }

    /// Cuts the node's power. Each run in the volatile cache survives with the chance `luck`.
    pub fn crash_with_luck(&self, no: NodeNo, luck: f32) {
        self.env.trace(no, format_args!("crashes"));
        let node = self.node(no);
        node.machine.powered.set(false);
        node.disk.take();
        node.revisions.take();
        node.connections.take();
        node.strangers.take();
        node.running.take();
        if let Some(backing) = &mut *node.backing.borrow_mut() {
            backing.lose_power(&self.env, luck);
        }
        self.env.net.borrow_mut().crash(no);
        self.fail_requests(no, |_| true);
        node.machine.frozen.set(false);
        node.unpark();
    }

    /// Makes the node forget the write claim that it has saved, as one without a disk of its own does.
    pub fn lose_saved_claim(&self, node: NodeNo) {
        self.node(node).saved_claim.take();
    }

    /// Powers the node up, without a disk and with its clock at a new reading, if it is down.
    pub fn boot(&self, node: NodeNo) {
        let machine = self.env.machine(node);
        if !machine.powered.replace(true) {
            let reading = Instant(self.env.rng.borrow_mut().u64(1..1 << 40));
            machine.clock_set.set((self.now(), reading));
            self.env.net.borrow_mut().unpark(&self.env);
        }
    }

    /// Stops all that the node does. Its clock runs on.
    pub fn freeze(&self, node: NodeNo) {
        self.env.trace(node, format_args!("freezes"));
        self.env.machine(node).frozen.set(true);
    }

    /// Ends [`Cluster::freeze`]. What has piled up runs in any order.
    pub fn thaw(&self, node: NodeNo) {
        self.env.trace(node, format_args!("thaws"));
        self.env.machine(node).frozen.set(false);
        self.node(node).unpark();
    }

    /// Makes the node's clock run at `rate`, where [`TRUE_RATE`](super::TRUE_RATE) is exact.
    pub fn set_clock_rate(&self, node: NodeNo, rate: u32) {
        self.env.trace(node, format_args!("clock runs at {rate}"));
        let machine = self.env.machine(node);
        let reading = machine.clock(self.now());
        machine.clock_set.set((self.now(), reading));
        machine.clock_rate.set(rate);
    }

    /// Makes each allocation on the node's I/O path fail with this `chance`.
    pub fn fail_allocations(&self, node: NodeNo, chance: f32) {
        self.env
            .trace(node, format_args!("allocations fail with chance {chance}"));
        self.env.machine(node).allocation_failures.set(chance);
    }

    /// Holds up the `wanted` operations of the node's backing disk.
    pub fn hold_disk(&self, node: NodeNo, at: Stall, wanted: impl Fn(&DiskIo) -> bool + 'static) {
        self.env.trace(node, format_args!("disk stalls {at:?}"));
        let hold = Some((at, Box::new(wanted) as _));
        self.node(node).disk_hold.replace(hold);
    }

    /// Ends [`Cluster::hold_disk`].
    pub fn release_disk(&self, node: NodeNo) {
        self.env.trace(node, format_args!("disk goes on"));
        self.node(node).disk_hold.take();
        self.node(node).unpark();
    }

    /// Makes the backing disk fail all that touches `bad`. An empty extent mends it.
    pub fn set_bad_sectors(&self, node: NodeNo, bad: Extent) {
        self.node(node).defects.borrow_mut().bad = bad;
    }

    /// Makes each operation of the backing disk fail with this `chance`, perhaps half done.
    pub fn fail_disk(&self, node: NodeNo, chance: f32) {
        self.env
            .trace(node, format_args!("disk fails with chance {chance}"));
        self.node(node).defects.borrow_mut().error_rate = chance;
    }
}
