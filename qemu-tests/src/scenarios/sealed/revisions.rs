// SPDX-License-Identifier: GPL-2.0-only

//! A name that moves from one revision to another.

use qemu_tests::{Lab, Node, Release, Result, RELEASES};

use super::*;

/// Publishes a file system whose one file says `greeting`.
fn publish_greeting(server: Node, greeting: &str, options: &str) -> Result<Published> {
    server.sh(&format!(
        "cd /tmp; mkdir -p files; echo {greeting} >files/greeting
        rm -f image; mke2fs -q -t ext4 -O ^has_journal -d files image 1M"
    ))?;
    Published::by(server, "data", &format!("/tmp/image {options}"))
}

/// Mounts `source` on `/mnt/FOLDER`, and returns its greeting.
fn mount(client: Node, source: &str, folder: &str) -> Result<String> {
    client.sh(&format!(
        "mkdir -p /mnt/{folder}; mount -t card -o ro {source} /mnt/{folder}
        cat /mnt/{folder}/greeting"
    ))
}

pub fn mounts_keep_their_revision_through_a_publish_and_a_rollback(lab: &Lab) -> Result<()> {
    let [server, _, first, second] = lab.nodes();
    let one = publish_greeting(server, "one", "")?;
    assert_eq!(mount(first, "node0:data", "old")?, "one");
    assert_eq!(publish_greeting(server, "two", "")?.number, 2);
    assert_eq!(revisions_of(second, "node0:data")?, "2 of 1 2");

    qemu_tests::wait_until("the status to tell of it", PATIENCE, || {
        Ok(first.sh("cardctl status")?.contains("newer"))
    })?;
    assert_eq!(mount(first, "node0:data", "new")?, "two");
    let both = format!("cardctl drop-cache --all; {DROP_CACHES}; cat /mnt/{{old,new}}/greeting");
    assert_eq!(first.sh(&both)?, "one\ntwo");
    assert_eq!(mount(second, "node0:data@1", "number")?, "one");
    assert_eq!(
        mount(second, &format!("node0:data@{}", one.hash), "hash")?,
        "one"
    );
    refused(second, "cardctl attach node0:data@9", &["revision"])?;

    let listed = json(server, "revisions data")?;
    let who = column(&listed["revisions"], "members");
    let is_on =
        |node: Node| Vec::from_iter(who.iter().map(|all| all.contains(&node.ipv4().to_string())));
    assert_eq!(is_on(first), [true, true], "{listed}");
    assert_eq!(is_on(second), [true, false], "{listed}");

    server.sh("cardctl rollback data")?;
    assert_eq!(revisions_of(server, "data")?, "1 of 1 2");
    assert_eq!(mount(second, "node0:data", "back")?, "one");
    assert_eq!(first.sh(&both)?, "one\ntwo");
    refused(server, "cardctl unpublish data@2", &["in use"])?;

    // Of the old revisions, only those in use stay.
    second.sh("umount /mnt/{number,hash,back}")?;
    first.sh("umount /mnt/old")?;
    assert_eq!(publish_greeting(server, "three", "--keep 1")?.number, 3);
    assert_eq!(revisions_of(server, "data")?, "3 of 2 3");
    assert_eq!(
        first.sh(&format!(
            "{DROP_CACHES}; cat /mnt/new/greeting; umount /mnt/new"
        ))?,
        "two"
    );
    server.sh("cardctl unpublish data@2")?;
    assert_eq!(revisions_of(second, "node0:data")?, "3 of 3");
    Ok(())
}

pub fn a_client_of_the_first_release_is_never_moved_to_other_content(lab: &Lab) -> Result<()> {
    let [server, mirror, new_client, old_client] = lab.nodes();
    old_client.install(&Release::find(RELEASES[0])?.build(lab.guest().kernel())?)?;
    let (one, two) = (fresh_image(lab, "one")?, fresh_image(lab, "two")?);
    publish(server, &one, "")?;
    let old = attach(old_client, "node0:data", "")?;
    let new = attach(new_client, "node0:data", "")?;
    cooperate_among(3, &[&old, &new], "adaptive")?;
    one.is_read_by(&[&old, &new])?;
    assert_eq!(old.sysfs("ro")?, "1");

    publish(server, &two, "")?;
    let drop_caches = || {
        [&old, &new]
            .iter()
            .try_for_each(|device| device.sh("cardctl drop-cache data").map(drop))
    };
    drop_caches()?;
    one.is_read_by(&[&old])?;

    // It comes back to its own revision, even if the disk node stops while both are in use.
    let current = attach(mirror, "node0:data", "")?;
    server.sh("cardctl stop --force; sleep 1; cardctl apply")?;
    for device in [&old, &new, &current] {
        device.until("the new session", |disk| {
            assert_ne!(disk.state, "refused");
            disk.is_connected() && disk.counters.reconnects > 0
        })?;
    }
    drop_caches()?;
    one.is_read_by(&[&old, &new])?;

    // Without that, it gets nothing.
    server.sh("cardctl unpublish --force data@1")?;
    old.until("the refusal", |disk| disk.state == "refused")?;
    fails_with_eio(old_client, &old.reading(STRIPE..2 * STRIPE))?;
    old.detach()?;
    two.is_read_by(&[&attach(old_client, "node0:data", "")?])?;
    for node in [server, new_client, old_client] {
        assert_eq!(node.status()?.node.bad_frames, 0, "{node}");
    }
    unload(old_client)?;
    old_client.install(lab.guest().build()?)
}
