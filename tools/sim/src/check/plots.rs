// SPDX-License-Identifier: GPL-2.0-only

//! The faults that a seed picks, each a short plot that breaks something and mends it.
//!
//! Most are one fault. Some races need three or four in a certain order, which chance alone would
//! take millions of seeds to find, so a few plots line them up.

use std::time::Duration;

use coopcache::limits::KEEPALIVE_TIMEOUT;
use coopcache::Access;
use fastrand::Rng;

use super::dice::Dice;
use super::plan::{Plan, FASTEST, SLOWEST};
use crate::{NodeNo, Stall};

/// One step of a plot. A step that makes no sense when its time comes is skipped.
#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    Wait(Duration),
    /// Waits until the disk node has proved the key to this node, whose join is then on its way.
    AwaitHandshake(NodeNo),
    Delay(NodeNo, NodeNo, Duration),
    Cut(NodeNo, NodeNo),
    Heal(NodeNo, NodeNo),
    Hold(NodeNo, NodeNo),
    Release(NodeNo, NodeNo),
    Reset(NodeNo, NodeNo),
    ResetNewest(NodeNo, NodeNo),
    Isolate(NodeNo),
    Reconnect(NodeNo),
    Freeze(NodeNo),
    Thaw(NodeNo),
    Crash(NodeNo),
    /// Detaches, or ends the export.
    Leave(NodeNo),
    /// Passes its blocks on, and then detaches.
    Bequeath(NodeNo),
    Return(NodeNo),
    ClockRate(NodeNo, u32),
    FailAllocations(NodeNo, f32),
    FailDisk(NodeNo, f32),
    StallDisk(NodeNo, Stall),
    ReleaseDisk(NodeNo),
    Shrinker(NodeNo),
    SwapPolicy(NodeNo),
    /// The export names another policy, or none.
    NamePolicy,
    ResizeCache(NodeNo),
    DropCache(NodeNo),
    /// The node is drained, capped or serves freely.
    LimitServing(NodeNo),
    /// The export allows every node but this one.
    Ban(NodeNo),
    /// The export allows every node again, by name or by allowing all addresses.
    Pardon,
    Resize,
    /// The disk node's own device is opened for writing, or closed.
    Claim(bool),
    Burst,
    /// The node reads the workload's first block.
    Read(NodeNo),
    /// A writer overwrites that block.
    Overwrite,
    /// The mirror gets the next revision.
    Publish(NodeNo),
    /// The disk node makes any of its revisions the current one.
    RollBack(NodeNo),
    CloseIdleRevisions(NodeNo),
    FlipInStore(NodeNo),
    MendStore(NodeNo),
    FlipInMemory(NodeNo),
}

/// The kinds of plot below this suit any export, and the rest only a sealed image.
const COMMON_KINDS: u8 = 25;

/// Picks a kind of plot that suits `plan`.
pub(super) fn any_kind(plan: &Plan, rng: &mut Rng) -> u8 {
    match plan.sealed {
        // These hit only the disk nodes, and the content of memory.
        Some(_) if plan.spare().is_some() => rng.pick(&[6, 9, 10, 25, 26, 27, 27, 28, 29]),
        Some(_) if rng.bool() => rng.pick(&[6, 7, 25, 26, 27, 27, 28, 29, 30]),
        _ => rng.u8(..COMMON_KINDS),
    }
}

