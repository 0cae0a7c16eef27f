// SPDX-License-Identifier: GPL-2.0-only

//! Every wait ends, no request fails without a cause, and all is well once the faults stop.

use std::time::Duration;

use coopcache::limits::{DRIFT_MARGIN, HANDSHAKE_TIMEOUT, KEEPALIVE_TIMEOUT, TICK};
use coopcache::{BlockNo, Event, Features, IoError, MemberStatus, NodeId, Op, Tree};

use super::{require, Verdict};
use crate::history::{History, Request};
use crate::{sectors, Cluster, Image, Io, NodeNo};

/// How long a cluster may take to recover, beyond two leases.
///
/// A dead link and a dead handshake may each have to time out, for a session and then for a peer.
/// The rest is for a backlog of requests to pass through the smallest table of jobs.
const RECOVERY: Duration = KEEPALIVE_TIMEOUT
    .saturating_add(HANDSHAKE_TIMEOUT)
    .saturating_mul(2)
    .saturating_add(Duration::from_secs(30));

/// The disk node, and the clients that it has put in the cell of `node`.
fn cell_of(cluster: &Cluster, server: NodeNo, node: NodeNo) -> Vec<NodeNo> {
    let (members, seats) = (cluster.members(server), cluster.options(server).sizes.seats);
    let number = |node: NodeNo| match node == server {
        true => Some(0),
        false => (members.iter().rfind(|it| it.address == node.address()))
            .map(|it| it.id.0.saturating_sub(1) / seats),
    };
    Vec::from_iter((cluster.nodes()).filter(|&it| it == server || number(it) == number(node)))
}

/// What is still amiss, if anything.
fn ailment(cluster: &Cluster, server: NodeNo) -> Option<String> {
    let size = cluster.disk_sectors(server);
    for node in cluster.nodes() {
        let status = cluster.status(node);
        let members = match node == server {
            true => cluster.nodes().count(),
            false => cell_of(cluster, server, node).len(),
        };
        let is_well = status.joined
            && status.leased
            && status.suspected == 0
            && status.members as usize == members
            && status.terms.is_some_and(|it| it.geometry.sectors == size);
        if !is_well {
            return Some(format!("{node:?} is left with {status:?}"));
        }
    }
    // Each has heard what the operator has changed on the others.
    for node in cluster.nodes() {
        let (status, members) = (cluster.status(node), cluster.members(node));
        let is_afar = !cell_of(cluster, server, server).contains(&node);
        let is_known = |&peer: &NodeNo| {
            let other = cluster.status(peer);
            let shown = match other.serve_limit {
                _ if is_afar && peer == server => (None, 0),
                Some(0) => (None, 0),
                _ => (other.policy, other.cache_blocks),
            };
            members.iter().any(|it| {
                it.id == other.id
                    && (it.profile.policy, it.profile.cache_blocks.into()) == shown
                    && it
                        .report
                        .is_none_or(|it| it.serve_limit == other.serve_limit)
            })
        };
        let knows_all = cell_of(cluster, server, node).iter().all(is_known);
        if status.terms != cluster.status(server).terms || !knows_all {
            return Some(format!(
                "{node:?} believes in {:?} and {members:?}",
                status.terms
            ));
        }
    }
    hanging_request(cluster)
}

/// What is still amiss with a member of a sealed image, if anything.
fn sealed_ailment(cluster: &Cluster, node: NodeNo) -> Option<String> {
    let (status, server) = (cluster.status(node), cluster.server_of(node));
    let mut disks = cluster.disks(server).into_iter();
    let origin =
        disks.find(|it| it.seal().map(|it| it.digest) == cluster.image(node).map(|it| it.digest()));
    let next = |id| origin.as_ref()?.member_from(NodeId(id));
    let clients = std::iter::successors(next(1), |last| next(last.id.0 + 1));
    // Those who share a cell and a key know one another.
    let seats = cluster.options(server).sizes.seats;
    let circle = |it: &MemberStatus| Some(((it.id.0 - 1) / seats, it.tenure?.grant));
    let clients = Vec::from_iter(clients.filter(|it| it.tenure.is_some_and(|it| it.linked)));
    let ours = clients.iter().find(|it| it.address == node.address());
    let fellows = clients
        .iter()
        .filter(|it| node == server || circle(it) == ours.and_then(circle));
    let is_well = status.joined
        && status.leased
        && status.suspected == 0
        && (node == server || ours.is_some())
        && status.members as usize == 1 + fellows.count();
    (!is_well).then(|| format!("{node:?} is left with {status:?} at {server:?}"))
}

fn hanging_request(cluster: &Cluster) -> Option<String> {
    let history = cluster.history();
    let stuck = history.requests.iter().position(|it| it.ended.is_none())?;
    Some(format!(
        "request {stuck} hangs: {:?}",
        history.requests[stuck]
    ))
}

/// Runs a cluster without faults until every request has ended and every node is a full member.
///
/// `operator` is called each tick, to do what the protocol leaves to one.
pub fn recovers(
    cluster: &Cluster,
    server: NodeNo,
    lease: Duration,
    mut operator: impl FnMut(),
) -> Verdict {
    mends(cluster, RECOVERY + 2 * lease, || {
        operator();
        ailment(cluster, server)
    })
}

/// Like [`recovers`], for a cluster that has a sealed image. That needs no operator.
pub fn recovers_sealed(cluster: &Cluster) -> Verdict {
    mends(cluster, RECOVERY, || {
        let ailment = cluster.nodes().find_map(|it| sealed_ailment(cluster, it));
        ailment.or_else(|| hanging_request(cluster))
    })
}

