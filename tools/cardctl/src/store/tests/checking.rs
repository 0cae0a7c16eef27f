// SPDX-License-Identifier: GPL-2.0-only

//! Damage, and what finds and mends it.

use super::*;

/// The file then has the top of its tree in block 300, and the level below in 301 to 303.
const BLOCKS: usize = 300;

#[test]
fn a_flip_in_any_part_is_found_and_publishing_again_mends_it() {
    let (node, bytes) = (Node::new(), image(1, BLOCKS));
    let data = node.publish(&bytes, "").data;
    let cases: [(&[usize], &[&str]); 5] = [
        (&[0, 299], &["block 0 is corrupt", "block 299 is corrupt"]),
        (&[127, 128], &["blocks 127 to 128 are corrupt"]),
        (&[300, 5], &["the hashes of blocks 0 to 299 are corrupt"]),
        (
            &[301, 5, 200],
            &[
                "the hashes of blocks 0 to 127 are corrupt",
                "block 200 is corrupt",
            ],
        ),
        // This bit is in the padding after the last hash.
        (&[303], &["the hashes of blocks 256 to 299 are corrupt"]),
    ];
    for (nth, (flips, faults)) in cases.into_iter().enumerate() {
        flips.iter().for_each(|&block| node.flip(data, block));
        assert_eq!(node.faults(data), faults);
        node.publish(&bytes, "");
        assert_eq!(node.state(), "1 of 1");
        assert_eq!(node.driver.inner().refreshed, vec![data.hash; nth + 1]);
    }
    // The driver's file is the one that has been mended.
    let stored = node.folder.file(data.hash).metadata().unwrap();
    assert_eq!(
        node.driver.file(data.hash).metadata().unwrap().ino(),
        stored.ino()
    );
}

#[test]
fn a_flip_in_a_hole_or_in_the_padding_is_found() {
    let node = Node::new();
    let data = node.publish(&vec![0; BLOCKS * BLOCK - 512], "").data;
    node.flip(data, 150);
    node.flip(data, 299);
    assert_eq!(
        node.faults(data),
        ["block 150 is corrupt", "block 299 is corrupt"]
    );
}

#[test]
fn a_file_that_is_lost_or_cut_short_costs_only_its_revision() {
    let mut node = Node::new();
    let [one, two, _] = [1, 2, 3].map(|seed| node.publish(&image(seed, 2), "").data);
    fs::remove_file(node.folder.file(one.hash)).unwrap();
    node.open_to_damage(two).set_len(4096).unwrap();
    assert!(node.faults(one)[0].starts_with("the file cannot be read"));
    assert_eq!(node.faults(two)[0], "the file has 4096 bytes, not 12288");

    assert_eq!(node.reboot(), Ok(2));
    refused(
        node.roll_back(None),
        Kind::Other,
        "data@2 has lost its file .. publish the same",
    );
    assert_eq!(numbers(&node.record()), "3 of 1 2 3");
    node.publish(&image(1, 2), "");
    node.publish(&image(2, 2), "");
    assert_eq!(node.state(), "2 of 1 2 3");
}

#[test]
fn a_damaged_record_costs_no_file() {
    let node = Node::new();
    node.publish(&image(1, 2), "");
    let (path, files) = (node.folder.path.join("image.json"), node.files());
    let good = fs::read_to_string(&path).unwrap();
    let is_refused = |why: &str| {
        let phrases = format!("image.json is damaged .. {why} .. restore it");
        refused(node.run_publish(&node.path("image")), Kind::Other, &phrases);
        refused(node.unpublish(None, true), Kind::Other, &phrases);
        assert_eq!(node.files(), files);
    };
    for (text, why) in [
        (String::new(), "EOF"),
        (good[..good.len() / 2].into(), "EOF"),
        (
            good.replace("\"current\": 1", "\"current\": 2"),
            "current revision",
        ),
        (good.replace("\"last\": 1", "\"last\": 0"), "out of order"),
        (good.replace(": 8192", ": 8191"), "impossible size"),
        (good.replace("sha256:", "../"), "not a hash"),
    ] {
        fs::write(&path, text).unwrap();
        is_refused(why);
    }
    fs::remove_file(&path).unwrap();
    is_refused("missing");
}
