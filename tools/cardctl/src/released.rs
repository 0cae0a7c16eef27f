// SPDX-License-Identifier: GPL-2.0-only

//! Holds cardctl to what release f1d2e68 printed, accepted and stored.
//!
//! The files in `tests/released` come from that release's code, and must never be edited. A later
//! release may add to what they show, and the comparisons here allow for that.

mod command_line;
pub mod replies;
mod stored;

use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::Value;

/// The JSON fields that hold sentences for people. Their wording may change.
const PROSE: [&str; 3] = ["reason", "text", "remedy"];

pub fn path(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released");
    folder.join(name)
}

fn read(name: &str) -> String {
    fs::read_to_string(path(name)).unwrap()
}

/// Expects every line of the released file in `text`.
pub fn assert_lines(name: &str, text: &str) {
    let released = read(name);
    let is_gone = |line: &&str| !text.lines().any(|ours| ours == *line);
    let gone = Vec::from_iter(released.lines().filter(is_gone));
    assert!(gone.is_empty(), "{name} has lost {gone:#?}");
}

/// Expects every field of the released file in `report`, with the same type and value.
pub fn assert_json(name: &str, report: &impl Serialize) {
    let ours = serde_json::to_value(report).unwrap();
    compare(name, &read(name).parse().unwrap(), &ours);
}

fn compare(place: &str, released: &Value, ours: &Value) {
    match (released, ours) {
        (Value::Object(released), Value::Object(ours)) => {
            for (key, released) in released {
                let place = format!("{place}/{key}");
                let ours = ours.get(key).unwrap_or_else(|| panic!("{place} has gone"));
                if !(PROSE.contains(&key.as_str()) && released.is_string() && ours.is_string()) {
                    compare(&place, released, ours);
                }
            }
        }
        (Value::Array(released), Value::Array(ours)) if released.len() == ours.len() => {
            for (nth, (released, ours)) in released.iter().zip(ours).enumerate() {
                compare(&format!("{place}/{nth}"), released, ours);
            }
        }
        _ => assert_eq!(released, ours, "{place}"),
    }
}
