// SPDX-License-Identifier: GPL-2.0-only

//! What a volume gives a pod.

use serde_json::{json, Value};

use super::pod::{apply, inline, spec};
use super::*;

pub fn pods_on_three_nodes_cost_the_disk_node_one_copy(lab: &Lab) -> Result<()> {
    const MODEL_BYTES: u64 = 16 * MIB;
    let [server, node] = lab.nodes();
    let model = publish(lab, "data", MODEL_BYTES / KIB, EROFS)?;
    let sent = || -> Result<u64> {
        Ok(server
            .sh("cat /sys/class/net/eth0/statistics/tx_bytes")?
            .parse()?)
    };
    let before = sent()?;
    let start = |nth: usize| Pod::reading(lab, &format!("reader{nth}"), nth, "node0:data");
    let pods = [start(1)?, start(2)?, start(3)?];
    for pod in &pods {
        assert_eq!(pod.digest()?, model);
    }
    let copies = (sent()? - before) as f64 / MODEL_BYTES as f64;
    eprintln!("the disk node has sent {copies:.2} copies");
    assert!(copies <= 1.2);

    let options = "grep -o ' erofs [^ ]*' /proc/mounts | tail -1";
    let outside = node.sh(options)?;
    assert!(outside.contains(" ro,nosuid,nodev"), "{outside}");
    // runc drops the other two.
    let inside = pods[0].sh(options)?;
    assert!(inside.contains(" ro,"), "{inside}");
    Ok(())
}

pub fn new_pods_get_the_new_revision_and_old_ones_keep_theirs(lab: &Lab) -> Result<()> {
    let [_, node] = lab.nodes();
    let first = publish(lab, "weights", 256, EXT4)?;
    let start = |name| Pod::reading(lab, name, 1, "192.0.2.100:weights");
    let (old, twin) = (start("old")?, start("twin")?);
    assert_eq!([old.digest()?, twin.digest()?], [&*first; 2]);
    assert_eq!(disks(node)?.len(), 1);

    let second = publish(lab, "weights", 256, EXT4)?;
    let (new, pinned) = (
        start("new")?,
        Pod::reading(lab, "pinned", 2, "node0:weights@1")?,
    );
    assert_eq!([new.digest()?, pinned.digest()?], [&*second, &*first]);
    twin.delete()?;
    assert_eq!(old.digest_now()?, first);

    // The disk lingers with its cache.
    let both = disks(node)?;
    new.delete()?;
    node.sh("echo '[node]' >/tmp/card.conf; cardctl apply /tmp/card.conf")?;
    assert_eq!((both.len(), disks(node)?), (2, both));
    Ok(())
}

/// Makes a persistent volume and its claim, and returns the pod's volume for that.
fn persistent(lab: &Lab, name: &str, mode: &str, attributes: Value) -> Result<Value> {
    let object = |kind: &str, more: [(&str, Value); 2]| {
        let mut spec =
            json!({"accessModes": ["ReadOnlyMany"], "volumeMode": mode, "storageClassName": ""});
        more.into_iter()
            .for_each(|(field, value)| spec[field] = value);
        apply(
            lab,
            &json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, "spec": spec}),
        )
    };
    let csi = json!({"driver": "csi.card", "volumeHandle": name, "volumeAttributes": attributes});
    let size = json!({"storage": "1Gi"});
    object(
        "PersistentVolume",
        [("csi", csi), ("capacity", size.clone())],
    )?;
    let claim = [
        ("volumeName", name.into()),
        ("resources", json!({"requests": size})),
    ];
    object("PersistentVolumeClaim", claim)?;
    Ok(json!({"name": "data", "persistentVolumeClaim": {"claimName": name}}))
}

