// SPDX-License-Identifier: GPL-2.0-only

//! `attach --owner`: attaching for users who must each prove a key, such as a node's pods.

use card_uapi::bindings::CARD_DISK_WRITABLE;
use card_uapi::{Cause, Disk, Selector, State};

use super::{Holder, KeyFiles};
use crate::driver::{server_of, Driver};
use crate::error::{Error, Kind, Result};
use crate::notes::{self, Note};
use crate::remote::Offer;
use crate::spec::Attachment;
use crate::{explain, identity};

impl Attachment {
    /// Attaches the disk in the name of `owner`, or returns the one that the node has.
    pub fn start_or_share(&self, driver: &Driver, keys: &KeyFiles, owner: &str) -> Result<Disk> {
        // Users choose the names, so the number of lock files needs a bound.
        let [bucket, ..] = identity::digest(self.source.name.as_str());
        let _lock = notes::lock(&format!("owned-{bucket}"));
        let outcome = self.own_or_share(driver, keys, owner);
        outcome.map_err(|error| self.failed(error))
    }

    fn own_or_share(&self, driver: &Driver, keys: &KeyFiles, owner: &str) -> Result<Disk> {
        let shared = match self.try_start(driver, keys, Holder::Owner) {
            Ok(disk) if disk.is_export() => disk,
            Ok(disk) => return adopt(driver, disk, owner),
            Err(error) => match error.refusal {
                Some(Cause::NameInUse(index)) => driver.disk(index)?,
                _ => return Err(error),
            },
        };
        let offer = self.prove_key(driver, keys, &shared)?;

        // The disk hears of a publish only with its next renewal.
        if let Some(seal) = shared.seal().filter(|_| !self.source.is_pinned()) {
            let mut seals = offer.revisions()?.into_iter().map(|it| it.seal);
            if let Some(newer) = seals.find(|it| it.is_current() && it.digest != seal.digest) {
                let mut pinned = self.clone();
                pinned.source.revision = Selector::Number(newer.number);
                return pinned.own_or_share(driver, keys, owner);
            }
        }
        if shared.has(CARD_DISK_WRITABLE) {
            let cause = "this node has it open for writing, so it is not shared";
            let remedy = "publish an image of it, or use it on another node";
            return Err(Error::new(Kind::Denied, cause, remedy));
        }
        if shared.state() == State::Refused {
            let cause = "this node has it already, and that disk has failed";
            let remedy = "end what uses it, and see `cardctl status` for the cause";
            return Err(Error::new(Kind::Busy, cause, remedy));
        }
        Ok(shared)
    }

    /// The driver finds the disk that it has without trying the key, so its server must be asked.
    fn prove_key(&self, driver: &Driver, keys: &KeyFiles, disk: &Disk) -> Result<Offer> {
        let (name, server) = (&self.source.name, server_of(disk));
        let key = keys.choose(name, false)?.keys.dial;
        let own = driver.node()?.listener().ip();
        let offers = Offer::with_key(&server.ip().to_string(), server.port(), own, &key)?;
        let offer = offers.into_iter().find(|it| it.listed.name == *name);
        (offer.filter(|_| disk.name == *name))
            .ok_or_else(|| explain::cause_with_own_key(Cause::UnknownExport, server))
    }
}

/// Until the disk has its owner it clears itself, so a cardctl that is killed leaves none behind.
fn adopt(driver: &Driver, disk: Disk, owner: &str) -> Result<Disk> {
    let index = disk.raw.index;
    let mut note = Note::of(index);
    note.owner = Some(owner.to_owned());
    note.keep(index);
    if Note::of(index).owner.is_none() {
        let cause = format!("cannot note its owner in {}", notes::FOLDER);
        return Err(Error::new(
            Kind::Software,
            cause,
            "make that folder writable",
        ));
    }
    (driver.control.set_autoclear(&disk, false)).map_err(explain::refusal)?;
    Ok(disk)
}
