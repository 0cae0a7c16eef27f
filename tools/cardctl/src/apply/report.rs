// SPDX-License-Identifier: GPL-2.0-only

//! What `apply` has changed, or would change: a line for each step, or one JSON document at the end.

use std::fmt::Display;
use std::sync::{Mutex, PoisonError};

use card_uapi::PolicyName;
use serde::Serialize;

use crate::driver::device_path;
use crate::error::Result;
use crate::output;
use crate::spec::Attachment;

/// One step.
#[derive(Serialize)]
pub struct Entry {
    action: &'static str,
    /// An export's NAME, or an attachment's HOST:NAME.
    disk: Option<String>,
    /// The device that the step has made.
    device: Option<String>,
    pub text: String,
}

impl Entry {
    pub fn new(action: &'static str, text: String) -> Self {
        Self {
            action,
            disk: None,
            device: None,
            text,
        }
    }

    pub fn of_disk(action: &'static str, disk: impl Display) -> Self {
        Self {
            disk: Some(disk.to_string()),
            ..Self::new(action, format!("{action} {disk}"))
        }
    }

    pub fn attach(attachment: &Attachment) -> Self {
        Self::of_disk("attach", &attachment.source)
    }

    pub fn load_keys() -> Self {
        Self::new("load-keys", "load the key file".into())
    }

    pub fn default_policy(policy: &PolicyName) -> Self {
        Self::new("default-policy", format!("default to {policy}"))
    }

    /// Adds the index of the disk that the step has made, if any.
    pub fn on(self, index: Option<u32>) -> Self {
        let device = index.map(device_path);
        Self { device, ..self }
    }
}

pub struct Report {
    json: bool,
    dry_run: bool,
    /// The attachments add theirs from several threads.
    steps: Mutex<Vec<Entry>>,
}

#[derive(Serialize)]
struct Document {
    changed: bool,
    dry_run: bool,
    steps: Vec<Entry>,
}

impl Report {
    pub fn new(json: bool, dry_run: bool) -> Self {
        Self {
            json,
            dry_run,
            steps: Mutex::default(),
        }
    }

    pub fn add(&self, entry: Entry) -> Result<()> {
        if self.json {
            self.keep(entry);
            return Ok(());
        }
        match entry.device {
            Some(device) => output::print(format!("{}: {device}", entry.text)),
            None => output::print(entry.text),
        }
    }

    /// Adds a step to the JSON document alone.
    pub fn keep(&self, entry: Entry) {
        let mut steps = self.steps.lock().unwrap_or_else(PoisonError::into_inner);
        steps.push(entry);
    }

    /// Prints the JSON document, even after a failure if that has left the node changed.
    pub fn finish(self, outcome: Result<()>) -> Result<()> {
        let steps = self.steps.into_inner();
        let steps = steps.unwrap_or_else(PoisonError::into_inner);
        let changed = !steps.is_empty();
        if !self.json || outcome.is_err() && !changed {
            return outcome;
        }
        let printed = output::json(&Document {
            changed,
            dry_run: self.dry_run,
            steps,
        });
        outcome.and(printed)
    }
}
