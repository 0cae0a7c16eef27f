// SPDX-License-Identifier: GPL-2.0-only

//! The checks of this node.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use card_uapi::{Cause, Disk, Keys, Member, Node, Revision, State};

use super::Report;
use crate::args::Global;
use crate::attach::KeyFiles;
use crate::config::{Config, DEFAULT_PATH};
use crate::driver::{counter, device_path, full_name, server_of, Driver};
use crate::error::{Error, Kind, Result};
use crate::key::{self, fingerprint, KeyFile};
use crate::status::ServerReport;
use crate::store::{serve, Store};
use crate::{apply, explain, features, listen, modules, mount, peers};

const OLDEST_KERNEL: (u32, u32) = (7, 2);

pub fn kernel(report: &mut Report, runs_driver: bool) {
    let release = rustix::system::uname()
        .release()
        .to_string_lossy()
        .into_owned();
    let config = fs::read_to_string(format!("/boot/config-{release}")).ok();
    match unfit(&release, config.as_deref()).filter(|_| !runs_driver) {
        None => report.ok("kernel", format!("Linux {release}")),
        Some(cause) => {
            let remedy =
                "boot Linux 7.2 or 7.3 with CONFIG_RUST, such as Debian 13's backports kernel";
            report.fail("kernel", Error::new(Kind::Software, cause, remedy));
        }
    }
}

/// Why the modules can't run on a kernel, as far as its release and its config tell.
fn unfit(release: &str, config: Option<&str>) -> Option<String> {
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map_while(|part| part.parse().ok());
    if numbers
        .next()
        .zip(numbers.next())
        .is_some_and(|series| series < OLDEST_KERNEL)
    {
        return Some(format!("Linux {release} is too old"));
    }
    let has_rust = config?.lines().any(|line| line == "CONFIG_RUST=y");
    (!has_rust).then(|| format!("Linux {release} was built without Rust"))
}

pub fn modules(report: &mut Report, driver: Option<&Driver>) -> Result<()> {
    let Some(driver) = driver else {
        let signed_only = fs::read("/sys/module/module/parameters/sig_enforce")
            .is_ok_and(|value| value.starts_with(b"Y"));
        match modules::find("card") {
            Ok(()) if signed_only => report.warn(
                "driver",
                "installed but not loaded, and this kernel loads only signed modules",
                "run `modprobe card`; if that is refused, enrol the signing key with `mokutil --import`",
            ),
            Ok(()) => report.warn("driver", "installed but not loaded", "run `modprobe card`, or let `cardctl apply` or a mount load it"),
            Err(complaint) => report.fail("driver", modules::driver_error(&complaint)),
        }
        return Ok(());
    };
    let node = driver.node()?;
    report.ok(
        "driver",
        format!(
            "loaded, with protocol version {}",
            node.raw.protocol_version
        ),
    );
    match node.policies().last() {
        Some(policy) => report.ok("policy", format!("the default is {policy}")),
        None => report.warn(
            "policy",
            "none is loaded, so a disk whose export names none is not cached",
            "run `modprobe card_adaptive`, or set `policy` under [node] in the config",
        ),
    }
    Ok(())
}

pub fn mount_helper(report: &mut Report) {
    let helper = Path::new("/sbin").join(mount::NAME);
    if helper.exists() {
        report.ok("mount", format!("{} is installed", helper.display()));
    } else {
        let text = format!("there is no {}, so `mount -t card` fails", helper.display());
        report.warn(
            "mount",
            text,
            format!("run `ln -s \"$(command -v cardctl)\" {}`", helper.display()),
        );
    }
}

