// SPDX-License-Identifier: GPL-2.0-only

//! The node's catalogue of sealed images. All of this needs `CARD_FEATURE_SEALED`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use coopcache::limits::SECTOR_BYTES;
use coopcache::{Digest, Selector};

use crate::bindings::{self as c, card_revision};
use crate::control::{flag, with_cause};
use crate::{digest, ioctl, Control, Error, ExportName, PolicyName, Prefix, Setup};

/// Stands for all revisions of an image, when they are removed.
pub const WHOLE_IMAGE: Digest = Digest([0; 32]);

/// A request to add a revision to the catalogue.
pub struct AddRevision<'a> {
    /// Its image.
    pub name: &'a ExportName,
    /// The root hash of its tree.
    pub digest: Digest,
    /// Its number, or zero for a file that is served only by its digest.
    pub number: u32,
    /// The digest of its profile.
    pub profile: Option<Digest>,
    /// The size of its data.
    pub sectors: u64,
    /// Its logical block size.
    pub sector_bytes: u32,
    /// When it was published, in seconds since 1970.
    pub published: u64,
    /// Its data and its tree, opened with `O_DIRECT` where the file system allows that.
    pub file: &'a File,
}

/// A request to serve an image whose revisions have been added, or to change how.
pub struct ServeImage<'a> {
    /// The name, the key and the local settings.
    pub setup: Setup<'a>,
    /// The policy that members should use.
    pub policy: Option<&'a PolicyName>,
    /// The number of the revision that new attachments get.
    pub current: u32,
    /// Where the image may be attached from. If this is empty, anywhere.
    pub allowed: &'a [Prefix],
}

/// A revision in this node's catalogue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revision {
    /// Its image.
    pub name: ExportName,
    /// The root hash of its tree.
    pub digest: Digest,
    /// Its number, or zero for a file that is served only by its digest.
    pub number: u32,
    /// The digest of its profile.
    pub profile: Option<Digest>,
    /// The size of its data.
    pub sectors: u64,
    /// Its logical block size.
    pub sector_bytes: u32,
    /// When it was published, in seconds since 1970.
    pub published: u64,
    /// Whether new attachments get it.
    pub is_current: bool,
    /// Whether its image is served.
    pub is_served: bool,
    /// The N of its `/dev/cardN`, while it is open.
    pub index: Option<u32>,
    /// Its members, other than this node.
    pub members: u32,
}

impl Revision {
    /// Reads the driver's reply, if it names an image.
    pub fn decode(raw: &card_revision) -> Option<Self> {
        Some(Self {
            name: ExportName::from_padded(&raw.name)?,
            digest: Digest(raw.digest),
            number: raw.number,
            profile: digest::decode(raw.profile),
            sectors: raw.sectors,
            sector_bytes: raw.sector_bytes,
            published: raw.published,
            is_current: raw.flags & c::CARD_REVISION_CURRENT != 0,
            is_served: raw.flags & c::CARD_REVISION_SERVED != 0,
            index: Some(raw.index).filter(|&index| index != c::CARD_NO_DISK),
            members: raw.members,
        })
    }

    /// The size of its data.
    pub fn bytes(&self) -> u64 {
        self.sectors.saturating_mul(SECTOR_BYTES as u64)
    }

    /// Whether `selector` means this revision of its image.
    pub fn is(&self, selector: Selector) -> bool {
        match selector {
            Selector::Current => self.is_current,
            Selector::Number(number) => self.number == number,
            Selector::Digest(digest) => self.digest == digest,
        }
    }
}

fn naming(name: &ExportName, digest: Digest) -> card_revision {
    card_revision {
        name: name.padded(),
        digest: digest.0,
        ..Default::default()
    }
}

impl Control {
    /// Describes the revisions of all images, by name and then by digest.
    pub fn revisions(&self) -> io::Result<Vec<Revision>> {
        self.revisions_after(card_revision::default(), |_| true)
    }

    /// Describes the revisions of one image, by digest.
    pub fn revisions_of(&self, name: &ExportName) -> io::Result<Vec<Revision>> {
        self.revisions_after(naming(name, Digest::default()), |it| it.name == *name)
    }

    fn revisions_after(
        &self,
        mut raw: card_revision,
        goes_on: impl Fn(&Revision) -> bool,
    ) -> io::Result<Vec<Revision>> {
        let mut revisions = Vec::new();
        loop {
            match ioctl::revision(&self.0, &mut raw) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(revisions),
                result => result?,
            }
            let revision = Revision::decode(&raw).ok_or(io::ErrorKind::InvalidData)?;
            if !goes_on(&revision) {
                return Ok(revisions);
            }
            raw = naming(&revision.name, revision.digest);
            revisions.push(revision);
        }
    }

    /// Adds a revision. Of one that the catalogue has, it sets the number, the profile and the time.
    pub fn add_revision(&self, request: &AddRevision<'_>) -> Result<(), Error> {
        let mut raw = card_revision {
            profile: request.profile.unwrap_or_default().0,
            sectors: request.sectors,
            published: request.published,
            number: request.number,
            sector_bytes: request.sector_bytes,
            fd: request.file.as_raw_fd() as u32,
            ..naming(request.name, request.digest)
        };
        with_cause(ioctl::add_revision(&self.0, &mut raw), &raw.failure)
    }

    /// Serves an image, or changes how. The settings also reach the revisions that are in use.
    pub fn serve_image(&self, request: &ServeImage<'_>) -> Result<(), Error> {
        let mut raw = c::card_image {
            setup: request.setup.encode(),
            policy: request.policy.map(PolicyName::padded).unwrap_or_default(),
            current: request.current,
            allowed: Prefix::encode_all(request.allowed)?,
            ..Default::default()
        };
        with_cause(ioctl::serve_image(&self.0, &mut raw), &raw.setup.failure)
    }

    /// Makes a revision a disk, and returns the N of its `/dev/cardN`.
    ///
    /// The disk stays for some seconds if nobody uses it.
    pub fn open_revision(&self, name: &ExportName, digest: Digest) -> Result<u32, Error> {
        let mut raw = naming(name, digest);
        with_cause(ioctl::open_revision(&self.0, &mut raw), &raw.failure)?;
        Ok(raw.index)
    }

    /// Takes a revision or the [`WHOLE_IMAGE`] out of the catalogue. With `force`, even if it is in use.
    pub fn remove_revision(
        &self,
        name: &ExportName,
        digest: Digest,
        force: bool,
    ) -> Result<(), Error> {
        let mut raw = naming(name, digest);
        raw.flags = flag(force, c::CARD_REVISION_FORCE);
        with_cause(ioctl::remove_revision(&self.0, &mut raw), &raw.failure)
    }
}
