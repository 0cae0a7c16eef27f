// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask deploy`: three Debian machines, from the packages and the README to the purge.
//!
//! node0 is the disk node, node1 its mirror and node2 the client.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context};
use qemu_tests::{page, wait_until, Disk, Installation, Lab, Node, Result};

use crate::kit::{column, json, reads, Device, Job, DROP_CACHES, PATIENCE};

const NODES: usize = 3;
/// What the published disk holds.
const FILES: &str = "/cache/linux/block";
/// Prints a digest of the names and bytes of the files in the working folder.
const DIGEST: &str = "find . -type f | LC_ALL=C sort | xargs -r sha256sum | sha256sum";
/// The writable disks: one is in the client's fstab, the other is mounted by hand.
const WRITABLE: [&str; 2] = ["scratch", "spare"];

#[derive(clap::Args)]
pub struct Options {
    /// The package card-dkms
    dkms: PathBuf,
    /// The package card-tools
    tools: PathBuf,
    /// Make the guests' disk, and boot nothing
    #[arg(long)]
    prepare_only: bool,
}

type Chapter = fn(&Lab) -> Result<()>;

const CHAPTERS: &[(&str, Chapter)] = &[
    (
        "the README's steps lead to a mounted disk",
        follow_the_readme,
    ),
    (
        "DKMS has signed the modules, and skipped a kernel with its reason",
        dkms_has_done_its_part,
    ),
    (
        "the mirror's unit follows a publish and a rollback",
        the_mirror_follows,
    ),
    (
        "a client reads on when the disk node is killed, which serves again after its boot",
        kill_the_disk_node,
    ),
    (
        "more disks come by a reload, with their links, and outlast a restart",
        add_writable_disks,
    ),
    (
        "a client with dirty mounts shuts down and loses nothing",
        shut_down_with_the_server_up,
    ),
    (
        "a client boots before its server, and gets its mounts back",
        boot_the_client_first,
    ),
    (
        "a client with dirty mounts shuts down with the server gone",
        shut_down_with_the_server_gone,
    ),
    ("a purge leaves nothing", purge),
];

pub fn run(options: &Options) -> Result<ExitCode> {
    let installation = Installation::prepare(&options.dkms, &options.tools)?;
    if options.prepare_only {
        return Ok(ExitCode::SUCCESS);
    }
    println!("Deploying on Debian 13: {}", installation.guest());
    Lab::run(installation.guest(), "deploy", 1, |lab| {
        tell("three machines boot", || boot(lab, &installation, options))?;
        (CHAPTERS.iter()).try_for_each(|(title, chapter)| tell(title, || chapter(lab)))
    })?;
    Ok(ExitCode::SUCCESS)
}

fn tell(title: &str, chapter: impl FnOnce() -> Result<()>) -> Result<()> {
    let began = Instant::now();
    chapter().with_context(|| format!("it is not true that {title}"))?;
    println!("    ok {:>4} s  {title}", began.elapsed().as_secs());
    Ok(())
}

fn boot(lab: &Lab, installation: &Installation, options: &Options) -> Result<()> {
    let mut config = installation.nodes(lab, NODES)?.memory_mib(1024);
    lab.host(&format!(
        "mke2fs -q -t ext4 -L data -d {FILES} data.img 64M"
    ))?;
    config = config.disk(Disk::new(lab.path("data.img")));
    for name in WRITABLE {
        lab.host(&format!(
            "mke2fs -q -t ext4 -E lazy_itable_init=0 -L {name} {name}.img 64M"
        ))?;
        config = config.disk(Disk::new(lab.path(&format!("{name}.img"))));
    }
    lab.cluster(config)?.each(|node| {
        Installation::connect(node, NODES)?;
        node.put(&options.dkms, "/root/")?;
        node.put(&options.tools, "/root/")
    })?;
    Ok(())
}

/// The shell blocks of the README's section on deployment. Each opens by saying where it runs.
fn steps(readme: &str) -> Result<Vec<(&'static [usize], &str)>> {
    let mut sections = readme.split("\n## ");
    let section = sections.find(|section| section.starts_with("Deploying\n"));
    page::blocks(section.context("the README has no section \"Deploying\"")?)
        .map(|script| {
            let places: [(_, &[usize]); 4] = [
                ("every node", &[0, 1, 2]),
                ("node0", &[0]),
                ("node1", &[1]),
                ("node2", &[2]),
            ];
            let place = places
                .iter()
                .find(|(place, _)| script.starts_with(&format!("# On {place}")));
            Ok((
                place
                    .with_context(|| format!("this step names no node:\n{script}"))?
                    .1,
                script,
            ))
        })
        .collect()
}

fn follow_the_readme(lab: &Lab) -> Result<()> {
    let readme = fs::read_to_string(buildroot::checkout().join("README.md"))?;
    for (nodes, script) in steps(&readme)? {
        lab.booted().each(|node| {
            if nodes.contains(&node.index()) {
                node.sh(script)?;
            }
            Ok(())
        })?;
    }
    reads_the_right_bytes(lab, "/mnt/data")?;
    let disk = lab.booted().node(2).disk("data")?;
    ensure!(
        disk.policy == "adaptive" && disk.counters.origin_reads > 0,
        "{disk:?}"
    );
    Ok(())
}

