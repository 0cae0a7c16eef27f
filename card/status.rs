// SPDX-License-Identifier: GPL-2.0-only

//! Describes the node and its disks to user space. Nothing here waits for I/O.

use core::time::Duration;

use coopcache::limits::PROTOCOL_VERSION;
use coopcache::{Access, Counter, Digest, Features, Grant, NodeId, Refusal, Role, Status};
use kernel::prelude::*;
use kernel::sync::atomic::Relaxed;

use crate::failure::encode_address;
use crate::sys::uapi::{self, card_member, card_node, card_prefix, card_status};
use crate::sys::uapi::{card_revision, card_server, card_source};
use crate::{device::is_writable, driver::Driver, volume::Volume};

/// Fails the build unless the header lists every [`Counter`] at its own position.
macro_rules! assert_counters {
    ($($counter:ident = $position:ident,)*) => {
        $(static_assert!(Counter::$counter as u32 == uapi::$position);)*
        static_assert!([$(Counter::$counter),*].len() == Counter::COUNT);
        static_assert!(Counter::COUNT <= uapi::CARD_COUNTER_SLOTS as usize);
    };
}

assert_counters! {
    LocalHits = CARD_COUNTER_LOCAL_HITS,
    PeerHits = CARD_COUNTER_PEER_HITS,
    OriginReads = CARD_COUNTER_ORIGIN_READS,
    DiskReads = CARD_COUNTER_DISK_READS,
    ServedInSoftirq = CARD_COUNTER_SERVED_IN_SOFTIRQ,
    ServedInThread = CARD_COUNTER_SERVED_IN_THREAD,
    SentCopied = CARD_COUNTER_SENT_COPIED,
    Writes = CARD_COUNTER_WRITES,
    DiskWrites = CARD_COUNTER_DISK_WRITES,
    DiskFlushes = CARD_COUNTER_DISK_FLUSHES,
    Invalidated = CARD_COUNTER_INVALIDATED,
    Evicted = CARD_COUNTER_EVICTED,
    OffersSent = CARD_COUNTER_OFFERS_SENT,
    OffersKept = CARD_COUNTER_OFFERS_KEPT,
    Forwarded = CARD_COUNTER_FORWARDED,
    FallbackPolicy = CARD_COUNTER_FALLBACK_POLICY,
    FallbackPeer = CARD_COUNTER_FALLBACK_PEER,
    FallbackStale = CARD_COUNTER_FALLBACK_STALE,
    Unwanted = CARD_COUNTER_UNWANTED,
    Deferred = CARD_COUNTER_DEFERRED,
    Reconnects = CARD_COUNTER_RECONNECTS,
    IoErrors = CARD_COUNTER_IO_ERRORS,
    Declined = CARD_COUNTER_DECLINED,
    ReadAhead = CARD_COUNTER_READ_AHEAD,
    ReadAheadUnused = CARD_COUNTER_READ_AHEAD_UNUSED,
    Checked = CARD_COUNTER_CHECKED,
    Corrupt = CARD_COUNTER_CORRUPT,
    Failovers = CARD_COUNTER_FAILOVERS,
    Found = CARD_COUNTER_FOUND,
    Inherited = CARD_COUNTER_INHERITED,
    Saved = CARD_COUNTER_SAVED,
}

static_assert!(Features::MEMBER_FEATURES.0 == uapi::CARD_WIRE_MEMBER_FEATURES);
static_assert!(Features::BACKING.0 == uapi::CARD_WIRE_BACKING);
static_assert!(Features::CLAIMS.0 == uapi::CARD_WIRE_CLAIMS);
static_assert!(Features::MEMBER_REPORTS.0 == uapi::CARD_WIRE_MEMBER_REPORTS);
static_assert!(Features::FLOW_CONTROL.0 == uapi::CARD_WIRE_FLOW_CONTROL);
static_assert!(Features::CELLS.0 == uapi::CARD_WIRE_CELLS);
static_assert!(Features::HOLDERS.0 == uapi::CARD_WIRE_HOLDERS);
static_assert!(Features::SUBFLOWS.0 == uapi::CARD_WIRE_SUBFLOWS);
static_assert!(Features::SEALED.0 == uapi::CARD_WIRE_SEALED);
static_assert!(Features::USAGE.0 == uapi::CARD_WIRE_USAGE);
static_assert!(Features::BEQUESTS.0 == uapi::CARD_WIRE_BEQUESTS);