pub fn persistent_volumes_give_each_file_system_or_a_raw_device(lab: &Lab) -> Result<()> {
    let xfs = r"printf 'x\n0 0\nd--755 0 0\nmodel ---644 0 0 files/model\n$\n' >list
        truncate -s 300M image; mkfs.xfs -q -p list image";
    let partitioned = "mksquashfs files part -noappend -quiet; truncate -s 4M image
        echo 2048, | sfdisk -q image; dd if=part of=image bs=1M seek=1 conv=notrunc status=none";
    let mut pods = Vec::new();
    for (node, name, mkfs, mode, mut attributes) in [
        (1, "raw", "cp files/model image", "Block", json!({})),
        (2, "xfs", xfs, "Filesystem", json!({})),
        (
            3,
            "squashfs",
            partitioned,
            "Filesystem",
            json!({"partition": "1", "warm": "true"}),
        ),
    ] {
        let model = publish(lab, name, 256, mkfs)?;
        attributes["source"] = format!("node0:{name}").into();
        let volume = persistent(lab, name, mode, attributes)?;
        pods.push((
            Pod::create(lab, name, node, spec(volume, mode == "Block"))?,
            model,
        ));
    }
    for (pod, model) in &pods {
        assert_eq!(&pod.digest()?, model);
        assert!(pod.sh("echo x >/data/model").is_err());
    }
    let warmed = lab.booted().node(3);
    wait_until("the whole disk to be read", PATIENCE, || {
        let counters = warmed.disk("squashfs")?.counters;
        Ok((counters.origin_reads + counters.peer_hits) * BLOCK >= 4 * MIB)
    })?;
    Ok(())
}

pub fn each_mistake_shows_in_the_pods_events(lab: &Lab) -> Result<()> {
    let [server, _, writer, bare] = lab.nodes();
    let model = publish(lab, "data", 64, EXT4)?;
    publish(lab, "other", 64, "cp files/model image")?;
    let own_key =
        server.sh("cardctl keygen --force --for data >/dev/null; cat /etc/card/keys/data")?;
    let with_key = |name: &str, source: &str, key: &str| {
        let secret = format!(
            "create secret generic {name} --from-literal=key={}",
            qemu_tests::quote(key)
        );
        kubectl(lab, &secret)?;
        let mut volume = inline(json!({"source": source}));
        volume["csi"]["nodePublishSecretRef"] = json!({"name": name});
        Pod::create(lab, name, 1, spec(volume, false))
    };
    assert_eq!(with_key("own", "node0:data", &own_key)?.digest()?, model);

    server.sh("truncate -s 1M /tmp/scratch; cardctl export scratch /tmp/scratch --read-write")?;
    let writable = Device::attach(writer, "node0:scratch", "--read-write")?;

    bare.sh("rmmod card_adaptive; until rmmod card; do sleep 0.2; done")?;
    let reading = |name, node, source| Pod::reading(lab, name, node, source);
    let cases: [(Pod, &[&str]); 8] = [
        // The node has this disk already, which must not spare the pod its key.
        (
            with_key("wrong", "node0:data", &"ab".repeat(32))?,
            &["PermissionDenied", "the volume's Secret"],
        ),
        (
            with_key("narrow", "node0:other", &own_key)?,
            &["FailedMount", "node0:other"],
        ),
        (
            with_key("short", "node0:data", "abc")?,
            &["the volume's Secret", "not 64"],
        ),
        (
            reading("unknown", 2, "node0:dta")?,
            &["NotFound", "cardctl list"],
        ),
        (
            reading("unlisted", 2, "198.51.100.1:data")?,
            &["PermissionDenied", "CARD_HOSTS"],
        ),
        (
            reading("blank", 2, "node0:other")?,
            &["has no ext4", "partition"],
        ),
        (
            reading("written", 2, "node0:scratch")?,
            &["open for writing", "publish an image"],
        ),
        (
            reading("driverless", 3, "node0:data")?,
            &["modprobe card", "card-dkms"],
        ),
    ];
    for (pod, phrases) in cases {
        pod.is_refused(phrases)?;
    }
    kubectl(lab, "delete pod written")?;
    writable.detach()?;
    server
        .sh("rm /etc/card/keys/data; cardctl unexport --force scratch")
        .map(drop)
}