fn dkms_has_done_its_part(lab: &Lab) -> Result<()> {
    let [server] = lab.nodes();
    for log in ["install.log", "other-kernel.log"] {
        let log = server.sh(&format!("cat {log}"))?;
        ensure!(
            log.contains("Linux 6.12 is not among the supported series"),
            "{log}"
        );
    }
    assert_eq!(
        server.sh("modinfo --field signer card")?,
        "DKMS module signing key"
    );
    Ok(())
}

fn the_mirror_follows(lab: &Lab) -> Result<()> {
    let [server, mirror] = lab.nodes();
    let follows = |current: u64| {
        wait_until("the mirror to follow", PATIENCE, || {
            Ok(json(mirror, "revisions data")?["current"] == current)
        })
    };
    server.sh("head -c 1M /dev/urandom >next.img; cardctl publish data next.img")?;
    follows(2)?;
    let hashes =
        |node| Ok::<_, anyhow::Error>(column(&json(node, "revisions data")?["revisions"], "hash"));
    assert_eq!(hashes(mirror)?, hashes(server)?);
    server.sh("cardctl rollback data")?;
    follows(1)?;
    reads_the_right_bytes(lab, "/mnt/data")
}

fn kill_the_disk_node(lab: &Lab) -> Result<()> {
    let [server, _, client] = lab.nodes();
    let disk = Device::find(client, "data")?;
    let read = format!("cardctl drop-cache data; {DROP_CACHES}; cd /mnt/data; {DIGEST}");
    // What the README's steps wrote outside the store is to outlast the power cut too.
    server.sh("sync")?;
    let reading = Job::repeat(client, &read)?;
    disk.advances(1, reads)?;
    server.kill()?;
    disk.until("the move to the mirror", |disk| {
        disk.is_connected() && disk.counters.failovers > 0
    })?;
    disk.advances(1, |counters| counters.origin_reads)?;
    let (digests, wanted) = (reading.stop()?, wanted_digest(lab)?);
    ensure!(digests.lines().all(|read| read == wanted), "{digests}");
    assert_eq!(disk.counters()?.io_errors, 0);

    server.boot()?;
    let listed = json(client, "revisions node0:data")?;
    assert_eq!(listed["current"], 1);
    assert_eq!(column(&listed["revisions"], "revision"), ["1", "2"]);
    Ok(())
}

