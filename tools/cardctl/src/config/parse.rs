// SPDX-License-Identifier: GPL-2.0-only

//! Gives the config file's sections their meaning.

use card_uapi::bindings::CARD_MAX_DISKS;
use card_uapi::{Access, PolicyName};

use super::keys::{Kind, ATTACH, EXPORT, NODE};
use super::syntax::{sections, Problem, Section, Setting};
use super::NodeSettings;
use crate::spec::{Attachment, Export, Local, Spec};
use crate::values::{self, access_word, Parsed};

type Result<T> = std::result::Result<T, Problem>;

pub fn all(bytes: &[u8]) -> Result<(NodeSettings, Vec<(usize, Spec)>)> {
    let sections = sections(bytes)?;
    let mut disks = Vec::<(usize, Spec)>::new();
    let node = node_of(&sections)?;
    for section in &sections {
        let spec = match &*section.kind {
            "export" => Spec::Export(export(section)?),
            "attach" => Spec::Attach(attachment(section)?),
            _ => continue,
        };
        if let Some((first, _)) = disks.iter().find(|(_, other)| are_namesakes(other, &spec)) {
            return Err(duplicate(section.line, &format!("[{spec}]"), *first));
        }
        if disks.len() == CARD_MAX_DISKS as usize {
            let cause = format!("a node has at most {CARD_MAX_DISKS} disks");
            return Err(Problem::new(section.line, cause, "remove some"));
        }
        disks.push((section.line, spec));
    }
    Ok((node, disks))
}

pub fn node_only(bytes: &[u8]) -> Result<NodeSettings> {
    node_of(&sections(bytes)?)
}

/// An unknown section counts here, since it may be a misspelt `[node]`.
fn node_of(sections: &[Section]) -> Result<NodeSettings> {
    let mut found = None::<&Section>;
    for section in sections {
        let line = section.line;
        match (&*section.kind, found) {
            ("export" | "attach", _) => {}
            ("node", _) if !section.subject.is_empty() => {
                return Err(Problem::new(line, "[node] takes no name", "write [node]"))
            }
            ("node", Some(first)) => return Err(duplicate(line, "[node]", first.line)),
            ("node", None) => found = Some(section),
            (other, _) => {
                let remedy = "write [node], [export NAME] or [attach HOST:NAME]";
                return Err(Problem::new(
                    line,
                    format!("unknown section '{other}'"),
                    remedy,
                ));
            }
        }
    }
    let Some(section) = found else {
        return Ok(NodeSettings::default());
    };
    let settings = Settings::of(section, &NODE)?;
    Ok(NodeSettings {
        listen: settings.get("listen", values::listen_address)?,
        port: settings.get("port", values::port)?,
        key_file: settings.get("key-file", values::absolute_path)?,
        policy: settings.get("policy", default_policy)?,
    })
}

fn export(section: &Section) -> Result<Export> {
    let name = subject(section, values::name)?;
    let settings = Settings::of(section, &EXPORT)?;
    let modes = [Access::ReadOnly, Access::OneWriter, Access::SharedWrite];
    let access = settings
        .get("access", |text| access(text, &modes))?
        .unwrap_or(Access::ReadOnly);
    let write_back = |text: &str| match yes_or_no(text)? {
        true if access == Access::ReadOnly => {
            Err("it needs access = read-write or shared-write".into())
        }
        given => Ok(given),
    };
    let missing = || {
        Problem::new(
            section.line,
            "the export has no path",
            "add a line like `path = /dev/vdb`",
        )
    };
    Ok(Export {
        name,
        path: settings
            .get("path", values::absolute_path)?
            .ok_or_else(missing)?,
        access,
        write_back: settings.get("write-back", write_back)?.unwrap_or(false),
        policy: settings.policy()?,
        lease: settings.get("lease", values::lease)?,
        id: settings.get("id", |text| Ok(text.to_owned()))?,
        allow: settings
            .get("allow", values::allowed)?
            .map_or(Vec::new(), |list| list.0),
        local: settings.local()?,
    })
}

