// SPDX-License-Identifier: GPL-2.0-only

use card_uapi::bindings::*;
use serde_json::json;

use super::*;
use crate::released::replies::{address, padded};
use crate::released::{self, replies};

/// A healthy export, and an attachment that has been refused.
fn report() -> Report {
    let export = card_status {
        name: padded("data"),
        flags: CARD_DISK_EXPORTED | CARD_DISK_JOINED | CARD_DISK_WRITABLE | CARD_DISK_HAS_WRITER,
        policy: padded("hscc"),
        server: address("127.0.0.1"),
        writer: address("192.0.2.7"),
        port: 7440,
        access: CARD_ACCESS_ONE_WRITER,
        members: 3,
        lease_ms: 4000,
        io_timeout_ms: 60_000,
        sectors: 3 << 20,
        cached_blocks: 256,
        cache_blocks: 16384,
        counters: std::array::from_fn(|i| i as u64),
        ..Default::default()
    };
    let refused = card_status {
        index: 12,
        name: padded("root"),
        flags: CARD_DISK_REFUSED,
        named_policy: padded("hdc"),
        server: address("2001:db8::1"),
        failure: card_failure {
            cause: CARD_CAUSE_READ_ONLY,
            ..Default::default()
        },
        io_timeout_ms: CARD_TIMEOUT_NEVER,
        sectors: 1,
        ..Default::default()
    };
    let mut raw = card_node {
        port: 7440,
        policy_count: 1,
        wrong_keys: 2,
        ..Default::default()
    };
    raw.policies[0] = padded("hscc");
    let disk = |raw, backing| DiskReport::new(&Disk::decode(raw).unwrap(), backing);
    Report {
        disks: vec![
            disk(export, Some("/a\tb\x1b.img".into())),
            disk(refused, None),
        ],
        images: Vec::new(),
        node: NodeReport::new(&Node { raw }),
    }
}

#[test]
fn the_json_has_the_documented_fields() {
    let json = serde_json::to_value(report()).unwrap();
    for (pointer, value) in [
        ("/disks/0/name", json!("data")),
        ("/disks/0/device", json!("/dev/card0")),
        ("/disks/0/role", json!("export")),
        ("/disks/0/state", json!("connected")),
        ("/disks/0/reason", json!(null)),
        ("/disks/0/policy", json!("hscc")),
        ("/disks/0/access", json!("read-write")),
        ("/disks/0/writer", json!("192.0.2.7")),
        ("/disks/0/size_bytes", json!(3u64 << 29)),
        ("/disks/0/io_timeout_ms", json!(60_000)),
        (
            "/disks/0/counters/sent_copied",
            json!(CARD_COUNTER_SENT_COPIED),
        ),
        ("/disks/1/state", json!("refused")),
        ("/disks/1/policy", json!("none")),
        ("/disks/1/server", json!("2001:db8::1")),
        ("/disks/1/writer", json!(null)),
        ("/disks/1/io_timeout_ms", json!(null)),
        ("/node/policies", json!(["hscc"])),
        ("/node/wrong_keys", json!(2)),
    ] {
        assert_eq!(json.pointer(pointer), Some(&value), "{pointer}");
    }

    let manual = include_str!("../../../../docs/cardctl.md");
    let image = json!(ImageReport::all(&replies::catalogue()));
    let server = json!(ServerReport::all(&replies::revision(1, 1)));
    for object in [
        &image[0],
        &server[0],
        &json["disks"][0],
        &json["disks"][0]["counters"],
        &json["node"],
    ] {
        for field in object.as_object().unwrap().keys() {
            assert!(manual.contains(&format!("`{field}`")), "{field}");
        }
    }
}

#[test]
fn the_table_lines_up_and_escapes() {
    let expected = r"
DEVICE       NAME  ROLE    STATE      SIZE  MODE        SOURCE
/dev/card0   data  export  connected  1.5G  read-write  /a\tb\u{1b}.img
/dev/card12  root  attach  refused    512   read-only   2001:db8::1

DEVICE       POLICY  MEMBERS  CACHED  LIMIT  LOCAL  PEER  ORIGIN  DISK
/dev/card0   hscc    3        1M      64M    0      4K    8K      12K
/dev/card12  none    0        0       0      0      0     0       0

/dev/card0: the writer is 192.0.2.7
/dev/card0: failed requests: 21
/dev/card0: corrupt blocks, whose sources dmesg names: 26
/dev/card0: traffic that the clients' caches have saved: 120K
/dev/card12: the export is read-only; attach it without --read-write, or export it with --read-write
/dev/card12: its policy is not loaded; run `modprobe card_hdc`
Port 7440. Policies loaded: hscc.
Connections closed for a wrong key: 2";
    assert_eq!(table::render(&report()), expected.trim_start());
}

