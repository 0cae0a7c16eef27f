// SPDX-License-Identifier: GPL-2.0-only

//! Proposes classes from a web server's log.
//!
//! The files are split by size where WebStone splits its requests. A class is then treated by how
//! often its files were asked for again.

use std::collections::HashMap;
use std::fmt::Write;
use std::io::Read;
use std::path::Path;

use card_text::{quote, LogEntry};

use crate::error::Result;
use crate::input::{each_line, malformed};
use crate::values::BLOCK_BYTES;

/// The percentages of the requests that the smaller classes take together.
const SPLITS: [u64; 3] = [35, 85, 99];
/// Replicas may take one part in this many of a node's cache.
const REPLICA_SHARE: u64 = 4;
/// The different paths that are remembered, and the bytes of each that count.
const MAX_FILES: usize = 1 << 22;
const MAX_PATH_BYTES: usize = 256;
/// A larger reply is no file.
const MAX_FILE_BYTES: u64 = 1 << 40;

#[derive(Clone, Copy, Default)]
struct File {
    size: u64,
    requests: u64,
}

/// The files that logs name.
#[derive(Default)]
pub struct Census {
    files: HashMap<Box<[u8]>, File>,
    /// The lines that are in no known format.
    pub skipped: u64,
}

impl Census {
    pub fn read(&mut self, path: &Path, log: impl Read) -> Result<()> {
        let (mut understood, mut first_stray) = (false, None);
        each_line(path, log, |line| {
            let Some(entry) = LogEntry::of(line) else {
                self.skipped += 1;
                first_stray.get_or_insert_with(|| quote(line));
                return Ok(());
            };
            understood = true;
            let size = std::str::from_utf8(entry.size).ok();
            match (entry.file(), size.and_then(|size| size.parse().ok())) {
                (Some(path), Some(size @ ..MAX_FILE_BYTES)) => self.count(path, size),
                (Some(_), _) => self.skipped += 1,
                (None, _) => {}
            }
            match self.files.len() {
                ..=MAX_FILES => Ok(()),
                _ => Err(format!(
                    "that is over {MAX_FILES} files; give less of the log"
                )),
            }
        })?;
        match first_stray.filter(|_| !understood) {
            Some(line) => Err(malformed(
                path,
                &format!(
                    "expected {}, not {line}; give a log in Common or Combined Log Format",
                    LogEntry::FORM
                ),
            )),
            None => Ok(()),
        }
    }

    fn count(&mut self, path: &[u8], size: u64) {
        let path = path.split(|&byte| byte == b'?').next().unwrap_or(path);
        let end = &path[path.len().saturating_sub(MAX_PATH_BYTES)..];
        let file = self.files.entry(end.into()).or_default();
        file.size = file.size.max(size);
        file.requests += 1;
    }

    /// A class file for nodes with this much cache each, unless no file was asked for.
    pub fn propose(&self, cache_bytes: u64) -> Option<String> {
        let mut files = Vec::from_iter(self.files.values().copied());
        files.sort_by_key(|file| file.size);
        let all = requests(&files);
        let mut text = format!("# From {all} requests for {} files.", files.len());
        let (mut rest, mut from, mut room) =
            (&files[..], String::new(), cache_bytes / REPLICA_SHARE);
        for (nth, below_kib) in bounds(&files)
            .into_iter()
            .map(Some)
            .chain([None])
            .enumerate()
        {
            let fits = |file: &File| below_kib.is_none_or(|kib| file.size < kib << 10);
            let class;
            (class, rest) = rest.split_at(rest.partition_point(fits));
            let bytes: u64 = class
                .iter()
                .map(|it| it.size.next_multiple_of(BLOCK_BYTES))
                .sum();
            let (asked, count) = (requests(class), class.len() as u64);
            let (treatment, why) = if 10 * (asked - count) < asked {
                ("direct drop", "hardly asked for again")
            } else if below_kib.is_none() && nth == SPLITS.len() && asked < 2 * count {
                ("cooperate drop discard-cache", "the heavy tail")
            } else if bytes <= room && asked >= 4 * count {
                room -= bytes;
                (
                    "replicated drop",
                    "popular, and small enough for every node",
                )
            } else {
                ("cooperate save", "worth one copy in the cluster")
            };
            let below = below_kib.map_or(String::new(), |kib| format!("{kib}K"));
            let _ = write!(
                text,
                "\n\n# {:.1}% of the requests, for {count} files of {:.1} MiB in all: {why}.\n\
                 class{nth} size={from}..{below} {treatment}",
                100.0 * asked as f64 / all as f64,
                bytes as f64 / f64::from(1 << 20),
            );
            from = below;
        }
        (all > 0).then_some(text)
    }
}

