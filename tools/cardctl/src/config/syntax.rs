// SPDX-License-Identifier: GPL-2.0-only

//! Splits the config file into sections and settings, without knowing what they mean.

use std::path::Path;

use card_text::uncommented;

use super::findings::{mistake, Findings, Place};
use crate::error::Result;

/// `[KIND SUBJECT]` and the settings below it.
#[derive(Default)]
pub struct Section {
    pub place: Place,
    /// In lower case.
    pub kind: String,
    pub subject: String,
    pub settings: Vec<Setting>,
    /// Whether one of its lines could not be read.
    pub is_damaged: bool,
}

/// `KEY = VALUE`.
pub struct Setting {
    pub place: Place,
    pub key: String,
    pub value: String,
}

/// Leaves out the lines that have errors, and the settings below a heading that has one.
pub fn sections(path: &Path, bytes: &[u8], findings: &mut Findings) -> Vec<Section> {
    let lines = card_text::lines(bytes).unwrap_or_else(|error| {
        let place = Place::new(path, error.line.unwrap_or(1) as usize);
        findings.error(&place, mistake(error.cause, error.remedy));
        Vec::new()
    });
    let mut sections = Vec::<Option<Section>>::new();
    for (line, text) in lines {
        let (place, content) = (Place::new(path, line), uncommented(&text));
        if content.is_empty() {
            continue;
        }
        if let Some(heading) = content.strip_prefix('[') {
            sections.push(findings.unless_failed(&place, section(&place, heading)));
            continue;
        }
        match (
            findings.unless_failed(&place, setting(&place, &text)),
            sections.last_mut(),
        ) {
            (Some(setting), Some(Some(section))) => section.settings.push(setting),
            (None, Some(Some(section))) => section.is_damaged = true,
            (Some(_), None) => {
                let remedy = "put [node], [export NAME] or [attach HOST:NAME] above it";
                findings.error(&place, mistake("this setting is in no section", remedy));
            }
            _ => {}
        }
    }
    sections.into_iter().flatten().collect()
}

fn setting(place: &Place, text: &str) -> Result<Setting> {
    let content = uncommented(text);
    check_text(content)?;
    // The line is not quoted, in case this is the key file.
    let (key, value) = text
        .split_once('=')
        .filter(|_| content.contains('='))
        .ok_or_else(|| {
            mistake(
                "this is neither a section nor a setting",
                "write `key = value`, or start a comment with #",
            )
        })?;
    let (key, value) = (key.trim().to_owned(), unquote(value)?);
    check_text(&value)?;
    let place = place.clone();
    Ok(Setting { place, key, value })
}

fn check_text(text: &str) -> Result<()> {
    if text.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        return Err(mistake("this is not UTF-8 text", "save the file as UTF-8"));
    }
    Ok(())
}

fn section(place: &Place, heading: &str) -> Result<Section> {
    check_text(heading)?;
    let inside = heading.strip_suffix(']').ok_or_else(|| {
        mistake(
            "the section's heading does not end in ]",
            "write it like [export data], on a line of its own",
        )
    })?;
    let inside = inside.trim();
    let (kind, subject) = inside
        .split_once(char::is_whitespace)
        .unwrap_or((inside, ""));
    let subject = unquote(subject)?;
    check_text(&subject)?;
    Ok(Section {
        place: place.clone(),
        kind: kind.to_lowercase(),
        subject,
        ..Section::default()
    })
}

/// Single quotes keep everything. Double quotes take JSON's escapes.
fn unquote(text: &str) -> Result<String> {
    let trimmed = text.trim_start();
    let quoted = if let Some(rest) = trimmed.strip_prefix('\'') {
        rest.split_once('\'')
            .map(|(value, rest)| (value.to_owned(), rest))
    } else if trimmed.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(trimmed).into_iter::<String>();
        let value = strings.next().and_then(|value| value.ok());
        value.map(|value| (value, &trimmed[strings.byte_offset()..]))
    } else {
        return Ok(uncommented(text).to_owned());
    };
    match quoted {
        Some((value, rest)) if uncommented(rest).is_empty() => Ok(value),
        _ => Err(mistake(
            "the quotes do not enclose the whole value",
            r#"close them, and within double quotes write \" and \\"#,
        )),
    }
}

/// The value as it must be written to be read back.
pub fn quote(value: &str) -> String {
    let plain = uncommented(value) == value
        && !value.starts_with(['"', '\''])
        && !value.contains(char::is_control);
    if plain {
        value.to_owned()
    } else {
        serde_json::Value::from(value).to_string()
    }
}
