// SPDX-License-Identifier: GPL-2.0-only

//! What each step of a key change does to a key file, and which steps are safe to take next.
//!
//! A node dials with its current key and accepts both of its keys. Two rules keep a cluster whole.
//! A node may start to dial with a key once every node lists that key. A node may drop its second
//! key once every node dials with the same first one. All advice states the rule that it needs.

use card_uapi::Key;

use super::file::{fingerprint, KeyFile, Second};
use crate::error::{Error, Kind, Result};

impl KeyFile {
    pub(super) fn added(&self, next: Key) -> Result<Self> {
        match &self.second {
            Some((Second::Previous, _)) if next == self.current => Ok(self.clone()),
            _ if next == self.current => Err(Error::new(
                Kind::Usage,
                "that is the key in use",
                "make another with `cardctl keygen new.key`",
            )),
            Some((kind, key)) if *kind == Second::Previous || *key != next => {
                Err(self.refusal(Kind::Busy, "a change to another key is under way"))
            }
            _ => Ok(self.pair(&self.current, Second::Next, &next)),
        }
    }

    pub(super) fn switched(&self) -> Result<Self> {
        let cause = match &self.second {
            Some((Second::Next, next)) => {
                return Ok(self.pair(next, Second::Previous, &self.current))
            }
            Some((Second::Previous, _)) => return Ok(self.clone()),
            Some((Second::Abandoned, _)) => "the change has been given up",
            None => "there is no new key to switch to",
        };
        let remedy = format!("run {} on every node first", self.command("add FILE"));
        Err(Error::new(Kind::Usage, cause, remedy))
    }

    /// `force` asks to drop the new key, so it never drops the old one.
    pub(super) fn retired(&self, force: bool) -> Result<Self> {
        let cause = match (&self.second, force) {
            (Some((Second::Next, _)), false) => "this node still uses the old key",
            (Some((Second::Previous, _)), true) => {
                "--force drops the new key, which this node already uses"
            }
            _ => {
                return Ok(Self {
                    second: None,
                    ..self.clone()
                })
            }
        };
        Err(self.refusal(Kind::Usage, cause))
    }

    /// Dials with the key whose fingerprint is `keep`, by default the old key, and drops neither.
    pub(super) fn abandoned(&self, keep: Option<&str>) -> Result<Self> {
        let keep = keep.map_or_else(|| fingerprint(self.old_key()), str::to_owned);
        let keeps_current = fingerprint(&self.current) == keep;
        match &self.second {
            Some((Second::Next, next)) if keeps_current => {
                Ok(self.pair(&self.current, Second::Abandoned, next))
            }
            _ if keeps_current => Ok(self.clone()),
            Some((_, second)) if fingerprint(second) == keep => {
                Ok(self.pair(second, Second::Abandoned, &self.current))
            }
            _ => Err(Error::new(
                Kind::Denied,
                format!("this node does not have the key {keep}"),
                format!(
                    "if it has retired that key, copy the key's digits from another node's key \
                     file to FILE, and run {} here first",
                    self.command("add FILE")
                ),
            )),
        }
    }

    /// The ways to go on with a change that is under way, each with the condition that it needs.
    pub fn advice(&self) -> Vec<String> {
        let Some((kind, second)) = &self.second else {
            return Vec::new();
        };
        let (current, old) = (fingerprint(&self.current), fingerprint(self.old_key()));
        let advise = |goal: &str, step: &str, condition: &str| {
            let command = self.command(step);
            format!("to {goal}, run {command} on every node once they all {condition}")
        };
        let retire = |goal| advise(goal, "retire", &format!("show {current} as current"));
        let all_list_second = format!("list {}", fingerprint(second));
        let give_up = advise(
            "give the change up",
            &format!("abandon --keep {old}"),
            &format!("list {old}"),
        );
        match kind {
            Second::Next => vec![advise("go on", "switch", &all_list_second), give_up],
            Second::Previous => vec![retire("go on"), give_up],
            Second::Abandoned => vec![retire("drop the abandoned key")],
        }
    }

    fn old_key(&self) -> &Key {
        match &self.second {
            Some((Second::Previous, previous)) => previous,
            _ => &self.current,
        }
    }

    fn pair(&self, current: &Key, kind: Second, second: &Key) -> Self {
        Self {
            current: current.clone(),
            second: Some((kind, second.clone())),
            owner: self.owner.clone(),
        }
    }

    fn refusal(&self, kind: Kind, cause: &str) -> Error {
        Error::new(kind, cause, self.advice().join("; "))
    }
}
