// SPDX-License-Identifier: GPL-2.0-only

//! Gives the config file's sections their meaning. After an error it goes on, to find the others.

use std::path::Path;

use card_uapi::bindings::CARD_MAX_DISKS;
use card_uapi::{Access, PolicyName};

use super::findings::{mistake, Findings, Place};
use super::keys::{self, Kind, ATTACH, EXPORT, KINDS, NODE};
use super::syntax::{sections, Section, Setting};
use super::{slips, Config};
use crate::error::Error;
use crate::naming::{self, Source};
use crate::spec::{Attachment, Export, Local, Spec};
use crate::spelling::{nearest, offer};
use crate::values::{self, Parsed};

/// Adds one file to `config`. A key in `[node]` replaces that of an earlier file.
pub fn file(path: &Path, bytes: &[u8], config: &mut Config, findings: &mut Findings) {
    let sections = sections(path, bytes, findings);
    node(&sections, config, findings);
    for section in &sections {
        let spec = match &*section.kind {
            "export" => export(section, findings).map(Spec::Export),
            "attach" => attachment(section, findings).map(Spec::Attach),
            _ => None,
        };
        let (Some(spec), place) = (spec, &section.place) else {
            continue;
        };
        let disks = &mut config.disks;
        if let Some((first, _)) = disks.iter().find(|(_, other)| are_namesakes(other, &spec)) {
            findings.error(place, duplicate(&format!("[{spec}]"), first, place));
        } else if disks.len() == CARD_MAX_DISKS as usize {
            let cause = format!("a node has at most {CARD_MAX_DISKS} disks");
            findings.error(place, mistake(cause, "remove some"));
        } else {
            disks.push((place.clone(), spec));
        }
    }
}

/// Like [`file`], but passes over the disks' sections.
pub fn node_only(path: &Path, bytes: &[u8], config: &mut Config, findings: &mut Findings) {
    node(&sections(path, bytes, findings), config, findings);
}

/// An unknown section counts here, since it may be a misspelt `[node]`.
fn node(sections: &[Section], config: &mut Config, findings: &mut Findings) {
    let mut first = None;
    for section in sections {
        let place = &section.place;
        match &*section.kind {
            "export" | "attach" => continue,
            "node" => {}
            other => {
                let meant = offer(nearest(other, ["node", "export", "attach"]));
                let remedy = format!("write [node], [export NAME] or [attach HOST:NAME]{meant}");
                findings.error(place, mistake(format!("unknown section '{other}'"), remedy));
                continue;
            }
        }
        if !section.subject.is_empty() {
            findings.error(place, mistake("[node] takes no name", "write [node]"));
        } else if let Some(first) = first {
            findings.error(place, duplicate("[node]", first, place));
        }
        first.get_or_insert(place);

        let (mut settings, node) = (Settings::of(section, &NODE, findings), &mut config.node);
        node.listen = settings.get("listen", str::parse).or(node.listen.take());
        node.port = settings.get("port", values::port).or(node.port);
        node.key_file = settings
            .get("key-file", values::absolute_path)
            .or(node.key_file.take());
        node.policy = settings
            .get("policy", default_policy)
            .or(node.policy.take());
        node.group = settings.get("group", group).or(node.group);
        node.cache_budget = settings
            .get("cache-budget", values::cache_size)
            .or(node.cache_budget);
    }
}

fn export(section: &Section, findings: &mut Findings) -> Option<Export> {
    let name = subject(section, values::name, findings);
    let mut settings = Settings::of(section, &EXPORT, findings);
    let modes = [Access::ReadOnly, Access::OneWriter, Access::SharedWrite];
    let access = settings.get("access", |text| values::access(text, &modes));
    let is_read_only = access == Some(Access::ReadOnly) || settings.lacks("access");
    let write_back = settings.get("write-back", |text| match yes_or_no(text)? {
        true if is_read_only => Err("it needs access = read-write or shared-write".into()),
        given => Ok(given),
    });
    if settings.lacks("path") {
        let missing = mistake(
            "the export has no path",
            "add a line like `path = /dev/vdb`",
        );
        settings.findings.error(&section.place, missing);
    }
    let path = settings.get("path", values::absolute_path);
    let raw = settings.get("format", values::raw_format);
    let sector_size = settings.get("sector-size", values::sector_size);
    let lease = settings.get("lease", values::lease);
    let id = settings.get("id", |text| Ok(text.to_owned()));
    let allow = settings.get("allow", values::allowed);
    let (policy, local) = (settings.policy(), settings.local());
    Some(Export {
        name: name?,
        path: path.unwrap_or_default(),
        raw: raw.unwrap_or(false),
        sector_size,
        access: access.unwrap_or(Access::ReadOnly),
        write_back: write_back.unwrap_or(false),
        policy,
        lease,
        id,
        allow: allow.map_or(Vec::new(), |list| list.0),
        local,
    })
}

