// SPDX-License-Identifier: GPL-2.0-only

//! What operators really pass as an image, a config, an fstab line or a path.

use std::fs::{self, File};
use std::os::unix::fs::{symlink, FileExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::{json, Value};

use super::Scratch;

const MIB: u64 = 1 << 20;
const CHECK: &str = "config check conf --key-file key --fstab /dev/null";
const CHECK_TEXT: &str = "config check conf --syntax-only";

/// The exit status, and the lines of stderr.
fn outcome(command: &mut Command) -> (i32, Vec<String>) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    (
        output.status.code().unwrap(),
        stderr.lines().map(Into::into).collect(),
    )
}

/// Expects the exit status, and for each line of stderr the phrases that ` .. ` separates.
#[track_caller]
fn expect(command: &mut Command, status: i32, lines: &[&str]) {
    let said = outcome(command);
    let fits =
        |(line, phrases): (&String, &&str)| phrases.split(" .. ").all(|each| line.contains(each));
    let all_fit = said.1.len() == lines.len() && said.1.iter().zip(lines).all(fits);
    assert!(
        said.0 == status && all_fit,
        "expected {lines:#?}, got {said:#?}"
    );
}

impl Scratch {
    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    /// Makes an image of 1 MiB that holds `bytes`, and a config that exports it.
    fn export(&self, name: &str, offset: u64, bytes: &[u8], settings: &str) {
        let image = File::create(self.path(name)).unwrap();
        image.set_len(MIB).unwrap();
        image.write_all_at(bytes, offset).unwrap();
        let path = self.path(name);
        self.write(
            "conf",
            &format!("[export a]\npath = {}\n{settings}", path.display()),
        );
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_slice(&self.command(line).output().unwrap().stdout).unwrap()
    }
}

#[test]
fn a_container_is_refused_with_the_command_that_unwraps_it() {
    let scratch = Scratch::new();
    let containers: [(u64, &[u8], &str, &str); 15] = [
        (
            0,
            b"QFI\xfb\0\0\0\x03",
            "qcow2",
            "qemu-img convert -O raw disk.img disk.raw",
        ),
        (0, b"QED\0", "QED", "qemu-img"),
        (0, b"KDMV\x01", "VMDK", "qemu-img"),
        (0, b"conectix", "VHD image", "-f vpc"),
        (MIB - 512, b"conectix", "VHD image", "-f vpc"),
        (0, b"vhdxfile", "VHDX", "qemu-img"),
        (64, b"\x7f\x10\xda\xbe", "VDI", "qemu-img"),
        (0, b"\x3a\xff\x26\xed", "Android sparse", "simg2img"),
        (0, b"\x1f\x8b\x08", "gzip", "gzip -dc disk.img >disk.raw"),
        (0, b"\xfd7zXZ\0", "xz", "xz -dc"),
        (0, b"\x28\xb5\x2f\xfd", "zstd", "zstd -dc"),
        (0, b"BZh91AY&SY", "bzip2", "bzip2 -dc"),
        (0, b"\x04\x22\x4d\x18", "lz4", "lz4 -dc"),
        (0, b"PK\x03\x04", "zip", "unzip"),
        (257, b"ustar", "tar", "tar -xf"),
    ];
    for (offset, bytes, name, command) in containers {
        scratch.export("disk.img", offset, bytes, "");
        let said = scratch.fails("export a disk.img --key-file key", 2, name);
        assert!(
            said.contains(command) && said.contains("--format raw"),
            "{said}"
        );
        scratch.fails(CHECK, 2, name);
        scratch.fails("apply --dry-run conf --key-file key", 2, name);
        scratch.export("disk.img", offset, bytes, "format = raw");
        assert_eq!(scratch.succeeds(CHECK), "");
    }
    // A descriptor is shorter than a sector, and the advice spares a file that exists.
    scratch.write("disk.vmdk", "# Disk DescriptorFile\n");
    scratch.write("disk.raw", "");
    scratch.fails(
        "export a disk.vmdk --key-file key",
        2,
        "raw disk.vmdk disk.1.raw",
    );
}

#[test]
fn clients_cannot_make_a_config_refuse_a_writable_image() {
    let scratch = Scratch::new();
    scratch.export("disk.img", 0, b"QFI\xfb", "access = read-write");
    expect(
        &mut scratch.command(CHECK),
        0,
        &["warning: conf:1: .. qcow2"],
    );
    // The command line asks for `--format raw`, lest they destroy a real container.
    for access in ["--read-write", "--shared-write"] {
        let line = format!("export a disk.img {access} --key-file key");
        scratch.fails(&line, 2, "--format raw");
    }
    // They cannot choose its name.
    scratch.export("disk.qcow2", 0, b"QFI\xfb", "access = read-write");
    scratch.fails(CHECK, 2, "qcow2");
}

