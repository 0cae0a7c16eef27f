// SPDX-License-Identifier: GPL-2.0-only

//! Deals a trace's requests out to the nodes, and starts each when its time has come.

use std::collections::VecDeque;

use anyhow::{ensure, Result};
use coopcache::limits::STRIPE_SECTORS;
use coopcache::{Extent, Op, Sector};
use slab::Slab;

use super::backlog::Backlog;
use super::cost::Nanos;
use super::setup::Dealer;
use super::tally::Stopwatch;
use super::trace::{Request, Requests, LONGEST_PAUSE_US};
use super::world::{News, Piece, World, SLOTS};
use super::{oracle, Death, Pace, Progress, Report, Setup, Trace};

/// The most rows that a node gets ahead of the slowest, and the most requests that wait for slots.
const WINDOW: usize = 1 << 20;
/// The requests that end between two reports of progress.
const PROGRESS_STEP: u64 = 1024;
const LONGEST_PAUSE: Nanos = LONGEST_PAUSE_US * 1000;
/// The simulated time without any request ending, after which the cluster counts as stuck.
const PATIENCE: Nanos = 3_600_000_000_000;

/// Plays `trace` on a cluster. `progress` counts the trace's requests as they end.
///
/// With a death, it is played once more without, to tell what the death has cost.
pub fn run(trace: &Trace, setup: &Setup, progress: Progress) -> Result<Report> {
    setup.validate(trace.summary())?;
    if let Some(oracle) = setup.policy.oracle {
        return oracle::play(oracle, trace, setup, progress);
    }
    let mut report = Player::new(trace, setup, progress)?.play()?;
    if let Some(death) = &mut report.death {
        let healthy = Setup {
            kill: None,
            ..*setup
        };
        let baseline = run(trace, &healthy, progress)?.disk_reads;
        death.read_again = report.disk_reads as i64 - baseline as i64;
    }
    Ok(report)
}

/// A request that has started.
struct Running {
    op: Op,
    started: Nanos,
    /// The part that has not been given a slot.
    rest: Extent,
    /// Its pieces that have one.
    pieces: usize,
    /// Whether the fail-I/O timer has ended any of them.
    failed: bool,
}

/// A client node's applications and block layer.
struct Client {
    running: usize,
    /// Whether it waits for its staggered start.
    is_off: bool,
    /// The running requests that need more slots.
    waiting: VecDeque<usize>,
    free_slots: Vec<usize>,
    /// The request in each slot that is in use.
    slots: [usize; SLOTS],
}

struct Player<'a> {
    trace: &'a Trace,
    setup: &'a Setup,
    world: World,
    dealer: Dealer,
    requests: Requests<'a>,
    /// The request that is next to be dealt, and how many of its copies have been.
    next: Option<(Request, usize)>,
    /// How many of the trace's requests have been dealt in full.
    row: u64,
    /// The row at which the dealing stops for now.
    last_row: u64,
    /// The time in the trace and in the world at which the last request was due.
    clocks: Option<(u64, Nanos)>,
    alarm_is_set: bool,
    /// By node.
    clients: Vec<Client>,
    backlog: Backlog,
    running: Slab<Running>,
    /// The requests that have been dealt and have not ended.
    unfinished: usize,
    /// How many more requests start before the death.
    countdown: Option<u64>,
    /// The node that takes no more requests, and dies when its last has ended.
    doomed: Option<usize>,
    death: Option<Death>,
    stopwatch: Stopwatch,
    progress: Progress<'a>,
    /// The requests that have ended and that `progress` has not been told of.
    untold: u64,
}

