// SPDX-License-Identifier: GPL-2.0-only

//! The key file. No message quotes its contents.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use card_uapi::bindings::CARD_KEY_SIZE;
use card_uapi::Key;

use crate::error::{Error, Kind, Result};
use crate::files;
use crate::output::{self, shell_word};

const KEY_DIGITS: usize = 2 * CARD_KEY_SIZE as usize;
const MAX_FILE_BYTES: usize = 4096;
const GET_A_KEY: &str = "copy the cluster's key there, or start a cluster with `cardctl keygen`";

pub fn read(path: &Path) -> Result<Key> {
    let refuse = |problem: &str, remedy: &str| {
        let cause = format!("the key file {} {problem}", path.display());
        Error::new(Kind::Denied, cause, remedy)
    };
    let unreadable = Error::file("read the key file", path);
    let file = File::open(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound if parse(path.as_os_str().as_encoded_bytes()).is_ok() => Error::new(
            Kind::Usage,
            "--key-file was given a key, where others may have seen it",
            "make a new key with `cardctl keygen`, and name its file",
        ),
        ErrorKind::NotFound => refuse("does not exist", GET_A_KEY),
        _ => unreadable(error),
    })?;

    let mut bytes = Vec::new();
    let mut head = (&file).take(MAX_FILE_BYTES as u64 + 1);
    head.read_to_end(&mut bytes).map_err(unreadable)?;
    let key = parse(&bytes).map_err(|problem| refuse(&problem, GET_A_KEY))?;

    let mode = file.metadata().map_err(unreadable)?.mode() & 0o777;
    if mode & 0o066 != 0 {
        return Err(refuse(
            &format!("is open to other users (mode {mode:03o})"),
            &format!("run `chmod 600 {}`", shell_word(path)),
        ));
    }
    Ok(key)
}

/// Takes hex digits of either case, and ignores white space and byte-order marks.
fn parse(bytes: &[u8]) -> std::result::Result<Key, String> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(format!("is far longer than {KEY_DIGITS} hex digits"));
    }
    let mut digits = String::new();
    for (number, line) in (1..).zip(decode(bytes).lines()) {
        let visible = |c: &char| !c.is_whitespace() && *c != '\u{feff}';
        digits.extend(line.chars().filter(visible));
        if !digits.chars().all(|c| c.is_ascii_hexdigit()) {
            return Err(format!("has more than hex digits on line {number}"));
        }
    }
    hex::FromHex::from_hex(&digits)
        .map(Key)
        .map_err(|_| format!("has {} hex digits, not {KEY_DIGITS}", digits.len()))
}

fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let pairs = bytes.chunks_exact(2);
    let units: Vec<_> = pairs.map(|pair| unit([pair[0], pair[1]])).collect();
    String::from_utf16_lossy(&units)
}

pub fn generate(path: &Path, force: bool) -> Result<()> {
    let shown = path.display();
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        let cause = format!("{shown} is not a regular file");
        return Err(Error::new(Kind::Usage, cause, "name a file for the key"));
    }
    let write = || -> io::Result<()> {
        let key = Key(files::random()?);
        files::write_whole(path, &(hex::encode(key.0) + "\n"), force)
    };
    write().map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists if path.is_symlink() || path.exists() => Error::new(
            Kind::Busy,
            format!("{shown} exists already"),
            "pass --force to replace it, and then copy the new key to every node",
        ),
        _ => Error::file("write", path)(error),
    })?;
    output::note(format!(
        "wrote {shown}; copy it to every node, and keep its mode 600"
    ));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGITS: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

    #[test]
    fn a_key_survives_editors() {
        let windows = format!("\u{feff}{DIGITS}\r\n");
        let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
        let files: [Vec<u8>; 7] = [
            DIGITS.into(),
            DIGITS.to_uppercase().into(),
            format!("\n\n\t{DIGITS} \u{a0}\n\n").into(),
            format!("{}\n{}\n", &DIGITS[..60], &DIGITS[60..]).into(),
            windows.clone().into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ];
        for file in files {
            assert!(parse(&file).unwrap().0.into_iter().eq(0..32), "{file:?}");
        }
    }

    #[test]
    fn other_contents_are_named_but_not_quoted() {
        for (file, problem) in [
            (String::new(), "has 0 hex digits, not 64"),
            (DIGITS[1..].to_owned(), "has 63 hex digits, not 64"),
            (DIGITS.repeat(2), "has 128 hex digits, not 64"),
            (
                format!("\n0x{DIGITS}"),
                "has more than hex digits on line 2",
            ),
            (DIGITS.repeat(65), "is far longer than 64 hex digits"),
        ] {
            assert_eq!(parse(file.as_bytes()).err().unwrap(), problem);
        }
    }
}
