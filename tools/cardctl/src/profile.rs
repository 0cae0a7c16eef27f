// SPDX-License-Identifier: GPL-2.0-only

//! A profile: the blocks that a node has read, in the order in which it first read them.

use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use card_text::profile::{check_header, parse_run, MAGIC};
use card_text::uncommented;
use rangemap::RangeSet;

use crate::error::Result;
use crate::input::{each_line, malformed};

/// Bounds the memory of recording and of parsing.
pub const MAX_RUNS: usize = 1 << 20;

#[derive(Debug, Default, PartialEq)]
pub struct Profile {
    /// No run is empty, and no two overlap.
    runs: Vec<Range<u64>>,
    /// The blocks of all runs.
    seen: RangeSet<u64>,
}

/// The profile has [`MAX_RUNS`] runs, and needs another.
#[derive(Debug)]
pub struct Full;

impl Profile {
    pub fn runs(&self) -> &[Range<u64>] {
        &self.runs
    }

    pub fn blocks(&self) -> u64 {
        self.runs.iter().map(|run| run.end - run.start).sum()
    }

    /// The profile of its first so many blocks.
    pub fn first(&self, mut blocks: u64) -> Self {
        let mut first = Self::default();
        for run in &self.runs {
            let length = blocks.min(run.end - run.start);
            if length == 0 || first.add(run.start..run.start + length).is_err() {
                break;
            }
            blocks -= length;
        }
        first
    }

    /// Appends those of `blocks` that are new.
    pub fn add(&mut self, blocks: Range<u64>) -> std::result::Result<(), Full> {
        for new in Vec::from_iter(self.seen.gaps(&blocks)) {
            let is_full = self.runs.len() == MAX_RUNS;
            match self.runs.last_mut() {
                Some(last) if last.end == new.start => last.end = new.end,
                _ if is_full => return Err(Full),
                _ => self.runs.push(new.clone()),
            }
            self.seen.insert(new);
        }
        Ok(())
    }

    /// Reads what [`fmt::Display`] has written, and a person may have edited or joined to another.
    pub fn parse(path: &Path, text: impl Read) -> Result<Self> {
        let (mut profile, mut has_header) = (Self::default(), false);
        each_line(path, text, |line| {
            let line = String::from_utf8_lossy(line);
            match uncommented(&line).as_bytes() {
                [] => Ok(()),
                line if !has_header || line.starts_with(MAGIC.as_bytes()) => {
                    has_header = true;
                    check_header(line)
                }
                line => profile.add(parse_run(line)?).map_err(|Full| {
                    format!("the profile has over {MAX_RUNS} runs; split it into several")
                }),
            }
        })?;
        match has_header {
            true => Ok(profile),
            false => Err(malformed(
                path,
                "it is empty; make it with `cardctl record`",
            )),
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{MAGIC} 1\n# BLOCK COUNT, in blocks of 4 KiB")?;
        let mut runs = self.runs.iter();
        runs.try_for_each(|run| writeln!(f, "{} {}", run.start, run.end - run.start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Profile> {
        Profile::parse(Path::new("f"), text.as_bytes())
    }

    #[test]
    fn each_block_keeps_the_place_of_its_first_read() {
        let mut profile = Profile::default();
        for blocks in [10..12, 12..13, 3..4, 7..7, 10..11, 2..15] {
            profile.add(blocks).unwrap();
        }
        assert_eq!(
            profile.to_string(),
            "card-profile 1\n# BLOCK COUNT, in blocks of 4 KiB\n10 3\n3 1\n2 1\n4 6\n13 2\n"
        );
    }

    #[test]
    fn a_profile_can_be_cut_within_a_run() {
        let profile = parse("card-profile 1\n8 2\n0 4\n20 1").unwrap();
        assert_eq!(profile.first(5).runs, [8..10, 0..3]);
        assert_eq!(profile.first(8), profile);
    }

    #[test]
    fn a_full_profile_takes_no_further_run() {
        let mut profile = Profile {
            runs: vec![0..1; MAX_RUNS],
            ..Default::default()
        };
        assert!(profile.add(1..2).is_ok());
        assert!(profile.add(5..6).is_err());
        assert_eq!(profile.runs.len(), MAX_RUNS);
    }

    #[test]
    fn profiles_may_be_edited_and_joined() {
        let text = "\u{feff}#boot\r\ncard-profile 1\r\n\r\n 8\t2 # init\r\ncard-profile 1\n0 9";
        assert_eq!(parse(text).unwrap().runs, [8..10, 0..8]);
    }

    #[test]
    fn a_malformed_profile_is_refused() {
        for (text, complaint) in [
            ("# nothing", "f: it is empty"),
            ("0 1", "line 1: expected \"card-profile 1\""),
            (
                "card-profile 2 x",
                "line 1: the profile's format is version 2",
            ),
            ("card-profile 1\n\n7", "line 3: expected BLOCK COUNT"),
            ("card-profile 1\n7 0", "at least 1"),
            ("card-profile 1\n1 024 8", "not \"1 024 8\""),
            ("card-profile 1\n18446744073709551615 1", "largest disk"),
            ("card-profile 1\n2251799813685248 1", "largest disk"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }

    #[test]
    fn mutated_profiles() {
        let samples = [
            "card-profile 1\n8 2\n0 9 # a",
            "card-profile 1\n5 1\n6 1\n2 1",
        ];
        card_mutate::files(&samples, |input, _| {
            Profile::parse(Path::new(""), input).is_ok_and(|profile| {
                let distinct = profile.seen.iter().map(|run| run.end - run.start);
                assert_eq!(profile.blocks(), distinct.sum::<u64>());
                assert_eq!(parse(&profile.to_string()).unwrap(), profile);
                true
            })
        });
    }
}
