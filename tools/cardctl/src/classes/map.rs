// SPDX-License-Identifier: GPL-2.0-only

//! A disk's blocks by treatment, as the driver takes them and as text.

use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use card_text::{quote, words};
use card_uapi::bindings::{card_class_run as Run, CARD_MAX_CLASS_RUNS};

use super::treatment::Treatment;
use crate::error::{Error, Kind, Result};
use crate::input::{each_line, malformed, Complaint};

/// The first word of the text. The format's version and the number of runs follow.
const MAGIC: &str = "card-class-map";
/// The blocks of the largest disk.
const MAX_BLOCKS: u64 = 1 << 51;
const AGAIN: &str = "make the map again with `cardctl classes map`";

/// Runs that ascend and don't overlap.
#[derive(Default)]
pub struct Map(pub Vec<Run>);

fn end(run: &Run) -> u64 {
    run.first_block + u64::from(run.blocks)
}

impl Map {
    /// Sorts and joins ranges of blocks. One that two files share goes with the one that starts first.
    pub fn of(mut ranges: Vec<(Range<u64>, Treatment)>) -> Result<Self> {
        ranges.sort_by_key(|(blocks, _)| blocks.start);
        let (mut runs, mut next) = (Vec::<Run>::new(), 0);
        for (blocks, Treatment(flags)) in ranges {
            next = next.max(blocks.start);
            while next < blocks.end && flags != 0 {
                let joins =
                    |last: &Run| end(last) == next && last.flags == flags && last.blocks < u32::MAX;
                let mut run = Run {
                    first_block: next,
                    blocks: 0,
                    flags,
                };
                if runs.last().is_some_and(joins) {
                    run = runs.pop().unwrap_or(run);
                }
                run.blocks = (blocks.end - run.first_block)
                    .try_into()
                    .unwrap_or(u32::MAX);
                next = end(&run);
                runs.push(run);
            }
            next = next.max(blocks.end);
        }
        if runs.len() > CARD_MAX_CLASS_RUNS as usize {
            return Err(Error::new(
                Kind::Busy,
                format!("the map has over {CARD_MAX_CLASS_RUNS} runs of blocks"),
                "give fewer files a treatment",
            ));
        }
        Ok(Self(runs))
    }

    /// Reads what [`fmt::Display`] has written.
    pub fn parse(path: &Path, text: impl Read) -> Result<Self> {
        let (mut runs, mut promised) = (Vec::new(), None);
        each_line(path, text, |line| {
            match promised {
                None => promised = Some(parse_header(line)?),
                Some(count) if runs.len() == count => {
                    return Err(format!("the header promises only {count} runs; {AGAIN}"));
                }
                Some(_) => runs.push(parse_run(line, runs.last().map_or(0, end))?),
            }
            Ok(())
        })?;
        match promised == Some(runs.len()) {
            true => Ok(Self(runs)),
            false => Err(malformed(path, &format!("it is cut short; {AGAIN}"))),
        }
    }

    /// The block after the last.
    pub fn end(&self) -> u64 {
        self.0.last().map_or(0, end)
    }

    /// The blocks that every node is to keep.
    pub fn replicated(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let runs = self.0.iter();
        runs.filter(|run| Treatment(run.flags).is_replicated())
            .map(|run| run.first_block..end(run))
    }
}

fn number<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
    std::str::from_utf8(word).ok()?.parse().ok()
}

fn parse_header(line: &[u8]) -> std::result::Result<usize, Complaint> {
    let [magic, version, count, rest] = words(line);
    let count = number(count).filter(|_| magic == MAGIC.as_bytes() && rest.is_empty());
    match count {
        Some(_) if version != b"1" => Err(format!("the map has another format; {AGAIN}")),
        Some(count @ ..=CARD_MAX_CLASS_RUNS) => Ok(count as usize),
        Some(_) => Err(format!(
            "the map has over {CARD_MAX_CLASS_RUNS} runs; give fewer files a treatment"
        )),
        None => Err(format!(
            "expected {MAGIC} 1 RUNS, not {}; {AGAIN}",
            quote(line)
        )),
    }
}