/// Describes the node.
pub(crate) fn of_node(driver: &Driver) -> card_node {
    let listener = driver.network.address();
    let key_count = driver
        .node
        .with_keys(|keys| 1 + u32::from(keys.dial != keys.also));
    let mut node = card_node {
        api_version: uapi::CARD_API_VERSION,
        features: uapi::CARD_FEATURE_MEMBER_FEATURES
            | uapi::CARD_FEATURE_EXPORT_FILES
            | uapi::CARD_FEATURE_BUDGET
            | uapi::CARD_FEATURE_MEMBER_REPORTS
            | uapi::CARD_FEATURE_CONNECTIONS
            | uapi::CARD_FEATURE_SEALED
            | uapi::CARD_FEATURE_OWN_KEYS,
        flags: union(&[(
            driver.budget.chosen().is_some(),
            uapi::CARD_NODE_BUDGET_CHOSEN,
        )]),
        budget_blocks: driver.budget.blocks(&driver.node.disks),
        wire_features: Features::ALL.0,
        protocol_version: PROTOCOL_VERSION.into(),
        address: encode_address(listener.ip()),
        port: listener.port().into(),
        key_count: key_count.unwrap_or(0),
        wrong_keys: driver.node.wrong_keys.load(Relaxed),
        wrong_versions: driver.node.wrong_versions.load(Relaxed),
        bad_frames: driver.node.bad_frames.load(Relaxed),
        strangers_dropped: driver.node.strangers_dropped.load(Relaxed),
        ..card_node::default()
    };
    driver.policies.for_each_name(|name| {
        if let Some(place) = node.policies.get_mut(node.policy_count as usize) {
            *place = name.padded();
            node.policy_count += 1;
        }
    });
    node
}

/// Describes one disk.
pub(crate) fn of_volume(driver: &Driver, volume: &Volume) -> card_status {
    let disk = &volume.disk;
    let (host, config, status) = (disk.host(), disk.config(), disk.status());
    let (openers, autoclear) = volume.device.usage();
    let (own_policy, server) = (*host.own_policy.lock(), disk.server());
    let mut out = card_status {
        index: host.label.index,
        flags: flags(&config.role, &status, autoclear)
            | union(&[
                (disk.seal().is_some(), uapi::CARD_DISK_SEALED),
                (config.is_checked, uapi::CARD_DISK_CHECKED),
                (host.is_whole_file, uapi::CARD_DISK_WHOLE_FILE),
                (driver.node.has_own_keys(disk), uapi::CARD_DISK_OWN_KEYS),
            ])
            | match host.is_capped.load(Relaxed) {
                true => uapi::CARD_DISK_CAPPED,
                false => uapi::CARD_DISK_UNCAPPED,
            },
        quota_blocks: status.quota_blocks as u32,
        openers,
        own_policy: own_policy.map(|name| name.padded()).unwrap_or_default(),
        name: config.name.padded(),
        policy: status.policy.map(|name| name.padded()).unwrap_or_default(),
        server: encode_address(server.ip()),
        writer: status.writer.map(encode_address).unwrap_or_default(),
        port: server.port().into(),
        major: volume.backing.major,
        minor: volume.backing.minor,
        node_id: status.id.0.into(),
        members: status.members,
        cooperating: status.cooperating,
        suspected: status.suspected,
        io_timeout_ms: status
            .io_timeout
            .map_or(uapi::CARD_TIMEOUT_NEVER, milliseconds),
        epoch: status.epoch.0,
        cached_blocks: status.cached_blocks,
        cache_blocks: status.cache_blocks,
        index_bytes: status.index_bytes,
        class_runs: status.class_runs,
        serve_limit: status.serve_limit.unwrap_or(0),
        connections: status.connections.unwrap_or(0).into(),
        open_connections: status.open_connections.into(),
        counters: core::array::from_fn(|counter| host.counters.total(counter)),
        ..card_status::default()
    };
    if let Some(last) = status.refusal {
        // The last refusal may be another server's.
        let present = volume.servers().find(|it| it.address == server);
        let refusal = present
            .and_then(|it| it.refusal)
            .filter(|_| last != Refusal::Bug);
        out.failure = volume.failure(server, refusal.unwrap_or(last)).report;
    }
    if let Some(terms) = status.terms {
        out.named_policy = terms.policy.map(|name| name.padded()).unwrap_or_default();
        out.identity = terms.identity;
        out.lease_ms = milliseconds(terms.lease);
        out.sectors = terms.geometry.sectors;
        out.access = match terms.access {
            Access::ReadOnly => uapi::CARD_ACCESS_READ_ONLY,
            Access::OneWriter => uapi::CARD_ACCESS_ONE_WRITER,
            Access::SharedWrite => uapi::CARD_ACCESS_SHARED_WRITE,
        };
    }

    disk.with_allowed(|allowed| {
        for (place, prefix) in out.allowed.prefixes.iter_mut().zip(allowed.prefixes()) {
            *place = card_prefix {
                address: encode_address(prefix.address()),
                length: prefix.length().into(),
            };
            out.allowed.count += 1;
        }
    });
    out
}

/// Describes where a disk comes from.
pub(crate) fn of_source(volume: &Volume, out: &mut card_source) {
    let seal = volume.disk.seal().unwrap_or_default();
    *out = card_source {
        index: volume.index(),
        revision: seal.number,
        current: seal.current,
        digest: seal.digest.0,
        profile: seal.profile.unwrap_or_default().0,
        ..card_source::default()
    };
    for (place, server) in out.servers.iter_mut().zip(volume.servers()) {
        let failure = server.refusal.map(|it| volume.failure(server.address, it));
        *place = card_server {
            address: encode_address(server.address.ip()),
            port: server.address.port().into(),
            reserved: 0,
            failure: failure.map(|it| it.report).unwrap_or_default(),
        };
        out.server_count += 1;
    }
}

