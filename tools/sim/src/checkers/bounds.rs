// SPDX-License-Identifier: GPL-2.0-only

//! Memory and messages stay within bounds that the settings give, and nothing leaks.

use std::time::Duration;

use coopcache::limits::{
    BLOCK_BYTES, HANDSHAKE_TIMEOUT, HOLDER_PATIENCE, MAX_HOPS, MAX_STRANGERS, STRIPE_BLOCKS, TICK,
    TREE_BLOCKS,
};
use coopcache::wire::{Fetch, Message, Notice, Offer, Query};

use super::{require, Verdict};
use crate::history::History;
use crate::{Cluster, Disk, NodeNo, Options};

/// The index's bytes for each block of the cache: two and a half entries, and their buckets.
const INDEX_BYTES_PER_BLOCK: u64 = 128;
/// The bytes for each extra note that a policy has asked room for.
const NOTE_BYTES: u64 = 41;

/// The most connections that a test gives a link.
const MOST_CONNECTIONS: usize = 4;

fn members(cluster: &Cluster) -> impl Iterator<Item = NodeNo> + '_ {
    cluster.nodes().filter(|&node| cluster.has_disk(node))
}

/// The sum of `f` over the node's disks.
fn sum(cluster: &Cluster, node: NodeNo, f: impl Fn(&Disk) -> u64) -> u64 {
    cluster.disks(node).iter().map(|disk| f(disk)).sum()
}

/// The most pages that a disk holds beside its cache, while it is idle.
fn tree_pages(disk: &Disk) -> u64 {
    TREE_BLOCKS as u64 * u64::from(disk.config().is_checked)
}

/// No node holds more pages, index or connections than its options allow.
pub fn memory(cluster: &Cluster) -> Verdict {
    for node in members(cluster) {
        let (status, usage) = (cluster.status(node), cluster.usage(node));
        let Options { sizes, policy, .. } = cluster.options(node);
        let cache = status.cache_blocks;
        let notes = u64::from(cluster.most_extra_notes(node)) * NOTE_BYTES;
        // Nodes that hold few blocks have a summary of one page for each of their few shards.
        let summaries = policy
            .and_then(|it| it.needs.summaries)
            .map_or(0, |_| 4 * sizes.members);
        let pages = (2 + summaries) * sizes.shards;
        let index = cache * (INDEX_BYTES_PER_BLOCK + notes) + (pages * BLOCK_BYTES) as u64;
        require!(
            Bounds,
            status.cached_blocks <= cache && status.index_bytes <= index,
            "{node:?} has outgrown its cache: {status:?}"
        );
        // Each job and each connection may hold one payload.
        let disks = cluster.disks(node).len();
        let payloads = (disks * sizes.jobs + usage.connections) as u64;
        let kept = sum(cluster, node, |it| {
            it.status().cache_blocks + tree_pages(it)
        });
        let connections = MAX_STRANGERS + disks * 3 * sizes.members * MOST_CONNECTIONS;
        require!(
            Bounds,
            usage.pages as u64 <= kept + payloads * STRIPE_BLOCKS
                && usage.connections <= connections,
            "{node:?} holds too much: {usage:?}"
        );
    }
    Ok(())
}

