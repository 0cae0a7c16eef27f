// SPDX-License-Identifier: GPL-2.0-only

//! What boot and shutdown need of the driver.

use std::time::{Duration, Instant};

use qemu_tests::{wait_until, Lab, Node, Result};

use super::logged;
use crate::kit::*;
use crate::scenarios::stage::*;

pub fn failed_attaches_are_quick_and_quiet(lab: &Lab) -> Result<()> {
    const TRIES: u32 = 5;
    let [server, client] = lab.nodes();
    load(lab, "none")?;
    client.sh("cardctl keygen /tmp/wrong")?;
    lab.booted().each(logged)?;
    let fail = |arguments: &str| {
        let began = Instant::now();
        let tries = format!(
            "for n in {{1..{TRIES}}}; do if cardctl attach {arguments}; then exit 1; fi; done"
        );
        client.sh(&tries)?;
        // A server that says nothing would get ten seconds each time.
        let limit = Duration::from_secs(by_kernel(lab, 2, 8));
        assert!(began.elapsed() < TRIES * limit, "{arguments}");
        Result::<()>::Ok(())
    };

    fail("node0:data")?;
    Device::export(server, "other", DATA.device)?;
    logged(server)?;
    fail("node0:data")?;
    fail("node0:other --key-file /tmp/wrong")?;
    server.cut()?;
    let ended = client.output("timeout -s TERM 1 cardctl attach node0:other")?;
    assert_eq!(ended.status, 124, "{ended:?}");
    // A signal that does not kill ends the wait too, and cardctl starts over when it goes on.
    let attach = Job::start(
        client,
        "cardctl attach node0:other & echo $! >/tmp/pid; wait -f $!",
    )?;
    wait_until("the attach", PATIENCE, || {
        Ok(!client.status()?.disks.is_empty())
    })?;
    client.sh("kill -STOP $(cat /tmp/pid)")?;
    let stopped = Instant::now();
    has_no_disk(client)?;
    assert!(stopped.elapsed() < Duration::from_secs(by_kernel(lab, 5, 9)));
    server.heal()?;

    assert!(client.status()?.disks.is_empty());
    assert_eq!(client.sh("ss -Htan state listening state established")?, "");
    assert_eq!(logged(client)?, [""; 0]);
    let once = format!(
        "closed a connection with {}: the cluster keys differ",
        client.ipv4()
    );
    assert_eq!(logged(server)?, [once]);
    client.sh("kill -CONT $(cat /tmp/pid)")?;
    assert_eq!(attach.succeeds()?, "/dev/card0");
    Ok(())
}

fn has_no_disk(node: Node) -> Result<()> {
    wait_until("the disk to go", PATIENCE, || {
        Ok(node.status()?.disks.is_empty())
    })
    .map(drop)
}

pub fn a_disk_goes_after_its_last_close(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    make_ext4(lab, &DATA, "")?;
    load(lab, "hscc")?;
    let own = Device::export(server, "data", DATA.device)?;
    const MOUNT: &str = "mkdir -p /mnt/data; mount -t card -o ro node0:data /mnt/data";

    // Any opener keeps it.
    let kept = client.sh(&format!(
        "{MOUNT}; exec 3</dev/card0; umount /mnt/data; sleep 0.5; head -c 4096 <&3 | wc -c"
    ))?;
    assert_eq!(kept, "4096");
    has_no_disk(client)?;
    own.until("the client to leave", |disk| disk.members == 1)?;

    // An open that races with the removal either fails or gets a disk that works.
    let delays = by_kernel(lab, "0 0.0{2,4,6,8} 0.1", "0 0.05");
    client.sh(&format!(
        "for delay in {delays}; do
            {MOUNT}; umount /mnt/data; sleep $delay
            if command exec 3</dev/card0; then
                sleep 0.2; [ $(head -c 4096 <&3 | wc -c) = 4096 ]; exec 3<&-
            fi
        done"
    ))?;
    has_no_disk(client)?;

    // One that was attached by hand stays.
    let device = Device::attach(client, "node0:data", "")?;
    client.sh(&format!("{MOUNT}; umount /mnt/data; sleep 0.5"))?;
    device.detach()?;

    // The driver may be unloaded the moment that its last disk has gone.
    client
        .sh(&format!(
            "rmmod card_hscc; {MOUNT}; umount /mnt/data; until rmmod card 2>/dev/null; do :; done"
        ))
        .map(drop)
}

pub fn a_shortened_timer_frees_an_unmount_from_a_dead_disk_node(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    make_ext4(lab, &ROOMY, "")?;
    load(lab, "hscc")?;
    Device::export(
        server,
        "data",
        &format!("{} --read-write {SHORT_LEASE}", ROOMY.device),
    )?;
    client.sh(
        "mkdir -p /mnt/data; mount -t card -o io-timeout=off node0:data /mnt/data
        echo >/mnt/data/file; sync; head -c 2M /dev/urandom >/mnt/data/file",
    )?;

    server.cut()?;
    let device = Device::find(client, "data")?;
    let unmount = device.start("echo dirty >>/mnt/data/file; umount /mnt/data")?;
    device.until("the outage", |disk| !disk.is_connected())?;
    assert!(unmount.is_running()? && device.counters()?.io_errors == 0);
    client.sh("cardctl set --all --io-timeout 500ms")?;
    unmount.succeeds()?;
    has_no_disk(client)?;
    server.heal()
}
