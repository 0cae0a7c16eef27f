// SPDX-License-Identifier: GPL-2.0-only

//! What another node offers to this one, whichever keys this one has.

use std::net::{IpAddr, SocketAddr};

use card_uapi::{Access, Cause, Key, Listed, ListedRevision};

use super::{ask, TIMEOUT};
use crate::attach::KeyFiles;
use crate::error::Result;
use crate::explain;
use crate::key::KeyFile;
use crate::values::ANY_ADDRESS;

/// An export or image, with the way to ask more about it.
pub struct Offer {
    pub listed: Listed,
    server: SocketAddr,
    from: IpAddr,
    key: Key,
}

impl Offer {
    /// Those that `key` opens. `from` is this node's listener.
    pub fn with_key(host: &str, port: u16, from: IpAddr, key: &Key) -> Result<Vec<Self>> {
        let (server, exports) = ask(host, port, from, key)?;
        let offer = |listed| Self {
            listed,
            server,
            from,
            key: key.clone(),
        };
        Ok(exports.into_iter().map(offer).collect())
    }

    /// The cluster key opens everything. Without it, or in another cluster, each own key is tried.
    pub fn all(host: &str, port: u16, from: IpAddr, key_files: &KeyFiles) -> Result<Vec<Self>> {
        let with_key = |key: &Key| Self::with_key(host, port, from, key);
        let mut refusal = None;
        if !key_files.has_only_own_keys() {
            match with_key(&KeyFile::read(key_files.main())?.current) {
                Err(error) if error.refusal == Some(Cause::WrongKey) => refusal = Some(error),
                outcome => return outcome,
            }
        }
        let mut found: Option<Vec<Self>> = None;
        for name in key_files.own_names() {
            match with_key(&key_files.choose(&name, false)?.keys.dial) {
                Ok(mut offers) => {
                    // Two images may have one key, and each file counts only for its own name.
                    offers.retain(|offer| offer.listed.name == name);
                    found.get_or_insert_default().extend(offers);
                }
                Err(mut error) if error.refusal == Some(Cause::WrongKey) => {
                    error.cause = format!("{host} accepts none of this node's keys");
                    error.remedy = "compare `cardctl key --for NAME` here and there".into();
                    refusal.get_or_insert(error);
                }
                Err(error) => return Err(error),
            }
        }
        match (found, refusal) {
            (None, Some(refusal)) => Err(refusal),
            (found, _) => Ok(found.unwrap_or_default()),
        }
    }

    /// An ordinary export has none, and neither has a node that is too old.
    pub fn revisions(&self) -> Result<Vec<ListedRevision>> {
        if self.listed.access != Access::ReadOnly {
            return Ok(Vec::new());
        }
        let (from, name) = (
            Some(self.from).filter(|&it| it != ANY_ADDRESS),
            &self.listed.name,
        );
        match card_uapi::list_revisions(self.server, from, &self.key, name, TIMEOUT) {
            Err(error) if error.cause == Some(Cause::NoRevisions) => Ok(Vec::new()),
            outcome => outcome.map_err(|error| explain::failure(&error, Some(self.server))),
        }
    }
}