#[test]
fn listen_takes_an_interface_a_network_or_a_name() {
    let scratch = Scratch::new();
    for listen in ["lo", "127.0.0.0/8", "localhost"] {
        let text = format!("[node]\nlisten = {listen}\n");
        scratch.write("conf", &text);
        assert_eq!(scratch.succeeds("config show conf"), text);
        expect(
            &mut scratch.command(CHECK),
            0,
            &["warning: .. loopback address 127.0.0.1"],
        );
    }
    scratch.write("conf", "[node]\nlisten = 2001:db8:dead::/48");
    scratch.fails(CHECK, 5, "no address in that network");
}

#[test]
fn every_error_is_listed_in_order() {
    let scratch = Scratch::new();
    scratch.write(
        "conf",
        "[export a]\nlease = 0\npth = /a\naccess = rw\nwrite-back = yes\nport = 1\n\
         [atach h:a]\ncache = x\n[export b\npath = b\n[node]\nlisten: any\nbind = any\n\
         [export c]\npath = /c\n[export d]\npath = //c",
    );
    let expected = [
        "conf:2: bad lease",
        "conf:3: unknown key .. did you mean path?",
        "conf:4: bad access .. did you mean read-write?",
        "conf:6: unknown key .. belongs in [node]",
        "conf:7: unknown section .. did you mean attach?",
        "conf:9: the section's heading",
        "conf:12: this is neither",
        "conf:13: unknown key .. did you mean listen?",
        "conf:16: //c is exported on line 14 too",
        "found 9 errors",
    ];
    expect(&mut scratch.command(CHECK_TEXT), 8, &expected);
    scratch.fails("apply conf", 8, "conf:2: bad lease");

    scratch.write(
        "conf",
        "[export a]\npath = /absent/a\n[export b]\npath = /absent/b",
    );
    let expected = [
        "conf:1: cannot export",
        "conf:3: cannot export",
        "found 2 errors",
    ];
    expect(&mut scratch.command(CHECK), 5, &expected);

    let key = fs::read_to_string(scratch.path("key")).unwrap();
    scratch.write("conf", &format!("[node]\nkey-file = {key}"));
    assert!(!scratch
        .fails(CHECK_TEXT, 8, "bad key-file")
        .contains(&key[..16]));
}

#[test]
fn a_likely_slip_gets_a_warning_with_the_likely_meaning() {
    let scratch = Scratch::new();
    for (text, warning) in [
        ("", "conf: the config is empty"),
        (
            "[node]\npolicy = adaptve",
            "conf:2: .. did you mean adaptive?",
        ),
        ("[attach h:a]\npolicy = off", "did you mean none?"),
        ("[attach h:a]\npolicy = card_HDC", "did you mean hdc?"),
        ("[attach h:a]\ncache = 4096", "did you mean 4096M?"),
        ("[attach h:a]\ncache = 64K", "almost nothing"),
        ("[attach h:a]\nio-timeout = 30000", "did you mean 30000ms?"),
        ("[attach h:a]\nport = 7404", "7440"),
        ("[attach 192.0.2.300:a]", "malformed"),
        ("[attach h:7440]", "h:NAME"),
        ("[attach h,192.0.2.300:a]", "malformed"),
        ("[attach h,i,H:a@2]", "twice"),
        ("[node]\nport = 2049", "NFS"),
        ("[node]\nlisten = 192.0.2.0", "192.0.2.0/24?"),
        ("[node]\nlisten = all", "did you mean any?"),
        ("[node]\nkey-file = /etc/card/", "folder"),
        ("[node]\npolicy = hdc\ngroup = 1", "ignores its group"),
        ("[export a]\npath = /a\nallow = 192.0.2.0", "192.0.2.0/24?"),
        (
            "[export a]\npath = /a\nallow = 0.0.0.0",
            "did you mean any?",
        ),
        ("[export a]\npath = /a.qcow2", "qemu-img convert"),
        ("[export a]\npath = /srv/$NAME", "variable"),
        ("[export a]\npath = /dev/card0", "card device"),
        (
            "[export a]\npath = /a\n[export A]\npath = /b",
            "only in case",
        ),
        (
            "[export a]\npath = /a\nid = x\n[export b]\npath = /b\nid = x",
            "conf:4: .. line 1 .. id 'x'",
        ),
    ] {
        scratch.write("conf", text);
        expect(
            &mut scratch.command(CHECK_TEXT),
            0,
            &[&format!("warning:  .. {warning}")],
        );
    }
    let shipped = include_str!("../../card.conf");
    let example = shipped[shipped.find("#[").unwrap()..].replace('#', "");
    for text in [shipped, &example, include_str!("../released/card.conf")] {
        scratch.write("conf", text);
        assert_eq!(scratch.succeeds(CHECK_TEXT), "");
    }
}

