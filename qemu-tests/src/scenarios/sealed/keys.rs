// SPDX-License-Identifier: GPL-2.0-only

//! Keys that open one image or export.

use qemu_tests::{Lab, Node, Result};

use super::*;

const KEYS: &str = "/etc/card/keys";

/// Makes the own key of `name` on the server, and gives it to `holders`.
pub(super) fn hand_out(server: Node, name: &str, holders: &[Node]) -> Result<()> {
    let key = server.sh(&format!(
        "cardctl keygen --for {name} >&2; cat {KEYS}/{name}"
    ))?;
    for holder in holders {
        holder.sh(&format!(
            "umask 077; mkdir -p {KEYS}; echo '{key}' >{KEYS}/{name}"
        ))?;
    }
    Ok(())
}

/// Tells `story` while the two clients have no cluster key.
fn without_the_cluster_key(lab: &Lab, story: impl FnOnce() -> Result<()>) -> Result<()> {
    let [_, _, clients @ ..] = lab.nodes::<4>();
    let on_clients = |script| {
        clients
            .iter()
            .try_for_each(|node| node.sh(script).map(drop))
    };
    on_clients("modprobe card; mv /etc/card/key /root/key")?;
    story()?;
    on_clients("mv /root/key /etc/card/key")
}

pub fn an_own_key_opens_one_disk_and_only_for_reading(lab: &Lab) -> Result<()> {
    let [server, insider, first, second] = lab.nodes();
    let (image, mut scratch) = (fresh_image(lab, "image")?, Image::fill(lab, "source.img")?);
    hand_out(server, "data", &[first, second])?;
    hand_out(server, "scratch", &[first])?;
    publish(server, &image, "--cache 0")?;
    Published::by(server, "secret", "/tmp/image")?;
    Device::export(
        server,
        "scratch",
        "/dev/vdb --read-write --policy hscc --lease 2s",
    )?;

    without_the_cluster_key(lab, || {
        let with_key = |command| format!("--key-file {KEYS}/data {command}");
        let listed = json(second, &with_key("list node0"))?;
        assert_eq!(column(&listed["exports"], "name"), ["data"]);
        for command in [
            "attach node0:secret",
            "attach node0:scratch",
            "revisions node0:secret",
        ] {
            refused(second, &format!("cardctl {}", with_key(command)), &[])?;
        }
        assert_eq!(second.status()?.disks.len(), 0);

        // The holders share a cache.
        let one = attach(first, "node0:data", "")?;
        let other = attach(second, "node0:data", "")?;
        // To them the disk node shows no policy.
        for holder in [&one, &other] {
            holder.until("the other holder", |disk| disk.cooperating == 2)?;
        }
        image.is_read_by(&[&one])?;
        let before = server.disk("data")?.counters;
        image.is_read_by(&[&other])?;
        assert_eq!((server.disk("data")?.counters - before).disk_reads, 0);
        assert!(other.counters()?.peer_hits > 0);

        // A second key on the same node lets it read what others write, but not write.
        let write = format!("cardctl --key-file {KEYS}/scratch attach node0:scratch --read-write");
        refused(first, &write, &["read"])?;
        let reader = attach(first, "node0:scratch", "")?;
        assert_eq!(reader.sysfs("ro")?, "1");
        scratch.is_read_by(&[&reader])?;
        let writer = attach(insider, "node0:scratch", "--read-write")?;
        scratch.write(&writer, 0..2 * STRIPE)?;
        scratch.is_read_by(&[&reader])?;
        image.is_read_by(&[&one])
    })
}

/// After each step, a new session and a new peer link are made.
pub fn an_own_key_changes_under_io(lab: &Lab) -> Result<()> {
    let [server, _, first, second] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    hand_out(server, "data", &[first, second])?;
    publish(server, &image, "")?;
    let new = server.sh("cardctl keygen /tmp/made >&2; cat /tmp/made")?;
    lab.booted()
        .on_all(&format!("umask 077; echo '{new}' >/tmp/new"))?;
    second.sh(&format!("cp -p {KEYS}/data /tmp/old"))?;

    without_the_cluster_key(lab, || {
        let steady = attach(first, "node0:data", "--cache 0")?;
        let mut restless = attach(second, "node0:data", "")?;
        let read = format!(
            "{} | md5sum; {}",
            steady.reading(image.whole()),
            resting(lab)
        );
        let reading = Job::repeat(first, &read)?;
        for step in ["add /tmp/new", "switch", "retire"] {
            for node in [second, server, first] {
                node.sh(&format!("cardctl key {step} --for data"))?;
            }
            restless.detach()?;
            restless = attach(second, "node0:data", "")?;
            image.is_read_by(&[&restless])?;
        }
        let (digests, right) = (reading.stop()?, image.digest(image.whole())?);
        assert!(!digests.is_empty() && digests.lines().all(|digest| digest == right));
        assert_eq!(steady.counters()?.reconnects, 0);
        assert_eq!(server.status()?.node.wrong_keys, 0);

        restless.detach()?;
        refused(
            second,
            "cardctl --key-file /tmp/old attach node0:data",
            &["key"],
        )
    })
}