impl<'a> Player<'a> {
    fn new(trace: &'a Trace, setup: &'a Setup, progress: Progress<'a>) -> Result<Self> {
        let world = World::start(trace, setup)?;
        let mut requests = trace.requests(&|_| ());
        let total = trace.summary().requests * setup.copies() as u64;
        let client = |_| Client {
            running: 0,
            is_off: false,
            waiting: VecDeque::new(),
            free_slots: (0..SLOTS).rev().collect(),
            slots: [0; SLOTS],
        };
        Ok(Self {
            trace,
            setup,
            stopwatch: Stopwatch::new(setup, world.now()),
            world,
            dealer: Dealer::new(setup, trace.summary()),
            next: requests.next().transpose()?.map(|request| (request, 0)),
            requests,
            row: 0,
            last_row: 0,
            clocks: None,
            alarm_is_set: false,
            clients: (0..=setup.nodes).map(client).collect(),
            backlog: Backlog::new(setup.nodes + 1),
            running: Slab::new(),
            unfinished: 0,
            countdown: (setup.kill)
                .map(|kill| ((total as f64 * kill.percent / 100.0) as u64).min(total - 1)),
            doomed: None,
            death: None,
            progress,
            untold: 0,
        })
    }

    fn play(mut self) -> Result<Report> {
        if self.setup.warm_up > 0 {
            self.play_to(self.setup.warm_up)?;
            self.stopwatch = Stopwatch::new(self.setup, self.world.now());
        }
        self.world.count_afresh();
        if !self.setup.stagger.is_zero() {
            for (node, nth) in self.setup.readers().into_iter().zip(0..) {
                let delay = self.setup.stagger.as_nanos() as Nanos * nth;
                self.clients[node].is_off = true;
                self.world.start_at(self.world.now() + delay, node);
            }
        }
        self.play_to(self.trace.summary().requests)?;
        self.tell_progress();
        let report = Report::new(self.trace, self.setup, self.world.tally(), &self.stopwatch);
        Ok(Report {
            death: self.death,
            ..report
        })
    }

    /// Plays the requests up to this row, and lets the cluster come to rest.
    fn play_to(&mut self, last_row: u64) -> Result<()> {
        (self.last_row, self.clocks) = (last_row, None);
        self.deal()?;
        let mut moved_at = self.world.now();
        while self.unfinished > 0 || self.row < last_row {
            match self.world.step()? {
                None => continue,
                Some(News::Ended { node, slot, failed }) => self.end_piece(node, slot, failed),
                Some(News::Alarm) => self.alarm_is_set = false,
                Some(News::Start(node)) => {
                    self.clients[node].is_off = false;
                    self.start_requests(node);
                }
                Some(News::Tick) => {
                    ensure!(
                        self.world.now() - moved_at < PATIENCE,
                        "no request has ended in a simulated hour; give faster hardware"
                    );
                    continue;
                }
            }
            moved_at = self.world.now();
            self.deal()?;
        }
        // What the last requests have set off counts too.
        let deadline = self.world.now() + LONGEST_PAUSE;
        while !self.world.is_quiet() && self.world.now() < deadline {
            self.world.step()?;
        }
        Ok(())
    }

    /// Deals out requests for as long as the pace allows.
    fn deal(&mut self) -> Result<()> {
        while let Some((request, copy)) = self.next.filter(|_| self.has_room()) {
            if self.row == self.last_row
                || (self.setup.pace == Pace::Timed && !self.is_due(&request))
            {
                break;
            }
            let node = self.heir_of(self.dealer.node_of(&request, self.row, copy));
            if copy == 0 {
                self.backlog.add(&request, self.dealer.copies);
            }
            self.backlog.deal(node, self.row);
            self.stopwatch.expect(&request);
            if self.setup.pace == Pace::Serial {
                self.world.backing.expect(request.extent());
            }
            self.unfinished += 1;
            self.start_requests(node);

            self.next = Some((request, copy + 1));
            if copy + 1 == self.dealer.copies {
                self.row += 1;
                self.next = self.requests.next().transpose()?.map(|next| (next, 0));
            }
        }
        Ok(())
    }

    /// Whether another request may be dealt.
    fn has_room(&self) -> bool {
        match self.setup.pace {
            Pace::Serial => self.unfinished == 0,
            Pace::Parallel | Pace::Timed => {
                self.backlog.span() < WINDOW
                    && self.running.len() < WINDOW + SLOTS * self.setup.nodes
            }
        }
    }

    /// Whether the request's time has come. If not, an alarm will go off when it has.
    fn is_due(&mut self, request: &Request) -> bool {
        let now = self.world.now();
        let (time_us, due) = self.clocks.get_or_insert((request.time_us, now));
        let pause = request.time_us.saturating_sub(*time_us);
        *due += pause.saturating_mul(1000).min(LONGEST_PAUSE);
        *time_us += pause;
        if *due > now && !std::mem::replace(&mut self.alarm_is_set, true) {
            self.world.set_alarm(*due);
        }
        *due <= now
    }

