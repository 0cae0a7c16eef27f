// SPDX-License-Identifier: GPL-2.0-only

//! Mirrors of nodes that have a stand-in for the driver, and no network between them.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use card_uapi::{Digest, ListedRevision, Seal};

use super::offer::Offer;
use super::upstream::Upstream;
use super::*;
use crate::args::Command;
use crate::store::blocks::{self, BLOCK};
use crate::store::fill::Blocks;
use crate::store::tests::{command, image, numbers, refused, Node};

/// Such an image has four blocks of hashes.
const BLOCKS: usize = 300;

/// The servers, as they were when they were asked. The offer is the first one's.
struct Link<'a> {
    servers: Vec<&'a Node>,
    offer: Offer,
    /// The blocks that have crossed.
    sent: AtomicUsize,
    /// The link breaks instead of sending more.
    limit: usize,
}

fn offer_of(node: &Node, is_stand_in: bool) -> Offer {
    let current = node.record().current.unwrap();
    let listed = node.driver.listed().into_iter().map(|it| ListedRevision {
        seal: Seal {
            digest: it.digest,
            number: it.number,
            current,
            profile: it.profile,
        },
        sectors: it.sectors,
        sector_bytes: it.sector_bytes,
        published: it.published,
        members: 0,
    });
    Offer::new(&Vec::from_iter(listed), is_stand_in).unwrap()
}

impl<'a> Link<'a> {
    fn to(source: &'a Node) -> Self {
        Self {
            servers: vec![source],
            offer: offer_of(source, false),
            sent: AtomicUsize::new(0),
            limit: usize::MAX,
        }
    }

    /// Runs `cardctl mirror node0:data OPTIONS`, and returns how many blocks have crossed.
    fn mirror(&self, node: &Node, options: &str) -> Result<usize> {
        let Command::Mirror(args) = command(&format!("mirror node0:data {options}")) else {
            unreachable!()
        };
        let mirror = Mirror {
            source: args.source.unwrap(),
            port: None,
            key_file: None,
            filled: false,
        };
        copy::enrol(&node.folder, &mirror, self, &args.options)?;
        Copier::new(&node.folder, self, &node.driver, args.repair)?.run()?;
        Ok(self.sent.load(Relaxed))
    }
}

impl Upstream for Link<'_> {
    fn offer(&self) -> &Offer {
        &self.offer
    }

    fn is_unchanged(&self) -> bool {
        [false, true]
            .iter()
            .any(|&it| offer_of(self.servers[0], it) == self.offer)
    }

    fn file(&self, hash: Digest) -> Box<dyn Blocks + '_> {
        Box::new((self, hash))
    }
}

impl Blocks for (&Link<'_>, Digest) {
    fn copies(&self) -> usize {
        self.0.servers.len()
    }

    fn read(&self, copy: usize, first: u64, data: &mut [u8]) -> Result<()> {
        let (link, hash) = *self;
        let send = |sent| Some(sent + data.len() / BLOCK).filter(|&it| it <= link.limit);
        if link.sent.fetch_update(Relaxed, Relaxed, send).is_err() {
            return Err(Error::new(Kind::Unreachable, "the link is down", "wait"));
        }
        blocks::read(&link.servers[copy].driver.file(hash), first, data).unwrap();
        Ok(())
    }

    fn place(&self, copy: usize) -> String {
        format!("node{copy}")
    }
}

fn update(mirror: &Node, source: &Node) -> usize {
    Link::to(source).mirror(mirror, "").unwrap()
}

/// A source with small revisions, and its mirror.
fn mirrored(revisions: u8) -> (Node, Node) {
    let (source, mirror) = (Node::new(), Node::new());
    for seed in 1..=revisions {
        source.publish(&image(seed, 2), "");
    }
    update(&mirror, &source);
    (source, mirror)
}

#[test]
fn a_mirror_follows_publishes_rollbacks_and_removals() {
    let (source, mut mirror) = mirrored(2);
    let follows = |mirror: &Node, state, blocks| {
        assert_eq!(update(mirror, &source), blocks);
        assert_eq!(mirror.state(), state);
        assert_eq!(mirror.record().revisions, source.record().revisions);
    };
    follows(&mirror, "2 of 1 2", 0);
    let profile = source.write("profile", "card-profile 1\n0 1");
    source.publish(&image(3, 2), &format!("--profile {profile}"));
    follows(&mirror, "3 of 1 2 3", 4);
    source.roll_back(Some(1)).unwrap();
    follows(&mirror, "1 of 1 2 3", 0);
    mirror.reboot().unwrap();
    source.unpublish(Some(3), false).unwrap();
    follows(&mirror, "1 of 1 2", 0);
    // These bytes return under a new number before the mirror has seen them go.
    source.unpublish(Some(2), false).unwrap();
    source.publish(&image(2, 2), "");
    follows(&mirror, "4 of 1 4", 0);
}

