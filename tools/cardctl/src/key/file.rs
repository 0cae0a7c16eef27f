// SPDX-License-Identifier: GPL-2.0-only

//! The key file. No message quotes its contents.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use card_uapi::bindings::CARD_KEY_SIZE;
use card_uapi::{ExportName, Key, Keys};
use sha2::{Digest, Sha256};

use crate::error::{Error, Kind, Result};
use crate::files;
use crate::output::shell_word;

const KEY_DIGITS: usize = 2 * CARD_KEY_SIZE as usize;
const MAX_FILE_BYTES: usize = 4096;
const ABANDONED: &str = "# abandoned";
const GET_A_KEY: &str = "copy the cluster's key there, or start a cluster with `cardctl keygen`";

/// What a key file holds.
#[derive(Clone, PartialEq, Eq)]
pub struct KeyFile {
    /// The key that this node proves.
    pub current: Key,
    /// The one that it also accepts, during a rotation.
    pub second: Option<(Second, Key)>,
    /// The export or image whose own key this is. The file's place tells, and not its text.
    pub owner: Option<ExportName>,
}

/// What the second key is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Second {
    Next,
    Previous,
    /// The new key of a change that was given up. The file has it as a `next` key with a comment,
    /// so that an earlier release reads the same keys from it.
    Abandoned,
}

impl Second {
    pub fn word(self) -> &'static str {
        match self {
            Self::Next => "next",
            Self::Previous => "previous",
            Self::Abandoned => "abandoned",
        }
    }
}

/// Tells keys apart without giving them away.
pub fn fingerprint(key: &Key) -> String {
    let hash = Sha256::new_with_prefix("card key fingerprint ").chain_update(key.0);
    hex::encode(&hash.finalize()[..8])
}

pub(super) fn command(owner: Option<&ExportName>, step: &str) -> String {
    match owner {
        Some(name) => format!("`cardctl key {step} --for {name}`"),
        None => format!("`cardctl key {step}`"),
    }
}

impl KeyFile {
    pub fn read(path: &Path) -> Result<Self> {
        Self::read_for(None, path)
    }

    /// Reads the own key of `owner`, or without one the cluster key.
    pub(super) fn read_for(owner: Option<&ExportName>, path: &Path) -> Result<Self> {
        let get_a_key = &owner.map_or(GET_A_KEY.to_owned(), |name| {
            format!(
                "copy the own key of {name} there, or make one with `cardctl keygen --for {name}`"
            )
        });
        let refuse = |problem: &str, remedy: &str| {
            let cause = format!("the key file {} {problem}", path.display());
            Error::new(Kind::Denied, cause, remedy)
        };
        let unreadable = Error::file("read the key file", path);
        let file = File::open(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound if parse(path.as_os_str().as_encoded_bytes()).is_ok() => {
                Error::new(
                    Kind::Usage,
                    "cardctl was given a key for a file's name, where others may have seen it",
                    "make a new key with `cardctl keygen`, and name its file",
                )
            }
            ErrorKind::NotFound => refuse("does not exist", get_a_key),
            _ => unreadable(error),
        })?;

        let mut bytes = Vec::new();
        let mut head = (&file).take(MAX_FILE_BYTES as u64 + 1);
        head.read_to_end(&mut bytes).map_err(unreadable)?;
        let keys = parse(&bytes).map_err(|problem| refuse(&problem, get_a_key))?;

        let mode = file.metadata().map_err(unreadable)?.mode() & 0o777;
        if mode & 0o066 != 0 {
            return Err(refuse(
                &format!("is open to other users (mode {mode:03o})"),
                &format!("run `chmod 600 {}`", shell_word(path)),
            ));
        }
        let owner = owner.cloned();
        Ok(Self { owner, ..keys })
    }

    /// The command that takes `step` with this file, as a message quotes it.
    pub(super) fn command(&self, step: &str) -> String {
        command(self.owner.as_ref(), step)
    }

    pub fn keys(&self) -> Keys {
        Keys {
            dial: self.current.clone(),
            also: self.second.as_ref().map(|(_, key)| key.clone()),
        }
    }

    pub(super) fn has(&self, key: &Key) -> bool {
        self.all().any(|each| each == key)
    }

    pub(super) fn shares_a_key(&self, other: &Self) -> bool {
        self.all().any(|key| other.has(key))
    }

    fn all(&self) -> impl Iterator<Item = &Key> {
        let second = self.second.iter().map(|(_, key)| key);
        [&self.current].into_iter().chain(second)
    }

    fn text(&self) -> String {
        let mut text = hex::encode(self.current.0) + "\n";
        if let Some((second, key)) = &self.second {
            let digits = hex::encode(key.0);
            text += &match second {
                Second::Abandoned => format!("next {digits} {ABANDONED}\n"),
                _ => format!("{} {digits}\n", second.word()),
            };
        }
        text
    }

    /// Replaces the file, or what it links to.
    pub fn write(&self, path: &Path) -> Result<()> {
        let written =
            fs::canonicalize(path).and_then(|path| files::write_whole(&path, &self.text(), true));
        written.map_err(Error::file("write", path))
    }
}

