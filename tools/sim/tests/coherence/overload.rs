// SPDX-License-Identifier: GPL-2.0-only

//! A disk node or a link with more work than it can take.

use std::time::Duration;

use card_policies::adaptive::Adaptive;
use card_sim::history::RequestId;
use card_sim::{blocks, join_message, terms, verify, Cluster, Io, NodeNo, Settings, Stall};
use card_sim::{ORIGINAL, ZEROS};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, PEER_TIMEOUT, TICK};
use coopcache::limits::{MAX_JOBS, MAX_SLOTS, STRIPE_BLOCKS, STRIPE_SECTORS};
use coopcache::policy::Table;
use coopcache::wire::{Change, Done, Join, Lease, Message};
use coopcache::{Access, Counter, Op, Tag};

use crate::{block, hscc, shared};

/// Keeps `depth` requests in flight on each of `nodes`, and returns the longest that one took.
fn saturate(cluster: &Cluster, nodes: &[NodeNo], depth: usize, op: Op) -> Duration {
    let mut patterns = 1..;
    let mut submit = |node| {
        let pattern = patterns.next().unwrap();
        let nth = u64::from(pattern) % 4096;
        let io = Io::write(blocks(nth..nth + 1), pattern);
        cluster.submit(node, Io { op, ..io });
    };
    for &node in nodes {
        (0..depth).for_each(|_| submit(node));
    }
    let end = cluster.now() + Duration::from_secs(20);
    let mut seen = 0;
    while cluster.now() < end {
        cluster.wait_until(|| cluster.history().completed.len() > seen);
        let RequestId(id) = cluster.history().completed[seen];
        let node = cluster.history().requests[id].node;
        submit(node);
        seen += 1;
    }
    let history = cluster.history();
    let lifetimes = history.requests.iter().map(|request| {
        assert!(request.ended.is_none_or(|(_, result)| result.is_ok()));
        request.ended.map_or(cluster.now(), |(at, _)| at.time) - request.started.unwrap().time
    });
    lifetimes.max().unwrap()
}

/// The seed sets when each node's timer ticks, and so who retries just after whom.
#[test]
fn nobody_starves_at_a_busy_disk_node() {
    let (jobs, service) = (32, Duration::from_millis(400));
    for (seed, op) in (0..4).zip([Op::Read, Op::Write].into_iter().cycle()) {
        let mut settings = Settings {
            seed,
            disk_latency: service / 2..=service * 3 / 2,
            log_messages: false,
            ..Settings::default()
        };
        settings.options.sizes.jobs = jobs;
        let (cluster, nodes) = shared::<9>(settings);
        let (members, depth) = (&nodes[1..], 16);
        let longest = saturate(&cluster, members, depth, op);
        assert!(cluster.total(Counter::Deferred) > 1000);
        // One queue for all would make each request wait this long.
        let in_turn = service * (members.len() * depth / jobs) as u32;
        assert!(longest < 2 * in_turn, "seed {seed}: {longest:?}");
    }
}

/// Five clients that keep every slot busy, and a sixth that does less, on the kernel's tables.
struct Crowd {
    settings: Settings,
    /// The operation and its blocks.
    heavy: (Op, u64),
    /// The operation, and how many of one block each the sixth client keeps in flight.
    light: (Op, usize),
}

/// What a [`Crowd`] got done in its last second.
#[derive(Debug)]
struct Figures {
    /// The time that the sixth client's requests took.
    median: Duration,
    longest: Duration,
    /// The requests a second of that client, and of all.
    light_rate: u64,
    total_rate: u64,
}

impl Crowd {
    /// Readers of single blocks, on a disk that serves a thousand of those a second in turn.
    fn new() -> Self {
        let mut settings = Settings {
            disk_service: Duration::from_millis(1),
            log_messages: false,
            ..Settings::default()
        };
        let sizes = &mut settings.options.sizes;
        (sizes.slots, sizes.jobs) = (MAX_SLOTS, MAX_JOBS);
        Self {
            settings,
            heavy: (Op::Read, 1),
            light: (Op::Read, 1),
        }
    }

