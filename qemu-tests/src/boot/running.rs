// SPDX-License-Identifier: GPL-2.0-only

//! What befalls a system that runs on its root disk.

use std::thread;
use std::time::Instant;

use super::*;

/// Reads files that no boot needs, and prints their digest.
const READ_COLD: &str = "cat /usr/bin/{dpkg*,perl,tar} | md5sum";

/// A kernel's last words.
const OFF: &str = "reboot: Power down";
const RESTART: &str = "reboot: Restarting system";

/// Runs a command that ends the system, and returns what the node has logged since.
fn shut_down(node: Node, command: &str, last_words: &str) -> Result<String> {
    let console = Console::of(node);
    node.sh(&format!("{command} &"))?;
    node.await_off(BOOT_PATIENCE)?;
    console.shows(last_words).map(|()| console.text())
}

/// Empties the page cache and CARD's cache. The system's own programs then have to be read again.
fn forget() -> String {
    format!("cardctl drop-cache root; {DROP_CACHES}")
}

pub fn the_root_outlasts_what_an_operator_does(lab: &Lab) -> Result<()> {
    let packages = RootImage::packages()?;
    with_both_tools(lab, |node, initramfs| {
        boot(node, initramfs, "")?;
        let (right, forget) = (node.sh(READ_COLD)?, forget());
        let outlasts = |script: &str| -> Result<()> {
            node.sh(&format!("{forget}\n{script}\n{forget}"))?;
            assert_eq!(node.sh(READ_COLD)?, right, "{node}: {script}");
            Ok(())
        };
        assert!(node.sh("networkctl status eth0")?.contains("10-wired"));
        outlasts("networkctl renew eth0")?;
        outlasts(
            "sed -i /KeepConfiguration/d /etc/systemd/network/10-wired.network
            rm -f /run/systemd/network/*
            systemctl restart systemd-networkd; networkctl reconfigure eth0
            /usr/lib/systemd/systemd-networkd-wait-online",
        )?;
        // With no manager left, only the keeper can bring these back.
        outlasts("systemctl stop systemd-networkd{.socket,}; ip address flush eth0")?;
        outlasts("ip link set eth0 down")?;
        assert!(node.sh("ip route")?.contains("default via 192.0.2.1"));
        outlasts("systemctl restart card; cardctl apply; cardctl stop --force")?;
        outlasts("cardctl set --all --io-timeout 1s")?;
        assert_eq!(
            json(node, "status")?.pointer("/disks/0/io_timeout_ms"),
            Some(&serde_json::Value::Null)
        );

        for package in &packages {
            node.put(package, "/tmp/packages/")?;
        }
        // Emulation would take minutes to build an initramfs, which this node does not use.
        outlasts(
            "echo update_initramfs=no >/etc/initramfs-tools/update-initramfs.conf
            dpkg --install /tmp/packages/*; rm -r /tmp/packages",
        )?;

        // All but 30 MiB is taken, and more than that is read.
        outlasts(
            "read -r _ kib _ < <(grep MemAvailable /proc/meminfo)
            mkdir /mnt/hog; mount -t tmpfs -o size=100% hog /mnt/hog
            fallocate -l $((kib - 30 * 1024))K /mnt/hog/file
            cat /usr/lib/x86_64-linux-gnu/*.so.* >/dev/null; umount /mnt/hog",
        )?;
        assert_eq!(node.disk("root")?.counters.io_errors, 0);

        let log = shut_down(node, "systemctl reboot", RESTART)?;
        ensure!(
            !log.contains("no server answers") && !log.contains("I/O error"),
            "{log}"
        );
        Ok(())
    })
    .map(drop)
}

pub fn the_root_outlasts_ten_minutes_without_a_server(lab: &Lab) -> Result<()> {
    let [server, mirror, first, second] = lab.nodes();
    with_both_tools(lab, |node, initramfs| boot(node, initramfs, ""))?;
    let right = first.sh(READ_COLD)?;
    for node in [first, second] {
        // Tasks are meant to be blocked for that long.
        node.sh(&format!(
            "echo 0 >/proc/sys/kernel/hung_task_timeout_secs; {}",
            forget()
        ))?;
        node.sh(&format!("(sleep 10; {READ_COLD} >/run/digest) &"))?;
    }
    server.kill()?;
    mirror.kill()?;
    thread::sleep(Duration::from_secs(600));
    server.boot()?;

    with_both_tools(lab, |node, _| {
        wait_until("the read to end", PATIENCE, || {
            Ok(node.sh("cat /run/digest || true")? == right)
        })?;
        let waited: u64 = node
            .sh("stat -c %Y /run/digest /run/uptime | { read a; read b; echo $((a - b)); }")?
            .parse()?;
        assert!(waited >= 600, "{node}'s read ended after {waited} s");
        assert_eq!(node.disk("root")?.counters.io_errors, 0);
        shut_down(node, "systemctl poweroff", OFF)
    })
    .map(drop)
}

/// Boots both nodes, runs `prepare` on them, and has them shut down while the servers are cut off.
fn shut_down_alone(lab: &Lab, prepare: &str, ways: [(&str, &str); 2]) -> Result<Vec<String>> {
    let [server, mirror] = lab.nodes();
    with_both_tools(lab, |node, initramfs| {
        boot(node, initramfs, "")?;
        node.sh(prepare)
    })?;
    // This brings back the shell that is to give the command.
    with_both_tools(lab, |node, _| node.sh("kill -0 1 & wait"))?;
    server.cut()?;
    mirror.cut()?;
    with_both_tools(lab, |node, _| {
        let (command, last_words) = ways[node.index() - FIRST_DISKLESS];
        let began = Instant::now();
        let log = shut_down(node, command, last_words)?;
        eprintln!("`{command}` took {} s", began.elapsed().as_secs());
        Ok(log)
    })
}

pub fn a_shutdown_ends_without_a_server(lab: &Lab) -> Result<()> {
    let ways = [("reboot", RESTART), ("systemctl poweroff --force", OFF)];
    shut_down_alone(lab, "", ways).map(drop)
}

pub fn a_shutdown_ends_with_neither_server_nor_cache(lab: &Lab) -> Result<()> {
    // The second signal skips the units, so that init must load its last program at once.
    let ways = [("kill -s RTMIN+4 1", OFF), ("kill -s RTMIN+15 1", RESTART)];
    for log in shut_down_alone(lab, &forget(), ways)? {
        ensure!(log.contains("no server answers"), "{log}");
    }
    Ok(())
}