#[test]
fn connections_are_shown_if_the_driver_tells_them() {
    let [_, mut disk, _] = replies::disks();
    for (flag, chosen, open, fields, remark) in [
        (0, 0, 0, json!([null, null]), None),
        (CARD_DISK_CONNECTIONS, 0, 1, json!([null, 1]), None),
        (
            CARD_DISK_CONNECTIONS,
            0,
            2,
            json!([null, 2]),
            Some("2 (auto)"),
        ),
        (CARD_DISK_CONNECTIONS, 4, 1, json!([4, 1]), Some("1 of 4")),
    ] {
        (
            disk.raw.flags,
            disk.raw.connections,
            disk.raw.open_connections,
        ) = (flag, chosen, open);
        let mut report = report();
        report.disks = vec![DiskReport::new(&disk, None)];
        let json = serde_json::to_value(&report.disks[0]).unwrap();
        assert_eq!(
            json!([json["connections"], json["open_connections"]]),
            fields
        );
        let text = table::render(&report);
        let start = "/dev/card12: connections to the disk node: ";
        assert_eq!(text.lines().find_map(|it| it.strip_prefix(start)), remark);
    }
}

#[test]
fn a_node_without_disks_says_so() {
    let mut report = report();
    report.disks.clear();
    assert!(table::render(&report).starts_with("No disks"));
}

#[test]
fn the_released_json_stays() {
    let report = |disk: Disk| DiskReport::new(&disk, disk.is_export().then(|| "/dev/vdb".into()));
    let disks = replies::disks().map(report).into();
    let node = NodeReport::new(&replies::node());
    released::assert_json(
        "status.json",
        &Report {
            disks,
            images: Vec::new(),
            node,
        },
    );
}

#[test]
fn a_bug_is_shown_with_its_remedy() {
    let [mut disk, ..] = replies::disks();
    disk.raw.flags |= CARD_DISK_REFUSED;
    disk.raw.failure.cause = CARD_CAUSE_BUG;
    let mut report = report();
    report.disks = vec![DiskReport::new(&disk, None)];
    assert_eq!(report.disks[0].state, "refused");
    let text = table::render(&report);
    assert!(
        text.contains("/dev/card0: the driver has found a bug") && text.contains("add it again")
    );
}

#[test]
fn a_later_driver_may_add_flags_features_and_causes() {
    let [_, mut disk, _] = replies::disks();
    let json = |disk: &Disk| serde_json::to_value(DiskReport::new(disk, None)).unwrap();
    let before = json(&disk);
    disk.raw.flags |= 1 << 31;
    disk.raw.reserved.fill(u32::MAX);
    disk.raw.counters[CARD_COUNTER_SLOTS as usize - 1] = 1;
    assert_eq!(json(&disk), before);

    disk.raw.failure.cause = 999;
    let reason = json(&disk)["reason"].to_string();
    assert!(reason.contains("cause 999") && reason.contains("upgrade card-tools on"));

    let mut node = replies::node();
    node.raw.features = CARD_FEATURE_MEMBER_FEATURES | 1 << 31;
    node.raw.wire_features = 1 << 30;
    let node = serde_json::to_value(NodeReport::new(&node)).unwrap();
    assert_eq!(node["features"], json!(["member-features", "bit-31"]));
    assert_eq!(node["wire_features"], json!(["bit-30"]));
}

#[test]
fn a_revision_is_shown_with_its_servers_and_what_is_current() {
    let mut report = report();
    let mut disks = [(1, 2), (2, 2), (3, 2)].map(|(own, current)| replies::revision(own, current));
    disks[0].raw.flags |= CARD_DISK_CHECKED;
    report.disks = disks.iter().map(|it| DiskReport::new(it, None)).collect();
    let (text, hash) = (
        table::render(&report),
        format!("sha256:{}", "01".repeat(32)),
    );
    for line in [
        "/dev/card21  root@1  attach",
        &format!("/dev/card21: revision 1, {hash}; every block is checked"),
        "/dev/card21: a newer revision, 2, is current",
        "/dev/card21: the server 192.0.2.1 is not in use: 192.0.2.1 has other content",
        "/dev/card21: the server 192.0.2.2 is in use",
        "/dev/card23: an earlier revision, 2, is current",
    ] {
        assert!(
            text.lines().any(|it| it.starts_with(line)),
            "{line}\n{text}"
        );
    }
    assert_eq!(text.matches("is current").count(), 2);
    let json = json!(report.disks[0]);
    let fields = ["revision", "current_revision", "hash", "checked"].map(|it| &json[it]);
    assert_eq!(json!(fields), json!([1, 2, hash, true]));
}

#[test]
fn an_idle_image_is_shown() {
    let mut report = report();
    report.disks.clear();
    report.images = ImageReport::all(&replies::catalogue());
    let text = table::render(&report);
    let row = Vec::from_iter(text.lines().nth(1).unwrap().split_whitespace());
    let hash = format!("sha256:{}", "02".repeat(32));
    assert_eq!(row, ["root", "2", "2", "1M", "6", &hash]);
}