fn attachment(section: &Section, findings: &mut Findings) -> Option<Attachment> {
    let source = subject(section, naming::source, findings);
    let mut settings = Settings::of(section, &ATTACH, findings);
    let is_pinned = source.as_ref().is_some_and(Source::is_pinned);
    let write = settings.get("access", |text| match values::asks_to_write(text)? {
        true if is_pinned => Err("a revision never changes, so remove the line".into()),
        write => Ok(write),
    });
    let port = settings.get("port", values::port);
    let serve_limit = settings.get("serve-limit", values::serve_limit);
    let connections = settings.get("connections", values::connections);
    let (policy, local) = (settings.policy(), settings.local());
    let source = source?;
    if let Some(slip) = slips::of_source(&source) {
        findings.warn(&section.place, slip);
    }
    Some(Attachment {
        source,
        write: write.unwrap_or(false),
        serve_limit: serve_limit.unwrap_or_default(),
        connections: connections.unwrap_or_default(),
        port,
        policy,
        local,
    })
}

fn subject<T>(
    section: &Section,
    parse: fn(&str) -> Parsed<T>,
    findings: &mut Findings,
) -> Option<T> {
    let parsed = parse(&section.subject).map_err(|remedy| {
        let cause = format!("bad name '{}' for [{}]", section.subject, section.kind);
        mistake(cause, remedy.replace("with --port", "as `port = N` below"))
    });
    findings.unless_failed(&section.place, parsed)
}

fn are_namesakes(first: &Spec, second: &Spec) -> bool {
    match (first, second) {
        (Spec::Export(a), Spec::Export(b)) => a.name == b.name,
        (Spec::Attach(a), Spec::Attach(b)) => {
            (a.source.pinned(), a.port) == (b.source.pinned(), b.port)
                && a.source.hosts[0].eq_ignore_ascii_case(&b.source.hosts[0])
        }
        _ => false,
    }
}

fn duplicate(what: &str, first: &Place, second: &Place) -> Error {
    let cause = format!("duplicate {what}, first on {}", first.seen_from(second));
    mistake(cause, "keep one of them")
}

fn unknown_key(typed: &str, kind: &Kind) -> Error {
    let is_home = |other: &&Kind| other.keys.iter().any(|key| key.is_spelled(typed));
    let hint = match KINDS.iter().find(is_home) {
        Some(home) => format!("; {typed} belongs in {}", home.heading),
        None => offer(keys::meant(typed, kind.keys)),
    };
    let known = Vec::from_iter(kind.keys.iter().map(|key| key.name)).join(", ");
    let remedy = format!("{} takes {known}{hint}", kind.heading);
    mistake(format!("unknown key '{typed}'"), remedy)
}

/// A section's settings, each known to its kind and given once.
struct Settings<'a> {
    known: Vec<(&'static keys::Key, &'a Setting)>,
    /// The keys that the unknown ones probably stand for.
    misspelt: Vec<&'static str>,
    is_damaged: bool,
    findings: &'a mut Findings,
}

impl<'a> Settings<'a> {
    fn of(section: &'a Section, kind: &Kind, findings: &'a mut Findings) -> Self {
        let mut settings = Self {
            known: Vec::new(),
            misspelt: Vec::new(),
            is_damaged: section.is_damaged,
            findings,
        };
        for setting in &section.settings {
            let (place, typed) = (&setting.place, &setting.key);
            let Some(key) = kind.keys.iter().find(|key| key.is_spelled(typed)) else {
                settings.findings.error(place, unknown_key(typed, kind));
                settings.misspelt.extend(keys::meant(typed, kind.keys));
                continue;
            };
            match settings.find(key.name) {
                Some((_, first)) => {
                    let error = duplicate(&format!("key '{}'", key.name), &first.place, place);
                    settings.findings.error(place, error);
                }
                None => settings.known.push((key, setting)),
            }
        }
        settings
    }

    fn find(&self, name: &str) -> Option<(&'static keys::Key, &'a Setting)> {
        self.known.iter().find(|(key, _)| key.name == name).copied()
    }

    /// Whether the key is absent, and no line that has an error already was meant to give it.
    fn lacks(&self, name: &str) -> bool {
        self.find(name).is_none() && !self.is_damaged && !self.misspelt.contains(&name)
    }

    fn get<T>(&mut self, name: &str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        let (key, Setting { place, value, .. }) = self.find(name)?;
        let parsed = if value.is_empty() {
            let remedy = format!("write `{name} = {}`, or remove the line", key.value);
            Err(mistake(format!("{name} has no value"), remedy))
        } else {
            let shown = slips::without_secret(value);
            parse(value).map_err(|remedy| mistake(format!("bad {name} '{shown}'"), remedy))
        };
        let parsed = self.findings.unless_failed(place, parsed)?;
        if let Some(slip) = slips::of_value(name, value) {
            self.findings.warn(place, slip);
        }
        Some(parsed)
    }

    fn policy(&mut self) -> Option<PolicyName> {
        self.get("policy", values::policy_choice)?.0
    }

    fn local(&mut self) -> Local {
        Local {
            cache: self.get("cache", values::cache_size),
            io_timeout: self.get("io-timeout", values::io_timeout),
        }
    }
}

fn default_policy(text: &str) -> Parsed<PolicyName> {
    match text {
        "none" | "default" => Err("name a policy to load, or remove the line".into()),
        _ => values::name(text),
    }
}

fn group(text: &str) -> Parsed<u16> {
    text.parse()
        .map_err(|_| "write the rack's or zone's number, from 0 to 65535".into())
}

fn yes_or_no(text: &str) -> Parsed<bool> {
    match &*text.to_lowercase() {
        "yes" | "true" | "on" | "1" => Ok(true),
        "no" | "false" | "off" | "0" => Ok(false),
        _ => Err("write yes or no".into()),
    }
}