    fn run(self) -> Figures {
        const STRIPES: u64 = 1 << 20;
        let (warm_up, span) = (Duration::from_secs(4), Duration::from_secs(1));
        let mut terms = terms(Access::SharedWrite);
        terms.geometry.sectors = STRIPES * STRIPE_SECTORS;
        let (cluster, [_, heavy @ .., light]) = Cluster::start::<7>(self.settings, terms);
        let mut patterns = 1..;
        let mut submit = |node| {
            let pattern = patterns.next().unwrap();
            let (op, len) = match node == light {
                true => (self.light.0, 1),
                false => self.heavy,
            };
            let first = u64::from(pattern) * 7919 % STRIPES * STRIPE_BLOCKS;
            let io = Io::write(blocks(first..first + len), pattern);
            cluster.submit(node, Io { op, ..io });
        };
        for node in heavy {
            (0..MAX_SLOTS).for_each(|_| submit(node));
        }
        (0..self.light.1).for_each(|_| submit(light));

        let start = cluster.now() + warm_up;
        let (mut seen, mut total, mut times) = (0, 0, Vec::new());
        while cluster.now() < start + span || times.is_empty() {
            cluster.wait_until(|| cluster.history().completed.len() > seen);
            let history = cluster.history();
            let request = &history.requests[history.completed[seen].0];
            let (node, (ended, result)) = (request.node, request.ended.unwrap());
            assert_eq!(result, Ok(()));
            if ended.time >= start {
                total += 1;
                times.extend((node == light).then(|| ended.time - request.started.unwrap().time));
            }
            drop(history);
            submit(node);
            seen += 1;
        }
        times.sort();
        let rate = |count: usize| (count as f64 / (cluster.now() - start).as_secs_f64()) as u64;
        let figures = Figures {
            median: times[times.len() / 2],
            longest: times[times.len() - 1],
            light_rate: rate(times.len()),
            total_rate: rate(total),
        };
        println!("{figures:?}");
        figures
    }
}

impl Figures {
    fn assert_within(&self, median_ms: u128, least_total_rate: u64) {
        let is_prompt = self.median.as_millis() <= median_ms;
        let is_steady = self.longest.as_millis() <= 2 * median_ms;
        let is_busy = self.total_rate >= least_total_rate;
        assert!(is_prompt && is_steady && is_busy, "{self:?}");
    }
}

#[test]
fn a_light_reader_is_prompt_among_heavy_readers() {
    Crowd::new().run().assert_within(50, 980);
}

#[test]
fn a_light_reader_is_prompt_among_readers_of_whole_stripes() {
    let mut crowd = Crowd::new();
    crowd.heavy = (Op::Read, STRIPE_BLOCKS);
    crowd.run().assert_within(50, 195);
}

#[test]
fn a_light_reader_and_a_light_writer_are_prompt_among_heavy_writers() {
    for op in [Op::Read, Op::Write] {
        let mut crowd = Crowd::new();
        (crowd.heavy, crowd.light) = ((Op::Write, 16), (op, 1));
        crowd.run().assert_within(80, 490);
    }
}

/// Under this policy every client loads blocks for all the others, so all look equally busy.
#[test]
fn a_light_reader_is_prompt_when_its_blocks_come_through_their_homes() {
    let mut crowd = Crowd::new();
    crowd.settings.options.policy = Some(Table::of::<Adaptive>(0));
    crowd.run().assert_within(50, 980);
}

#[test]
fn a_reader_with_a_short_queue_gets_as_much_as_those_with_long_ones() {
    let mut crowd = Crowd::new();
    crowd.light = (Op::Read, 16);
    let figures = crowd.run();
    assert!(figures.light_rate >= 1000 / 6 * 9 / 10, "{figures:?}");
}