fn attachment(section: &Section) -> Result<Attachment> {
    let source = subject(section, values::source)?;
    let settings = Settings::of(section, &ATTACH)?;
    let modes = [Access::ReadOnly, Access::OneWriter];
    Ok(Attachment {
        source,
        write: settings.get("access", |text| access(text, &modes))? == Some(Access::OneWriter),
        port: settings.get("port", values::port)?,
        policy: settings.policy()?,
        local: settings.local()?,
    })
}

fn subject<T>(section: &Section, parse: impl Fn(&str) -> Parsed<T>) -> Result<T> {
    parse(&section.subject).map_err(|remedy| {
        let cause = format!("bad name '{}' for [{}]", section.subject, section.kind);
        Problem::new(
            section.line,
            cause,
            remedy.replace("with --port", "as `port = N` below"),
        )
    })
}

fn are_namesakes(first: &Spec, second: &Spec) -> bool {
    match (first, second) {
        (Spec::Export(a), Spec::Export(b)) => a.name == b.name,
        (Spec::Attach(a), Spec::Attach(b)) => {
            (&a.source.name, a.port) == (&b.source.name, b.port)
                && a.source.host.eq_ignore_ascii_case(&b.source.host)
        }
        _ => false,
    }
}

fn duplicate(line: usize, what: &str, first: usize) -> Problem {
    Problem::new(
        line,
        format!("duplicate {what}, first on line {first}"),
        "keep one of them",
    )
}

/// A section's settings, each known to its kind, given once and given a value.
struct Settings<'a>(Vec<(&'static str, &'a Setting)>);

impl<'a> Settings<'a> {
    fn of(section: &'a Section, kind: &Kind) -> Result<Self> {
        let mut settings = Self(Vec::new());
        for setting in &section.settings {
            let line = setting.line;
            let key = kind
                .keys
                .iter()
                .find(|key| key.is_spelled(&setting.key))
                .ok_or_else(|| {
                    let known: Vec<_> = kind.keys.iter().map(|key| key.name).collect();
                    let remedy = format!("{} takes {}", kind.heading, known.join(", "));
                    Problem::new(line, format!("unknown key '{}'", setting.key), remedy)
                })?;
            if let Some(first) = settings.find(key.name) {
                return Err(duplicate(line, &format!("key '{}'", key.name), first.line));
            }
            if setting.value.is_empty() {
                let remedy = format!("write `{} = {}`, or remove the line", key.name, key.value);
                return Err(Problem::new(
                    line,
                    format!("{} has no value", key.name),
                    remedy,
                ));
            }
            settings.0.push((key.name, setting));
        }
        Ok(settings)
    }

    fn find(&self, key: &str) -> Option<&'a Setting> {
        self.0
            .iter()
            .find(|(name, _)| *name == key)
            .map(|&(_, setting)| setting)
    }

    fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<T>> {
        let parse = |Setting { line, value, .. }: &Setting| {
            parse(value)
                .map_err(|remedy| Problem::new(*line, format!("bad {key} '{value}'"), remedy))
        };
        self.find(key).map(parse).transpose()
    }

    fn policy(&self) -> Result<Option<PolicyName>> {
        Ok(self
            .get("policy", values::policy_choice)?
            .and_then(|choice| choice.0))
    }

    fn local(&self) -> Result<Local> {
        Ok(Local {
            cache: self.get("cache", values::cache_size)?,
            io_timeout: self.get("io-timeout", values::io_timeout)?,
        })
    }
}

fn default_policy(text: &str) -> Parsed<PolicyName> {
    match text {
        "none" | "default" => Err("name a policy to load, or remove the line".into()),
        _ => values::name(text),
    }
}

fn access(text: &str, modes: &[Access]) -> Parsed<Access> {
    let found = modes
        .iter()
        .find(|&&mode| access_word(mode).eq_ignore_ascii_case(text));
    found.copied().ok_or_else(|| {
        let words: Vec<_> = modes.iter().map(|&mode| access_word(mode)).collect();
        format!("write {}", words.join(" or "))
    })
}

fn yes_or_no(text: &str) -> Parsed<bool> {
    match &*text.to_lowercase() {
        "yes" | "true" | "on" | "1" => Ok(true),
        "no" | "false" | "off" | "0" => Ok(false),
        _ => Err("write yes or no".into()),
    }
}
