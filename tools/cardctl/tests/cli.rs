// SPDX-License-Identifier: GPL-2.0-only

//! Runs the binary. No case needs the driver, or would load it.

mod mistakes;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{symlink, MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

/// A working directory that holds a fresh key in the file `key`.
struct Scratch(TempDir);

impl Scratch {
    fn new() -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        scratch.succeeds("keygen key");
        scratch
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cardctl"));
        command.current_dir(&self.0);
        command.args(shell_words::split(line).unwrap());
        command
    }

    fn succeeds(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }

    /// Expects one plain line on stderr that holds `text`, and nothing on stdout.
    fn fails(&self, line: &str, status: i32, text: &str) -> String {
        let output = self.command(line).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        let message = stderr.strip_suffix('\n').unwrap();
        assert!(message.contains(text), "{line}: {message}");
        assert!(!message.contains(char::is_control), "{line}: {message}");
        assert_eq!(output.status.code(), Some(status), "{line}: {message}");
        assert_eq!(output.stdout, b"");
        stderr
    }
}

#[test]
fn warm_and_record_check_their_files_first() {
    let scratch = Scratch::new();
    fs::write(scratch.path("bad"), "card-profile 1\n8 2\n8-9\n").unwrap();
    for (line, status, text) in [
        ("warm ./key", 2, "on a card disk"),
        ("warm ./absent", 5, "warm ./absent: no such file"),
        ("warm /dev/null key", 2, "neither a regular file"),
        ("warm node0:data", 2, "without its host"),
        ("warm . --length 1M", 2, "apply to one disk"),
        ("warm data --profile bad --offset 1M", 2, "cannot be used"),
        ("warm data --profile bad", 2, "bad: line 3: expected BLOCK"),
        ("warm data --profile absent", 5, "cannot read absent"),
        ("record data --output .", 2, "not a regular file"),
        ("record data --output new/", 2, "not a regular file"),
        ("record data --output absent/p", 5, "cannot write absent/p"),
        ("record data --output key/p", 5, "key is not a folder"),
        ("record data --output p --for 0", 2, "at least 100ms"),
    ] {
        scratch.fails(line, status, text);
    }
}

#[test]
fn a_bad_command_line_gets_one_line() {
    let scratch = Scratch::new();
    for (line, text) in [
        ("atach", "'attach'"),
        ("export data", "<PATH>"),
        ("export 'my disk' x", "a name has 1 to 63"),
        ("export 'a\n\nb\x07' x", "a name has 1 to 63"),
        (
            "export data x --read-write --shared-write",
            "cannot be used with",
        ),
        ("export data x --policy ../x", "a name has 1 to 15"),
        ("export data x --lease 2h", "'2h'"),
        ("export data x --id ''", "--id"),
        ("export data x --cache -1", "like 64M"),
        (
            "export data x --write-back --key-file key",
            "add --read-write",
        ),
        ("attach data", "node0:data"),
        ("attach node0:data --port 0", "--port"),
        ("detach node0:data", "without its host"),
        ("set data", "--io-timeout"),
        ("set data --io-timeout 0", "or off"),
        (
            "set data --serve-limit off",
            "drain to serve no peer, or unlimited",
        ),
        ("set data --serve-limit 100", "add a unit"),
        ("set data --serve-limit 1Gbit", "bytes a second"),
        ("attach h:data --serve-limit -1", "bytes a second"),
        ("set data --connections 0", "needs a connection; write"),
        ("set data --connections 17", "too many; write"),
        ("set data --connections many", "from 1 to 16, or auto"),
        ("attach h:data --connections -1", "from 1 to 16, or auto"),
        (
            "set data --connections 2 --allow any",
            "cannot be used with",
        ),
        ("set --cache 1G", "--all"),
        ("set --all --allow any", "cannot be used with"),
        ("set data --allow ''", "or any"),
        ("set data --allow 192.0.2.7/24", "write 192.0.2.0/24"),
        ("set data --allow any --allow 192.0.2.7", "any alone"),
        ("attach --wait node0:data", "or forever"),
        ("attach node0,node1:root@latest", "a revision's number"),
        ("attach node0:root@1 --read-write", "leave out --read-write"),
        ("list node0:data", "alone"),
        ("listen node0:7440", "an IP address"),
        ("top --interval 0", "at least 100ms"),
        ("top --count 0", "--count"),
        ("warm data --length all", "like 4096"),
        ("classes", "load-map"),
        ("udev sda", "no card device"),
    ] {
        scratch.fails(line, 2, text);
    }
}

#[test]
fn a_misspelt_preset_gets_the_list() {
    Scratch::new().fails("classes map . webstne", 5, "webstone-tail");
}

