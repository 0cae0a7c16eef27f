// SPDX-License-Identifier: GPL-2.0-only

//! Bits that flip, and readers that have pinned the hash.

use std::ops::Range;

use qemu_tests::{Lab, Node, Result};

use super::*;

/// It lies where no kernel looks for partitions.
const FLIPPED: u64 = 300;
const FLIPPED_BYTES: Range<u64> = FLIPPED * BLOCK..(FLIPPED + 1) * BLOCK;

/// Flips a bit of that block in the server's store, or flips it back.
fn flip(server: Node, published: &Published) -> Result<()> {
    let (file, at) = (published.file(server)?, FLIPPED_BYTES.start + 7);
    server.sh(&format!(
        "byte=$(od -An -tu1 -j{at} -N1 {file})
        printf \"\\\\$(printf %o $((byte ^ 1)))\" |
            dd of={file} bs=1 seek={at} conv=notrunc,fsync status=none"
    ))?;
    Ok(())
}

/// Checks that the reader has logged the block with its source, since the last such check.
fn has_blamed(reader: &Device, part: &str, source: Node) -> Result<()> {
    let log = reader.sh("dmesg --read-clear --notime")?;
    let address = source.ipv4();
    let line = format!("block {FLIPPED} from the {part} of {address} is corrupt");
    assert!(log.contains(&line), "the log lacks {line:?}:\n{log}");
    assert!(reader.counters()?.corrupt > 0);
    Ok(())
}

pub fn a_bit_flipped_in_the_store_is_read_from_a_mirror_or_fails(lab: &Lab) -> Result<()> {
    let [server, mirror, first, second] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    make_store(server)?;
    let published = publish_and_mirror(lab, &image, "")?;
    let pinned = |hosts| format!("{hosts}:data@{}", published.hash);
    server.sh("cardctl verify")?;
    flip(server, &published)?;
    let verdict = server.output("cardctl verify data")?;
    assert!(
        verdict.status != 0 && (verdict.stdout + &verdict.stderr).contains("data@1"),
        "verify has missed the flipped bit"
    );
    mirror.sh("cardctl verify data@1")?;

    let unmirrored = attach(first, &pinned("node0"), "")?;
    fails_with_eio(first, &unmirrored.reading(FLIPPED_BYTES))?;
    has_blamed(&unmirrored, "store", server)?;
    image.part_is_read_by(0..FLIPPED_BYTES.start, &[&unmirrored])?;
    image.part_is_read_by(FLIPPED_BYTES.end..IMAGE_BYTES, &[&unmirrored])?;
    unmirrored.detach()?;

    let mirrored = attach(second, &pinned("node0,node1"), "")?;
    image.is_read_by(&[&mirrored])?;
    has_blamed(&mirrored, "store", server)?;
    assert_eq!(mirrored.counters()?.io_errors, 0);
    Ok(())
}

pub fn a_bit_flipped_in_a_members_copy_is_read_from_the_disk_or_fails(lab: &Lab) -> Result<()> {
    let [server, _, first, second] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    let published = publish(server, &image, "--cache 0")?;
    // Only the member that checks nothing has a cache, so it is the home of every block.
    let careless = attach(first, "node0:data", "")?;
    let source = format!("node0:data@{}", published.hash);
    let careful = attach(second, &source, "--cache 0")?;
    cooperate_among(3, &[&careless, &careful], "adaptive")?;
    let right = image.digest(FLIPPED_BYTES)?;

    flip(server, &published)?;
    assert_ne!(careless.digest(FLIPPED_BYTES)?, right);
    flip(server, &published)?;
    assert_ne!(careless.digest(FLIPPED_BYTES)?, right, "it has no copy");
    image.is_read_by(&[&careful])?;
    has_blamed(&careful, "cache", first)?;
    // It has been told to drop its copy.
    assert_eq!(careless.digest(FLIPPED_BYTES)?, right);

    flip(server, &published)?;
    careless.sh("cardctl drop-cache data")?;
    assert_ne!(careless.digest(FLIPPED_BYTES)?, right);
    fails_with_eio(second, &careful.reading(FLIPPED_BYTES))?;
    has_blamed(&careful, "cache", first)
}