/// No chain of messages is too long, and no request is sent more often than its timers explain.
pub fn messages(history: &History, now: Duration) -> Verdict {
    let (mut asked, mut bequeathed) = (0, 0);
    for sent in &history.messages {
        let is_short = match sent.message {
            // The last hop is to the disk node.
            Message::Fetch(Fetch { hops, .. }) => hops <= MAX_HOPS + 1,
            Message::RankedFetch(it) => it.fetch.hops <= MAX_HOPS,
            Message::Offer(Offer { hops, .. })
            | Message::Notice(Notice { hops, .. })
            | Message::Query(Query { hops, .. }) => hops <= MAX_HOPS,
            _ => true,
        };
        require!(Bounds, is_short, "a chain has grown too long: {sent:?}");
        let is_read = sent.fetch().is_some_and(|it| !it.tag.is_read_ahead());
        asked += u64::from(is_read || matches!(sent.message, Message::Change(_)));
        if let Message::Bequest(it) = sent.message {
            bequeathed += u64::from(it.blocks.len());
        }
    }
    let allowances = history.requests.iter().filter_map(|request| {
        let lifetime = request.ended.map_or(now, |(at, _)| at.time) - request.started?.time;
        let blocks = request.io.extent.within_stripe().map_or(1, |it| it.len());
        let tree = request.image.filter(|_| request.is_checked);
        let blocks = blocks + tree.map_or(0, |image| image.tree().top());
        // A tick sends a request again, and so does the join that a tick may have dialled for.
        let retries = 2 * (lifetime.div_duration_f32(TICK) as u64 + 1);
        Some(u64::from(blocks) * u64::from(MAX_HOPS + 1) + retries)
    });
    let allowed = allowances.sum::<u64>() + bequeathed;
    require!(
        Bounds,
        asked <= allowed,
        "the requests took {asked} messages, and should take at most {allowed}"
    );
    Ok(())
}

/// Runs a healthy cluster without requests. It must fall silent, and hold no page but the caches'.
pub fn idle(cluster: &Cluster) -> Verdict {
    // Read-ahead outlasts the requests, but none of it may be left to the last timer.
    let has_none = |node| sum(cluster, node, |it| it.status().pending_fetches) == 0;
    let has_ended = cluster.run_until(HOLDER_PATIENCE / 3, || members(cluster).all(has_none));
    require!(Bounds, has_ended, "a fetch has outlived every request");
    cluster.settle();
    let before = cluster.history().messages.len();
    cluster.run_for(5 * TICK);
    for sent in &cluster.history().messages[before..] {
        // A probe may have found a dead link to a peer, which is then dialled anew.
        let redials = matches!(
            sent.message,
            Message::Hello(_) | Message::Proof(_) | Message::Meet(_) | Message::Subflow(_)
        );
        // A request that was put off may have got its answer elsewhere, ahead of its credit.
        let is_belated = match sent.message {
            Message::Summary(_) | Message::Credit(_) | Message::Invalidated(_) => true,
            Message::Invalidate(it) => it.extent.sectors() == 0,
            _ => false,
        };
        let is_upkeep = sent.is_keepalive() || redials || is_belated;
        require!(Bounds, is_upkeep, "an idle cluster sent {sent:?}");
    }
    for node in members(cluster) {
        let (cached, usage) = (sum(cluster, node, Disk::cached_blocks), cluster.usage(node));
        require!(
            Bounds,
            (cached..=cached + sum(cluster, node, tree_pages)).contains(&(usage.pages as u64)),
            "idle {node:?} caches {cached} blocks, but holds {usage:?}"
        );
    }
    Ok(())
}

/// Shuts every disk down. That must free all pages and links, before the disk itself is dropped.
pub fn shutdown(cluster: &Cluster) -> Verdict {
    for node in members(cluster) {
        cluster.with_disk(node, |disk| disk.shutdown());
    }
    // Only now has every client stopped asking for revisions.
    cluster.settle();
    for node in members(cluster) {
        cluster.disks(node)[1..].iter().for_each(|it| it.shutdown());
    }
    // A connection that never named a disk has to time out.
    cluster.settle();
    let is_closed = |node| cluster.usage(node).connections == 0;
    let limit = HANDSHAKE_TIMEOUT + 2 * TICK;
    cluster.run_until(limit, || members(cluster).all(is_closed));
    for node in members(cluster) {
        let usage = cluster.usage(node);
        require!(
            Bounds,
            (usage.pages, usage.links, usage.connections) == (0, 0, 0),
            "{node:?} has leaked {usage:?}"
        );
    }
    Ok(())
}
