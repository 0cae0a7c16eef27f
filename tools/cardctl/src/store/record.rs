// SPDX-License-Identifier: GPL-2.0-only

//! An image's record: its revisions, which of them is current, and its settings.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use card_uapi::{Digest, ExportName, Selector, Tree};
use serde::{Deserialize, Serialize};

use super::settings::{Settings, Text};
use crate::error::{Error, Kind, Result};
use crate::naming::Source;
use crate::values::{BLOCK_BYTES, SECTOR_BYTES, SECTOR_SIZES};

/// The version of an image's folder. It rises when an earlier cardctl would misread that.
const FORMAT: u32 = 1;
/// With its tree, this still fits a file offset.
const MAX_BYTES: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    format: u32,
    /// There is one whenever there are revisions.
    pub current: Option<u32>,
    /// The highest number that a revision has ever had.
    pub last: u32,
    pub settings: Settings,
    pub mirror: Option<Mirror>,
    /// By rising number.
    pub revisions: Vec<Revision>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revision {
    #[serde(rename = "revision")]
    pub number: u32,
    #[serde(flatten)]
    pub data: Content,
    pub sector_size: u32,
    /// In seconds since 1970.
    pub published: u64,
    pub profile: Option<Content>,
}

/// What a sealed file holds before its tree.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Content {
    #[serde(with = "Text")]
    pub hash: Digest,
    /// A whole number of sectors.
    pub size_bytes: u64,
}

/// Where a mirror gets its revisions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mirror {
    #[serde(with = "Text")]
    pub source: Source,
    pub port: Option<u16>,
    pub key_file: Option<PathBuf>,
    /// Whether the first copy has been finished.
    pub filled: bool,
}

impl Default for Record {
    fn default() -> Self {
        Self {
            format: FORMAT,
            current: None,
            last: 0,
            settings: Settings::default(),
            mirror: None,
            revisions: Vec::new(),
        }
    }
}

impl Record {
    pub(super) fn parse(text: &[u8], path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let Version { format } = serde_json::from_slice(text).map_err(|it| damaged(path, it))?;
        if format > FORMAT {
            return Err(Error::new(
                Kind::Software,
                format!(
                    "{} has format {format}, and this cardctl knows only format {FORMAT}",
                    path.display()
                ),
                "upgrade card-tools",
            ));
        }
        let record: Self = serde_json::from_slice(text).map_err(|it| damaged(path, it))?;
        match record.flaw() {
            Some(flaw) => Err(damaged(path, flaw)),
            None => Ok(record),
        }
    }

    pub(super) fn to_json(&self) -> io::Result<Vec<u8>> {
        let mut text = serde_json::to_vec_pretty(self)?;
        text.push(b'\n');
        Ok(text)
    }