#[test]
fn keygen_makes_a_private_key_and_keeps_an_old_one() {
    let scratch = Scratch::new();
    let read = |name| fs::read_to_string(scratch.path(name)).unwrap();
    let first = read("key");
    assert_eq!(
        hex::decode(first.strip_suffix('\n').unwrap())
            .unwrap()
            .len(),
        32
    );

    scratch.fails("keygen key", 6, "--force");
    assert_eq!(read("key"), first);
    fs::set_permissions(scratch.path("key"), Permissions::from_mode(0o644)).unwrap();
    let said = scratch.succeeds("keygen key --force");
    assert_ne!(read("key"), first);
    assert!(!said.contains(&read("key")[..16]));
    assert_eq!(
        scratch.path("key").metadata().unwrap().mode() & 0o777,
        0o600
    );
    assert_eq!(scratch.0.path().read_dir().unwrap().count(), 1);

    scratch.succeeds("--key-file new/folder/key keygen");
    assert_eq!(read("new/folder/key").len(), 65);
    scratch.fails("keygen new --force", 2, "not a regular file");
}

#[test]
fn a_bad_key_file_is_refused_without_showing_the_key() {
    let scratch = Scratch::new();
    let export = |key: &str| format!("export data absent --key-file {key}");
    let key = fs::read_to_string(scratch.path("key")).unwrap();
    fs::write(scratch.path("long"), key.repeat(2)).unwrap();
    let mut said = scratch.fails(&export("none"), 4, "cardctl keygen");
    said += &scratch.fails(&export("long"), 4, "128 hex digits");
    said += &scratch.fails(&export(&key), 2, "was given a key");
    for mode in [0o640, 0o604, 0o620] {
        fs::set_permissions(scratch.path("key"), Permissions::from_mode(mode)).unwrap();
        said += &scratch.fails(&export("key"), 4, "chmod 600 key");
    }
    assert!(!said.contains(&key[..16]));
}

#[test]
fn what_cannot_be_a_disk_is_refused() {
    let scratch = Scratch::new();
    fs::write(scratch.path("empty"), []).unwrap();
    fs::write(scratch.path("short"), [0; 511]).unwrap();
    for (path, status, text) in [
        ("empty", 2, "the image is empty"),
        ("short", 2, "only 511"),
        (".", 2, "neither a block device nor a regular file"),
        ("'no\nsuch\x1b[2J'", 5, r"no\nsuch\u{1b}[2J"),
    ] {
        scratch.fails(&format!("export data {path} --key-file key"), status, text);
    }
}

#[test]
fn a_reader_that_left_is_no_failure_but_a_full_disk_is() {
    let scratch = Scratch::new();
    let (reader, writer) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC).unwrap();
    drop(reader);
    let output = scratch.command("--help").stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());

    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = scratch.command("--help").stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_bad_config_gets_its_line_from_every_command() {
    let scratch = Scratch::new();
    fs::write(
        scratch.path("bad"),
        "[attach node0:data]\r\n\tcache = \x1b[2J\r\n",
    )
    .unwrap();
    for command in ["config check", "config show", "apply", "apply --dry-run"] {
        scratch.fails(&format!("{command} bad"), 8, "bad:2: bad cache");
        scratch.fails(&format!("{command} absent"), 5, "cannot read absent");
    }
    scratch.fails("config check /dev/zero", 8, "longer than 1M");
    let key = fs::read_to_string(scratch.path("key")).unwrap();
    assert!(!scratch
        .fails("config check key", 8, "key:1:")
        .contains(&key[..16]));
}

#[test]
fn a_config_is_checked_against_what_is_here() {
    let scratch = Scratch::new();
    let (image, alias) = (scratch.path("image"), scratch.path("alias"));
    let export = |name, path: &PathBuf| format!("[export {name}]\npath = {}\n", path.display());
    fs::write(
        scratch.path("conf"),
        export("a", &image) + &export("b", &alias),
    )
    .unwrap();
    let check = "config check conf --key-file key --fstab /dev/null";
    assert_eq!(scratch.succeeds("config check conf --syntax-only"), "");
    fs::write(&image, [0; 512]).unwrap();
    scratch.fails(check, 5, "conf:3: cannot export");
    symlink(&image, &alias).unwrap();
    scratch.fails(check, 8, "exported on line 1 too");
    fs::remove_file(&alias).unwrap();
    fs::copy(&image, &alias).unwrap();
    assert_eq!(scratch.succeeds(check), "");
    scratch.fails(
        "config check conf --key-file none --fstab /dev/null",
        4,
        "cardctl keygen",
    );
}

#[test]
fn the_steps_of_a_key_change_go_only_in_order() {
    let scratch = Scratch::new();
    let read = |name| fs::read_to_string(scratch.path(name)).unwrap();
    let step = |step: &str| format!("key {step} --key-file link");
    symlink("key", scratch.path("link")).unwrap();
    scratch.succeeds("keygen new");
    scratch.succeeds("keygen third");
    let (old, new) = (read("key"), read("new"));
    let twice = |name, expected: String| {
        for _ in 0..2 {
            let said = scratch.succeeds(&step(name));
            assert!(!said.contains(&old[..16]) && !said.contains(&new[..16]));
            assert_eq!(read("key"), expected, "{name}");
        }
    };

    scratch.fails(&step("switch"), 2, "key add");
    scratch.fails(&step("add key"), 2, "the key in use");
    twice("add third", format!("{old}next {}", read("third")));
    twice("retire --force", old.clone());
    twice("add new", format!("{old}next {new}"));
    scratch.fails(&step("retire"), 2, "key switch");
    scratch.fails(&step("add third"), 6, "under way");
    twice("switch", format!("{new}previous {old}"));
    twice("add new", format!("{new}previous {old}"));
    twice("retire", new.clone());
    assert_eq!(
        scratch.path("key").metadata().unwrap().mode() & 0o777,
        0o600
    );
}

