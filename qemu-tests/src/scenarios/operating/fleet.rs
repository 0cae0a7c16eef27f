// SPDX-License-Identifier: GPL-2.0-only

//! What a fleet's operator needs from nodes that have disks.

use qemu_tests::{Lab, Node, Result};
use serde_json::{json, Value};

use crate::kit::*;
use crate::scenarios::stage::*;

fn report(node: Node, command: &str) -> Result<Value> {
    Ok(node.sh(&format!("cardctl {command} --json"))?.parse()?)
}

/// After each step, each node must still be able to dial the other.
pub fn a_key_change_is_given_up_halfway(lab: &Lab) -> Result<()> {
    const CARDCTL: &str = "cardctl --key-file /tmp/key";
    let [server, client] = lab.nodes();
    let new = server.sh("cardctl keygen /tmp/made >&2; cat /tmp/made")?;
    for node in [server, client] {
        node.sh(&format!(
            "modprobe card; umask 077; cp /etc/card/key /tmp/key; echo '{new}' >/tmp/new"
        ))?;
    }
    Device::export(server, "data", DATA.device)?;
    Device::attach(client, "node0:data", "")?;
    let key = |node, step: &str| report(node, &format!("--key-file /tmp/key key {step}"));
    let take = |node, step: &str| {
        assert_eq!(key(node, step)?["changed"], true, "{step}");
        server.sh(&format!("{CARDCTL} list node1"))?;
        client.sh(&format!("{CARDCTL} list node0"))
    };
    let old = key(server, "")?;
    let abandon = format!("abandon --keep {}", old["current"]);

    take(server, "add /tmp/new")?;
    take(client, "add /tmp/new")?;
    take(client, "switch")?;
    refused(
        client,
        &format!("{CARDCTL} key retire --force"),
        &["key abandon"],
    )?;
    for step in [&abandon, "retire"] {
        take(server, step)?;
        take(client, step)?;
    }
    for node in [server, client] {
        assert_eq!(key(node, "load")?, old);
        assert_eq!(node.status()?.node.wrong_keys, 0);
    }

    // A node does not go back to a key that a member has retired.
    for step in ["add /tmp/new", "switch"] {
        key(server, step)?;
        key(client, step)?;
    }
    key(server, "retire")?;
    let phrases = ["does not accept the old key", "key add"];
    refused(client, &format!("{CARDCTL} key {abandon}"), &phrases)
}

pub fn automation_and_the_shell_see_the_disks(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    let up = "cardctl metrics --output /tmp/card.prom || echo $?; grep ^card_up /tmp/card.prom";
    assert_eq!(server.sh(up)?, "3\ncard_up 0");

    server.write(CONFIG, format!("[export data]\npath = {}", DATA.device))?;
    let step = json!({
        "action": "export", "disk": "data", "device": "/dev/card0", "text": "export data",
    });
    for steps in [vec![step], vec![]] {
        let changed = !steps.is_empty();
        assert_eq!(report(server, "apply --dry-run")?["changed"], changed);
        let expected = json!({"changed": changed, "dry_run": false, "steps": steps});
        assert_eq!(report(server, "apply")?, expected);
    }
    assert_eq!(server.sh(up)?, "card_up 1");

    // One attachment fails, and the report has the other.
    client.write(CONFIG, "[attach node0:data]\n[attach node0:absent]")?;
    let partial: Value = client.sh("! cardctl apply --json")?.parse()?;
    assert_eq!(partial["changed"], true);
    assert_eq!(partial["steps"].as_array().map(Vec::len), Some(1));
    assert_eq!(partial["steps"][0]["disk"], "node0:data");

    let completed = client.sh(
        r#"cardctl generate /tmp/share; . /tmp/share/bash-completion/completions/cardctl
        set +e
        offer() {
            COMP_WORDS=(cardctl "$@") COMP_CWORD=$#
            _cardctl cardctl "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
            echo "$1: ${COMPREPLY[*]}."
        }
        offer detach ''; offer unexport ''; offer top -n 1 d; offer warm /

        # Whoever cannot ask the driver gets the names of udev's links.
        mv /dev/card-control /dev/away; mkdir /dev/card
        ln -s ../card0 /dev/card/linked; ln -s ../card0p1 /dev/card/linked-part1
        offer peers ''
        cardctl metrics | tail -n 1
        rm -r /dev/card; mv /dev/away /dev/card-control"#,
    )?;
    // The two attachments ran at once, so either may have got the first device.
    let device = partial["steps"][0]["device"].as_str().unwrap_or_default();
    assert_eq!(
        completed,
        format!(
            "detach: data.\nunexport: .\ntop: data.\nwarm: {device}.\npeers: linked.\ncard_up 0"
        )
    );
    Ok(())
}
