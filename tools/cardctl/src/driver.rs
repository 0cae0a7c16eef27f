// SPDX-License-Identifier: GPL-2.0-only

//! Reaches card.ko.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use card_uapi::bindings::{
    CARD_API_VERSION, CARD_FEATURE_CONNECTIONS, CARD_FEATURE_MEMBER_REPORTS, CARD_FEATURE_SEALED,
};
use card_uapi::{Cause, Control, Disk, Keys, Member, Node, PolicyName, Traffic, CONTROL_PATH};
use card_uapi::{ExportName, Revision};
use rustix::io::Errno;

use crate::error::{Error, Kind, Result};
use crate::explain::{self, refusal};
use crate::naming::Pinned;
use crate::values::{Connections, ServeLimit};
use crate::{features, modules};

const SAME_RELEASE: &str = "install cardctl and the modules from the same release";

/// The driver, known to speak our version of the control interface.
pub struct Driver {
    pub control: Control,
}

impl Driver {
    pub fn open() -> Result<Self> {
        let control = Control::open().map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::NOENT) if is_loaded() => Error::new(
                Kind::Software,
                format!("the card driver is loaded, but {CONTROL_PATH} is missing"),
                "mount devtmpfs on /dev, or pass the device into this container",
            ),
            Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => Error::new(
                Kind::Software,
                "the card driver is not loaded",
                "run `modprobe card`",
            ),
            _ => Error::file("open", CONTROL_PATH.as_ref())(error),
        })?;
        let driver = Self { control };
        match driver.node()?.raw.api_version {
            CARD_API_VERSION => Ok(driver),
            other => Err(Error::new(
                Kind::Software,
                format!(
                    "the driver's control interface is version {other}, not {CARD_API_VERSION}"
                ),
                SAME_RELEASE,
            )),
        }
    }

    /// For the commands that have something to do or to say without the driver.
    pub fn if_loaded() -> Result<Option<Self>> {
        is_loaded().then(Self::open).transpose()
    }

    /// Loads the driver first if need be.
    pub fn load() -> Result<Self> {
        if !is_loaded() {
            modules::load("card").map_err(|complaint| modules::driver_error(&complaint))?;
        }
        Self::open()
    }

    /// Fails where the driver would refuse a new disk. Asking first keeps another namespace's
    /// addresses and names from causing a misleading error, or a change that can't be undone.
    pub fn check_namespace(&self) -> Result<()> {
        /// `NET_NS_INIT_INO`
        const INITIAL: u64 = 0xefff_fff9;
        match fs::metadata("/proc/self/ns/net") {
            Ok(ours) if ours.ino() != INITIAL => Err(explain::cause(Cause::Namespace, None)),
            _ => Ok(()),
        }
    }

    pub fn node(&self) -> Result<Node> {
        self.control.node().map_err(query_error)
    }

    pub fn disks(&self) -> Result<Vec<Disk>> {
        self.control.disks().map_err(query_error)
    }

    pub fn disk(&self, index: u32) -> Result<Disk> {
        let disk = self
            .disks()?
            .into_iter()
            .find(|disk| disk.raw.index == index);
        disk.ok_or_else(|| refusal(std::io::Error::from(Errno::NOENT).into()))
    }

    /// The catalogue of images. An older driver has none.
    pub fn revisions(&self) -> Result<Vec<Revision>> {
        match self.node()?.has(CARD_FEATURE_SEALED) {
            true => self.control.revisions().map_err(query_error),
            false => Ok(Vec::new()),
        }
    }

    pub fn revisions_of(&self, name: &ExportName) -> Result<Vec<Revision>> {
        match self.node()?.has(CARD_FEATURE_SEALED) {
            true => self.control.revisions_of(name).map_err(query_error),
            false => Ok(Vec::new()),
        }
    }

    /// The revision that `pinned` means, if this node serves it.
    pub fn find_revision(&self, pinned: &Pinned) -> Result<Option<Revision>> {
        let mut revisions = self.revisions_of(&pinned.name)?.into_iter();
        Ok(revisions.find(|it| it.is_served && it.is(pinned.revision)))
    }

    /// The revision's disk, which stays for some seconds if nobody uses it.
    pub fn open_revision(&self, revision: &Revision) -> Result<Disk> {
        let opened = self.control.open_revision(&revision.name, revision.digest);
        self.disk(opened.map_err(refusal)?)
    }

    /// Each disk with its traffic, but for those that go meanwhile.
    pub fn with_traffic(&self, disks: Vec<Disk>) -> Result<Vec<(Disk, Traffic)>> {
        let pair = |disk| match self.control.traffic(&disk) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOENT) => None,
            outcome => Some(outcome.map(|traffic| (disk, traffic)).map_err(query_error)),
        };
        disks.into_iter().filter_map(pair).collect()
    }

    pub fn members(&self, disk: &Disk) -> Result<Vec<Member>> {
        self.control.members(disk).map_err(query_error)
    }

    pub fn set_serve_limit(&self, disk: &Disk, limit: ServeLimit) -> Result<()> {
        if disk.is_export() {
            let cause = "a disk node must answer every read, so it takes no serving limit";
            let remedy = "limit or drain the clients, which serve one another";
            return Err(Error::new(Kind::Usage, cause, remedy));
        }
        if limit.0 == disk.serve_limit() {
            return Ok(());
        }
        self.can_limit_serving(limit)?;
        let outcome = self.control.set_serve_limit(disk, limit.0);
        outcome.map_err(refusal)
    }

    /// Any driver can serve without a limit.
    pub fn can_limit_serving(&self, limit: ServeLimit) -> Result<()> {
        let needed = limit.0.map_or(0, |_| CARD_FEATURE_MEMBER_REPORTS);
        features::require(&self.node()?, needed)
    }

    pub fn set_connections(&self, disk: &Disk, count: Connections) -> Result<()> {
        if disk.is_export() {
            let cause = "a disk node takes as many connections as each client makes";
            let remedy = "set the number on the clients";
            return Err(Error::new(Kind::Usage, cause, remedy));
        }
        if count.0 == disk.connections() {
            return Ok(());
        }
        self.can_choose_connections(count)?;
        let outcome = self.control.set_connections(disk, count.0);
        outcome.map_err(refusal)
    }

    /// Any driver can be left to choose.
    pub fn can_choose_connections(&self, count: Connections) -> Result<()> {
        let needed = count.0.map_or(0, |_| CARD_FEATURE_CONNECTIONS);
        features::require(&self.node()?, needed)
    }

    /// Whether the driver has just these keys. Without disks it has none, and takes any.
    pub fn has_keys(&self, keys: &Keys) -> Result<bool> {
        Ok(self.control.has_keys(keys).map_err(query_error)? != Some(false))
    }

    pub fn set_keys(&self, keys: &Keys) -> Result<()> {
        let outcome = self.control.set_keys(keys).map(drop);
        outcome.map_err(|error| Error::os(&error).during("change the driver's keys"))
    }

    pub fn remove(&self, disk: &Disk, force: bool) -> Result<()> {
        self.control.remove(disk, force).map_err(refusal)
    }

    pub fn set_policy(&self, disk: &Disk, policy: Option<&PolicyName>) -> Result<()> {
        policy.map_or(Ok(()), |policy| self.load_policy(policy))?;
        self.control.set_policy(disk, policy).map_err(refusal)
    }

    /// Loads the policy's module, unless the policy is there already.
    pub fn load_policy(&self, policy: &PolicyName) -> Result<()> {
        let loaded = || Ok(self.node()?.policies().contains(policy));
        if policy.as_str() == "none" || loaded()? {
            return Ok(());
        }
        let outcome = modules::load(&modules::of_policy(policy));
        if loaded()? {
            return Ok(());
        }
        Err(modules::policy_error(policy, outcome.err().as_deref()))
    }

    /// Loads the policy's module anew, which makes the policy the default.
    pub fn reload_policy(&self, policy: &PolicyName) -> Result<()> {
        if self.node()?.policies().contains(policy) {
            let remedy = "unload the module and load it again";
            modules::unload(&modules::of_policy(policy))
                .map_err(|complaint| Error::new(Kind::Software, complaint, remedy))?;
        }
        self.load_policy(policy)
    }
}

