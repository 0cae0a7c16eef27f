// SPDX-License-Identifier: GPL-2.0-only

//! Checks a sealed file against its hash, from the top of its tree down.

use std::convert::Infallible;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use card_uapi::Tree;
use rangemap::RangeSet;

use super::blocks::{self, Buffer, Family};
use super::Content;
use crate::error::strerror;
use crate::parallel;

/// What is wrong with the file, in a few words for each fault.
pub fn faults(path: &Path, content: Content, label: &str) -> Vec<String> {
    let opened = blocks::open_direct(path).and_then(|file| Ok((file.metadata()?.len(), file)));
    let (length, file) = match opened {
        Ok(opened) => opened,
        Err(error) => return vec![format!("the file cannot be read ({})", strerror(&error))],
    };
    let mut faults = Vec::new();
    if length != content.file_bytes() {
        let expected = content.file_bytes();
        faults.push(format!("the file has {length} bytes, not {expected}"));
    }
    let tree = content.tree();
    let bar = blocks::progress(format!("checking {label}"), content.file_bytes());
    // The places, in the level above, of the blocks that are bad or are under a bad one.
    let mut untrusted = RangeSet::new();
    for level in (0..=tree.top()).rev() {
        let bad = Mutex::new(RangeSet::new());
        let check_family = |buffer: &mut Buffer, family: Family| {
            bar.inc(family.bytes());
            if untrusted.contains(&family.nth) {
                return Ok::<_, Infallible>(());
            }
            let wrong = match family.hashes(&file, content.hash) {
                Ok(wanted) => family.wrong(&file, &wanted, buffer),
                Err(_) => (0..family.count).collect(),
            };
            let (mut bad, first) = (
                bad.lock().unwrap_or_else(PoisonError::into_inner),
                family.nth * Tree::FAN_OUT,
            );
            for run in blocks::runs(&wrong) {
                bad.insert(first + run.start as u64..first + run.end as u64);
            }
            Ok(())
        };
        let Ok(()) =
            parallel::try_for_each(blocks::threads(), Family::all(tree, level), check_family);
        let mut bad = bad.into_inner().unwrap_or_else(PoisonError::into_inner);
        faults.extend(
            bad.iter()
                .map(|run| describe(tree, level, run.start, run.end)),
        );
        bad.extend((untrusted.iter()).map(|it| it.start * Tree::FAN_OUT..it.end * Tree::FAN_OUT));
        untrusted = bad;
    }
    faults
}

fn describe(tree: Tree, level: u32, start: u64, end: u64) -> String {
    let span = Tree::FAN_OUT.pow(level);
    let (first, last) = (start * span, tree.blocks_at(0).min(end * span) - 1);
    match level {
        0 if first == last => format!("block {first} is corrupt"),
        0 => format!("blocks {first} to {last} are corrupt"),
        _ => format!("the hashes of blocks {first} to {last} are corrupt"),
    }
}