fn requests(files: &[File]) -> u64 {
    files.iter().map(|file| file.requests).sum()
}

/// The sizes, in whole KiB, that split the requests for `files` into classes that are not empty.
fn bounds(files: &[File]) -> Vec<u64> {
    let (all, largest) = (requests(files), files.last().map_or(0, |file| file.size));
    let mut bounds = Vec::from_iter(SPLITS.iter().filter_map(|percent| {
        let mut sum = 0;
        let last = files.iter().find(|file| {
            sum += file.requests;
            100 * sum >= percent * all
        })?;
        Some((last.size >> 10) + 1).filter(|kib| kib << 10 <= largest)
    }));
    bounds.dedup();
    bounds
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::classes::rules;

    /// A log with so many files of each size, each asked for so often.
    fn census(groups: &[(u64, u64, u64)]) -> Census {
        let mut log = String::from("not a log line\r\n");
        for &(size, files, times) in groups {
            for (file, time) in (0..files).flat_map(|file| (0..times).map(move |time| (file, time)))
            {
                let request = format!("GET /{size}/{file}?v={time} HTTP/1.1");
                log += &format!("h - - [01/Aug/1995:00:00:01 -0400] \"{request}\" 200 {size}\r\n");
            }
        }
        let mut census = Census::default();
        census.read(Path::new("log"), log.as_bytes()).unwrap();
        assert_eq!(census.skipped, 1);
        census
    }

    fn classes(census: &Census, cache_bytes: u64) -> Vec<String> {
        let text = census.propose(cache_bytes).unwrap();
        rules::parse(Path::new("proposal"), text.as_bytes()).unwrap();
        let lines = text.lines().filter(|line| line.starts_with("class"));
        lines.map(String::from).collect()
    }

    #[test]
    fn classes_follow_the_curve_and_the_cache() {
        let census = census(&[
            (500, 7, 50),
            (5000, 50, 10),
            (50_000, 140, 1),
            (500_000, 6, 1),
            (600_000, 2, 2),
        ]);
        assert_eq!(
            classes(&census, 1 << 20),
            [
                "class0 size=..1K replicated drop",
                "class1 size=1K..5K cooperate save",
                "class2 size=5K..49K direct drop",
                "class3 size=49K.. cooperate drop discard-cache",
            ]
        );
        assert!(classes(&census, 2 << 20)[1].ends_with("replicated drop"));
    }

    #[test]
    fn files_of_one_size_make_one_class() {
        let census = census(&[(500, 7, 2)]);
        assert_eq!(classes(&census, 0), ["class0 size=.. cooperate save"]);
    }

    #[test]
    fn what_is_no_log_is_refused() {
        let mut census = Census::default();
        let error = census.read(Path::new("f"), &b"a,b,c"[..]).unwrap_err();
        assert!(error.to_string().contains("Common or Combined"), "{error}");
        assert_eq!(census.propose(0), None);
    }

    /// What is proposed is a class file.
    #[test]
    fn mutated_logs_for_classes() {
        let samples = [
            "a [d] \"GET /a?b\" 200 100\n",
            "a - - [d] \"GET /a\" 200 1\nv:80 b - c [d] \"GET /b\"c\" 200 9000 \"-\"",
        ];
        card_mutate::files(&samples, |input, rng| {
            let mut census = Census::default();
            let is_read = census.read(Path::new(""), input).is_ok();
            // Writing the classes takes several times as long as reading the log.
            if let Some(text) = (rng.u8(..8) == 0)
                .then(|| census.propose(rng.u64(..) >> 24))
                .flatten()
            {
                rules::parse(Path::new(""), text.as_bytes()).unwrap();
            }
            is_read
        });
    }
}