fn add_writable_disks(lab: &Lab) -> Result<()> {
    let [server, _, client] = lab.nodes();
    for (name, device) in WRITABLE.into_iter().zip(["vdc", "vdd"]) {
        let section = format!("[export {name}]\npath = /dev/{device}\naccess = read-write");
        server.sh(&format!("echo '{section}' >>/etc/card/card.conf"))?;
    }
    server.sh("systemctl reload card")?;

    // With no timer, nothing but the units can end a wait for the server.
    client.sh("mkdir /mnt/scratch /mnt/spare
        options=io-timeout=off,commit=600,_netdev,nofail,x-systemd.mount-timeout=infinity
        echo node0:scratch /mnt/scratch card $options 0 0 >>/etc/fstab
        printf '%s\n' '[attach node0:spare]' access=read-write io-timeout=off >>/etc/card/card.conf
        systemctl daemon-reload
        systemctl start card mnt-scratch.mount
        udevadm wait --timeout=120 /dev/card/spare /dev/disk/by-label/data
        for link in card/data disk/by-label/data disk/by-id/card-data-* disk/by-path/card-*-data@1; do
            test $(realpath /dev/$link) = $(findmnt --noheadings --output SOURCE /mnt/data)
        done")?;
    server.sh("test $(realpath /dev/disk/by-label/scratch) = $(realpath /dev/card/scratch)")?;

    // The kernel gives each new disk a new number.
    let numbers = || server.sh("lsblk -dno DISK-SEQ /dev/card/{scratch,spare}");
    let before = numbers()?;
    server.sh("systemctl restart card")?;
    assert_eq!(numbers()?, before);
    Ok(())
}

fn shut_down_with_the_server_up(lab: &Lab) -> Result<()> {
    let [server, mirror, client] = lab.nodes();
    let wanted = wanted_digest(lab)?;
    make_dirty(client, "first")?;
    for name in WRITABLE {
        assert_ne!(digest_in_image(lab, name)?, wanted, "{name} is not dirty");
    }
    let journal = shut_down(client)?;
    ensure!(!journal.contains("I/O error"), "a write has failed");
    for name in WRITABLE {
        assert_eq!(digest_in_image(lab, name)?, wanted, "{name}");
        let header = lab.host(&format!("e2fsck -fn {name}.img; dumpe2fs -h {name}.img"))?;
        ensure!(
            !header.contains("needs_recovery"),
            "{name} was not unmounted"
        );
    }
    shut_down(mirror)?;
    shut_down(server).map(drop)
}

fn boot_the_client_first(lab: &Lab) -> Result<()> {
    let [server, mirror, client] = lab.nodes();
    client.boot()?;
    let states =
        "systemctl show --value --property=ActiveState multi-user.target mnt-data.mount | xargs";
    assert_eq!(client.sh(states)?, "active activating");

    server.boot()?;
    wait_until("the disks to come back", PATIENCE, || {
        let back = "mountpoint /mnt/data; mountpoint /mnt/scratch; test -b /dev/card/spare";
        Ok(client.output(back)?.status == 0)
    })?;
    reads_the_right_bytes(lab, "/mnt/data")?;
    reads_the_right_bytes(lab, "/mnt/scratch/first")?;
    mirror.boot()?;
    assert_eq!(json(client, "revisions node1:data")?["current"], 1);
    for failed in lab.booted().on_all("systemctl --failed --no-legend")? {
        assert_eq!(failed, "");
    }
    Ok(())
}

fn shut_down_with_the_server_gone(lab: &Lab) -> Result<()> {
    let [server, _, client] = lab.nodes();
    make_dirty(client, "second")?;
    server.cut()?;
    let journal = shut_down(client)?;
    ensure!(
        journal.contains("unwritten data is lost"),
        "the loss is not in the journal"
    );
    for name in WRITABLE {
        assert_eq!(digest_in_image(lab, name)?, wanted_digest(lab)?, "{name}");
    }
    Ok(())
}

fn purge(lab: &Lab) -> Result<()> {
    lab.booted().each(|node| {
        if !node.is_on() {
            node.boot()?;
        }
        if node.index() == 2 {
            node.sh(
                "systemctl stop mnt-data.mount mnt-scratch.mount; sed -i '/ card /d' /etc/fstab",
            )?;
        } else {
            // The store holds the operator's data, so no purge would remove it.
            node.sh("cardctl unpublish --force data")?;
        }
        node.sh(
            "ls /etc/card/key /usr/share/man/man8/cardctl.8.gz /sys/module/card
            apt purge card-dkms card-tools",
        )?;
        let left = node.sh("list-traces | diff traces.before - || true
            ls -d /sys/module/card* /dev/card* /run/card 2>/dev/null || true
            grep -h updates/ /lib/modules/$(uname -r)/modules.dep || true
            systemctl list-units --no-legend 'card*'")?;
        ensure!(left.is_empty(), "{node} still has:\n{left}");
        Ok(())
    })?;
    Ok(())
}

/// Copies the files to `folder` on each writable disk, and leaves them in the page cache.
fn make_dirty(client: Node, folder: &str) -> Result<()> {
    client.sh(&format!(
        "echo 0 >/proc/sys/vm/dirty_writeback_centisecs
        mount -o commit=600 /dev/card/spare /mnt/spare
        cp -r /mnt/data /mnt/scratch/{folder}
        cp -r /mnt/data /mnt/spare/{folder}"
    ))?;
    Ok(())
}

/// Powers `node` off in good order, and returns what it logged meanwhile.
fn shut_down(node: Node) -> Result<String> {
    let (before, began) = (node.console().len(), Instant::now());
    node.sh("systemctl --no-block poweroff")?;
    node.await_off(Duration::from_secs(180))?;
    println!(
        "{:>15}{node} was off after {} s",
        "",
        began.elapsed().as_secs()
    );

    let console = node.console();
    let journal = console.get(before..).unwrap_or_default();
    ensure!(journal.contains("reboot: Power down"), "{node} has crashed");
    ensure!(
        !console.contains("ordering cycle"),
        "{node}'s units have a cycle"
    );
    ensure!(
        !journal.contains("timed out"),
        "systemd had to give up on something"
    );
    Ok(journal.to_owned())
}

fn wanted_digest(lab: &Lab) -> Result<String> {
    lab.host(&format!("cd {FILES}; {DIGEST}"))
}

/// The digest of the first copy of the files, as far as it has reached the disk `name`.
fn digest_in_image(lab: &Lab, name: &str) -> Result<String> {
    lab.host(&format!(
        "debugfs -R 'rdump /first /tmp' {name}.img; mkdir -p /tmp/first; cd /tmp/first; {DIGEST}"
    ))
}

fn reads_the_right_bytes(lab: &Lab, folder: &str) -> Result<()> {
    let read = lab.booted().node(2).sh(&format!("cd {folder}; {DIGEST}"))?;
    ensure!(read == wanted_digest(lab)?, "{folder} has other bytes");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_the_readmes_steps_names_its_nodes() -> Result<()> {
        let steps = steps(include_str!("../../README.md"))?;
        let nodes: Vec<_> = steps.iter().map(|(nodes, _)| *nodes).collect();
        assert_eq!(nodes, [&[0, 1, 2][..], &[0], &[1], &[2]]);
        Ok(())
    }
}