fn mends(
    cluster: &Cluster,
    limit: Duration,
    mut ailment: impl FnMut() -> Option<String>,
) -> Verdict {
    let deadline = cluster.now() + limit;
    loop {
        let Some(ailment) = ailment() else {
            return Ok(());
        };
        require!(Progress, cluster.now() < deadline, "{ailment}");
        cluster.run_for(2 * TICK);
    }
}

/// Makes a request on a cluster that has recovered. It must succeed.
///
/// This turns the node's timer off: a short one is no match for the smallest table of jobs.
pub fn serves(cluster: &Cluster, node: NodeNo, io: Io) -> Verdict {
    cluster.with_disk(node, |disk| disk.set_io_timeout(None));
    let request = cluster.submit(node, io);
    let result = cluster
        .run_until(RECOVERY, || cluster.is_done(request))
        .then(|| cluster.wait(request));
    let is_fine = match result {
        Some(Err(IoError::WritesLost)) => cluster.events(node).contains(&Event::WritesLost),
        _ => matches!(result, Some(Ok(_))),
    };
    require!(
        Progress,
        is_fine,
        "after the faults, request {} on {node:?} ({io:?}) came to {result:?}",
        request.0
    );
    Ok(())
}

/// No read has failed on a client that could have got its revision from `spare`, a sound mirror.
pub fn spared(cluster: &Cluster, spare: NodeNo) -> Verdict {
    let revisions = cluster.revisions(spare);
    for (id, request) in cluster.history().requests.iter().enumerate() {
        let Request {
            node, io, ended, ..
        } = *request;
        let is_covered = request.image.is_some_and(|it| revisions.contains(&it))
            && cluster.servers_of(node).contains(&spare);
        require!(
            Progress,
            !is_covered || io.op != Op::Read || request.success().is_some(),
            "request {id} on {node:?} ({io:?}) came to {ended:?}, although {spare:?} was sound"
        );
    }
    Ok(())
}

/// While no disk node is up, `node` can read `block` if a peer that serves freely holds it.
///
/// A reader that checks needs the blocks of the tree as well, and all must be sound. It is left out
/// unless every cache has room for those, since one might displace the next.
pub fn shares(cluster: &Cluster, node: NodeNo, block: BlockNo) -> Verdict {
    cluster.settle();
    let is_new = |node| cluster.features(node).has(Features::SEALED);
    let members = cluster.members(node).into_iter();
    let peers = members.filter_map(|it| NodeNo::at(it.address).filter(|&it| cluster.has_disk(it)));
    let peers = Vec::from_iter(peers);
    let is_held = |block| {
        peers.iter().any(|&peer| {
            is_new(peer)
                && cluster.status(peer).serve_limit.is_none()
                && cluster.with_disk(peer, |disk| disk.is_cached(block))
        })
    };
    let can_check = |tree: Tree| {
        let has_room = |&peer: &NodeNo| {
            let (status, shards) = (cluster.status(peer), cluster.options(peer).sizes.shards);
            status.cached_blocks + u64::from(tree.top()) <= status.cache_blocks / shards as u64
        };
        let is_sound = cluster.history().flips.is_empty();
        is_sound
            && peers.iter().all(has_room)
            && (1..=tree.top()).all(|level| is_held(tree.ancestor(level, block)))
    };
    let is_checked = cluster.with_disk(node, |disk| disk.config().is_checked);
    let tree = cluster.image(node).filter(|_| is_checked).map(Image::tree);
    let first = block.sector().0;
    match is_new(node) && is_held(block) && tree.is_none_or(can_check) {
        true => serves(cluster, node, Io::read(sectors(first..first + 1))),
        false => Ok(()),
    }
}

/// The fail-I/O timer fires neither early nor late, and no error is made up.
///
/// `paused` is the longest that a node may have spent frozen.
pub fn failures(cluster: &Cluster, paused: Duration) -> Verdict {
    let history = cluster.history();
    for (id, request) in history.requests.iter().enumerate() {
        let (Some(started), Some((ended, result))) = (request.started, request.ended) else {
            continue;
        };
        let Request { node, io, .. } = *request;
        let took = ended.time - started.time;
        let timeout = cluster.options(node).io_timeout;
        let has_cause = match result {
            Err(IoError::TimedOut) => timeout.is_some_and(|it| took >= it - it / DRIFT_MARGIN),
            Err(IoError::Disk) => {
                let mut errors = history.disk_errors.iter();
                errors.any(|(at, _)| (started..ended).contains(at))
            }
            Err(IoError::WritesLost) => had_unflushed_change(&history, request),
            Err(IoError::NoSpace | IoError::Unsupported) => false,
            _ => true,
        };
        // A write takes one tick to give its link up, and another to fail.
        let limit = timeout.map(|it| it + it / DRIFT_MARGIN + 3 * TICK + paused);
        require!(
            Progress,
            has_cause && limit.is_none_or(|limit| took <= limit),
            "request {id} on {node:?} ({io:?}) came to {result:?} after {took:?}, \
             with the timer at {timeout:?}"
        );
    }
    Ok(())
}

/// Whether the attachment that made `flush` had a change in a volatile cache and no flush after it.
fn had_unflushed_change(history: &History, flush: &Request) -> bool {
    let own = history
        .requests
        .iter()
        .filter(|it| it.attachment == flush.attachment);
    let successes = own.filter_map(|it| Some((it.io, it.success()?)));
    let (mut written, mut flushed) = (None, None);
    for (io, span) in successes {
        match io.op {
            Op::Flush => flushed = flushed.max(Some(span.start.time)),
            Op::Read => {}
            _ if io.fua => {}
            _ => written = written.max(Some(span.end.time)),
        }
    }
    history.write_back && written.is_some() && written >= flushed
}