#[test]
fn mount_options_are_checked_before_the_boot() {
    let scratch = Scratch::new();
    let fake = |options: &str, status, lines: &[&str]| {
        let mut command = scratch.command(&format!("node0:data . -f -o {options}"));
        expect(command.arg0("/sbin/mount.card"), status, lines);
    };
    fake(
        "io_timeout=5m,policy=adaptive,Cache=25%,access=read-only",
        0,
        &[],
    );
    fake(
        "noatime,nodiscard,wsync,group,memory=low,device=/a,data=ordered,x-cache",
        0,
        &[],
    );
    fake("cahce=512M", 1, &["did you mean cache?"]);
    fake("cahce=512M -s", 0, &[]);
    fake("timeout=5m", 1, &["did you mean io-timeout?"]);
    fake("read-only", 1, &["did you mean ro?"]);
    fake("lease=5s", 1, &["belongs in [export NAME]"]);
    fake("policy=a/b", 1, &["a name has"]);
    fake("policy=adaptve", 1, &["adaptve .. did you mean adaptive?"]);
    fake(
        "nofial,netdev,cache=4096",
        0,
        &["nofail?", "_netdev?", "4096M?"],
    );
}

#[test]
fn the_check_reads_fstab() {
    let scratch = Scratch::new();
    scratch.write("conf", "[node]\npolicy = hdc");
    scratch.write(
        "fstab",
        "UUID=1 / ext4 cahce 0 1\nh:volume /card nfs hard 0 0\n#h:a /a card cahce\n\
         h:a /a\\040b card ro,_netdev,policy=hdc 0 0 # fine\r\n\
         h:b /b card _netdev,cahce=1G,port=0 0 0\nh:c /c card ro, _netdev 0 0\n\
         h:d /d crad _netdev\nh:e /e ext4 _netdev\nh:/f /f card _netdev\n\
         h:g /g card defaults 0 2\nh:a /g card _netdev\nh:i /my disk card _netdev\n#\rh:j /j card",
    );
    let expected = [
        "fstab:5: bad option .. cache?",
        "fstab:5: bad option 'port=0'",
        "fstab:6: .. out of place",
        "fstab:7: .. 'crad'",
        "fstab:8: .. fstype=",
        "fstab:9: bad source",
        "warning: fstab:10: .. _netdev",
        "warning: fstab:10: .. fsck",
        "warning: fstab:11: .. mount point on line 10",
        "warning: fstab:11: .. shares its disk with line 4",
        "fstab:12: .. \\040",
        "fstab:13: .. carriage return",
        "found 8 errors",
    ];
    expect(
        &mut scratch.command(&format!("{CHECK_TEXT} --fstab fstab")),
        8,
        &expected,
    );
}

#[test]
fn a_bad_path_gets_its_real_cause() {
    let scratch = Scratch::new();
    scratch.write("file", "");
    symlink("nowhere", scratch.path("link")).unwrap();
    symlink("loop", scratch.path("loop")).unwrap();
    for (line, status, text) in [
        ("keygen file/key", 5, "file is not a folder"),
        ("keygen file/a/key", 5, "file is not a folder"),
        ("keygen link/key", 5, "link is a broken link to nowhere"),
        ("keygen loop/key", 5, "loop is a broken link to loop"),
        ("keygen new/", 2, "name a file"),
        (&format!("keygen {}", "x".repeat(300)), 1, "shorter name"),
        ("export a link --key-file key", 5, "broken link"),
        ("export a x --key-file file/key", 5, "not a folder"),
        ("config show loop", 1, "broken link"),
        ("config show '~/conf'", 5, "expands ~"),
    ] {
        assert!(!scratch.fails(line, status, text).contains("dmesg"));
    }
}

#[test]
fn drop_ins_add_disks_and_override_the_node() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("conf.d")).unwrap();
    scratch.write("conf", "[node]\nport = 7441\ngroup = 1\n[attach h:a]");
    scratch.write(
        "conf.d/20.conf",
        "[node]\ngroup = 3\n[export b]\npath = /b\ncache = 0%",
    );
    scratch.write("conf.d/10.conf", "[node]\ngroup = 2");
    scratch.write("conf.d/20.conf.dpkg-old", "nonsense");
    let shown = scratch.json("config show conf --json");
    assert_eq!([&shown["node"]["port"], &shown["node"]["group"]], [7441, 3]);
    assert_eq!(shown["attachments"][0]["host"], "h");
    assert_eq!(shown["exports"][0]["cache_bytes"], 0);
    let check = format!("{CHECK_TEXT} --json");
    assert_eq!(scratch.json(&check), json!({"valid": true, "findings": []}));

    scratch.write("conf.d/30.conf", "\n[attach h:a]");
    scratch.write("conf.d/40", "");
    let report = scratch.json(&check);
    let duplicate = json!({
        "level": "error",
        "file": "conf.d/30.conf",
        "line": 2,
        "text": "duplicate [attach h:a], first on line 4 of conf",
        "remedy": "keep one of them",
    });
    assert_eq!(
        (&report["valid"], &report["findings"][0]),
        (&json!(false), &duplicate)
    );
    assert_eq!(report["findings"][1]["text"], "this file is not read");

    fs::remove_file(scratch.path("conf")).unwrap();
    assert!(scratch.succeeds("config show conf").contains("[export b]"));
}
