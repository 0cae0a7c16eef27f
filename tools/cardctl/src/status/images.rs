// SPDX-License-Identifier: GPL-2.0-only

//! The images in this node's catalogue, whether or not a revision is open.

use card_uapi::Revision;
use serde::Serialize;

#[derive(Debug, PartialEq, Serialize)]
pub struct ImageReport {
    pub name: String,
    /// This and the next two describe the current revision.
    pub current: Option<u32>,
    pub hash: Option<String>,
    pub size_bytes: Option<u64>,
    pub revisions: usize,
    /// Of all revisions, and other than this node.
    pub members: u32,
    pub served: bool,
}

impl ImageReport {
    /// `catalogue` is in the driver's order, which is by name. Profiles do not count.
    pub fn all(catalogue: &[Revision]) -> Vec<Self> {
        let report = |files: &[Revision]| {
            let revisions = files.iter().filter(|file| file.number != 0);
            let current = revisions.clone().find(|revision| revision.is_current);
            Self {
                name: files[0].name.to_string(),
                current: current.map(|revision| revision.number),
                hash: current.map(|revision| revision.digest.to_string()),
                size_bytes: current.map(Revision::bytes),
                revisions: revisions.clone().count(),
                members: revisions.map(|revision| revision.members).sum(),
                served: files[0].is_served,
            }
        };
        let images = catalogue.chunk_by(|a, b| a.name == b.name);
        images.map(report).collect()
    }
}