/// Makes up a plot of the given kind.
pub(super) fn plot(kind: u8, plan: &Plan, rng: &mut Rng) -> Vec<Step> {
    use Step::*;

    let (member, node) = (plan.any_member(rng), plan.any_node(rng));
    let server = plan.any_server(rng);
    let other = rng.pick(&[server, node]);
    let (from, to) = rng.pick(&[(member, other), (other, member), (node, other)]);
    let lease = plan.terms.lease;
    let past_lease = lease + rng.millis(200..=900);
    let spans = [
        rng.millis(1..=50),
        rng.millis(50..=900),
        past_lease,
        past_lease,
        KEEPALIVE_TIMEOUT + rng.millis(0..=900),
    ];
    let (a_while, a_moment) = (Wait(rng.pick(&spans)), Wait(rng.millis(0..=30)));
    let all = || (0..plan.nodes).map(NodeNo);

    match kind {
        0 => {
            let delay = Delay(from, to, Duration::from_millis(rng.pick(&[5, 50, 1500])));
            vec![delay, a_while, Delay(from, to, Duration::ZERO)]
        }
        1 if from != to => vec![Cut(from, to), a_while, Heal(from, to)],
        2 => vec![Isolate(node), a_while, Reconnect(node)],
        3 => vec![Hold(from, to), Burst, a_while, Release(from, to)],
        4 => vec![Freeze(node), a_while, Burst, Thaw(node)],
        5 => vec![Burst, a_moment, Crash(member), a_while, Return(member)],
        6 => {
            let down = rng.pick(&[a_moment, a_while]);
            vec![Burst, a_moment, Crash(server), down, Return(server)]
        }
        7 => {
            let away = rng.pick(&[a_moment, a_while]);
            vec![
                Burst,
                Wait(rng.millis(0..=2)),
                [Leave(node), Bequeath(node)][member.0 % 2],
                away,
                Return(node),
            ]
        }
        8 => {
            let failing = FailAllocations(node, rng.pick(&[0.05, 0.3, 1.0]));
            vec![failing, a_while, FailAllocations(node, 0.0)]
        }
        9 => vec![
            FailDisk(server, rng.pick(&[0.1, 0.5])),
            a_while,
            FailDisk(server, 0.0),
        ],
        10 => {
            let stall = StallDisk(server, rng.pick(&[Stall::BeforeEffect, Stall::AfterEffect]));
            vec![stall, a_while, ReleaseDisk(server)]
        }
        11 => vec![Burst, Shrinker(node), a_moment, Shrinker(member)],
        12 => Vec::from_iter(
            all().flat_map(|node| [Burst, Wait(rng.millis(0..=2)), SwapPolicy(node)]),
        ),
        13 => vec![Resize, Wait(rng.millis(150..=600)), Resize],
        14 if plan.terms.access == Access::OneWriter => {
            vec![
                Leave(NodeNo(1)),
                a_moment,
                Claim(true),
                a_while,
                Claim(false),
                Return(NodeNo(1)),
            ]
        }
        14 => vec![ClockRate(node, rng.u32(SLOWEST..=FASTEST))],
        // A member's last lease is as late, and its clock as slow, as they can be.
        15 => vec![
            ClockRate(server, FASTEST),
            ClockRate(member, SLOWEST),
            Read(member),
            Delay(server, member, rng.pick(&[Duration::ZERO, lease / 2])),
            Wait(lease / 2),
            Isolate(member),
            Overwrite,
            Wait(past_lease),
            Delay(server, member, Duration::ZERO),
            Reconnect(member),
        ],
        // A member misses the disk node's restart.
        16 => vec![
            Read(member),
            a_moment,
            Isolate(member),
            rng.pick(&[Crash(server), Leave(server)]),
            Return(server),
            Wait(rng.millis(300..=700)),
            Overwrite,
            Wait(past_lease),
            Reconnect(member),
        ],
        // What was sent on an old link arrives after its retry.
        17 => vec![
            Hold(from, to),
            Burst,
            Overwrite,
            a_moment,
            Reset(from, to),
            a_while,
            Release(from, to),
        ],
        // What peers sent under one incarnation arrives under the next.
        18 => {
            let peers = || all().filter(|&peer| peer != server && peer != member);
            let mut steps = Vec::from_iter(peers().map(|peer| Hold(peer, member)));
            steps.extend(peers().map(Shrinker));
            steps.extend([a_moment, Crash(server), Return(server)]);
            steps.push(Wait(past_lease + lease));
            steps.extend(peers().map(|peer| Release(peer, member)));
            steps
        }
        // A join arrives after the next one, when the member is about to miss an invalidation.
        19 => vec![
            Reset(member, server),
            AwaitHandshake(member),
            Hold(member, server),
            a_moment,
            Reset(member, server),
            AwaitHandshake(member),
            Wait(rng.millis(50..=100)),
            Read(member),
            Wait(rng.millis(50..=100)),
            Cut(server, member),
            Overwrite,
            a_moment,
            Release(member, server),
            a_while,
            Heal(server, member),
        ],
        20 => {
            let reset = rng.pick(&[Reset(from, to), ResetNewest(from, to)]);
            vec![Burst, Wait(rng.millis(0..=2)), reset]
        }
        21 => Vec::from_iter(
            [node, member, node]
                .into_iter()
                .flat_map(|node| [Burst, Wait(rng.millis(0..=2)), ResizeCache(node), a_moment]),
        ),
        22 => vec![
            Burst,
            Wait(rng.millis(0..=2)),
            DropCache(node),
            NamePolicy,
            LimitServing(member),
            a_moment,
            DropCache(member),
        ],
        // A copy is passed on by a member whose reports are held up, or lost.
        23 => {
            let mut steps = vec![Overwrite, Wait(rng.millis(30..=60)), Read(member)];
            steps.extend([Wait(rng.millis(30..=60)), Hold(member, server)]);
            steps.extend(all().map(Read));
            steps.extend([a_moment, Overwrite, a_moment]);
            steps.push(rng.pick(&[a_moment, a_while, Reset(member, server)]));
            steps.push(Release(member, server));
            steps
        }
        // The mirrors follow a publish, each in its own time, and a new attachment gets it.
        25 => {
            let mirrors = all().take(plan.sealed.as_ref().map_or(0, |it| it.mirrors));
            let mut steps =
                Vec::from_iter(mirrors.flat_map(|it| [Publish(it), Wait(rng.pick(&spans) / 4)]));
            if plan.spare().is_none() {
                steps.splice(1..1, [Bequeath(member), Return(member)]);
            }
            steps.extend([Crash(server), a_moment, Return(server)]);
            steps
        }
        26 => vec![RollBack(server), a_while, CloseIdleRevisions(server)],
        27 => vec![
            FlipInStore(server),
            FlipInStore(plan.any_server(rng)),
            DropCache(member),
            Burst,
            a_while,
            MendStore(server),
        ],
        28 => Vec::from_iter(all().flat_map(|node| [FlipInMemory(node), Burst, a_moment])),
        29 => match rng.bool() {
            true => vec![Freeze(server), a_while, Burst, Thaw(server)],
            false => vec![Isolate(server), a_while, Reconnect(server)],
        },
        // Every disk node is down.
        30 => {
            let servers = || all().take(plan.servers());
            Vec::from_iter((servers().map(Crash).chain([a_while])).chain(servers().map(Return)))
        }
        // The member may not hear that it has been dropped.
        _ => vec![
            Read(member),
            Burst,
            Wait(rng.millis(0..=2)),
            rng.pick(&[Burst, Hold(server, member)]),
            Ban(member),
            Overwrite,
            a_while,
            Release(server, member),
            Pardon,
        ],
    }
}
