// SPDX-License-Identifier: GPL-2.0-only

//! Boots that cannot work, and what their consoles say.

use super::*;

/// Boots until the rescue shell, before which one line must have all of `phrases`.
fn is_rescued(node: Node, initramfs: Initramfs, arguments: &str, phrases: &[&str]) -> Result<()> {
    // With the harness's panic=, initramfs-tools would reboot instead.
    let arguments = format!("{arguments} panic= SYSTEMD_SULOGIN_FORCE=1");
    let console = Console::of_boot(node, initramfs, &arguments)?;
    console.shows(match initramfs {
        Initramfs::Dracut => "Entering emergency mode",
        _ => "(initramfs)",
    })?;
    let text = console.text();
    let explains = |line: &str| phrases.iter().all(|phrase| line.contains(phrase));
    ensure!(
        text.lines().any(explains),
        "{node}'s console lacks {phrases:?}"
    );
    node.kill()
}

pub fn a_wrong_name_key_or_hash_leads_to_the_rescue_shell(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    let both = |arguments: &str, phrases: &[&str]| {
        with_both_tools(lab, |node, initramfs| {
            is_rescued(node, initramfs, arguments, phrases)
        })
    };
    both(
        "root=card:node0:rot",
        &["none for rot", "correct the name in root="],
    )?;
    let hash = format!("root=card:node0,node1:root@sha256:{}", "5".repeat(64));
    both(&hash, &["cannot boot", "revision", "cardctl revisions"])?;

    server.sh("cardctl keygen --force --for root")?;
    both(
        "root=card:node0:root",
        &["does not accept this disk's key", "rebuild the initramfs"],
    )?;
    server.kill()
}

pub fn a_missing_module_leads_to_the_rescue_shell(lab: &Lab) -> Result<()> {
    let [_, _, node] = lab.nodes();
    let phrases = [
        "cannot load the module card",
        "install card-modules or card-dkms",
    ];
    is_rescued(node, Initramfs::WithoutModules, "", &phrases)
}