    /// The node that does the work of `node`.
    fn heir_of(&self, node: usize) -> usize {
        match self.doomed {
            Some(doomed) if doomed == node => self.dealer.after(node),
            _ => node,
        }
    }

    fn start_requests(&mut self, node: usize) {
        let depth = match self.setup.pace {
            _ if self.clients[node].is_off => 0,
            Pace::Parallel => self.setup.depth,
            Pace::Serial | Pace::Timed => usize::MAX,
        };
        while self.clients[node].running < depth && self.backlog.has_any(node) {
            match &mut self.countdown {
                Some(0) => self.doom(),
                Some(left) => *left -= 1,
                None => {}
            }
            let client = &mut self.clients[node];
            let next = (client.running < depth).then(|| self.backlog.take(node));
            if let Some((op, rest)) = next.flatten() {
                client.running += 1;
                client.waiting.push_back(self.running.insert(Running {
                    op,
                    started: self.world.now(),
                    rest,
                    pieces: 0,
                    failed: false,
                }));
            }
        }
        self.fill_slots(node);
    }

    /// Cuts waiting requests at the stripes' ends, as the block layer does, and submits the pieces.
    fn fill_slots(&mut self, node: usize) {
        let client = &mut self.clients[node];
        while let Some(&id) = client.waiting.front() {
            let Some(slot) = client.free_slots.pop() else {
                break;
            };
            let request = &mut self.running[id];
            let Extent { start, end } = request.rest;
            let end = end.min(Sector((start.0 + 1).next_multiple_of(STRIPE_SECTORS)));
            request.rest.start = end;
            request.pieces += 1;
            if request.rest.sectors() == 0 {
                client.waiting.pop_front();
            }
            client.slots[slot] = id;
            let (op, extent) = (request.op, Extent { start, end });
            self.world.submit(node, slot, Piece { op, extent });
        }
    }

    fn end_piece(&mut self, node: usize, slot: usize, failed: bool) {
        let client = &mut self.clients[node];
        client.free_slots.push(slot);
        let id = client.slots[slot];
        let request = &mut self.running[id];
        request.pieces -= 1;
        request.failed |= failed;
        if request.pieces == 0 && request.rest.sectors() == 0 {
            self.stopwatch.failed_requests += u64::from(request.failed);
            let Running { op, started, .. } = self.running.remove(id);
            self.stopwatch.record(node, op, started, self.world.now());
            client.running -= 1;
            self.unfinished -= 1;
            self.die_if_idle(node);
            self.untold += 1;
            if self.untold % PROGRESS_STEP == 0 {
                self.tell_progress();
            }
        }
        self.start_requests(node);
    }

    /// A row of the trace counts once as many requests have ended as it has copies.
    fn tell_progress(&mut self) {
        let copies = self.dealer.copies as u64;
        (self.progress)(self.untold / copies);
        self.untold %= copies;
    }

    /// Passes the requests of the node that is to die on to its heir.
    fn doom(&mut self) {
        self.countdown = None;
        self.doomed = self.setup.kill.map(|kill| kill.node);
        if let Some(node) = self.doomed {
            let heir = self.heir_of(node);
            self.backlog.bequeath(node, heir);
            self.die_if_idle(node);
            self.start_requests(heir);
        }
    }

    fn die_if_idle(&mut self, node: usize) {
        if self.doomed != Some(node) || self.clients[node].running > 0 {
            return;
        }
        let mut death = Death {
            node,
            cached_blocks: 0,
            lost_blocks: 0,
            read_again: 0,
        };
        for block in self.trace.footprint().flat_map(|blocks| blocks.iter()) {
            let holds = |node| self.world.is_cached(node, block);
            let survives = (0..=self.setup.nodes).any(|other| other != node && holds(other));
            death.cached_blocks += u64::from(survives || holds(node));
            death.lost_blocks += u64::from(!survives && holds(node));
        }
        self.death = Some(death);
        self.world.kill(node);
    }
}
