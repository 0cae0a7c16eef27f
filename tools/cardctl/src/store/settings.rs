// SPDX-License-Identifier: GPL-2.0-only

//! How an image is served. The settings are in its record, and stay until they are given anew.

use std::fmt::Display;
use std::num::NonZeroU32;
use std::time::Duration;

use card_uapi::{Digest, IoTimeout, PolicyName, Prefix};
use serde::{de, Deserialize, Deserializer, Serialize, Serializer};

use crate::error::Result;
use crate::naming::{self, Source};
use crate::spec::Local;
use crate::values::{self, Allowed, Parsed, PolicyChoice};

const DEFAULT_POLICY: &str = "adaptive";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    policy: Option<Text<PolicyName>>,
    cache_bytes: Option<u64>,
    /// Zero turns the timer off.
    io_timeout_ms: Option<u64>,
    allow: Vec<Text<Prefix>>,
    pub keep: Option<NonZeroU32>,
}

// What `publish` and `mirror` have in common. A doc comment would end up in the help.
#[derive(Debug, Default, clap::Args)]
pub struct Options {
    /// Remove old revisions that are not in use, so that N remain with the current one [default: all]
    #[arg(long, value_name = "N|all", value_parser = keep, allow_hyphen_values = true)]
    pub keep: Option<Keep>,

    /// The caching policy, such as hscc or none [default: adaptive]
    #[arg(long, value_name = "P", value_parser = values::policy_choice)]
    pub policy: Option<PolicyChoice>,

    /// The addresses and networks that may attach it, with commas between [default: any]
    #[arg(long, value_name = "LIST|any", value_parser = values::allowed)]
    pub allow: Vec<Allowed>,

    #[command(flatten)]
    pub local: Local,
}

impl Options {
    pub fn are_given(&self) -> bool {
        let has_lists = self.policy.is_some() || !self.allow.is_empty();
        self.keep.is_some() || has_lists || self.local != Local::default()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Keep(Option<NonZeroU32>);

pub fn keep(text: &str) -> Parsed<Keep> {
    match text.trim().parse() {
        Ok(count) => Ok(Keep(Some(count))),
        Err(_) if text.trim().eq_ignore_ascii_case("all") => Ok(Keep(None)),
        Err(_) => Err("write how many revisions to keep, from 1, or all".into()),
    }
}

impl Settings {
    /// Takes the options that are given, and keeps the other settings.
    pub fn with(&self, options: &Options) -> Result<Self> {
        let mut new = self.clone();
        if let Some(Keep(keep)) = options.keep {
            new.keep = keep;
        }
        if let Some(PolicyChoice(policy)) = &options.policy {
            new.policy = policy.clone().map(Text);
        }
        if let Some(allow) = Allowed::join(&options.allow)? {
            new.allow = allow.into_iter().map(Text).collect();
        }
        new.cache_bytes = options.local.cache.or(new.cache_bytes);
        match options.local.io_timeout {
            Some(IoTimeout::Never) => new.io_timeout_ms = Some(0),
            Some(IoTimeout::After(time)) => new.io_timeout_ms = Some(time.as_millis() as u64),
            None => {}
        }
        Ok(new)
    }

    pub fn policy(&self) -> Option<PolicyName> {
        let named = self.policy.clone().map(|Text(policy)| policy);
        named.or_else(|| PolicyName::new(DEFAULT_POLICY))
    }

    pub fn allow(&self) -> Vec<Prefix> {
        self.allow.iter().map(|Text(prefix)| *prefix).collect()
    }

    pub fn local(&self) -> Local {
        Local {
            cache: self.cache_bytes,
            io_timeout: self.io_timeout_ms.map(|ms| match ms {
                0 => IoTimeout::Never,
                _ => IoTimeout::After(Duration::from_millis(ms)),
            }),
        }
    }

    /// How many revisions are to stay.
    pub fn kept(&self) -> usize {
        self.keep.map_or(usize::MAX, |count| count.get() as usize)
    }
}

/// A value that the record holds as the user would type it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Text<T>(T);

pub(super) trait Typed: Display + Sized {
    fn parse(text: &str) -> Parsed<Self>;
}

impl Typed for PolicyName {
    fn parse(text: &str) -> Parsed<Self> {
        values::name(text)
    }
}

impl Typed for Prefix {
    fn parse(text: &str) -> Parsed<Self> {
        text.parse().map_err(|error| format!("{text}: {error}"))
    }
}

impl Typed for Source {
    fn parse(text: &str) -> Parsed<Self> {
        naming::source(text)
    }
}

impl Typed for Digest {
    fn parse(text: &str) -> Parsed<Self> {
        card_uapi::parse_digest(text).ok_or_else(|| format!("{text} is not a hash"))
    }
}

type Outcome<T, E> = std::result::Result<T, E>;

/// These two are for `#[serde(with = "Text")]`.
impl<T: Typed> Text<T> {
    pub fn serialize<S: Serializer>(value: &T, to: S) -> Outcome<S::Ok, S::Error> {
        to.collect_str(value)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Outcome<T, D::Error> {
        T::parse(&String::deserialize(from)?).map_err(de::Error::custom)
    }
}

impl<T: Typed> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Outcome<S::Ok, S::Error> {
        Self::serialize(&self.0, to)
    }
}

impl<'a, T: Typed> Deserialize<'a> for Text<T> {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Outcome<Self, D::Error> {
        Self::deserialize(from).map(Self)
    }
}
