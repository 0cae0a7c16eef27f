// SPDX-License-Identifier: GPL-2.0-only

use card_uapi::bindings::{CARD_COUNTER_SAVED, CARD_DISK_EXPORTED};
use card_uapi::Usage;
use serde_json::json;

use super::*;
use crate::released::{self, replies};

const NEW: Option<u32> = Some(CARD_WIRE_MEMBER_FEATURES);
const OLD: Option<u32> = Some(0);
const LATER: Option<u32> = Some(CARD_WIRE_MEMBER_FEATURES | 1 << 31);

/// The first is the disk node.
fn offering<const N: usize>(features: [Option<u32>; N]) -> Vec<Member> {
    let members = replies::members().into_iter().zip(features);
    let offer = |(member, bits): (Member, Option<u32>)| Member {
        wire_features: bits.map(Features::wire),
        ..member
    };
    members.map(offer).collect()
}

fn outdated_ids(own: Option<u32>, disk: &Disk, members: Vec<Member>) -> Result<Vec<u32>> {
    let mut node = replies::node();
    node.raw.wire_features = own.unwrap();
    let members = outdated(&node, disk, members)?;
    Ok(members.iter().map(|member| member.id).collect())
}

#[test]
fn features_are_shown_by_name_or_else_by_number() {
    let [disk, ..] = replies::disks();
    let disks = vec![DiskReport::new(&disk, offering([NEW, OLD, LATER, None]))];
    let report = Report { disks };
    let json = serde_json::to_value(&report).unwrap();
    let peers = json["disks"][0]["peers"].as_array().unwrap();
    assert_eq!(
        json!(Vec::from_iter(
            peers.iter().map(|peer| peer.get("features").unwrap())
        )),
        json!([["member-features"], [], ["member-features", "bit-31"], null])
    );
    let table = report.table();
    let last_column = table.lines().filter_map(|line| line.rsplit(' ').next());
    assert_eq!(
        Vec::from_iter(last_column).join(" "),
        "FEATURES member-features none member-features,bit-31 -"
    );
}

#[test]
fn a_member_is_outdated_if_it_lacks_what_this_node_has() {
    let [disk, ..] = replies::disks();
    let members = || offering([NEW, OLD, LATER, OLD]);
    assert_eq!(outdated_ids(NEW, &disk, members()).unwrap(), [1, 3]);
    assert_eq!(outdated_ids(LATER, &disk, members()).unwrap(), [0, 1, 3]);
}

#[test]
fn a_member_on_another_key_is_listed_and_so_is_one_that_does_not_tell() {
    let [disk, ..] = replies::disks();
    let reports = Some(CARD_WIRE_MEMBER_REPORTS);
    let mut members = offering([reports, reports, reports, OLD]);
    for (member, key) in members.iter_mut().zip([1, 1, 2]) {
        member.key = Some([key; 8]);
    }
    (members[2].second_key, members[2].serve_limit) = (Some([1; 8]), Some(0));
    let others = with_other_key(&disk, members, None).unwrap();
    assert_eq!(Vec::from_iter(others.iter().map(|it| it.id)), [2, 3]);
    let disks = vec![DiskReport::new(&disk, others)];
    let table = Report { disks }.table();
    let keys = "0202020202020202+0101010101010101";
    assert!(table.contains("drained") && table.contains(keys), "{table}");

    let error = with_other_key(&disk, offering([NEW, reports]), None).unwrap_err();
    assert!(error.cause.ends_with("lacks the feature member-reports"));
}

#[test]
fn an_old_disk_node_is_named() {
    let [mut disk, ..] = replies::disks();
    disk.raw.server = replies::address("192.0.2.10");
    let error = outdated_ids(NEW, &disk, offering([OLD, NEW, None])).unwrap_err();
    assert_eq!(error.kind, Kind::Software);
    assert!(error.cause.ends_with("lacks the feature member-features"));
    let remedy = "upgrade card-dkms on the disk node 192.0.2.10";
    assert!(error.remedy.starts_with(remedy), "{error}");
}

#[test]
fn an_old_or_partial_list_is_refused() {
    let [connected, _, reconnecting] = replies::disks();
    for (disk, members) in [(reconnecting, [NEW, NEW]), (connected, [NEW, None])] {
        let error = outdated_ids(NEW, &disk, offering(members)).unwrap_err();
        assert_eq!(error.kind, Kind::Unreachable);
    }
}

#[test]
fn the_released_json_stays() {
    let report = |disk| DiskReport::new(&disk, replies::members());
    let disks = replies::disks().map(report).into();
    released::assert_json("peers.json", &Report { disks });
}

#[test]
fn holders_of_an_own_key_are_compared_with_that_key() {
    let [disk, ..] = replies::disks();
    let mut members = offering([Some(CARD_WIRE_MEMBER_REPORTS); 4]);
    for (member, key) in members.iter_mut().zip([1, 1, 2, 3]) {
        (member.key, member.own_keys) = (Some([key; 8]), key > 1);
    }
    assert_eq!(has_other_key(&members[2], &members), None);
    let others = with_other_key(&disk, members, Some("0202020202020202")).unwrap();
    assert_eq!(Vec::from_iter(others.iter().map(|it| it.id)), [3]);
}

#[test]
fn the_disk_node_shows_revisions_cache_use_and_hit_rates() {
    let (mut disk, mut members) = (replies::revision(1, 2), replies::members());
    disk.raw.flags |= CARD_DISK_EXPORTED;
    disk.raw.counters[CARD_COUNTER_SAVED as usize] = 768;
    members[2].usage = Some(Usage {
        cached_blocks: 256,
        local_hits: 512,
        peer_hits: 256,
        origin_reads: 256,
    });
    members[3].usage = Some(Usage::default());
    let disks = vec![DiskReport::new(&disk, members)];
    let report = Report { disks };
    let expected = "
DEVICE       NAME  ID  ADDRESS     REVISION  CACHED  READ  LOCAL  PEER  ORIGIN
/dev/card21  root  2   192.0.2.12  1         1M      4M    50%    25%   25%
/dev/card21  root  3   192.0.2.13  1         0       0     -      -     -

/dev/card21: traffic that the clients' caches have saved: 3M";
    assert!(report.table().ends_with(expected), "{}", report.table());
    let json = &json!(report)["disks"][0];
    let rates = [1, 2, 3].map(|nth| json["peers"][nth].get("hit_rate").unwrap());
    assert_eq!(json!(rates), json!([null, 0.75, null]));
    assert_eq!(json["saved_blocks"], 768);
}
