// SPDX-License-Identifier: GPL-2.0-only

//! Loads and unloads kernel modules.

use std::io::ErrorKind;
use std::process::Command;

use card_uapi::PolicyName;

use crate::error::{strerror, Error, Kind};
use crate::spelling::{nearest, offer};

/// The policies that come with CARD, with spaces between.
pub const POLICIES: &str = env!("CARD_POLICIES");

/// A failure is the end of modprobe's complaint.
type Outcome = Result<(), String>;

pub fn load(module: &str) -> Outcome {
    modprobe(&[], module)
}

pub fn unload(module: &str) -> Outcome {
    modprobe(&["--remove"], module)
}

/// Succeeds if the module is installed for the running kernel.
pub fn find(module: &str) -> Outcome {
    // The unit tests must not depend on the host's modules, nor start modprobe for each input.
    if cfg!(test) {
        return Err("not found".into());
    }
    modprobe(&["--dry-run"], module)
}

pub fn of_policy(policy: &PolicyName) -> String {
    format!("card_{policy}")
}

pub fn is_shipped(policy: &str) -> bool {
    POLICIES.split(' ').any(|name| name == policy)
}

/// The policy that a name which is none probably stands for.
pub fn policy_meant(typed: &str) -> Option<&'static str> {
    let lower = typed.to_lowercase();
    let meant = match lower.trim_start_matches("card_").trim_end_matches(".ko") {
        "off" | "no" | "false" | "disabled" => Some("none"),
        "auto" => Some("default"),
        bare => nearest(bare, POLICIES.split(' ').chain(["none", "default"])),
    };
    meant.filter(|&meant| meant != typed)
}

pub fn driver_error(complaint: &str) -> Error {
    let remedy = if complaint.contains("not found") {
        "install card-dkms, or run `make install`, for this kernel; \
         `dpkg-reconfigure card-dkms` says why DKMS has skipped it"
    } else if complaint.contains("Key was rejected") || complaint.contains("Required key") {
        "this kernel loads only signed modules: enrol the signing key with `mokutil --import`"
    } else if complaint.starts_with("cannot run") {
        "install kmod"
    } else {
        "run it as root; `cardctl doctor` and dmesg say more"
    };
    Error::new(
        Kind::Software,
        format!("the card driver cannot be loaded ({complaint})"),
        remedy,
    )
}

pub fn policy_error(policy: &PolicyName, complaint: Option<&str>) -> Error {
    let module = of_policy(policy);
    let lower = policy.as_str().to_lowercase();
    let usual = lower.trim_start_matches("card_");
    let (cause, remedy) = match complaint {
        Some(text) if text.contains("not found") && usual != policy.as_str() => (
            format!("there is no policy {policy}"),
            format!("write it as {usual}"),
        ),
        Some(text) if text.contains("not found") => (
            format!("there is no policy {policy}"),
            format!(
                "check the spelling, or install {module}.ko{}",
                offer(policy_meant(policy.as_str()))
            ),
        ),
        Some(text) if text.contains("could not insert") => (
            format!("the kernel refused {module}.ko ({text})"),
            "dmesg says why: a policy built for another ABI needs rebuilding with this card.ko"
                .to_owned(),
        ),
        Some(text) => (
            format!("the policy {policy} is not loaded ({text})"),
            format!(
                "load {module}.ko as root{}",
                offer(policy_meant(policy.as_str()))
            ),
        ),
        None => (
            format!("the module {module} provides no policy {policy}"),
            "use a name that `cardctl status` lists".to_owned(),
        ),
    };
    Error::new(Kind::Software, cause, remedy)
}

fn modprobe(options: &[&str], module: &str) -> Outcome {
    let run = |program| {
        let mut command = Command::new(program);
        command
            .args(options)
            .args(["--", module])
            .env("LC_ALL", "C")
            .output()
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
    fn a_policy_in_capitals_or_by_its_module_is_corrected() {
        for typed in ["HSCC", "card_hscc"] {
            let error = policy_error(&PolicyName::new(typed).unwrap(), Some("not found"));
            assert_eq!(error.remedy, "write it as hscc");
        }
    }

    #[test]
    fn secure_boot_has_its_own_remedy() {
        let error = driver_error("could not insert 'card': Key was rejected by service");
        assert!(error.remedy.contains("mokutil"));
    }

    #[test]
    fn a_missing_policy_is_told_from_a_refused_one() {
        let policy = PolicyName::new("lru").unwrap();
        let line = |complaint| policy_error(&policy, Some(complaint)).to_string();
        let missing = line("modprobe: FATAL: Module card_lru not found in directory /lib/modules");
        assert!(missing.starts_with("there is no policy lru;"));
        assert!(line("could not insert 'card_lru': Invalid argument").contains("another ABI"));
    }
}
