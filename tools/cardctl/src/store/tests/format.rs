// SPDX-License-Identifier: GPL-2.0-only

//! What is on the disk. The files in `tests/store-1` must never be edited, and must always open.

use super::*;

const RECORD_1: &str = include_str!("../../../tests/store-1/data/image.json");

/// What `seq 9999999 | head -c BYTES` prints.
fn counting(bytes: usize) -> Vec<u8> {
    let lines = (1..).flat_map(|number: u32| format!("{number}\n").into_bytes());
    lines.take(bytes).collect()
}

fn with_store_1() -> Node {
    let node = Node::new();
    node.folder.create().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/store-1/data");
    for name in entries(&fixture).unwrap() {
        fs::copy(fixture.join(&name), node.folder.path.join(name)).unwrap();
    }
    node
}

/// The answers are those of `veritysetup format --no-superblock --salt=- DATA TREE`, version 2.6.1,
/// with DATA padded to 4 KiB, and of `cat DATA TREE | sha256sum`.
#[test]
fn the_hash_and_the_tree_are_those_of_veritysetup() {
    #[rustfmt::skip]
    let cases = [
        (1000, 1000, "52f9919e76a77eec018f2d47faf1d36d71d4a6cce6628d913e7695b61f692e3e", "52f9919e76a77eec"),
        (4096, 4096, "5d45b6510efbba88e03ce800c858b4a3a7a8a458e9708595f3665c78ea0713f8", "5d45b6510efbba88"),
        (5000, 5000, "ebba06939ca1d3abfb06b481010cd62fb5256fa1052521b38ec7920efb6d109b", "733f83cbac5f0e39"),
        (524288, 524288, "63ad693d1318f89faa3672bd3b61d192692091e80068e071ef4dc8c694113fc8", "0ad8906ceed91dae"),
        (524289, 524289, "630e3268158ceb9ef8dfb7f051eb4b54b31930f7c7ab8bece55612a0bd513d02", "ed89abd275556dce"),
        // With a hole at its end, this has three levels of hashes.
        (10000, 67112960, "25b65fd7550d3d22c17c5cd172cecd779d8e1fc405e87bb8c31f0223d0705df3", "ba78267db41ae867"),
    ];
    for (bytes, length, root, whole) in cases {
        let node = Node::new();
        let path = node.write("image", counting(bytes));
        let file = File::options().write(true).open(&path).unwrap();
        file.set_len(length).unwrap();
        let revision = node.run_publish(&path).unwrap();
        assert_eq!(
            revision.line(&node.folder.name),
            format!("data@1 sha256:{root}")
        );
        let stored = fs::read(node.folder.path.join(format!("{root}.img"))).unwrap();
        assert_eq!(hex::encode(&Sha256::digest(stored)[..8]), whole, "{length}");
    }
}

#[test]
fn a_store_of_format_1_opens() {
    let mut node = with_store_1();
    assert_eq!(node.reboot(), Ok(0));
    assert_eq!(node.state(), "1 of 1 3");
    let record = node.record();
    let [one, three] = record.revisions[..] else {
        panic!("{record:?}")
    };
    assert_eq!(node.read(one.data), [counting(5000), vec![0; 120]].concat());
    assert_eq!(node.read(three.data), counting(4096));
    assert_eq!((one.sector_size, three.sector_size), (512, 4096));
    assert_eq!(one.published, 1_700_000_000);
    assert_eq!(record.to_json().unwrap(), RECORD_1.as_bytes());
    assert!(node
        .read(one.profile.unwrap())
        .starts_with(b"card-profile 1\n"));

    let (settings, mirror) = (&record.settings, record.mirror.as_ref().unwrap());
    assert_eq!(settings.policy().unwrap().as_str(), "hscc");
    assert_eq!(settings.allow()[0].to_string(), "192.0.2.0/24");
    assert_eq!(
        (settings.kept(), settings.local().cache),
        (5, Some(1 << 26))
    );
    assert_eq!(
        settings.local().io_timeout,
        Some(card_uapi::IoTimeout::Never)
    );
    assert_eq!(mirror.source.to_string(), "node0,[2001:db8::1]:data");
    assert_eq!(
        (mirror.port, mirror.filled, record.last),
        (Some(7441), true, 4)
    );
    assert_eq!(
        mirror.key_file.as_deref(),
        Some(Path::new("/etc/card/other"))
    );
}

#[test]
fn a_later_format_is_refused_and_left_alone() {
    let mut node = with_store_1();
    let later = r#"{"format": 2, "revisions": "elsewhere"}"#;
    let (path, files) = (node.write("images/data/image.json", later), node.files());
    let phrases = "has format 2 .. only format 1 .. upgrade card-tools";
    refused(node.reboot(), Kind::Software, phrases);
    refused(node.unpublish(None, true), Kind::Software, phrases);
    refused(
        node.run_publish(&node.write("image", [1])),
        Kind::Software,
        phrases,
    );
    assert_eq!(
        (fs::read_to_string(path).unwrap(), node.files()),
        (later.into(), files)
    );
}

#[test]
fn mutated_image_records() {
    card_mutate::files(&[RECORD_1], |input, _| {
        Record::parse(input, Path::new("")).is_ok_and(|record| {
            let sizes = record.contents().into_values();
            assert!(sizes.into_iter().all(|it| it.file_bytes() >= it.size_bytes));
            let written = record.to_json().unwrap();
            assert_eq!(Record::parse(&written, Path::new("")), Ok(record));
            true
        })
    });
}
