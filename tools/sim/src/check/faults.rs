// SPDX-License-Identifier: GPL-2.0-only

//! Carrying plots out, several at a time.

use std::collections::VecDeque;
use std::time::Duration;

use coopcache::limits::STRIPE_SECTORS;
use coopcache::wire::Message;
use coopcache::{Access, Farewell, Op};
use fastrand::Rng;

use super::classes::classify;
use super::dice::Dice;
use super::plan::{Plan, SERVER};
use super::plots::{any_kind, plot, Step};
use super::sealed::{needed_block, next_revision};
use super::workload::Workload;
use crate::history::Sent;
use crate::{Cluster, NodeNo};

/// How long a plot waits for a handshake that does not come.
const HANDSHAKE_WAIT: Duration = Duration::from_secs(2);
/// How long a node may take to pass its blocks on, and the pause between its steps.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(3);
const FAREWELL_POLL: Duration = Duration::from_millis(2);

struct Plot {
    steps: VecDeque<Step>,
    due: Duration,
    /// The node whose handshake cuts the wait short.
    awaits: Option<NodeNo>,
    /// How far a leaving node has come, and when it gives up.
    farewell: Option<(Farewell, Duration)>,
}

pub(super) struct Faults<'a> {
    cluster: &'a Cluster,
    plan: &'a Plan,
    rng: Rng,
    plots: Vec<Plot>,
    /// How many messages have been searched for handshakes.
    seen: usize,
    /// When the export last began.
    exported_at: Duration,
    /// The sum of all freezes.
    pub(super) paused: Duration,
}

impl<'a> Faults<'a> {
    /// Picks the plots from a few kinds, so that seeds differ in more than their order.
    pub(super) fn new(cluster: &'a Cluster, plan: &'a Plan, mut rng: Rng) -> Self {
        for node in cluster.nodes().filter(|&node| cluster.has_disk(node)) {
            classify(
                cluster,
                plan,
                node,
                &mut Rng::with_seed(rng.get_seed() ^ node.0 as u64),
            );
        }
        let kinds = Vec::from_iter((0..rng.u8(1..=8)).map(|_| any_kind(plan, &mut rng)));
        let count = rng.pick(&[0, 1, 2, 3, 4, 6, 8, 12, 16]);
        let plots = Vec::from_iter((0..count).map(|_| Plot {
            steps: plot(rng.pick(&kinds), plan, &mut rng).into(),
            due: rng.millis(0..=plan.length.as_millis() as u64),
            awaits: None,
            farewell: None,
        }));
        let freezes =
            plots
                .iter()
                .filter_map(|plot| match (plot.steps.front()?, plot.steps.get(1)?) {
                    (Step::Freeze(_), Step::Wait(span)) => Some(span),
                    _ => None,
                });
        Self {
            cluster,
            plan,
            rng,
            paused: freezes.sum(),
            plots,
            seen: 0,
            exported_at: Duration::ZERO,
        }
    }

    /// When the next step is, if any is left.
    pub(super) fn due(&self) -> Option<Duration> {
        self.plots.iter().map(|plot| plot.due).min()
    }

    /// Makes each plot due whose handshake is among `messages`. Returns whether there was one.
    pub(super) fn notice(&mut self, messages: &[Sent]) -> bool {
        let mut noticed = false;
        for sent in &messages[self.seen..] {
            if sent.from.0 < self.plan.servers() && matches!(sent.message, Message::Proof(_)) {
                for plot in self
                    .plots
                    .iter_mut()
                    .filter(|it| it.awaits == Some(sent.to))
                {
                    (plot.due, noticed) = (sent.at, true);
                }
            }
        }
        self.seen = messages.len();
        noticed
    }

    /// Takes every step that is due.
    pub(super) fn advance(&mut self, workload: &mut Workload<'_>) {
        while let Some(nth) = self
            .plots
            .iter()
            .position(|it| it.due <= self.cluster.now())
        {
            let (plot, now) = (&mut self.plots[nth], self.cluster.now());
            match plot.steps.pop_front() {
                None => drop(self.plots.remove(nth)),
                Some(Step::Wait(span)) => (plot.due, plot.awaits) = (now + span, None),
                Some(Step::AwaitHandshake(node)) => {
                    (plot.due, plot.awaits) = (now + HANDSHAKE_WAIT, Some(node));
                }
                Some(step @ Step::Bequeath(node)) if self.cluster.has_disk(node) => {
                    let new = || (Farewell::default(), now + FAREWELL_TIMEOUT);
                    let (farewell, deadline) = plot.farewell.get_or_insert_with(new);
                    let goes_on = self.cluster.is_frozen(node)
                        || (now < *deadline
                            && self.cluster.with_disk(node, |it| it.bequeath(farewell)));
                    if goes_on {
                        plot.steps.push_front(step);
                        plot.due = now + FAREWELL_POLL;
                    } else {
                        self.cluster.detach(node);
                    }
                }
                Some(step) => self.take(step, workload),
            }
        }
    }