/// Takes hex digits of either case, and ignores white space and comments.
fn parse(bytes: &[u8]) -> std::result::Result<KeyFile, String> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(format!("is far longer than {KEY_DIGITS} hex digits"));
    }
    let (mut current, mut second) = (String::new(), None);
    for (number, line) in card_text::lines(bytes).map_err(|_| "is not text")? {
        let is_abandoned = line.trim_end().ends_with(ABANDONED);
        let line = card_text::uncommented(&line).to_lowercase();
        let mut rest = &*line;
        for kind in [Second::Next, Second::Previous] {
            if let Some(digits) = line.strip_prefix(kind.word()) {
                rest = digits;
                let kind = match kind {
                    Second::Next if is_abandoned => Second::Abandoned,
                    _ => kind,
                };
                if second.replace((kind, String::new())).is_some() {
                    return Err(format!("has a third key on line {number}"));
                }
            }
        }
        let digits = second.as_mut().map_or(&mut current, |(_, digits)| digits);
        digits.extend(rest.split_whitespace());
        if !digits.chars().all(|c| c.is_ascii_hexdigit()) {
            return Err(format!("has more than hex digits on line {number}"));
        }
    }
    let decode = |digits: &str, place: &str| {
        let key = hex::FromHex::from_hex(digits).map(Key);
        key.map_err(|_| format!("has {} hex digits{place}, not {KEY_DIGITS}", digits.len()))
    };
    Ok(KeyFile {
        current: decode(&current, "")?,
        second: match second {
            Some((kind, digits)) => Some((kind, decode(&digits, " in its second key")?)),
            None => None,
        },
        owner: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGITS: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

    #[test]
    fn a_key_survives_editors() {
        let windows = format!("\u{feff}{DIGITS}\r\n");
        let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
        let files: [Vec<u8>; 8] = [
            DIGITS.into(),
            format!("# cluster\r{DIGITS} ; 2026\r").into(),
            DIGITS.to_uppercase().into(),
            format!("\n\n\t{DIGITS} \u{a0}\n\n").into(),
            format!("{}\n{}\n", &DIGITS[..60], &DIGITS[60..]).into(),
            windows.clone().into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ];
        for file in files {
            assert!(
                parse(&file).unwrap().current.0.into_iter().eq(0..32),
                "{file:?}"
            );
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
            (
                format!("{DIGITS}\nnext 00"),
                "has 2 hex digits in its second key, not 64",
            ),
            (
                format!("{DIGITS}\nnext {DIGITS}\nprevious"),
                "has a third key on line 3",
            ),
            ("\0".repeat(32), "is not text"),
            (DIGITS.repeat(65), "is far longer than 64 hex digits"),
        ] {
            assert_eq!(parse(file.as_bytes()).err().unwrap(), problem);
        }
    }

    #[test]
    fn mutated_key_files() {
        let samples = [
            format!("{DIGITS}\n"),
            format!("# a\n{DIGITS} ; b\nprevious {DIGITS}"),
            format!("{DIGITS}\nnext {DIGITS} {ABANDONED}\n"),
        ];
        card_mutate::files(&samples.each_ref().map(String::as_str), |input, _| {
            let outcome = parse(input);
            match &outcome {
                Ok(file) => assert!(parse(file.text().as_bytes()) == outcome),
                Err(problem) => assert!(!problem.contains(&DIGITS[8..16])),
            }
            outcome.is_ok()
        });
    }
}
