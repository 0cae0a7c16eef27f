// SPDX-License-Identifier: GPL-2.0-only

//! The little that we need from the host: a few packages, and the way to a Debian mirror.

use std::path::Path;
use std::process::Command;

use anyhow::{ensure, Context, Result};

use crate::CommandExt;

/// Each package, and a program or file that shows it to be installed.
const PACKAGES: &[(&str, &str)] = &[
    ("bubblewrap", "bwrap"),
    ("mmdebstrap", "mmdebstrap"),
    // cardctl's tests publish through it.
    ("qemu-utils", "qemu-img"),
    (
        "debian-archive-keyring",
        "/usr/share/keyrings/debian-archive-keyring.gpg",
    ),
];
/// What `mmdebstrap` also needs when it is not root.
const UNPRIVILEGED_PACKAGES: &[(&str, &str)] = &[("uidmap", "newuidmap")];

/// The suites by which we tell Debian's archive from a vendor's.
const DEBIAN_SUITES: &[&str] = &[
    "bullseye",
    "bookworm",
    "trixie",
    "forky",
    "sid",
    "oldstable",
    "stable",
    "testing",
    "unstable",
];

/// Installs the packages that are missing, through `sudo` unless we are root.
pub(crate) fn install_packages() -> Result<()> {
    let is_root = rustix::process::geteuid().is_root();
    let missing: Vec<_> = PACKAGES
        .iter()
        .chain(UNPRIVILEGED_PACKAGES.iter().filter(|_| !is_root))
        .filter(|(_, proof)| !is_installed(proof))
        .map(|(package, _)| *package)
        .collect();
    if missing.is_empty() {
        return Ok(());
    }

    let names = missing.join(" ");
    eprintln!("Installing on this host: {names}");
    let apt_get = || {
        let mut command = Command::new(if is_root { "env" } else { "sudo" });
        command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]);
        command
    };
    // One unreachable source fails the update, yet the others may hold all that we need.
    if let Err(error) = apt_get().arg("update").read() {
        eprintln!("  {error:#}");
    }
    apt_get()
        .args(["install", "--yes", "--no-install-recommends"])
        .args(&missing)
        .read()
        .with_context(|| {
            format!("this host lacks packages: run `apt-get install {names}` as root")
        })?;
    Ok(())
}

fn is_installed(proof: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|dir| dir.join(proof).exists())
}

/// Refuses, before any download, a host on which the build root could not be entered.
pub(crate) fn check() -> Result<()> {
    ensure!(
        std::env::consts::ARCH == "x86_64",
        "the build root and the guests are x86-64, and this host is not: use `make KDIR=...`"
    );
    Command::new("bwrap")
        .args(["--ro-bind", "/", "/", "--unshare-pid", "--unshare-net", "--proc", "/proc", "true"])
        .read()
        .context("cannot create namespaces: allow user namespaces, or run as root (a container must be privileged)")?;
    Ok(())
}

/// `$CARD_MIRROR`, or else the Debian mirror in the host's apt sources.
pub(crate) fn mirror() -> Result<String> {
    if let Some(mirror) = std::env::var("CARD_MIRROR")
        .ok()
        .filter(|url| !url.is_empty())
    {
        return Ok(mirror);
    }
    let indexes = Command::new("apt-get")
        .args(["update", "--print-uris"])
        .read();
    let indexes = indexes.unwrap_or_default();
    let mirror = debian_archive(&indexes)
        .context("this host's apt sources name no Debian mirror: set CARD_MIRROR to one's URL")?;
    // Debian's cloud images keep the URL in a file of its own.
    let Some(list) = mirror.strip_prefix("mirror+file:").map(Path::new) else {
        return Ok(mirror.to_owned());
    };
    let urls = std::fs::read_to_string(list).with_context(|| format!("cannot read {list:?}"))?;
    urls.lines()
        .filter_map(|line| line.split_whitespace().next())
        .find(|url| !url.starts_with('#'))
        .map(str::to_owned)
        .with_context(|| format!("{list:?} names no mirror: set CARD_MIRROR to one's URL"))
}

/// Finds Debian's archive in the output of `apt-get update --print-uris`.
fn debian_archive(indexes: &str) -> Option<&str> {
    indexes
        .lines()
        .filter_map(|line| {
            let (archive, index) = line.split('\'').nth(1)?.split_once("/dists/")?;
            let (suite, _) = index.split_once("/main/binary-")?;
            DEBIAN_SUITES.contains(&suite).then_some(archive)
        })
        .min_by_key(|archive| !archive.ends_with("/debian"))
}

/// The host's proxy settings, as lines of `apt.conf`.
pub(crate) fn apt_proxies() -> Vec<String> {
    let keys = [
        "dump",
        "--no-empty",
        "Acquire::http::Proxy",
        "Acquire::https::Proxy",
    ];
    let settings = Command::new("apt-config")
        .args(keys)
        .read()
        .unwrap_or_default();
    settings.lines().map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mirror_is_debians_archive_and_not_a_vendors() {
        let others = "\
            'https://a.example/linux/debian/dists/bookworm/stable/binary-amd64/Packages.xz' a 0\n\
            'http://b.example/debian-security/dists/bookworm-security/main/binary-amd64/Packages.xz' b 0\n";
        assert_eq!(debian_archive(others), None);
        let all = format!(
            "{others}'https://c.example/editor/dists/stable/main/binary-amd64/Packages.xz' c 0\n\
             'http://d.example/debian/dists/bookworm/main/binary-amd64/Packages.xz' d 0\n"
        );
        assert_eq!(debian_archive(&all), Some("http://d.example/debian"));
    }
}
