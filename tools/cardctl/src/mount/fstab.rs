// SPDX-License-Identifier: GPL-2.0-only

//! Reads the card lines of fstab as mount(8) would, and finds their mistakes.

use std::path::{Path, PathBuf};

use super::Options;
use crate::config::findings::{mistake, Findings, Place};
use crate::config::slips;
use crate::mounts::unescape;
use crate::naming::{self, Source};
use crate::spelling::nearest;

pub const PATH: &str = "/etc/fstab";
const LAYOUT: &str = "write HOST:NAME FOLDER card OPTIONS 0 0, with no space within a field \
                      (\\040 stands for one) and comments on lines of their own";
/// The types that people write for a card disk, because it holds such a file system.
const LOCAL_TYPES: [&str; 9] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "erofs", "squashfs", "vfat", "f2fs",
];

pub struct Entry {
    pub place: Place,
    pub source: Source,
    pub options: Options,
    folder: PathBuf,
}

pub fn entries(path: &Path, bytes: &[u8], findings: &mut Findings) -> Vec<Entry> {
    let mut entries = Vec::<Entry>::new();
    if bytes.contains(&0) {
        let error = mistake(
            "mount cannot read UTF-16 or NUL bytes",
            "save the file as UTF-8",
        );
        findings.error(&Place::new(path, 0), error);
        return entries;
    }
    for (line, number) in String::from_utf8_lossy(bytes).lines().zip(1..) {
        let place = Place::new(path, number);
        let fields = Vec::from_iter(line.split_ascii_whitespace());
        if line.trim_end().contains('\r') {
            let cause = "mount does not take a carriage return for the end of a line";
            findings.error(&place, mistake(cause, "save the file with Unix line ends"));
        } else if is_ours(&fields) {
            let entry = entry(&place, &fields, findings);
            entries.extend(entry.inspect(|entry| compare(entry, &entries, findings)));
        }
    }
    entries
}

/// Whether the line is meant for a card disk, even if its type is misspelt or out of place.
fn is_ours(fields: &[&str]) -> bool {
    let [source, rest @ ..] = fields else {
        return false;
    };
    let is_remote = !source.contains(['/', '=']) && naming::source(source).is_ok();
    let is_slip = |kind: &&str| nearest(kind, ["card"]).is_some() || LOCAL_TYPES.contains(kind);
    let kind = rest.get(1);
    !source.trim_start_matches('\u{feff}').starts_with('#')
        && (kind == Some(&"card")
            || is_remote && (rest.contains(&"card") || kind.is_some_and(is_slip)))
}

fn entry(place: &Place, fields: &[&str], findings: &mut Findings) -> Option<Entry> {
    let field = |nth| fields.get(nth).copied().unwrap_or_default();
    let (source, folder, kind, options) = (field(0), field(1), field(2), field(3));
    let mut numbers = fields.iter().skip(4).take(2);
    if !folder.starts_with('/') || numbers.any(|field| field.parse::<i32>().is_err()) {
        findings.error(place, mistake("the line's fields are out of place", LAYOUT));
        return None;
    }
    if kind != "card" {
        let remedy = "write card; fstype= names the file system on the disk";
        findings.error(
            place,
            mistake(format!("{source} has the type '{kind}'"), remedy),
        );
    }
    let parsed = naming::source(source).map_err(|remedy| {
        mistake(
            format!("bad source '{source}'"),
            remedy.replace("with --port", "as port=N"),
        )
    });
    let source = findings.unless_failed(place, parsed);
    let has_netdev = options.split(',').any(|option| option == "_netdev");
    let (options, errors) = Options::read(options, false);
    for error in errors {
        findings.error(place, mistake(error.cause, error.remedy));
    }
    for slip in source
        .iter()
        .filter_map(slips::of_source)
        .chain(options.slips.clone())
    {
        findings.warn(place, slip);
    }
    if !has_netdev {
        let cause = "systemd takes this for a local disk, and mounts it before the network is up";
        findings.warn(place, mistake(cause, "add the option _netdev"));
    }
    if field(5).parse().is_ok_and(|pass: i32| pass != 0) {
        let cause = "the last field asks for fsck, which has no device to check";
        findings.warn(place, mistake(cause, "write 0"));
    }
    Some(Entry {
        place: place.clone(),
        source: source?,
        options,
        folder: unescape(folder.as_bytes()),
    })
}

fn compare(entry: &Entry, earlier: &[Entry], findings: &mut Findings) {
    let place = &entry.place;
    if let Some(first) = earlier.iter().find(|other| other.folder == entry.folder) {
        let (folder, first) = (entry.folder.display(), first.place.seen_from(place));
        let cause = format!("{folder} is the mount point on {first} too");
        findings.warn(place, mistake(cause, "keep one of the lines"));
    }
    let disk = |entry: &Entry| (entry.source.clone(), entry.options.port);
    let settings =
        |Entry { options, .. }: &Entry| (options.read_only, options.local, options.policy.clone());
    let first = earlier.iter().find(|other| disk(other) == disk(entry));
    if let Some(first) = first.filter(|first| settings(first) != settings(entry)) {
        let cause = format!(
            "{} shares its disk with {}, and the first to be mounted sets ro, cache, io-timeout and policy",
            entry.source,
            first.place.seen_from(place)
        );
        findings.warn(place, mistake(cause, "give both lines the same"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_fstabs() {
        let samples = [
            "a:b /c card _netdev 0 0",
            "a,[::1]:b@2 /c card _netdev,ro",
            "[::1]:b /c\\040d card ro",
            "a:b /c card\na:b /d card ro",
            "#a\n/a / xfs\na:b\t/c card",
        ];
        card_mutate::files(&samples, |input, _| {
            let mut findings = Findings::default();
            let entries = entries(Path::new(""), input, &mut findings);
            assert!(entries.iter().all(|entry| entry.folder.has_root()));
            assert!(entries.windows(2).all(|pair| pair[0].place < pair[1].place));
            findings.errors() == 0 && !entries.is_empty()
        });
    }
}
