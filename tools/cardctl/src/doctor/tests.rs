// SPDX-License-Identifier: GPL-2.0-only

use card_uapi::bindings::{CARD_CAUSE_BUG, CARD_COUNTER_CORRUPT, CARD_FEATURE_MEMBER_FEATURES};
use card_uapi::Features;

use super::*;
use crate::released::{self, replies};

/// Runs a check, and returns a line for each finding.
fn findings(check: impl FnOnce(&mut Report)) -> Vec<String> {
    let mut report = Report::default();
    check(&mut report);
    let line = |it: Finding| format!("{} {}; {}", it.level, it.text, it.remedy.unwrap());
    report.findings.into_iter().map(line).collect()
}

#[test]
fn only_an_older_driver_gets_a_warning() {
    let check = |features, wire_features| {
        let mut own = replies::node();
        (own.raw.features, own.raw.wire_features) = (features, wire_features);
        findings(|report| node::driver_features(report, &own))
    };
    assert!(check(u32::MAX, u32::MAX).is_empty());
    for older in [
        check(!CARD_FEATURE_MEMBER_FEATURES, u32::MAX),
        check(u32::MAX, 0),
    ] {
        let [line] = &older[..] else {
            panic!("{older:?}")
        };
        assert!(line.starts_with("warning the card driver on") && line.contains("reload"));
    }
}

#[test]
fn only_members_that_are_known_to_be_older_get_a_warning() {
    let check = |offers: [Option<u32>; 3]| {
        let (mut own, mut members) = (replies::node(), replies::members());
        own.raw.wire_features = 1;
        for (member, bits) in members.iter_mut().zip(offers) {
            member.wire_features = bits.map(Features::wire);
        }
        let [disk, ..] = replies::disks();
        findings(|report| node::member_features(report, &own, &disk, &members)).concat()
    };
    assert_eq!(check([Some(1), Some(3), None]), "");
    assert!(check([Some(0), Some(1), None]).contains("upgrade card-dkms on 192.0.2.10,"));
    let several = check([Some(1), Some(0), Some(0)]);
    assert!(several.starts_with("warning data (/dev/card0): the member 192.0.2.11 and 1 more"));
    assert!(several.contains("`cardctl peers data --outdated`"));
}

#[test]
fn a_bug_is_an_error_with_its_remedy() {
    let [_, mut disk, _] = replies::disks();
    disk.raw.failure.cause = CARD_CAUSE_BUG;
    let line = findings(|report| node::disks(report, &[disk])).concat();
    assert!(line.starts_with("error root (/dev/card12): the driver has found a bug"));
    assert!(line.contains("add it again"));
}

#[test]
fn the_released_json_stays() {
    let mut report = Report::default();
    let disks = replies::disks();
    node::port(&mut report, replies::node().listener(), true);
    node::disks(&mut report, &disks);
    released::assert_json("doctor.json", &report);
}

#[test]
fn corrupt_blocks_get_a_warning() {
    let mut disk = replies::revision(1, 2);
    disk.raw.counters[CARD_COUNTER_CORRUPT as usize] = 3;
    let line = findings(|report| node::disks(report, &[disk])).concat();
    assert!(line.starts_with("warning root@1 (/dev/card21) has been sent 3 corrupt"));
}
