// SPDX-License-Identifier: GPL-2.0-only

//! Reaches card.ko, and loads the modules that go with it.

use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;

use card_uapi::bindings::CARD_API_VERSION;
use card_uapi::{Control, Disk, Node, PolicyName, CONTROL_PATH};
use rustix::io::Errno;

use crate::error::{strerror, Error, Kind, Result};

pub const SAME_RELEASE: &str = "install cardctl and the modules from the same release";

/// The driver, known to speak our version of the control interface.
pub struct Driver {
    pub control: Control,
}

impl Driver {
    pub fn open() -> Result<Self> {
        let control = Control::open().map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::NOENT) if Path::new("/sys/class/misc/card-control").exists() => Error::new(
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

    pub fn node(&self) -> Result<Node> {
        self.control.node().map_err(query_error)
    }

    pub fn disks(&self) -> Result<Vec<Disk>> {
        self.control.disks().map_err(query_error)
    }

    /// Loads the policy's module, unless the policy is there already.
    pub fn load_policy(&self, policy: &PolicyName) -> Result<()> {
        let loaded = || Ok(self.node()?.policies().contains(policy));
        if policy.as_str() == "none" || loaded()? {
            return Ok(());
        }
        let outcome = modprobe(&format!("card_{policy}"));
        if loaded()? {
            return Ok(());
        }
        Err(policy_error(policy, outcome.err().as_deref()))
    }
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

fn policy_error(policy: &PolicyName, complaint: Option<&str>) -> Error {
    let module = format!("card_{policy}");
    let (cause, remedy) = match complaint {
        Some(text) if text.contains("not found") => (
            format!("there is no policy {policy}"),
            format!("check the spelling, or install {module}.ko"),
        ),
        Some(text) if text.contains("could not insert") => (
            format!("the kernel refused {module}.ko ({text})"),
            "dmesg says why: a policy built for another ABI needs rebuilding with this card.ko"
                .to_owned(),
        ),
        Some(text) => (
            format!("the policy {policy} is not loaded ({text})"),
            format!("load {module}.ko as root"),
        ),
        None => (
            format!("the module {module} provides no policy {policy}"),
            "use a name that `cardctl status` lists".to_owned(),
        ),
    };
    Error::new(Kind::Software, cause, remedy)
}

/// Fails with the end of modprobe's complaint.
pub fn modprobe(module: &str) -> std::result::Result<(), String> {
    let run = |program| {
        let mut command = Command::new(program);
        command.args(["--", module]).env("LC_ALL", "C").output()
    };
    let output = match run("modprobe") {
        // The PATH of cron or of `su` lacks /sbin.
        Err(error) if error.kind() == ErrorKind::NotFound => run("/sbin/modprobe"),
        result => result,
    };
    let output = output.map_err(|error| format!("cannot run modprobe: {}", strerror(&error)))?;
    if output.status.success() {
        return Ok(());
    }
    let stderr = String::from_utf8_lossy(&output.stderr);
    let line = stderr.lines().last().unwrap_or("modprobe failed");
    Err(line.trim_start_matches("modprobe: ERROR: ").to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_policy_is_told_from_a_refused_one() {
        let policy = PolicyName::new("lru").unwrap();
        let line = |complaint| policy_error(&policy, Some(complaint)).to_string();
        let missing = line("modprobe: FATAL: Module card_lru not found in directory /lib/modules");
        assert!(missing.starts_with("there is no policy lru;"));
        assert!(line("could not insert 'card_lru': Invalid argument").contains("another ABI"));
    }
}