pub fn key(report: &mut Report, path: &Path, driver: Option<&Driver>) -> Option<Keys> {
    let file = report.unless_failed("key", KeyFile::read(path))?;
    let in_force = driver.map_or(Ok(true), |driver| driver.has_keys(&file.keys()));
    match (report.unless_failed("key", in_force)?, &file.second) {
        (false, _) => report.fail("key", key::not_in_force(path)),
        (true, Some(_)) => {
            let remedy = file.advice().join("; ");
            report.warn("key", "a change of key is under way", remedy);
        }
        (true, None) => report.ok(
            "key",
            format!(
                "{} has the fingerprint {}",
                path.display(),
                fingerprint(&file.current)
            ),
        ),
    }
    Some(file.keys())
}

pub fn own_keys(report: &mut Report, key_files: &KeyFiles) {
    for name in key_files.own_names() {
        let path = key::own::path(&name, &key_files.cluster);
        let read = key::own::read(&name, &key_files.cluster);
        match report.unless_failed("key", read).flatten() {
            Some(file) if file.second.is_some() => report.warn(
                "key",
                format!("a change of the key of {name} is under way"),
                format!("`cardctl key --for {name}` says how to go on"),
            ),
            Some(file) => {
                let (path, print) = (path.display(), fingerprint(&file.current));
                report.ok("key", format!("{path} has the fingerprint {print}"));
            }
            None => {}
        }
    }
}

/// Compares the store with what the driver serves.
pub fn images(report: &mut Report, store: &Store, catalogue: &[Revision]) {
    for folder in report
        .unless_failed("image", store.folders())
        .unwrap_or_default()
    {
        let Some(record) = report.unless_failed("image", folder.read()) else {
            continue;
        };
        let name = &folder.name;
        let listed = Vec::from_iter(catalogue.iter().filter(|it| it.name == *name).cloned());
        if let Some(mirror) = record.mirror.as_ref().filter(|it| !it.filled) {
            let cause = format!("the first copy of {} is not finished", mirror.source);
            let remedy = "unless it is under way, run `cardctl mirror` to resume it";
            report.warn("image", cause, remedy);
        }
        match record.current {
            None => {}
            Some(current) if serve::is_served(&record, &listed) => {
                report.ok("image", format!("{name} is served at revision {current}"))
            }
            Some(_) => report.warn(
                "image",
                format!("{name} is not served as the store has it"),
                "run `cardctl apply`",
            ),
        }
    }
}

pub fn config(
    report: &mut Report,
    config: Option<&Config>,
    global: &Global,
    driver: Option<&Driver>,
) {
    let Some(config) = config else {
        return report.ok(
            "config",
            format!("there is no {DEFAULT_PATH}, and none is needed"),
        );
    };
    let checked = apply::State::read(driver)
        .and_then(|state| apply::check_file(config, global, &state).map(|_| state))
        .and_then(|state| apply::Plan::new(config, &state, true));
    let Some(plan) = report.unless_failed("config", checked) else {
        return;
    };
    let steps = plan.describe(true);
    if steps.is_empty() {
        report.ok("config", format!("the node matches {DEFAULT_PATH}"));
    } else {
        let text = format!(
            "to match {DEFAULT_PATH} the node would {}",
            steps.join(", ")
        );
        report.warn(
            "config",
            text,
            "run `cardctl apply`, or bring the file in line with `cardctl config show`",
        );
    }
}

pub fn port(report: &mut Report, listener: SocketAddr, is_listening: bool) {
    let place = listen::describe(listener);
    if is_listening {
        report.ok("port", format!("listening on {place}"));
    } else if report
        .unless_failed("port", listen::check_free(listener))
        .is_some()
    {
        report.ok("port", format!("{place} is free"));
    }
}