#[test]
fn only_blocks_that_the_mirror_lacks_cross() {
    let (source, mirror, mut bytes) = (Node::new(), Node::new(), image(1, BLOCKS));
    let crossing = |bytes: &[u8]| {
        let data = source.publish(bytes, "").data;
        let sent = update(&mirror, &source);
        assert!(mirror.read(data) == bytes);
        sent
    };
    assert_eq!(crossing(&bytes), BLOCKS + 4);
    // Two blocks, and the two above them.
    bytes[5 * BLOCK] ^= 1;
    bytes[9 * BLOCK] ^= 1;
    assert_eq!(crossing(&bytes), 4);
    // Blocks that have moved are found too, so only the new one and the tree cross.
    assert_eq!(crossing(&[image(2, 1), bytes].concat()), 1 + 4);
    assert_eq!(mirror.state(), "3 of 1 2 3");
}

#[test]
fn a_first_copy_fetches_what_revisions_share_once_and_no_zeros() {
    let (source, mirror) = (Node::new(), Node::new());
    let mut bytes = [image(1, 10), vec![0; (1024 - 10) * BLOCK]].concat();
    source.publish(&bytes, "");
    bytes[0] ^= 1;
    let data = source.publish(&bytes, "").data;
    assert_eq!(update(&mirror, &source), (10 + 2) + (1 + 2));
    assert!(mirror.bytes_used(data) < 32 * BLOCK as u64);
    assert_eq!(mirror.state(), "2 of 1 2");
}

#[test]
fn an_interrupted_copy_resumes_and_distrusts_what_it_has() {
    let source = Node::new();
    source.publish(&image(1, BLOCKS), "");
    for limit in [0, 2, 4, 150, 303] {
        let mut mirror = Node::new();
        let link = Link {
            limit,
            ..Link::to(&source)
        };
        refused(
            link.mirror(&mirror, ""),
            Kind::Unreachable,
            "data@1: the link is down",
        );
        assert!(mirror.driver.listed().is_empty());
        mirror.reboot().unwrap();
        let mut kept = link.sent.into_inner();
        if limit >= 4 {
            // A power cut may lose any block, even the top of the tree.
            let part = mirror.files().pop_first().unwrap();
            let mut bytes = fs::read(&part).unwrap();
            bytes[BLOCKS * BLOCK] ^= 1;
            fs::write(part, bytes).unwrap();
            kept -= 1;
        }
        assert_eq!(update(&mirror, &source), BLOCKS + 4 - kept, "{limit}");
        assert_eq!(mirror.state(), "1 of 1");
    }
}

#[test]
fn the_part_of_a_revision_that_has_gone_is_dropped() {
    let (source, mirror) = mirrored(1);
    source.publish(&image(2, BLOCKS), "");
    let link = Link {
        limit: 150,
        ..Link::to(&source)
    };
    refused(link.mirror(&mirror, ""), Kind::Unreachable, "data@2");
    assert_eq!(
        (numbers(&mirror.record()), mirror.files().len()),
        ("1 of 1".into(), 2)
    );
    source.publish(&image(3, 2), "--keep 1");
    update(&mirror, &source);
    assert_eq!(mirror.state(), "3 of 3");
}

#[test]
fn a_corrupt_block_is_never_stored_and_may_come_from_another_host() {
    let (source, other) = mirrored(2);
    let mirror = Node::new();
    source.flip(source.record().revisions[0].data, 1);
    let outcome = Link::to(&source).mirror(&mirror, "");
    refused(
        outcome,
        Kind::Other,
        "data@1: block 1 from node0 is corrupt .. cardctl verify",
    );
    assert_eq!(numbers(&mirror.record()), "2 of 2");

    // A mirror of this mirror must not take the gap for a removal.
    update(&other, &mirror);
    assert_eq!(other.state(), "2 of 1 2");

    let link = Link {
        servers: vec![&source, &other],
        ..Link::to(&source)
    };
    assert_eq!(link.mirror(&mirror, ""), Ok(2));
    assert_eq!(mirror.state(), "2 of 1 2");
}