    fn take(&mut self, step: Step, workload: &mut Workload<'_>) {
        let (cluster, rng) = (self.cluster, &mut self.rng);
        let runs = |node| cluster.has_disk(node) && !cluster.is_frozen(node);
        match step {
            Step::Delay(from, to, most) => cluster.delay(from, to, most),
            Step::Cut(from, to) => cluster.cut_one_way(from, to),
            Step::Heal(from, to) => cluster.heal_one_way(from, to),
            Step::Hold(from, to) => cluster.hold(from, to),
            Step::Release(from, to) => cluster.release(from, to),
            Step::Reset(node, remote) => cluster.reset(node, remote),
            Step::ResetNewest(node, remote) => cluster.reset_newest(node, remote),
            Step::Isolate(node) => cluster.isolate(node),
            Step::Reconnect(node) => cluster.reconnect(node),
            Step::Freeze(node) => cluster.freeze(node),
            Step::Thaw(node) => cluster.thaw(node),
            Step::Crash(node) => cluster.crash_with_luck(node, rng.pick(&[0.0, 0.5])),
            Step::Leave(node) if runs(node) => cluster.detach(node),
            Step::Return(node) if !cluster.has_disk(node) => self.bring_back(node),
            Step::ClockRate(node, rate) => cluster.set_clock_rate(node, rate),
            Step::FailAllocations(node, chance) => cluster.fail_allocations(node, chance),
            Step::FailDisk(node, chance) => cluster.fail_disk(node, chance),
            Step::StallDisk(node, at) => {
                let spared = rng.pick(&[None, Some(Op::Read), Some(Op::Write)]);
                cluster.hold_disk(node, at, move |io| Some(io.op) != spared);
            }
            Step::ReleaseDisk(node) => cluster.release_disk(node),
            Step::Shrinker(node) if runs(node) => {
                let blocks = rng.pick(&[1, 5, u64::MAX, u64::MAX]);
                cluster.with_disk(node, |disk| disk.shrink(blocks));
            }
            Step::SwapPolicy(node) if runs(node) => {
                classify(cluster, self.plan, node, &mut rng.clone());
                let table = self.plan.swaps_to.table(rng);
                cluster.set_policy(node, table.filter(|_| !rng.one_in(6)));
            }
            Step::NamePolicy if runs(SERVER) => {
                let policy = self.plan.swaps_to.table(rng).map(|table| table.name);
                cluster.name_policy(SERVER, policy.filter(|_| !rng.one_in(4)));
            }
            Step::ResizeCache(node) if runs(node) => {
                cluster.set_cache(node, self.plan.cache_blocks(rng));
            }
            Step::DropCache(node) if runs(node) => cluster.drop_cache(node),
            Step::LimitServing(node) if runs(node) => {
                cluster.set_serve_limit(node, rng.pick(&[None, Some(0), Some(64 << 10)]));
            }
            Step::Ban(node) if runs(SERVER) => {
                cluster.allow(SERVER, cluster.nodes().filter(|&other| other != node));
            }
            Step::Pardon if runs(SERVER) => {
                let by_name = rng.bool();
                cluster.allow(SERVER, cluster.nodes().filter(|_| by_name));
            }
            Step::Resize if runs(SERVER) && self.plan.sealed.is_none() => self.resize(),
            Step::Claim(true) if runs(SERVER) => {
                // If a member has the claim, the refusal is as good a story.
                let _ = cluster.with_disk(SERVER, |disk| disk.claim());
            }
            Step::Claim(false) if runs(SERVER) => {
                cluster.with_disk(SERVER, |disk| disk.release_claim());
            }
            Step::Burst => workload.burst(),
            Step::Read(node) => workload.touch_first_block(node, Op::Read),
            Step::Overwrite => {
                let writer = workload.writer();
                workload.touch_first_block(writer, Op::Write);
            }
            Step::Publish(node) if !cluster.is_frozen(node) => {
                next_revision(cluster, self.plan, node).inspect(|&it| cluster.publish(node, it));
            }
            Step::RollBack(node) if runs(node) => {
                cluster.publish(node, rng.pick(&cluster.revisions(node)));
            }
            Step::CloseIdleRevisions(node) if runs(node) => cluster.close_idle_revisions(node),
            Step::FlipInStore(node) => {
                let image = rng.pick(&cluster.revisions(node));
                cluster.flip_in_store(node, image, needed_block(self.plan, image, rng));
            }
            Step::MendStore(node) => cluster.mend_store(node),
            Step::FlipInMemory(node) if runs(node) => {
                if let Some(image) = cluster.image(node) {
                    cluster.flip_in_memory(node, image, needed_block(self.plan, image, rng));
                }
            }
            _ => {}
        }
    }

    fn bring_back(&mut self, node: NodeNo) {
        let cluster = self.cluster;
        cluster.thaw(node);
        if node.0 < self.plan.servers() {
            cluster.release_disk(node);
            cluster.restart(node);
            self.exported_at = cluster.now();
            return;
        }
        cluster.boot(node);
        match &self.plan.sealed {
            Some(sealed) => sealed.attach(cluster, node, &mut self.rng),
            None => cluster.attach(node, SERVER, self.plan.asks_to_write(&mut self.rng, node)),
        }
    }

    /// Moves the end of the disk, mostly within the last hot stretch.
    ///
    /// Nobody can notice a shrink that is undone before the export sees it, and a read-only export
    /// can't reach all copies. So the last change must be through, and such a disk only grows.
    fn resize(&mut self) {
        let (cluster, plan) = (self.cluster, self.plan);
        let (size, status) = (cluster.disk_sectors(SERVER), cluster.status(SERVER));
        let is_through = status.terms.is_some_and(|it| it.geometry.sectors == size)
            && cluster.now() > self.exported_at + plan.terms.lease * 9 / 8;
        let within = self.rng.u64(..=plan.hot_sectors / plan.unit()) * plan.unit();
        let beyond = self.rng.pick(&[0, 0, 0, 9 * STRIPE_SECTORS]);
        let sectors = plan.hot[plan.hot.len() - 1] + within + beyond;
        if is_through && (sectors > size || plan.terms.access != Access::ReadOnly) {
            cluster.resize(SERVER, sectors);
        }
    }
}