    /// What no record that cardctl writes has.
    pub fn flaw(&self) -> Option<&'static str> {
        let numbers = Vec::from_iter(self.revisions.iter().map(|it| it.number));
        let hashes = BTreeSet::from_iter(self.revisions.iter().map(|it| it.data.hash));
        let fits = |content: Content, sector: u64| {
            SECTOR_SIZES.contains(&sector)
                && (1..=MAX_BYTES).contains(&content.size_bytes)
                && content.size_bytes % sector == 0
        };
        let is_sized = |it: &Revision| {
            fits(it.data, it.sector_size.into())
                && it.profile.is_none_or(|it| fits(it, SECTOR_BYTES))
        };
        let mut profiles = self.revisions.iter().filter_map(|it| it.profile);
        if !numbers.is_sorted_by(|a, b| a < b) || numbers.iter().any(|&n| n == 0 || n > self.last) {
            Some("the numbers of its revisions are out of order")
        } else if self
            .current
            .map_or(!numbers.is_empty(), |it| !numbers.contains(&it))
        {
            Some("its current revision is not one of its revisions")
        } else if hashes.len() < numbers.len() || profiles.any(|it| hashes.contains(&it.hash)) {
            Some("two of its files have the same hash")
        } else if !self.revisions.iter().all(is_sized) {
            Some("a revision has an impossible size")
        } else {
            None
        }
    }

    /// Whether there is no image. The record of one that was removed still has its last number.
    pub fn is_vacant(&self) -> bool {
        self.revisions.is_empty() && self.mirror.is_none()
    }

    /// Whether it is anything but a mirror that is still making its first copy.
    pub fn is_filled(&self) -> bool {
        self.mirror.as_ref().is_none_or(|mirror| mirror.filled)
    }

    pub fn find(&self, selector: Selector) -> Option<Revision> {
        let found = self.revisions.iter().find(|it| match selector {
            Selector::Current => Some(it.number) == self.current,
            Selector::Number(number) => it.number == number,
            Selector::Digest(digest) => it.data.hash == digest,
        });
        found.copied()
    }

    /// A revision that the user has named.
    pub fn named(&self, name: &ExportName, selector: Selector) -> Result<Revision> {
        self.find(selector).ok_or_else(|| {
            let remedy = format!("`cardctl revisions {name}` lists those that it has");
            Error::new(Kind::NotFound, "the image has no such revision", remedy)
        })
    }

    /// Adds a revision, in place of the one that has its hash.
    pub fn put(&mut self, revision: Revision) {
        let earlier = self.find(Selector::Digest(revision.data.hash));
        if self.current.is_none() || earlier.map(|it| it.number) == self.current {
            self.current = Some(revision.number);
        }
        (self.revisions).retain(|it| it.data.hash != revision.data.hash);
        let place = (self.revisions).partition_point(|it| it.number < revision.number);
        self.revisions.insert(place, revision);
        self.last = self.last.max(revision.number);
    }

    /// The files that the record names.
    pub fn contents(&self) -> BTreeMap<Digest, Content> {
        let all = self.revisions.iter().flat_map(Revision::contents);
        all.map(|content| (content.hash, content)).collect()
    }

    /// The current revision and then the others, newest first.
    pub fn by_rank(&self) -> Vec<Revision> {
        let mut ranked = Vec::from_iter(self.revisions.iter().rev().copied());
        ranked.sort_by_key(|it| Some(it.number) != self.current);
        ranked
    }

    /// Fails on a mirror, whose source decides what it holds.
    pub fn check_not_mirror(&self, name: &ExportName) -> Result<()> {
        let Some(mirror) = &self.mirror else {
            return Ok(());
        };
        Err(Error::new(
            Kind::Usage,
            format!("this node mirrors {}", mirror.source),
            format!(
                "run this on that node, or if it is gone for good, \
                 first run `cardctl mirror --promote {name}` here"
            ),
        ))
    }

    /// What brings back a file that is damaged.
    pub fn remedy(&self, name: &ExportName, revision: &Revision) -> String {
        let repair = match &self.mirror {
            Some(mirror) => format!(
                "run `cardctl mirror {} --repair` to repair it",
                mirror.source
            ),
            None => "publish the same files again to repair it".into(),
        };
        match self.current == Some(revision.number) {
            true => repair,
            false => format!(
                "{repair}, or run `cardctl unpublish {name}@{}`",
                revision.number
            ),
        }
    }
}

impl Revision {
    pub fn contents(&self) -> impl Iterator<Item = Content> {
        [self.data].into_iter().chain(self.profile)
    }

    /// As `publish` prints it.
    pub fn line(&self, name: &ExportName) -> String {
        format!("{name}@{} {}", self.number, self.data.hash)
    }
}

impl Content {
    pub fn sectors(self) -> u64 {
        self.size_bytes / SECTOR_BYTES
    }

    pub fn tree(self) -> Tree {
        Tree::over(self.sectors())
    }

    pub fn file_bytes(self) -> u64 {
        self.tree().file_blocks() * BLOCK_BYTES
    }
}

pub(super) fn damaged(path: &Path, why: impl Display) -> Error {
    Error::new(
        Kind::Other,
        format!("the record {} is damaged ({why})", path.display()),
        "restore it from a backup, or move its folder away and publish or mirror the image again",
    )
}