pub fn disks(report: &mut Report, disks: &[Disk]) {
    for disk in disks {
        let label = label(disk);
        let named = disk.own_policy().or(disk.named_policy());
        let missing =
            named.filter(|name| name.as_str() != "none" && disk.policy().as_ref() != Some(name));
        let (suspected, errors) = (disk.raw.suspected, counter(disk, "io_errors"));
        let corrupt = counter(disk, "corrupt");
        // The disk nodes are asked afresh later, but only the driver knows whose disk has failed.
        let mut servers = disk.source.servers.iter().zip(ServerReport::all(disk));
        let ailing = servers.find(|(it, now)| it.failure == Some(Cause::Ailing) && !now.in_use);
        if let Some(cause) = disk.cause() {
            let error = explain::cause_of(disk, cause, server_of(disk));
            report.fail(
                "disk",
                Error {
                    cause: format!("{label}: {}", error.cause),
                    ..error
                },
            );
        } else if disk.state() != State::Connected {
            report.warn(
                "disk",
                format!("{label} is still joining"),
                "look again in a few seconds",
            );
        } else if corrupt > 0 {
            report.warn(
                "disk",
                format!("{label} has been sent {corrupt} corrupt blocks"),
                "see their source in dmesg, and run `cardctl verify` on the disk nodes",
            );
        } else if let Some((server, _)) = ailing {
            let error = explain::cause(Cause::Ailing, Some(server.address));
            let text = format!("{label} has left a server: {}", error.cause);
            report.warn("disk", text, error.remedy);
        } else if let Some(name) = missing {
            report.warn(
                "disk",
                format!("{label} lacks its policy"),
                format!("run `modprobe card_{name}`"),
            );
        } else if suspected > 0 {
            let remedy = "see which in `cardctl peers`; every member must reach every other's port";
            report.warn(
                "disk",
                format!("{label} avoids {suspected} of its members"),
                remedy,
            );
        } else if errors > 0 {
            report.warn(
                "disk",
                format!("{label} has failed {errors} of its requests"),
                "see dmesg, here and on the disk node",
            );
        } else {
            report.ok("disk", format!("{label} is connected"));
        }
    }
}

/// Warns if the loaded driver is older than this cardctl, as it is after an upgrade of the packages.
pub fn driver_features(report: &mut Report, node: &Node) {
    let missing = node.features().lacks_known();
    if let Some(missing) = missing.or(node.wire_features().lacks_known()) {
        let error = features::too_old(&features::this_node(), missing);
        report.warn("upgrade", error.cause, error.remedy);
    }
}

/// Warns of the members that are known to lack a feature which this node has.
pub fn member_features(report: &mut Report, node: &Node, disk: &Disk, members: &[Member]) {
    let outdated = |member: &&Member| peers::is_outdated(member, node);
    let mut outdated = members.iter().filter(outdated);
    let Some(first) = outdated.next() else {
        return;
    };
    let (name, address) = (&disk.name, first.address.ip());
    let (who, place) = match outdated.count() {
        0 => (format!("the member {address} runs"), address.to_string()),
        more => (
            format!("the member {address} and {more} more run"),
            format!("the nodes that `cardctl peers {name} --outdated` lists"),
        ),
    };
    let text = format!("{}: {who} an older driver than this node", label(disk));
    report.warn("upgrade", text, features::upgrade(&place));
}

fn label(disk: &Disk) -> String {
    format!("{} ({})", full_name(disk), device_path(disk.raw.index))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_needs_its_series_and_rust() {
        assert!(unfit("6.12.48+deb13-amd64", Some("CONFIG_RUST=y"))
            .unwrap()
            .contains("too old"));
        assert!(unfit("7.10.1", Some("# CONFIG_RUST is not set"))
            .unwrap()
            .contains("without Rust"));
        assert_eq!(
            unfit("7.2-rc1", Some("CONFIG_NET=y\nCONFIG_RUST=y\n")),
            None
        );
        assert_eq!(unfit("8.0.0", None), None);
    }

    #[test]
    fn mutated_kernel_releases() {
        card_mutate::texts(&["7.3.1+deb13-amd64", "7.2-rc1"], |release| {
            assert!(unfit(release, Some("")).is_some());
            unfit(release, Some("CONFIG_RUST=y")).is_none()
        });
    }
}
