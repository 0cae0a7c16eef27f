// SPDX-License-Identifier: GPL-2.0-only

//! Finds the settings that are valid but are probably not what the operator meant.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use card_uapi::bindings::{CARD_DEFAULT_PORT, CARD_KEY_SIZE};

use super::findings::{mistake, Findings};
use super::Config;
use crate::error::Error;
use crate::image::Format;
use crate::listen::{self, Listen};
use crate::naming::Source;
use crate::spec::Spec;
use crate::sysfs::CardDevice;
use crate::values;
use crate::{group, modules, output};

/// The ports of other storage services.
const TAKEN_PORTS: [(u16, &str); 4] = [
    (2049, "NFS"),
    (3260, "iSCSI"),
    (4420, "NVMe"),
    (10809, "NBD"),
];

/// Judges the valid value of a key in card.conf, or of a mount option.
pub fn of_value(key: &str, text: &str) -> Option<Error> {
    let (doubt, remedy) = match key {
        "policy" => policy(text),
        "cache" | "cache-budget" => cache(text),
        "io-timeout" => io_timeout(text),
        "port" => port(text),
        "allow" => text.split([',', ' ', '\t']).find_map(allowed),
        "listen" => return listen_address(text),
        "path" | "key-file" => path(text),
        "id" => template(text),
        _ => None,
    }?;
    Some(mistake(format!("{key} '{text}' {doubt}"), remedy))
}

/// The end of a sentence about the value, and the remedy.
type Doubt = Option<(String, String)>;

fn doubt(doubt: impl Into<String>, remedy: impl Into<String>) -> Doubt {
    Some((doubt.into(), remedy.into()))
}

fn policy(text: &str) -> Doubt {
    if modules::is_shipped(text) || matches!(text, "none" | "default") {
        return None;
    }
    // A site may have a policy of its own.
    modules::find(&format!("card_{text}")).err()?;
    let remedy = match modules::policy_meant(text) {
        Some(meant) => format!("did you mean {meant}?"),
        None => format!(
            "install card_{text}.ko, or choose from {}",
            modules::POLICIES.replace(' ', ", ")
        ),
    };
    doubt("does not come with CARD and is not installed here", remedy)
}

fn cache(text: &str) -> Doubt {
    let bytes = values::cache_size(text).ok().filter(|&bytes| bytes > 0)?;
    let size = output::size(bytes);
    match text.parse::<u64>() {
        Ok(..=0x10_0000) => doubt(
            format!("counts bytes, which makes {size}"),
            format!("did you mean {text}M?"),
        ),
        _ if bytes < 1 << 20 => doubt(
            "holds almost nothing",
            "write a size like 64M, or 0 for no cache",
        ),
        _ => None,
    }
}

fn io_timeout(text: &str) -> Doubt {
    let time = values::time(text)?;
    match text.parse::<u64>() {
        Ok(1000..) if time.as_secs() % 500 == 0 => doubt(
            format!(
                "counts seconds, which makes {}",
                humantime::format_duration(time)
            ),
            format!("did you mean {text}ms? If not, write {text}s"),
        ),
        _ if time < Duration::from_secs(1) => doubt(
            "fails I/O before a lost request is sent again",
            "write a time of several seconds, like 30s",
        ),
        _ => None,
    }
}

fn port(text: &str) -> Doubt {
    let (port, usual) = (values::port(text).ok()?, CARD_DEFAULT_PORT.to_string());
    let digits = |text: &str| {
        let mut digits = text.as_bytes().to_vec();
        digits.sort();
        digits
    };
    let remedy = format!("did you mean CARD's own, {usual}?");
    match TAKEN_PORTS.iter().find(|&&(taken, _)| taken == port) {
        Some((_, service)) => doubt(format!("belongs to {service}"), remedy),
        None if port < 1024 => doubt("is reserved for system services", remedy),
        None if text != usual && digits(text) == digits(&usual) => {
            doubt("has swapped digits", remedy)
        }
        None => None,
    }
}

fn allowed(word: &str) -> Doubt {
    let address: IpAddr = word.parse().ok()?;
    if address.is_unspecified() {
        doubt(
            format!("has {word}, which is no node's address"),
            "did you mean any?",
        )
    } else if address.is_loopback() {
        doubt(
            format!("has {word}, which lets no other node in"),
            "name the clients' addresses; the disk node is always allowed",
        )
    } else {
        let network = as_network(address)?;
        doubt(
            format!("has {word}, which is one address"),
            format!("did you mean {network}?"),
        )
    }
}

/// The network that an address names if it ends in zeros.
fn as_network(address: IpAddr) -> Option<String> {
    let length = match address {
        IpAddr::V4(address) => match address.octets() {
            [0, ..] => return None,
            [_, 0, 0, 0] => 8,
            [_, _, 0, 0] => 16,
            [.., 0] => 24,
            _ => return None,
        },
        IpAddr::V6(address) if !address.is_unspecified() && address.to_bits() as u64 == 0 => 64,
        IpAddr::V6(_) => return None,
    };
    Some(format!("{address}/{length}"))
}