fn parse_run(line: &[u8], from: u64) -> std::result::Result<Run, Complaint> {
    let words = line.split(u8::is_ascii_whitespace);
    let mut words = words.filter(|word| !word.is_empty());
    let (Some(first_block @ ..MAX_BLOCKS), Some(blocks @ 1..)) =
        (words.next().and_then(number), words.next().and_then(number))
    else {
        let line = quote(line);
        return Err(format!(
            "expected BLOCK COUNT TREATMENT, not {line}; {AGAIN}"
        ));
    };
    if first_block < from {
        return Err(format!("the run starts before the last one ends; {AGAIN}"));
    }
    Ok(Run {
        first_block,
        blocks,
        flags: Treatment::parse(words)?.0,
    })
}

impl fmt::Display for Map {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAGIC} 1 {}", self.0.len())?;
        self.0.iter().try_for_each(|run| {
            let treatment = Treatment(run.flags);
            write!(f, "\n{} {} {treatment}", run.first_block, run.blocks)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::released;

    fn runs(map: &Map) -> Vec<(u64, u32, u32)> {
        let runs = map.0.iter();
        runs.map(|run| (run.first_block, run.blocks, run.flags))
            .collect()
    }

    fn parse(text: &str) -> Result<Map> {
        Map::parse(Path::new("f"), text.as_bytes())
    }

    #[test]
    fn ranges_are_sorted_joined_clipped_and_split() {
        let huge = 1 << 33;
        let ranges = [
            (4..6, 1),
            (0..4, 1),
            (5..8, 2),
            (6..7, 4),
            (8..10, 0),
            (9..11, 2),
            (huge..huge + (1 << 32) + 4, 8),
        ];
        let map = Map::of(
            ranges
                .map(|(blocks, flags)| (blocks, Treatment(flags)))
                .into(),
        )
        .unwrap();
        let expected = [
            (0, 6, 1),
            (6, 2, 2),
            (10, 1, 2),
            (huge, u32::MAX, 8),
            (huge + u64::from(u32::MAX), 5, 8),
        ];
        assert_eq!(runs(&map), expected);
        assert_eq!(runs(&parse(&map.to_string()).unwrap()), expected);
    }

    #[test]
    fn a_malformed_map_is_refused() {
        for (text, complaint) in [
            ("", "cut short"),
            ("0 1 drop", "line 1: expected card-class-map"),
            ("card-class-map 2 0", "another format"),
            ("card-class-map 1 99999999", "over 4194304"),
            ("card-class-map 1 2\n0 1 drop", "cut short"),
            ("card-class-map 1 1\n0 1 drop\n2 1", "line 3: the header"),
            (
                "card-class-map 1 2\n0 2 drop\n1 1",
                "line 3: the run starts",
            ),
            ("card-class-map 1 1\n0 0 drop", "line 2: expected BLOCK"),
            (
                "card-class-map 1 1\n18446744073709551615 1",
                "expected BLOCK",
            ),
            ("card-class-map 1 1\n0 1 dro", "line 2: \"dro\""),
        ] {
            let error = parse(text).err().unwrap().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }

    /// The map has a run for each treatment but the default.
    #[test]
    fn a_released_map_gives_its_runs_and_is_written_alike() {
        let text = std::fs::read_to_string(released::path("site.map")).unwrap();
        let map = parse(&text).unwrap();
        let expected = (1..16).map(|flags| (1 << (3 * flags), flags, flags));
        assert_eq!(runs(&map), Vec::from_iter(expected));
        assert_eq!(map.to_string(), text.trim_end());
    }

    #[test]
    fn mutated_class_maps() {
        let samples = [
            "card-class-map 1 1\n8 1 replicated save",
            "card-class-map 1 2\n0 9 drop\n9 1",
        ];
        card_mutate::files(&samples, |input, _| {
            Map::parse(Path::new(""), input).is_ok_and(|map| {
                assert!(map
                    .0
                    .windows(2)
                    .all(|pair| end(&pair[0]) <= pair[1].first_block));
                assert_eq!(runs(&parse(&map.to_string()).unwrap()), runs(&map));
                true
            })
        });
    }
}
