// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask boot`: node2 and node3 boot from the image that node0 and its mirror node1 serve.

pub mod demo;
mod images;
mod mistakes;
mod running;
mod starting;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::ensure;
use qemu_tests::runner::{self, Group};
use qemu_tests::{scenarios, wait_until, Config, DiskStatus, Lab, Node, Result};
use qemu_tests::{Initramfs, Netboot, RootImage, FIRST_DISKLESS};

use crate::kit::*;

/// How long a boot or a shutdown may take, while other emulated guests share the host.
const BOOT_PATIENCE: Duration = Duration::from_secs(300);

const GROUP: Group = Group {
    boot: |lab| serve(lab, 4),
    clear,
    scenarios: scenarios![
        starting::the_manuals_steps_boot_a_node_through_ipxe,
        starting::a_recorded_profile_is_fetched_ahead,
        starting::nodes_wait_for_their_network_and_servers,
        starting::nodes_come_up_when_the_disk_node_is_killed_in_mid_boot,
        running::the_root_outlasts_what_an_operator_does,
        running::the_root_outlasts_ten_minutes_without_a_server,
        running::a_shutdown_ends_without_a_server,
        running::a_shutdown_ends_with_neither_server_nor_cache,
        images::each_file_system_boots_whole_or_in_a_partition,
        images::a_local_overlay_keeps_each_revisions_changes,
        images::a_writable_export_is_one_nodes_root,
        images::nodes_boot_over_ipv6,
        mistakes::a_wrong_name_key_or_hash_leads_to_the_rescue_shell,
        mistakes::a_missing_module_leads_to_the_rescue_shell,
    ],
};

pub fn run(options: &runner::Options) -> Result<ExitCode> {
    runner::run(&[GROUP], options)
}

/// Boots the servers, and leaves the other nodes off.
fn serve(lab: &Lab, nodes: usize) -> Result<()> {
    let image = RootImage::prepare(lab.guest())?;
    let config = image.configure(
        lab.guest(),
        Config::nodes(nodes),
        &lab.path(""),
        Duration::ZERO,
    )?;
    image.serve(lab.cluster(config)?)
}

fn clear(lab: &Lab) -> Result<()> {
    lab.booted().each(|node| {
        node.heal()?;
        node.interim_verdict()?;
        if node.index() >= FIRST_DISKLESS {
            node.kill()?;
            node.set_disks(&[])?;
        } else if !node.is_on() {
            node.boot()?;
        }
        Ok(())
    })?;
    make_current(lab, "cardctl rollback root 1").map(drop)
}

/// Runs a command on node0, and returns the current revision once the mirror has followed.
fn make_current(lab: &Lab, command: &str) -> Result<u64> {
    let [server, mirror] = lab.nodes();
    server.sh(&format!("cd {STORE}; {command}"))?;
    let state = |node| -> Result<_> {
        let listed = json(node, "revisions root")?;
        Ok((
            listed["current"].as_u64(),
            column(&listed["revisions"], "profile"),
        ))
    };
    let wanted = state(server)?;
    wait_until("the mirror to follow", PATIENCE, || {
        Ok(state(mirror)? == wanted)
    })?;
    Ok(wanted.0.unwrap_or_default())
}

/// Does `work` at once for node2, which has initramfs-tools, and for node3, which has dracut.
fn with_both_tools<T: Send>(
    lab: &Lab,
    work: impl Fn(Node, Initramfs) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let results = lab.booted().each(|node| match node.index() {
        2 => work(node, Initramfs::Tools).map(Some),
        3 => work(node, Initramfs::Dracut).map(Some),
        _ => Ok(None),
    })?;
    Ok(results.into_iter().flatten().collect())
}

/// A node's console from some moment on.
struct Console<'a> {
    node: Node<'a>,
    start: usize,
}

impl<'a> Console<'a> {
    fn of(node: Node<'a>) -> Self {
        let start = node.console().len();
        Self { node, start }
    }

    /// Powers `node` on with the manual's arguments, and then these.
    fn of_boot(node: Node<'a>, initramfs: Initramfs, arguments: &str) -> Result<Self> {
        node.kill()?;
        node.set_netboot(&Netboot::with(initramfs, arguments))?;
        let console = Self::of(node);
        node.power_on().map(|()| console)
    }

    fn text(&self) -> String {
        self.node
            .console()
            .get(self.start..)
            .unwrap_or_default()
            .to_owned()
    }

    fn shows(&self, phrase: &str) -> Result<()> {
        let what = format!("{}'s console to show {phrase:?}", self.node);
        wait_until(&what, BOOT_PATIENCE, || Ok(self.text().contains(phrase))).map(drop)
    }
}

/// Waits for a node that is booting Debian, and returns its root disk if all is well.
fn comes_up(node: Node) -> Result<DiskStatus> {
    let units = "systemctl is-system-running --wait || systemctl --failed --no-legend";
    assert_eq!(node.sh(units)?, "running", "{node}");
    assert_eq!(node.sh("findmnt -no FSTYPE /; touch /written")?, "overlay");
    let disk = node.disk("root")?;
    ensure!(
        disk.root && disk.is_connected() && disk.policy == "adaptive",
        "{disk:?}"
    );
    assert_eq!(disk.counters.io_errors, 0);
    Ok(disk)
}

fn boot(node: Node, initramfs: Initramfs, arguments: &str) -> Result<DiskStatus> {
    Console::of_boot(node, initramfs, arguments)?;
    comes_up(node)
}