fn listen_address(text: &str) -> Option<Error> {
    let meant = match text.parse().ok()? {
        Listen::Address(address) if address.is_loopback() => {
            return listen::loopback_warning(address)
        }
        Listen::Address(address) => as_network(address)?,
        Listen::Name(name) if matches!(&*name, "lo" | "localhost") => {
            return listen::loopback_warning(Ipv4Addr::LOCALHOST.into())
        }
        Listen::Name(name) if matches!(&*name, "all" | "default" | "auto" | "yes") => "any".into(),
        _ => return None,
    };
    let cause = format!("listen '{text}' is unlikely to name an address of the node");
    Some(mistake(cause, format!("did you mean {meant}?")))
}

fn path(text: &str) -> Doubt {
    if text.ends_with('/') {
        doubt("names a folder", "name a file or a device")
    } else if text.ends_with([',', ';', '"', '\'']) {
        doubt(
            "ends in punctuation, which counts as part of it",
            "remove the last character",
        )
    } else if text.contains(['*', '?']) {
        doubt("is not expanded as a pattern", "name one file or device")
    } else if CardDevice::parse(text).is_some() {
        doubt(
            "is a card device, whose number may change",
            "name the disk or image behind it",
        )
    } else {
        template(text)
    }
}

fn template(text: &str) -> Doubt {
    let is_variable = text.contains('$') || text.contains("{{") || text.contains("<%");
    doubt(
        "has a variable, which cardctl does not expand",
        "write its value",
    )
    .filter(|_| is_variable)
}

/// Judges the `HOST:NAME` of an attachment or a mount.
pub fn of_source(source: &Source) -> Option<Error> {
    let mut hosts = source.hosts.iter().enumerate();
    hosts.find_map(|(nth, host)| of_host(source, host, &source.hosts[..nth]))
}

fn of_host(source: &Source, host: &str, earlier: &[String]) -> Option<Error> {
    let name = &source.name;
    let is_numeric = host.contains('.') && host.chars().all(|c| c.is_ascii_digit() || c == '.');
    let (doubt, remedy) = if is_numeric && host.parse::<IpAddr>().is_err() {
        doubt(
            "has a malformed IPv4 address",
            "write four numbers up to 255, without leading zeros",
        )
    } else if !host.is_ascii() || host.contains(['/', ';', '"', '\'']) {
        doubt(
            "has a character that no host's name has",
            "write the name or address alone",
        )
    } else if earlier.iter().any(|it| it.eq_ignore_ascii_case(host)) {
        doubt("names a host twice", "name each mirror once")
    } else if name.as_str() == CARD_DEFAULT_PORT.to_string() {
        doubt(
            "has a port where the export's name belongs",
            format!("write {host}:NAME"),
        )
    } else {
        template(host)
    }?;
    Some(mistake(format!("{source} {doubt}"), remedy))
}

/// Hides a cluster key that was given in place of its file.
pub fn without_secret(text: &str) -> &str {
    let digits = text.chars().filter(char::is_ascii_hexdigit).count();
    if digits >= 2 * CARD_KEY_SIZE as usize && !text.contains(['/', '.', ':']) {
        "(a key, not shown)"
    } else {
        text
    }
}

/// Judges the sections together.
pub fn of_config(config: &Config, findings: &mut Findings) {
    for (nth, (place, spec)) in config.disks.iter().enumerate() {
        let Spec::Export(export) = spec else { continue };
        for (first, other) in &config.disks[..nth] {
            let Spec::Export(other) = other else { continue };
            let first = first.seen_from(place);
            if let Some(id) = export.id.as_ref().filter(|_| export.id == other.id) {
                let cause = format!("the export on {first} has the id '{id}' too");
                let remedy = "give each disk an id of its own, or clients cannot notice a swap";
                findings.warn(place, mistake(cause, remedy));
            }
            if export
                .name
                .as_str()
                .eq_ignore_ascii_case(other.name.as_str())
            {
                let cause = format!(
                    "{} differs only in case from the name on {first}",
                    export.name
                );
                findings.warn(place, mistake(cause, "rename or remove one of them"));
            }
        }
    }
    let policy = config.node.policy.as_ref().map(|policy| policy.as_str());
    let ignores_it = |name: &&str| modules::is_shipped(name) && !group::POLICIES.contains(name);
    if let (Some(_), Some(policy)) = (config.node.group, policy.filter(ignores_it)) {
        let cause = format!("the node's policy, {policy}, ignores its group");
        findings.warn(
            None,
            mistake(cause, format!("choose {}", group::POLICIES.join(" or "))),
        );
    }
}

/// Judges the exports' paths by their text, for a check that does not open them.
pub fn of_paths(config: &Config, findings: &mut Findings) {
    for (nth, (place, spec)) in config.disks.iter().enumerate() {
        let Spec::Export(export) = spec else { continue };
        let path = &export.path;
        let is_same = |other: &Spec| path.has_root() && other.path() == Some(path);
        if let Some((first, _)) = config.disks[..nth].iter().find(|(_, other)| is_same(other)) {
            findings.error(place, super::exported_twice(path, first, place));
        }
        if let Some(format) = Format::of_name(path).filter(|_| !export.raw) {
            let cause = format!(
                "the name {} suggests that it is {}",
                path.display(),
                format.name
            );
            findings.warn(place, mistake(cause, format.complaint(path).remedy));
        }
    }
}
