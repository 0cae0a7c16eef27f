// SPDX-License-Identifier: GPL-2.0-only

//! What a source has, and what that means for its mirror.

use std::collections::BTreeMap;

use card_uapi::{ExportName, ListedRevision, Selector};

use crate::error::{Error, Kind, Result};
use crate::revisions::not_an_image;
use crate::store::{serve, Content, Record, Revision};

#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    /// It has a current revision.
    record: Record,
    /// Whether the source serves all revisions that nobody has removed.
    is_whole: bool,
    /// Whether a later host has answered in place of the first. It may lag behind this node.
    is_stand_in: bool,
}

impl Offer {
    pub fn new(listed: &[ListedRevision], is_stand_in: bool) -> Result<Self> {
        let content = |it: &ListedRevision| Content {
            hash: it.seal.digest,
            size_bytes: it.bytes(),
        };
        let (unnumbered, numbered): (Vec<&ListedRevision>, Vec<_>) =
            listed.iter().partition(|it| it.seal.number == 0);
        let files = BTreeMap::from_iter(unnumbered.iter().map(|it| (it.seal.digest, content(it))));
        let revision = |it: &&ListedRevision| Revision {
            number: it.seal.number,
            data: content(it),
            sector_size: it.sector_bytes,
            published: it.published,
            profile: it.seal.profile.and_then(|hash| files.get(&hash).copied()),
        };
        let mut record = Record::default();
        record.revisions.extend(numbered.iter().map(revision));
        record.revisions.sort_by_key(|it| it.number);
        record.last = record.revisions.last().ok_or_else(not_an_image)?.number;
        let current = numbered.iter().find(|it| it.seal.is_current());
        record.current = current.map(|it| it.seal.number);
        if let Some(flaw) = record.flaw() {
            // A list that is made while the image changes can have a flaw.
            let cause = format!("the source's list makes no sense: {flaw}");
            return Err(Error::new(Kind::Other, cause, "try again").passing(true));
        }
        Ok(Self {
            record,
            is_whole: !files.contains_key(&serve::mark_hash()),
            is_stand_in,
        })
    }

    /// The revisions that the mirror is to have, with the source's current one first.
    pub fn wanted(&self, ours: &Record) -> Vec<Revision> {
        let mut wanted = self.record.by_rank();
        wanted.truncate(ours.settings.kept());
        if self.is_stand_in && ours.is_filled() {
            wanted.retain(|it| {
                it.number > ours.last || ours.find(Selector::Number(it.number)).is_some()
            });
        }
        for revision in &mut wanted {
            // No command takes a profile away, so the source has only lost it.
            let same = ours.find(Selector::Digest(revision.data.hash));
            revision.profile = revision.profile.or(same.and_then(|it| it.profile));
        }
        wanted
    }

    /// Whether `revision`, one of the wanted, is to become the mirror's current one.
    pub fn makes_current(&self, revision: &Revision, ours: &Record) -> bool {
        let is_news = revision.number > ours.last || ours.current.is_none();
        self.record.current == Some(revision.number) && (is_news || !self.is_stand_in)
    }

    /// The mirror's revisions that are to go.
    pub fn surplus(&self, ours: &Record) -> Vec<Revision> {
        let is_removed = |it: &Revision| self.is_whole && !self.is_stand_in && !self.has(it);
        let (mut surplus, mut kept): (Vec<_>, Vec<_>) =
            ours.by_rank().into_iter().partition(is_removed);
        surplus.extend(kept.split_off(kept.len().min(ours.settings.kept())));
        surplus.retain(|it| Some(it.number) != ours.current);
        surplus
    }

    /// Fails if following the source would lose revisions that it has never had.
    pub fn check(&self, name: &ExportName, ours: &Record) -> Result<()> {
        let refuse = |cause: String, other_way: String| {
            let remedy = format!(
                "to take the source's revisions in place of this node's, \
                 first run `cardctl unpublish {name}` here; {other_way}"
            );
            Err(Error::new(Kind::Busy, cause, remedy))
        };
        let lacks = |it: &&Revision| ours.find(Selector::Digest(it.data.hash)).is_none();
        let new = Vec::from_iter(self.record.revisions.iter().filter(lacks));
        for own in &ours.revisions {
            // Numbers only rise, so these show a source that has lost its store and begun anew.
            let is_rival = |it: &&Revision| {
                it.number == own.number
                    || it.number < own.number && it.published > own.published && !self.has(own)
            };
            let same = self.record.find(Selector::Digest(own.data.hash));
            let is_renumbered = same.is_some_and(|it| it.number < own.number);
            let numbered = self.record.find(Selector::Number(own.number));
            let is_replaced = numbered.is_some_and(|it| it.data != own.data);
            let label = format!("{name}@{}", own.number);
            if is_renumbered || is_replaced || new.iter().any(is_rival) {
                return refuse(
                    format!("the source has another history than this node's {label}"),
                    format!("to keep them, run `cardctl mirror --promote {name}`"),
                );
            }
            if ours.mirror.is_none() && same.is_none() {
                return refuse(
                    format!("{label} was published on this node, and the source lacks it"),
                    format!("or remove only that one with `cardctl unpublish {label}`"),
                );
            }
        }
        Ok(())
    }

    fn has(&self, revision: &Revision) -> bool {
        let same = self.record.find(Selector::Digest(revision.data.hash));
        same.is_some()
    }
}