/// Such a disk gets slower with fewer operations at once, and no quicker for the light reader.
#[test]
fn a_distant_disk_that_works_in_parallel_is_kept_full() {
    let (mut crowd, latency) = (Crowd::new(), Duration::from_millis(200));
    crowd.settings.disk_service = Duration::ZERO;
    crowd.settings.disk_latency = latency * 3 / 4..=latency * 5 / 4;
    crowd.run().assert_within(250, 3500);
}

#[test]
fn a_late_retry_does_not_read_again_what_is_at_the_disk() {
    let (cluster, [server, _, reader]) = shared(hscc());
    cluster.hold_disk(server, Stall::BeforeEffect, |_| true);
    let read = cluster.submit(reader, Io::read(block(0)));
    cluster.run_for(2 * PEER_TIMEOUT);
    assert_eq!(cluster.counter(reader, Counter::FallbackPeer), 1);
    cluster.release_disk(server);
    assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
    cluster.settle();
    assert_eq!(cluster.counter(server, Counter::DiskReads), 1);
}

#[test]
fn a_late_retry_does_not_read_again_what_is_on_its_way() {
    let (cluster, [server, _, reader]) = shared(hscc());
    cluster.hold(server, reader);
    let read = cluster.submit(reader, Io::read(block(0)));
    cluster.run_for(2 * PEER_TIMEOUT);
    assert_eq!(cluster.counter(reader, Counter::FallbackPeer), 1);
    cluster.release(server, reader);
    assert_eq!(cluster.wait(read), Ok(vec![ORIGINAL; 8]));
    cluster.run_for(2 * TICK);
    assert_eq!(cluster.counter(server, Counter::DiskReads), 1);
}

#[test]
fn a_member_whose_uplink_is_held_still_hears_keepalives() {
    let (cluster, [server, member]) = shared(hscc());
    cluster.hold(member, server);
    cluster.run_for(DEFAULT_LEASE + KEEPALIVE_INTERVAL / 2);
    let mut messages = cluster.history().messages.clone();
    messages.retain(|it| it.to == member && it.message == Lease { asked_at: None }.into());
    assert!(messages.len() >= 2, "{messages:?}");
    let status = cluster.status(member);
    assert!(status.joined && !status.leased);

    cluster.release(member, server);
    assert!(cluster.wait_until(|| cluster.status(member).leased) < KEEPALIVE_INTERVAL);
    assert_eq!(cluster.counter(member, Counter::Reconnects), 0);
}

#[test]
fn a_writer_keeps_its_session_and_its_claim_while_one_write_crawls() {
    let (cluster, [server]) = Cluster::start(hscc(), terms(Access::OneWriter));
    let (writer, rival) = (cluster.add_mock(), cluster.add_node());
    let link = cluster.dial(writer, server);
    link.set_polite(false);
    link.send(Join {
        write: true,
        ..join_message(writer)
    });
    let tag = Tag(1);
    let change = Change {
        tag,
        op: Op::Write,
        extent: block(0),
        fua: false,
        retry: None,
    };
    link.send_part(change, ZEROS, 0);
    cluster.settle();
    cluster.attach(rival, server, true);

    for _ in 0..8 {
        link.received();
        cluster.run_for(KEEPALIVE_TIMEOUT / 2);
        assert!(link.received().contains(&Lease { asked_at: None }.into()));
        assert!(!cluster.status(rival).joined);
        link.send_bytes(&[0; 512]);
    }
    cluster.settle();
    let done = Message::from(Done { tag, error: None });
    assert!(link.received().contains(&done));
}

#[test]
fn a_write_that_finds_no_memory_at_the_disk_node_is_sent_again() {
    let (cluster, [server, writer]) = shared(hscc());
    cluster.fail_allocations(server, 1.0);
    let write = cluster.submit(writer, Io::write(block(0), 1));
    cluster.run_for(5 * TICK);
    assert!(!cluster.is_done(write));
    cluster.fail_allocations(server, 0.0);
    cluster.wait(write).unwrap();
    assert_eq!(cluster.read_pattern(server, block(0)), Ok(1));
    verify(&cluster).unwrap();
}
