// SPDX-License-Identifier: GPL-2.0-only

//! Runs the binary. Every case ends before cardctl would look for the driver.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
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
    ] {
        scratch.fails(line, 2, text);
    }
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
