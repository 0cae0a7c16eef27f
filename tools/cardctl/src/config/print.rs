// SPDX-License-Identifier: GPL-2.0-only

//! Writes a config so that it reads back the same.

use std::fmt::{self, Display};
use std::time::Duration;

use card_uapi::{Access, IoTimeout, Selector};
use serde_json::{json, Value};

use super::syntax::quote;
use super::Config;
use crate::spec::Spec;
use crate::values::access_word;

impl Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[node]")?;
        setting(f, "listen", self.node.listen.as_ref())?;
        setting(f, "port", self.node.port)?;
        setting(
            f,
            "key-file",
            self.node.key_file.as_ref().map(|path| path.display()),
        )?;
        setting(f, "policy", self.node.policy.as_ref())?;
        setting(f, "group", self.node.group)?;
        setting(f, "cache-budget", self.node.cache_budget.map(exact_size))?;
        self.disks.iter().try_for_each(|(_, spec)| section(f, spec))
    }
}

impl Config {
    /// Null stands for a default, and an `io_timeout_ms` of 0 for off.
    pub fn to_json(&self) -> Value {
        let node = &self.node;
        let disks = |exports: bool| {
            let specs = self.disks.iter().map(|(_, spec)| spec);
            Value::from_iter(
                specs
                    .filter(|spec| matches!(spec, Spec::Export(_)) == exports)
                    .map(disk_json),
            )
        };
        json!({
            "node": {
                "listen": node.listen.as_ref().map(ToString::to_string),
                "port": node.port,
                "key_file": node.key_file.as_ref().map(|path| path.to_string_lossy()),
                "policy": node.policy.as_ref().map(ToString::to_string),
                "group": node.group,
                "cache_budget_bytes": node.cache_budget,
            },
            "exports": disks(true),
            "attachments": disks(false),
        })
    }
}

fn disk_json(spec: &Spec) -> Value {
    let mut disk = match spec {
        Spec::Export(export) => json!({
            "name": export.name.as_str(),
            "path": export.path.to_string_lossy(),
            "format": export.raw.then_some("raw"),
            "sector_size": export.sector_size,
            "access": access_word(export.access),
            "write_back": export.write_back,
            "lease_ms": export.lease.map(|lease| lease.as_millis() as u64),
            "id": export.id,
            "allow": Vec::from_iter(export.allow.iter().map(ToString::to_string)),
        }),
        Spec::Attach(attachment) => json!({
            "name": attachment.source.name.as_str(),
            "host": attachment.source.hosts[0],
            "hosts": attachment.source.hosts,
            "revision": match attachment.source.revision {
                Selector::Number(number) => Some(number),
                _ => None,
            },
            "hash": match attachment.source.revision {
                Selector::Digest(digest) => Some(digest.to_string()),
                _ => None,
            },
            "port": attachment.port,
            "serve_limit": attachment.serve_limit.0,
            "connections": attachment.connections.0,
            "access": access_word(if attachment.write { Access::OneWriter } else { Access::ReadOnly }),
        }),
    };
    disk["policy"] = spec.policy().map(ToString::to_string).into();
    disk["cache_bytes"] = spec.local().cache.into();
    disk["io_timeout_ms"] = json!(spec.local().io_timeout.map(|timeout| match timeout {
        IoTimeout::Never => 0,
        IoTimeout::After(limit) => limit.as_millis() as u64,
    }));
    disk
}

fn section(f: &mut fmt::Formatter<'_>, spec: &Spec) -> fmt::Result {
    match spec {
        Spec::Export(_) => write!(f, "\n\n[{spec}]")?,
        Spec::Attach(it) => write!(f, "\n\n[attach {}]", quote(&it.source.to_string()))?,
    }
    match spec {
        Spec::Export(export) => {
            let allow: Vec<_> = export.allow.iter().map(ToString::to_string).collect();
            let writable = export.access != Access::ReadOnly;
            setting(f, "path", Some(export.path.display()))?;
            setting(f, "format", export.raw.then_some("raw"))?;
            setting(f, "sector-size", export.sector_size)?;
            setting(f, "access", writable.then_some(access_word(export.access)))?;
            setting(f, "write-back", export.write_back.then_some("yes"))?;
            setting(f, "lease", export.lease.map(time))?;
            setting(f, "id", export.id.as_ref())?;
            setting(f, "allow", (!allow.is_empty()).then(|| allow.join(", ")))?;
        }
        Spec::Attach(attachment) => {
            setting(
                f,
                "access",
                attachment.write.then_some(access_word(Access::OneWriter)),
            )?;
            setting(f, "port", attachment.port)?;
            let limit = attachment.serve_limit.0.map(|rate| match rate {
                0 => "drain".to_owned(),
                _ => exact_size(rate),
            });
            setting(f, "serve-limit", limit)?;
            setting(f, "connections", attachment.connections.0)?;
        }
    }
    let timeout = spec.local().io_timeout.map(|timeout| match timeout {
        IoTimeout::Never => "off".to_owned(),
        IoTimeout::After(limit) => time(limit),
    });
    setting(f, "policy", spec.policy())?;
    setting(f, "cache", spec.local().cache.map(exact_size))?;
    setting(f, "io-timeout", timeout)
}

fn setting(f: &mut fmt::Formatter<'_>, key: &str, value: Option<impl Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| {
        write!(f, "\n{key} = {}", quote(&value.to_string()))
    })
}

fn exact_size(bytes: u64) -> String {
    in_largest_unit(
        bytes,
        &[
            (1 << 40, "T"),
            (1 << 30, "G"),
            (1 << 20, "M"),
            (1 << 10, "K"),
        ],
        "",
    )
}

fn time(time: Duration) -> String {
    in_largest_unit(
        time.as_millis() as u64,
        &[(3_600_000, "h"), (60_000, "m"), (1000, "s")],
        "ms",
    )
}

fn in_largest_unit(value: u64, units: &[(u64, &str)], smallest: &str) -> String {
    match units
        .iter()
        .find(|(size, _)| value > 0 && value % size == 0)
    {
        Some((size, unit)) => format!("{}{unit}", value / size),
        None => format!("{value}{smallest}"),
    }
}
