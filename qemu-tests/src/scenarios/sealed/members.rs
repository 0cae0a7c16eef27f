// SPDX-License-Identifier: GPL-2.0-only

//! The whole cluster, as its disk node sees it.

use qemu_tests::{wait_until, Lab, Result};
use serde_json::{json, Value};

use super::*;

pub fn the_disk_node_shows_each_members_revision_cache_and_hits(lab: &Lab) -> Result<()> {
    let [server, _, first, second] = lab.nodes();
    let (old, new) = (fresh_image(lab, "old")?, fresh_image(lab, "new")?);
    publish(server, &old, "")?;
    let behind = attach(first, "node0:data", "")?;
    publish(server, &new, "")?;
    let current = attach(second, "node0:data", "")?;
    old.is_read_by(&[&behind, &behind])?;
    new.is_read_by(&[&current])?;

    for (client, revision) in [(&behind, 1), (&current, 2)] {
        let (own, address) = (client.status()?, client.node.ipv4().to_string());
        let expected = json!([
            revision,
            own.cached_blocks,
            own.counters.local_hits,
            own.counters.origin_reads
        ]);
        let mut shown = Value::Null;
        wait_until("the member's report", PATIENCE, || {
            let listed = json(server, "peers")?;
            for disk in listed["disks"].as_array().into_iter().flatten() {
                let mut peers = disk["peers"].as_array().into_iter().flatten();
                if let Some(peer) = peers.find(|peer| peer["address"] == address) {
                    shown = json!([
                        disk["revision"],
                        peer["cached_blocks"],
                        peer["local_hits"],
                        peer["origin_reads"]
                    ]);
                }
            }
            Ok(shown == expected)
        })
        .map_err(|error| error.context(format!("{shown} is not {expected}")))?;
    }

    let (metrics, hits) = (server.sh("cardctl metrics")?, behind.counters()?.local_hits);
    assert!(hits > 0);
    let has = |metric: &str, label: &str| {
        let mut lines = metrics.lines().filter(|line| line.starts_with(metric));
        lines.any(|line| line.contains(label) && line.ends_with(&format!(" {hits}")))
    };
    assert!(has("card_saved_total", r#"revision="1""#), "{metrics}");
    assert!(
        has("card_member_local_hits_total", &first.ipv4().to_string()),
        "{metrics}"
    );
    Ok(())
}

pub fn a_member_that_detaches_leaves_its_blocks_to_the_others(lab: &Lab) -> Result<()> {
    let [server, _, first, second] = lab.nodes();
    let image = fresh_image(lab, "image")?;
    publish(server, &image, "--cache 0")?;
    let leaver = attach(first, "node0:data", "")?;
    image.is_read_by(&[&leaver])?;
    let heir = attach(second, "node0:data", "")?;
    cooperate_among(3, &[&leaver, &heir], "adaptive")?;
    let only_there = IMAGE_BLOCKS - heir.status()?.cached_blocks;
    assert!(only_there > IMAGE_BLOCKS / 2);

    leaver.detach()?;
    cooperate_among(2, &[&heir], "adaptive")?;
    let before = server.disk("data")?.counters;
    image.is_read_by(&[&heir])?;
    let lost = (server.disk("data")?.counters - before).disk_reads;
    let inherited = heir.counters()?.inherited;
    // The offer is bounded in time, which the debug kernel may need for a part of the blocks.
    assert!(
        inherited > 0 && lost <= by_kernel(lab, 0, only_there - 1),
        "{inherited} of {only_there} blocks were inherited, and {lost} were lost"
    );
    Ok(())
}