fn is_loaded() -> bool {
    Path::new("/sys/class/misc/card-control").exists()
}

/// Where the disk node listens.
pub fn server_of(disk: &Disk) -> SocketAddr {
    SocketAddr::new(disk.raw.server.into(), disk.raw.port as u16)
}

/// The word by which JSON, metrics and udev know what this node does for the disk.
pub fn role_of(disk: &Disk) -> &'static str {
    if disk.is_export() {
        "export"
    } else {
        "attach"
    }
}

/// The number of the disk's revision. A profile has none.
pub fn revision_of(disk: &Disk) -> Option<u32> {
    disk.seal().map(|seal| seal.number).filter(|&it| it != 0)
}

/// The disk's name, with its revision if it has one, as commands take it.
pub fn full_name(disk: &Disk) -> String {
    with_revision(disk.name.as_str(), revision_of(disk))
}

pub fn with_revision(name: &str, revision: Option<u32>) -> String {
    revision.map_or(name.to_owned(), |number| format!("{name}@{number}"))
}

/// Whether the disk is only a means of copying a revision or a profile.
pub fn is_auxiliary(disk: &Disk) -> bool {
    disk.is_whole_file() || disk.seal().is_some_and(|seal| seal.number == 0)
}

pub fn counter(disk: &Disk, name: &str) -> u64 {
    let found = disk.counters().find(|(each, _)| *each == name);
    found.map_or(0, |(_, value)| value)
}

pub fn device_path(index: u32) -> String {
    format!("/dev/card{index}")
}

fn query_error(error: std::io::Error) -> Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NOTTY) | None => Error::new(
            Kind::Software,
            "the driver has another control interface than this cardctl",
            SAME_RELEASE,
        ),
        _ => Error::os(&error).during("query the driver"),
    }
}
