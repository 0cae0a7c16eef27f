// SPDX-License-Identifier: GPL-2.0-only

//! The series that name members.
//!
//! If each of a thousand nodes described all the others, a fleet would have a million series of each
//! kind. So only the disk node does, and a client adds what it alone has measured.

use std::cmp::Reverse;

use card_uapi::{Disk, Features, Member, Node, State};

use super::{labels, Page};
use crate::driver::revision_of;
use crate::peers::{has_other_key, is_outdated};
use crate::values::BLOCK_BYTES;

/// The peers that a client describes although they do not lag.
const SLOWEST: usize = 8;

/// A member's value, if it is known, given the node and all the members of the disk.
type Reading = fn(&Member, &Node, &[Member]) -> Option<f64>;

const PER_MEMBER: [(&str, &str, Reading); 9] = [
    (
        "member_slow",
        "Whether this node finds the member steadily slow, or suspects it.",
        |member, _, _| Some(member.lagging.into()),
    ),
    (
        "member_round_trip_seconds",
        "How long the member's last answer to this node took.",
        |member, _, _| Some(member.round_trip?.as_secs_f64()),
    ),
    (
        "member_outdated",
        "Whether the member lacks a feature that this node has.",
        |member, node, _| (member.wire_features).map(|_| is_outdated(member, node).into()),
    ),
    (
        "member_other_key",
        "Whether the member dials with another key than this node.",
        |member, _, all| has_other_key(member, all).map(f64::from),
    ),
    (
        "member_serve_limit_bytes",
        "The most that the member sends to its peers in a second: 0 if it is drained.",
        |member, _, _| Some(member.serve_limit? as f64),
    ),
    (
        "member_cached_bytes",
        "What the member's cache holds.",
        |member, _, _| Some((member.usage?.cached_blocks * BLOCK_BYTES) as f64),
    ),
    (
        "member_local_hits_total",
        "The blocks that the member has read from its own cache.",
        |member, _, _| Some(member.usage?.local_hits as f64),
    ),
    (
        "member_peer_hits_total",
        "The blocks that the member has read from other clients.",
        |member, _, _| Some(member.usage?.peer_hits as f64),
    ),
    (
        "member_origin_reads_total",
        "The blocks that the member has read from the disk node.",
        |member, _, _| Some(member.usage?.origin_reads as f64),
    ),
];

/// The members that this node describes. While it is cut off, its list says nothing.
fn described<'a>(disk: &Disk, members: &'a [Member]) -> Vec<&'a Member> {
    let is_current = disk.state() == State::Connected;
    let mut members = Vec::from_iter(members.iter().filter(|_| is_current));
    members.sort_by_key(|member| Reverse(member.round_trip));
    let mut ranks = 0..;
    members.retain(|member| {
        let is_peer = !(disk.is_export() || member.is_disk_node || member.is_self);
        let is_slowest = is_peer && member.round_trip.is_some() && ranks.next() < Some(SLOWEST);
        !is_peer || is_slowest || member.lagging
    });
    members.sort_by_key(|member| member.id);
    members
}

pub(super) fn render(node: &Node, disks: &[(&Disk, Vec<Member>)]) -> String {
    let (mut rows, mut revisions) = (Vec::new(), Vec::new());
    for (disk, all) in disks {
        for member in described(disk, all) {
            let revision = revision_of(disk).filter(|_| disk.is_export());
            let (disk, address, id) = (labels(disk), member.address.ip(), member.id);
            let labels = format!("{disk},member=\"{address}\",node_id=\"{id}\"");
            revisions.extend(revision.map(|number| (labels.clone(), number)));
            rows.push((labels, member, all));
        }
    }
    let mut page = Page::default();
    let help = "The member's keys and features. A label is empty if this node cannot tell.";
    page.family("member_info", help);
    for (labels, member, _) in &rows {
        let [key, second] =
            [member.key, member.second_key].map(|key| key.map(hex::encode).unwrap_or_default());
        let features = match member.wire_features.map(Features::names) {
            Some(names) if names.is_empty() => "none".to_owned(),
            names => names.unwrap_or_default().join(","),
        };
        let more = format!("key=\"{key}\",second_key=\"{second}\",features=\"{features}\"");
        page.sample("", &format!("{labels},{more}"), 1);
    }
    page.family("member_revision", "The revision that the member reads.");
    for (labels, number) in &revisions {
        page.sample("", labels, number);
    }
    for (name, help, read) in PER_MEMBER {
        page.family(name, help);
        for (labels, member, all) in &rows {
            if let Some(value) = read(member, node, all) {
                page.sample("", labels, value);
            }
        }
    }
    page.text
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use card_uapi::bindings::{CARD_DISK_EXPORTED, CARD_WIRE_MEMBER_REPORTS};
    use card_uapi::Usage;

    use super::*;
    use crate::released::replies;

    #[test]
    fn the_slow_the_outdated_and_those_on_another_key_are_named() {
        let ([disk, ..], mut node) = (replies::disks(), replies::node());
        node.raw.wire_features = CARD_WIRE_MEMBER_REPORTS;
        let mut members = replies::members();
        for (member, key) in members.iter_mut().zip([1, 1, 1, 2]) {
            (member.key, member.wire_features) = (Some([key; 8]), Some(node.wire_features()));
        }
        members[2].serve_limit = Some(0);
        members[2].usage = Some(Usage {
            cached_blocks: 2,
            peer_hits: 7,
            ..Usage::default()
        });
        members[4].wire_features = Some(Features::wire(0));
        let text = render(&node, &[(&disk, members)]);
        let values = |family: &str| {
            let prefix = format!("card_member_{family}{{name=\"data\",device=\"/dev/card0\",");
            let samples = text.lines().filter_map(|line| line.strip_prefix(&prefix));
            let pair = |line: &str| {
                let address = line.split('"').nth(1).unwrap();
                format!("{}={}", &address[8..], line.rsplit(' ').next().unwrap())
            };
            Vec::from_iter(samples.map(pair)).join(" ")
        };
        assert_eq!(values("slow"), "10=0 11=0 12=1 13=1 14=0");
        assert_eq!(values("outdated"), "10=0 11=0 12=0 13=0 14=1");
        assert_eq!(values("other_key"), "10=0 11=0 12=0 13=1");
        assert_eq!(values("serve_limit_bytes"), "12=0");
        assert_eq!(values("cached_bytes"), "12=8192");
        assert_eq!(values("peer_hits_total"), "12=7");
        assert!(values("round_trip_seconds").starts_with("11=0.0001 12=0.0002"));
        assert!(text.contains("# TYPE card_member_round_trip_seconds gauge"));
        assert!(text.contains(r#"key="0202020202020202",second_key="",features="member-reports""#));
        assert!(text.contains(r#"node_id="4",key="",second_key="",features="none""#));
    }

    #[test]
    fn a_client_describes_few_of_many_members() {
        let [mut disk, _, cut_off] = replies::disks();
        let mut members = replies::members();
        let plain = members[4].clone();
        members.extend((5..1000).map(|id| Member {
            id,
            round_trip: Some(Duration::from_millis(id.into())),
            ..plain.clone()
        }));
        assert_eq!(described(&disk, &members).len(), 1000);
        assert!(described(&cut_off, &members).is_empty());
        disk.raw.flags &= !CARD_DISK_EXPORTED;
        let ids = described(&disk, &members).into_iter().map(|it| it.id);
        assert!(ids.eq((0..4).chain(992..1000)));
    }
}