/// Describes the first revision in the catalogue that sorts after the one that `after` names.
pub(crate) fn of_revision(driver: &Driver, after: &card_revision) -> Option<card_revision> {
    let catalogue = &driver.node.catalogue;
    let (name, revision, current) = catalogue.next(&after.name, Digest(after.digest))?;
    let volume = driver.find_revision(name, revision.digest);
    Some(card_revision {
        name: name.padded(),
        digest: revision.digest.0,
        profile: revision.profile.unwrap_or_default().0,
        sectors: revision.sectors,
        published: revision.published,
        number: revision.number,
        sector_bytes: revision.sector_bytes,
        flags: union(&[
            (current != 0, uapi::CARD_REVISION_SERVED),
            (
                current != 0 && current == revision.number,
                uapi::CARD_REVISION_CURRENT,
            ),
        ]),
        index: volume.as_ref().map_or(uapi::CARD_NO_DISK, |it| it.index()),
        members: volume.map_or(0, |it| it.disk.clients()),
        ..card_revision::default()
    })
}

/// Describes the disk's first member whose id is `first` or more.
pub(crate) fn of_member(volume: &Volume, first: u32) -> Option<card_member> {
    let member = volume.disk.member_from(NodeId(first.try_into().ok()?))?;
    let (profile, health, tenure) = (member.profile, member.health, member.tenure);
    let lease = tenure.and_then(|tenure| tenure.lease);
    let (report, serve_limit) = (member.report, member.report.and_then(|it| it.serve_limit));
    let usage = tenure.and_then(|tenure| tenure.usage);
    let counts = usage.unwrap_or_default();
    let microseconds = |span: Duration| span.as_micros().clamp(1, u32::MAX.into()) as u32;
    Some(card_member {
        index: volume.index(),
        id: member.id.0.into(),
        flags: union(&[
            (member.id == volume.disk.id(), uapi::CARD_MEMBER_SELF),
            (member.id == NodeId::ORIGIN, uapi::CARD_MEMBER_DISK_NODE),
            (health.suspected, uapi::CARD_MEMBER_SUSPECTED),
            (health.lagging, uapi::CARD_MEMBER_LAGGING),
            (tenure.is_some_and(|it| !it.linked), uapi::CARD_MEMBER_LOST),
            (tenure.is_some_and(|it| it.writer), uapi::CARD_MEMBER_WRITER),
            (lease.is_some(), uapi::CARD_MEMBER_HAS_LEASE),
            (member.features.is_some(), uapi::CARD_MEMBER_HAS_FEATURES),
            (report.is_some(), uapi::CARD_MEMBER_HAS_REPORT),
            (serve_limit.is_some(), uapi::CARD_MEMBER_SERVE_LIMIT),
            (usage.is_some(), uapi::CARD_MEMBER_HAS_USAGE),
            (
                tenure.is_some_and(|it| it.grant == Grant::Read),
                uapi::CARD_MEMBER_OWN_KEYS,
            ),
        ]),
        address: encode_address(member.address.ip()),
        port: member.address.port().into(),
        policy: profile.policy.map(|name| name.padded()).unwrap_or_default(),
        cache_blocks: profile.cache_blocks.into(),
        round_trip_us: health.round_trip.map_or(0, microseconds),
        lease_ms: lease.map_or(0, milliseconds),
        wire_features: member.features.unwrap_or_default().0,
        cached_blocks: counts.cached_blocks,
        local_hits: counts.local_hits,
        peer_hits: counts.peer_hits,
        origin_reads: counts.origin_reads,
        dial_key: report.map(|it| it.dial_key).unwrap_or_default(),
        also_key: report.map(|it| it.also_key).unwrap_or_default(),
        serve_limit: serve_limit.unwrap_or(0),
        ..card_member::default()
    })
}

fn flags(role: &Role, status: &Status, autoclear: bool) -> u32 {
    let refused = status.offline && status.refusal.is_some();
    let write_back = status.terms.is_some_and(|terms| terms.geometry.write_back);
    let is_export = matches!(role, Role::Export(_));
    union(&[
        (is_export, uapi::CARD_DISK_EXPORTED),
        (status.joined, uapi::CARD_DISK_JOINED),
        (refused, uapi::CARD_DISK_REFUSED),
        (is_writable(role), uapi::CARD_DISK_WRITABLE),
        (status.leased, uapi::CARD_DISK_LEASED),
        (write_back, uapi::CARD_DISK_WRITE_BACK),
        (status.writer.is_some(), uapi::CARD_DISK_HAS_WRITER),
        (autoclear, uapi::CARD_DISK_AUTOCLEAR),
        (status.serve_limit.is_some(), uapi::CARD_DISK_SERVE_LIMIT),
        (!is_export, uapi::CARD_DISK_CONNECTIONS),
    ])
}

/// The flags that are set.
fn union(flags: &[(bool, u32)]) -> u32 {
    let set = flags.iter().filter(|(set, _)| *set);
    set.map(|(_, flag)| flag).sum()
}

fn milliseconds(span: Duration) -> u32 {
    span.as_millis().try_into().unwrap_or(u32::MAX)
}