#[test]
fn as_mount_card_it_has_the_exit_statuses_of_mount() {
    let scratch = Scratch::new();
    for (line, status) in [
        ("node0:data . -f -o rw,cache=1G", 0),
        ("node0 .", 1),
        ("node0:data . -o rw,cache=big", 1),
        ("node0:data absent -o rw", 32),
        ("node0:data . -o remount,ro", 32),
    ] {
        let output = scratch
            .command(line)
            .arg0("/sbin/mount.card")
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(status), "{line}: {output:?}");
        assert_eq!(
            output.stderr.starts_with(b"mount.card: "),
            status != 0,
            "{line}"
        );
    }
}

#[test]
fn the_manual_and_the_completions_cover_the_commands() {
    let scratch = Scratch::new();
    scratch.succeeds("generate share");
    for (file, text) in [
        ("man/man8/cardctl.8", "EXIT STATUS"),
        ("man/man8/cardctl-export.8", "cardctl export data"),
        ("man/man8/cardctl-key-switch.8", "force"),
        ("man/man8/mount.card.8", "fstype"),
        ("man/man5/card.conf.5", "lease"),
        ("bash-completion/completions/cardctl", "--io-timeout"),
        ("zsh/vendor-completions/_cardctl", "--io-timeout"),
        ("fish/vendor_completions.d/cardctl.fish", "io-timeout"),
    ] {
        let contents = fs::read_to_string(scratch.path("share").join(file)).unwrap();
        assert!(
            contents.contains(text) && !contents.contains("udev"),
            "{file}"
        );
    }
}

#[test]
fn a_backup_is_listed_and_verified() {
    let scratch = Scratch::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/store-1/data");
    let folder = scratch.path("backup/data");
    fs::create_dir_all(&folder).unwrap();
    for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.join(file.file_name())).unwrap();
    }
    let hex = "ebba06939ca1d3abfb06b481010cd62fb5256fa1052521b38ec7920efb6d109b";
    let listed = scratch.succeeds("revisions data --store backup --json");
    let listed: serde_json::Value = listed.parse().unwrap();
    assert_eq!(listed["current"], 1);
    assert_eq!(listed["revisions"][0]["hash"], format!("sha256:{hex}"));
    assert_eq!(listed["revisions"][1]["revision"], 3);
    let table = scratch.succeeds("revisions --store backup");
    assert!(
        table.contains("current, not served, profile  5K    2023-11-14T22:13:20Z"),
        "{table}"
    );
    assert_eq!(
        scratch.succeeds("verify --store backup"),
        "data@1: ok\ndata@3: ok\n"
    );

    let file = folder.join(format!("{hex}.img"));
    let mut bytes = fs::read(&file).unwrap();
    bytes[4096] ^= 1;
    fs::write(file, bytes).unwrap();
    let output = scratch.command("verify --store backup").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(output.stdout, b"data@1: block 1 is corrupt\ndata@3: ok\n");
    assert!(String::from_utf8(output.stderr)
        .unwrap()
        .contains("--repair"));
    scratch.succeeds("verify data@3 --store backup");

    for (line, text) in [
        ("verify --store .", ". holds no image"),
        ("verify --store backup/data", "holds no image"),
        ("verify --store absent", "no such file"),
        ("verify data@2 --store backup", "no such revision"),
        ("verify root --store backup", "no image root"),
    ] {
        scratch.fails(line, 5, text);
    }
}

#[test]
fn the_commands_of_images_check_their_arguments_first() {
    let scratch = Scratch::new();
    for (line, status, text) in [
        ("publish data absent", 5, "absent as data: no such file"),
        ("publish data .", 2, "neither a block device"),
        ("publish data key --profile absent", 5, "cannot read absent"),
        ("publish data key --keep 0", 2, "from 1, or all"),
        ("publish data key --format zip", 2, "qcow2"),
        ("publish data@1 key", 2, "a name has"),
        ("publish ../data key", 2, "a name has"),
        ("rollback data latest", 2, "number"),
        ("unpublish data@0", 2, "number"),
        ("revisions data@1", 2, "without a revision"),
        ("mirror node0:data@1", 2, "--keep 1"),
        ("mirror --keep 1", 2, "HOST:NAME"),
        ("mirror node0:data --promote data", 2, "cannot be used"),
    ] {
        scratch.fails(line, status, text);
    }
}
