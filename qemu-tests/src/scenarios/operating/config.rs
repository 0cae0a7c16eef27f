// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl config` and `cardctl apply`.

use qemu_tests::{wait_until, Lab, Result};

use crate::kit::*;
use crate::scenarios::stage::*;

pub fn a_config_round_trips_and_applies_by_difference(lab: &Lab) -> Result<()> {
    let image = Image::fill(lab, DATA.image)?;
    let [server, client] = lab.nodes();
    let served = format!(
        "[node]\nlisten = {}\nport = 7441\npolicy = hscc\n\n\
         [export data]\npath = {}\nid = first\nallow = {}\ncache = 8M\n\n\
         [export image]\npath = \"/tmp/disk #2\"\naccess = read-write\nwrite-back = yes\n\
         lease = 1500ms\npolicy = hdc\nio-timeout = off",
        server.ipv4(),
        DATA.device,
        client.ipv4()
    );
    server.write("/tmp/disk #2", noise(MIB))?;
    server.write(
        CONFIG,
        format!("\u{feff}{}", served.replace('\n', "\r\n\t")),
    )?;
    let planned = server.sh("cardctl config check; cardctl apply -n; [ ! -e /sys/module/card ]")?;
    assert_eq!(planned.lines().count(), 4, "{planned}");
    assert_eq!(server.sh("cardctl apply | sed 's,: /dev/.*,,'")?, planned);
    assert_eq!(server.sh("cardctl config show; cardctl apply")?, served);

    let attached = "[node]\npolicy = hscc\n\n[attach node0:data]\nport = 7441";
    client.write(CONFIG, attached)?;
    client.sh("cardctl apply")?;
    assert_eq!(client.sh("cardctl config show; cardctl apply")?, attached);
    let device = Device::find(client, "data")?;
    image.is_read_by(&[&device])?;

    // One export changes in place under its member, and the other is made anew.
    let changed = served
        .replace("cache = 8M", "policy = hdc\ncache = 1M")
        .replace("1500ms", "1s");
    server.write(CONFIG, &changed)?;
    assert_eq!(
        server.sh("cardctl apply")?,
        "unexport image\nchange data (policy, cache)\nexport image: /dev/card1"
    );
    assert_eq!(server.sh("cardctl config show")?, changed);
    device.until("the export's policy", |disk| disk.policy == "hdc")?;
    assert_eq!(device.counters()?.reconnects, 0);

    assert_eq!(client.sh("cardctl apply /dev/null")?, "detach node0:data");
    server.sh("cardctl apply /dev/null")?;
    assert_eq!(
        server.sh("cardctl config show")?,
        "[node]\nport = 7441\npolicy = hscc"
    );
    Ok(())
}

pub fn nothing_is_half_applied(lab: &Lab) -> Result<()> {
    let [server, client] = lab.nodes();
    make_busy(lab, &ROOMY)?;
    let export = |name: &str, path: &str| format!("[export {name}]\npath = {path}\nid = {name}\n");
    let (data, old) = (
        export("data", DATA.device),
        export("old", VOLATILE[0].device),
    );
    server.write(CONFIG, format!("{data}{old}"))?;
    let before = server.sh("cardctl apply >&2; cardctl config show")?;
    client.sh("modprobe card; cardctl attach node0:data")?;

    // Each file would also change `data`, remove `old` and add `new`.
    let good = format!("{data}cache = 1M\n{}", export("new", VOLATILE[1].device));
    // Only the driver refuses a disk that is empty.
    server.sh("modprobe loop; : >/tmp/empty; losetup /dev/loop7 /tmp/empty")?;
    for (file, phrases) in [
        (format!("{good}cache = 1Q"), ["card.conf:8:", "bad cache"]),
        (
            format!("{good}policy = lru"),
            ["card.conf:5:", "no policy lru"],
        ),
        (
            good.clone() + &export("x", "/dev/absent"),
            ["card.conf:8:", "no such file"],
        ),
        (
            good.clone() + &export("x", ROOMY.device),
            ["card.conf:8:", "busy: mounted"],
        ),
        (
            good.clone() + &export("x", DATA.device),
            ["card.conf:8:", "on line 1 too"],
        ),
        (
            good.replace("cache = 1M", "lease = 9s"),
            ["unexport data", "another node has it"],
        ),
        (
            format!("{good}[node]\nlisten = 192.0.2.1"),
            ["192.0.2.1", "not one of its"],
        ),
        (
            good.clone() + &export("x", "/dev/loop7"),
            ["is empty", "steps are undone)"],
        ),
    ] {
        server.write(CONFIG, file)?;
        refused(server, "cardctl apply", &phrases)?;
        assert_eq!(server.sh("cardctl config show")?, before);
    }

    // Nor is a disk with a mounted partition exported, or a mounted image.
    let image = "/tmp/disk";
    server.sh(&format!(
        "losetup -d /dev/loop7; truncate -s 4M {image}; echo 1MiB, | sfdisk -q {image}
        losetup -P /dev/loop7 {image}; mke2fs -qt ext4 /dev/loop7p1; mount /dev/loop7p1 /mnt/busy"
    ))?;
    for path in [ROOMY.device, "/dev/loop7", image] {
        refused(server, &format!("cardctl export x {path}"), &["is busy"])?;
    }
    server
        .sh("umount /mnt/busy /mnt/busy; losetup -d /dev/loop7")
        .map(drop)
}

pub fn a_client_waits_for_its_server(lab: &Lab) -> Result<()> {
    let [server, client, other] = lab.nodes();
    make_ext4(lab, &ROOMY, "8M")?;
    let own = "[export own]\npath = /tmp/disk\n";
    other.write("/tmp/disk", noise(MIB))?;
    other.write(CONFIG, own)?;
    other.sh("cardctl apply")?;
    client.write("/tmp/disk", noise(MIB))?;
    client.write(
        CONFIG,
        format!("[attach late:data]\n[attach node2:own]\n{own}"),
    )?;

    let impatient = client.output("cardctl apply")?;
    assert!(
        impatient.status == 5 && impatient.stderr.contains("1 of 2"),
        "{impatient:?}"
    );
    assert_eq!(client.status()?.disks.len(), 2);
    client.sh("cardctl detach own")?;

    let apply = Job::start(client, "cardctl apply --wait")?;
    let mount = Job::start(
        other,
        // As a systemd mount unit runs it.
        "mkdir -p /mnt/a; SYSTEMD_EXEC_PID=$BASHPID exec mount -t card -o ro node0:fs /mnt/a",
    )?;
    let says = |job: &Job, text| wait_until(text, PATIENCE, || Ok(job.log()?.contains(text)));
    says(&apply, "late is unknown; waiting")?;
    says(&apply, "attach node2:own: /dev/card")?;
    says(&mount, "does not answer")?;
    client.sh(&format!("echo {} late >>/etc/hosts", server.ipv4()))?;
    says(&apply, "does not answer")?;
    server.sh(&format!(
        "modprobe card; cardctl export fs {}",
        ROOMY.device
    ))?;
    says(&apply, "no export of that name; waiting")?;
    Device::export(server, "data", DATA.device)?;

    apply.succeeds()?;
    assert!(client.disk("data")?.is_connected());
    client.sh("sed -i '/ late$/d' /etc/hosts")?;
    mount.succeeds()?;
    assert_eq!(other.sh("ls /mnt/a; umount /mnt/a")?, "lost+found");
    assert_eq!(other.status()?.disks.len(), 1);
    Ok(())
}