#[test]
fn repair_fetches_only_the_bad_blocks() {
    let (source, mirror) = (Node::new(), Node::new());
    let data = source.publish(&image(1, BLOCKS), "").data;
    update(&mirror, &source);
    [7, 301]
        .into_iter()
        .for_each(|block| mirror.flip(data, block));
    assert_eq!(update(&mirror, &source), 0);
    assert_eq!(Link::to(&source).mirror(&mirror, "--repair"), Ok(2));
    assert_eq!(mirror.driver.inner().refreshed, [data.hash]);
    assert_eq!(mirror.state(), "1 of 1");

    fs::remove_file(mirror.folder.file(data.hash)).unwrap();
    assert_eq!(update(&mirror, &source), BLOCKS + 4);
    assert_eq!(mirror.state(), "1 of 1");
}

#[test]
fn a_mirror_keeps_what_is_in_use_and_what_its_source_has_only_lost() {
    let (mut source, mirror) = mirrored(3);
    let [one, two, _] = mirror.record().revisions[..] else {
        unreachable!()
    };
    fs::remove_file(source.folder.file(one.data.hash)).unwrap();
    assert_eq!(source.reboot(), Ok(1));
    update(&mirror, &source);
    assert_eq!(mirror.state(), "3 of 1 2 3");

    mirror.driver.set_members(two, 1);
    source.unpublish(Some(1), false).unwrap();
    source.unpublish(Some(2), false).unwrap();
    update(&mirror, &source);
    assert_eq!(mirror.state(), "3 of 2 3");
    mirror.driver.set_members(two, 0);
    update(&mirror, &source);
    assert_eq!(mirror.state(), "3 of 3");
}

#[test]
fn keep_limits_what_is_copied() {
    let (source, _) = mirrored(3);
    let mirror = Node::new();
    assert_eq!(Link::to(&source).mirror(&mirror, "--keep 1"), Ok(3));
    source.roll_back(Some(1)).unwrap();
    assert_eq!(update(&mirror, &source), 3);
    assert_eq!(mirror.state(), "1 of 1");
}

#[test]
fn a_source_that_has_begun_anew_is_not_followed() {
    let ((_, mirror), reborn) = (mirrored(2), Node::new());
    reborn.publish(&image(9, 2), "");
    let outcome = Link::to(&reborn).mirror(&mirror, "");
    refused(outcome, Kind::Busy, "another history .. --promote data");
    assert_eq!(mirror.state(), "2 of 1 2");
}

#[test]
fn what_was_published_here_is_not_given_up() {
    let own = Node::new();
    own.publish(&image(1, 2), "");
    own.publish(&image(2, 2), "");
    own.publish(&image(3, 2), "");
    let (behind, _) = mirrored(2);
    let outcome = Link::to(&behind).mirror(&own, "");
    refused(outcome, Kind::Busy, "data@3 was published on this node");
    assert_eq!(
        (own.state(), own.record().mirror),
        ("3 of 1 2 3".into(), None)
    );
}

#[test]
fn a_stand_in_that_lags_takes_nothing_back() {
    let (source, lagging) = mirrored(1);
    let mirror = Node::new();
    source.publish(&image(2, 2), "");
    update(&mirror, &source);
    let link = Link {
        offer: offer_of(&lagging, true),
        ..Link::to(&lagging)
    };
    assert_eq!(link.mirror(&mirror, ""), Ok(0));
    assert_eq!(mirror.state(), "2 of 1 2");
}

#[test]
fn only_a_promoted_mirror_can_be_changed_and_its_source_can_then_mirror_it() {
    let (source, mirror) = mirrored(2);
    let publish = || mirror.run_publish(&mirror.write("image", image(3, 2)));
    refused(
        publish(),
        Kind::Usage,
        "mirrors node0:data .. --promote data",
    );
    refused(mirror.roll_back(None), Kind::Usage, "--promote data");
    promote(&mirror.folder, Some(&mirror.driver)).unwrap();
    assert_eq!(publish().unwrap().number, 3);
    assert_eq!(update(&source, &mirror), 3);
    assert_eq!(source.state(), "3 of 1 2 3");
}

#[test]
fn a_source_is_repaired_from_its_mirror() {
    let (mut source, mirror) = mirrored(3);
    let [one, _, three] = source.record().revisions[..] else {
        unreachable!()
    };
    source.flip(one.data, 0);
    fs::remove_file(source.folder.file(three.data.hash)).unwrap();
    refused(source.reboot(), Kind::Other, "data@3 has lost its file");
    source.roll_back(None).unwrap();
    assert_eq!(Link::to(&mirror).mirror(&source, "--repair"), Ok(1 + 3));
    promote(&source.folder, Some(&source.driver)).unwrap();
    assert_eq!(source.state(), "3 of 1 2 3");
    assert_eq!(update(&mirror, &source), 0);
}
