// SPDX-License-Identifier: GPL-2.0-only

//! The driver's catalogue, as the store uses it.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::bindings::CARD_FEATURE_SEALED;
use card_uapi::{AddRevision, Cause, Digest, Disk, ExportName, ServeImage, State};

use super::{is_revision, Revision, Settings};
use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::explain::{self, refusal};
use crate::key::{own, KeyFile};
use crate::{apply, config, features, output};

/// How long udev's probe may keep a device open.
const PROBE: Duration = Duration::from_secs(1);

pub trait Catalogue {
    fn list(&self, name: &ExportName) -> Result<Vec<card_uapi::Revision>>;

    /// Whether this is known to be the current revision, without a walk through the catalogue.
    fn is_current(&self, name: &ExportName, hash: Digest) -> bool;

    fn add(&self, request: &AddRevision<'_>) -> Result<()>;

    fn serve(&self, name: &ExportName, settings: &Settings, current: &Revision) -> Result<()>;

    /// Fails if any revision has members, or is open on this node.
    fn check_unused(&self, name: &ExportName) -> Result<()>;

    /// A file that is not in the catalogue is no failure.
    fn remove(&self, name: &ExportName, hash: Digest, force: bool) -> Result<()>;

    /// Forgets what has been read from a file that has now been repaired.
    fn refresh(&self, name: &ExportName, hash: Digest);
}

/// A driver that knows sealed images.
pub struct Kernel {
    pub driver: Driver,
    /// The cluster key's file. It is read only to serve.
    key_path: PathBuf,
}

impl Kernel {
    /// For a command that is going to serve an image.
    pub fn load(global: &Global) -> Result<Self> {
        let key_path = global.key_path()?;
        own::check_is_none(&key_path)?;
        KeyFile::read(&key_path)?;
        let kernel = Self::new(Driver::load()?, key_path)?;
        // Whoever names a key file does not depend on the config.
        apply::prepare_node(&kernel.driver, &config::node_settings().unwrap_or_default())?;
        Ok(kernel)
    }

    pub fn new(driver: Driver, key_path: PathBuf) -> Result<Self> {
        features::require(&driver.node()?, CARD_FEATURE_SEALED)?;
        driver.check_namespace()?;
        Ok(Self { driver, key_path })
    }

    /// For a command that only looks or removes. No other driver serves any image.
    pub fn if_loaded() -> Result<Option<Self>> {
        let key_path = PathBuf::new();
        Ok(match Driver::if_loaded()? {
            Some(driver) if driver.node()?.has(CARD_FEATURE_SEALED) => {
                Some(Self { driver, key_path })
            }
            _ => None,
        })
    }

    /// The names of the images in the catalogue.
    pub fn names(&self) -> Result<Vec<ExportName>> {
        let all = self.driver.control.revisions().map_err(unreadable)?;
        let mut names = Vec::from_iter(all.into_iter().map(|it| it.name));
        names.dedup();
        Ok(names)
    }

    /// Finds what would keep an image from being served, before a long copy is made.
    pub fn check(&self, name: &ExportName, settings: &Settings) -> Result<()> {
        let is_export = |disk: &Disk| disk.is_export() && !is_revision(disk) && disk.name == *name;
        if self.driver.disks()?.iter().any(is_export) {
            return Err(Error::new(
                Kind::Busy,
                format!("this node has an ordinary export named {name}"),
                format!("choose another name, or run `cardctl unexport {name}`"),
            ));
        }
        own::read(name, &self.key_path)?;
        (settings.policy()).map_or(Ok(()), |policy| self.driver.load_policy(&policy))
    }

    fn disk(&self, name: &ExportName, hash: Digest) -> Option<Disk> {
        let has_hash = |disk: &Disk| disk.seal().is_some_and(|seal| seal.digest == hash);
        let mut disks = self.driver.disks().ok()?.into_iter();
        disks.find(|disk| disk.is_export() && disk.name == *name && has_hash(disk))
    }
}

impl Catalogue for Kernel {
    fn list(&self, name: &ExportName) -> Result<Vec<card_uapi::Revision>> {
        self.driver.control.revisions_of(name).map_err(unreadable)
    }

    fn is_current(&self, name: &ExportName, hash: Digest) -> bool {
        let seal = self.disk(name, hash).and_then(|disk| disk.seal());
        seal.is_some_and(|seal| seal.is_current())
    }

    fn add(&self, request: &AddRevision<'_>) -> Result<()> {
        match self.driver.control.add_revision(request) {
            Err(error) if error.cause.is_none() && error.os.kind() == ErrorKind::AlreadyExists => {
                Err(Error::new(
                    Kind::Busy,
                    format!(
                        "the driver still serves other content as {}@{}",
                        request.name, request.number
                    ),
                    "detach its members, then run `cardctl stop` and `cardctl apply`",
                ))
            }
            outcome => outcome.map_err(refusal),
        }
    }

    fn serve(&self, name: &ExportName, settings: &Settings, current: &Revision) -> Result<()> {
        let (control, policy) = (&self.driver.control, settings.policy());
        let keys = KeyFile::read(&self.key_path)?.keys();
        // At boot, an image that is not cached is better than none.
        if let Some(Err(error)) = policy.as_ref().map(|it| self.driver.load_policy(it)) {
            output::note(format!("warning: {name} runs without its policy: {error}"));
        }
        own::install(&self.driver, name, &self.key_path)?;
        let request = ServeImage {
            setup: settings.local().setup(name, &keys),
            policy: policy.as_ref(),
            current: current.number,
            allowed: &settings.allow(),
        };
        control.serve_image(&request).map_err(refusal)?;
        // The first member would open it too, only later.
        let _ = control.open_revision(name, current.data.hash);
        Ok(())
    }

    fn check_unused(&self, name: &ExportName) -> Result<()> {
        let start = Instant::now();
        loop {
            let mut disks = self.driver.disks()?;
            disks.retain(|disk| is_revision(disk) && disk.name == *name);
            let members = disks.iter().map(|it| it.raw.members.saturating_sub(1));
            let openers = disks.iter().map(|it| it.raw.openers);
            match (members.sum(), openers.sum()) {
                (0, 0) => return Ok(()),
                (0, _) if start.elapsed() < PROBE => thread::sleep(PROBE / 20),
                (0, openers) => return Err(explain::cause(Cause::DeviceOpen(openers), None)),
                (members, _) => return Err(explain::cause(Cause::HasMembers(members), None)),
            }
        }
    }

    fn remove(&self, name: &ExportName, hash: Digest, force: bool) -> Result<()> {
        let start = Instant::now();
        loop {
            let Err(error) = self.driver.control.remove_revision(name, hash, force) else {
                return Ok(());
            };
            match error.cause {
                Some(Cause::DeviceOpen(_)) if start.elapsed() < PROBE => thread::sleep(PROBE / 20),
                _ if error.os.kind() == ErrorKind::NotFound => return Ok(()),
                _ => return Err(refusal(error)),
            }
        }
    }

    /// A disk that has failed is closed, and opens afresh for its next member.
    fn refresh(&self, name: &ExportName, hash: Digest) {
        let _ = self.disk(name, hash).map(|disk| match disk.state() {
            State::Refused => self.driver.control.remove(&disk, true),
            _ => self.driver.control.drop_cache(&disk),
        });
    }
}

fn unreadable(error: std::io::Error) -> Error {
    Error::os(&error).during("query the driver")
}
