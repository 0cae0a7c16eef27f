// SPDX-License-Identifier: GPL-2.0-only

//! Splits the config file into sections and settings, without knowing what they mean.

use card_text::{uncommented, Unreadable};

/// What is wrong with one line.
#[derive(Debug)]
pub struct Problem {
    pub line: usize,
    pub cause: String,
    pub remedy: String,
}

impl Problem {
    pub fn new(line: usize, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        let (cause, remedy) = (cause.into(), remedy.into());
        Self {
            line,
            cause,
            remedy,
        }
    }
}

impl From<Unreadable> for Problem {
    fn from(error: Unreadable) -> Self {
        Self::new(error.line.unwrap_or(1) as usize, error.cause, error.remedy)
    }
}

/// `[KIND SUBJECT]` and the settings below it.
pub struct Section {
    pub line: usize,
    /// In lower case.
    pub kind: String,
    pub subject: String,
    pub settings: Vec<Setting>,
}

/// `KEY = VALUE`.
pub struct Setting {
    pub line: usize,
    pub key: String,
    pub value: String,
}

pub fn sections(bytes: &[u8]) -> Result<Vec<Section>, Problem> {
    let mut sections = Vec::<Section>::new();
    for (line, text) in card_text::lines(bytes)? {
        let content = uncommented(&text);
        if content.is_empty() {
            continue;
        }
        check_text(line, content)?;
        if let Some(heading) = content.strip_prefix('[') {
            sections.push(section(line, heading)?);
            continue;
        }
        // The line is not quoted, in case this is the key file.
        let (key, value) = text
            .split_once('=')
            .filter(|_| content.contains('='))
            .ok_or_else(|| {
                Problem::new(
                    line,
                    "this is neither a section nor a setting",
                    "write `key = value`, or start a comment with #",
                )
            })?;
        let section = sections.last_mut().ok_or_else(|| {
            Problem::new(
                line,
                "this setting is in no section",
                "put [node], [export NAME] or [attach HOST:NAME] above it",
            )
        })?;
        let (key, value) = (key.trim().to_owned(), unquote(line, value)?);
        check_text(line, &value)?;
        section.settings.push(Setting { line, key, value });
    }
    Ok(sections)
}

fn check_text(line: usize, text: &str) -> Result<(), Problem> {
    if text.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        return Err(Problem::new(
            line,
            "this is not UTF-8 text",
            "save the file as UTF-8",
        ));
    }
    Ok(())
}

fn section(line: usize, heading: &str) -> Result<Section, Problem> {
    let inside = heading.strip_suffix(']').ok_or_else(|| {
        Problem::new(
            line,
            "the section's heading does not end in ]",
            "write it like [export data], on a line of its own",
        )
    })?;
    let inside = inside.trim();
    let (kind, subject) = inside
        .split_once(char::is_whitespace)
        .unwrap_or((inside, ""));
    Ok(Section {
        line,
        kind: kind.to_lowercase(),
        subject: unquote(line, subject)?,
        settings: Vec::new(),
    })
}

/// Single quotes keep everything. Double quotes take JSON's escapes.
fn unquote(line: usize, text: &str) -> Result<String, Problem> {
    let trimmed = text.trim_start();
    let quoted = if let Some(rest) = trimmed.strip_prefix('\'') {
        rest.split_once('\'')
            .map(|(value, rest)| (value.to_owned(), rest))
    } else if trimmed.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(trimmed).into_iter::<String>();
        let value = strings.next().and_then(Result::ok);
        value.map(|value| (value, &trimmed[strings.byte_offset()..]))
    } else {
        return Ok(uncommented(text).to_owned());
    };
    match quoted {
        Some((value, rest)) if uncommented(rest).is_empty() => Ok(value),
        _ => Err(Problem::new(
            line,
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
