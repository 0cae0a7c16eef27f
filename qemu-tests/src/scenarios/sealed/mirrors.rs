// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl mirror`.

use qemu_tests::{wait_until, Lab, Node, Result};

use super::*;

/// The bytes that have reached the node over the network.
fn received(node: Node) -> Result<u64> {
    Ok(node
        .sh("cat /sys/class/net/eth0/statistics/rx_bytes")?
        .parse()?)
}

/// Mirrors node0's image, and returns the bytes that it took.
fn copy(mirror: Node) -> Result<u64> {
    let before = received(mirror)?;
    mirror.sh("cardctl mirror node0:data")?;
    Ok(received(mirror)? - before)
}

pub fn a_mirror_resumes_copies_only_differences_and_follows(lab: &Lab) -> Result<()> {
    const BYTES: u64 = 10 * MIB;
    let [server, mirror, client] = lab.nodes();
    let one = Image::of(lab, "one", noise(BYTES))?;
    make_store(mirror)?;
    publish(server, &one, "")?;

    // The link is slow, so that the copy can be killed when it is half done.
    server.sh("tc qdisc add dev eth0 root tbf rate 12mbit burst 128k latency 500ms")?;
    let before = received(mirror)?;
    let copying = Job::start(mirror, "cardctl mirror node0:data")?;
    wait_until("half of the copy", PATIENCE, || {
        Ok(received(mirror)? - before > BYTES / 2)
    })?;
    copying.kill()?;
    server.sh("tc qdisc del dev eth0 root")?;
    let rest = copy(mirror)?;
    assert!(rest < BYTES * 3 / 4, "{rest} bytes to resume");
    assert_eq!(revisions_of(mirror, "data")?, "1 of 1");

    let mut contents = one.contents().to_vec();
    for block in (0..BYTES / BLOCK).step_by(300) {
        contents[(block * BLOCK) as usize] ^= 1;
    }
    let two = Image::of(lab, "two", contents)?;
    let published = publish(server, &two, "")?;
    let difference = copy(mirror)?;
    eprintln!("resuming took {rest} bytes, and 9 changed blocks took {difference}");
    assert!(difference < BYTES / 20);
    let device = attach(client, &format!("node1:data@{}", published.hash), "")?;
    two.is_read_by(&[&device])?;

    let following = Job::start(mirror, "cardctl mirror node0:data --follow")?;
    let comes_to = |state| {
        wait_until(state, PATIENCE, || {
            Ok(revisions_of(client, "node1:data")? == state)
        })
        .map_err(|error| error.context(following.log().unwrap_or_default()))
    };
    publish(server, &fresh_image(lab, "three")?, "")?;
    comes_to("3 of 1 2 3")?;
    server.sh("cardctl rollback data 1")?;
    comes_to("1 of 1 2 3")?;
    following.kill()?;
    mirror.sh("cardctl verify").map(drop)
}
