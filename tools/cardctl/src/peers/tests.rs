// SPDX-License-Identifier: GPL-2.0-only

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
    let others = with_other_key(&disk, members).unwrap();
    assert_eq!(Vec::from_iter(others.iter().map(|it| it.id)), [2, 3]);
    let disks = vec![DiskReport::new(&disk, others)];
    let table = Report { disks }.table();
    let keys = "0202020202020202+0101010101010101";
    assert!(table.contains("drained") && table.contains(keys), "{table}");

    let error = with_other_key(&disk, offering([NEW, reports])).unwrap_err();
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
