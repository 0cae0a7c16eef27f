// SPDX-License-Identifier: GPL-2.0-only

//! The errors and warnings that a check has found, each with its place.

use std::fmt;
use std::path::{Path, PathBuf};

use serde_json::{json, Value};

use crate::error::{Error, Kind, Result};
use crate::output;

/// A line of a file. Line 0 stands for the whole file.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub file: PathBuf,
    pub line: usize,
}

impl Place {
    pub fn new(file: &Path, line: usize) -> Self {
        let file = file.to_owned();
        Self { file, line }
    }

    /// Names this place in a message about `other`.
    pub fn seen_from(&self, other: &Self) -> String {
        if self.file == other.file {
            format!("line {}", self.line)
        } else {
            format!("line {} of {}", self.line, self.file.display())
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => self.file.display().fmt(f),
            line => write!(f, "{}:{line}", self.file.display()),
        }
    }
}

/// What is wrong or doubtful, and what to do about it.
pub fn mistake(cause: impl Into<String>, remedy: impl Into<String>) -> Error {
    Error::new(Kind::Config, cause, remedy)
}

#[derive(Debug)]
struct Finding {
    place: Option<Place>,
    is_error: bool,
    what: Error,
}

impl Finding {
    fn located(self) -> Error {
        match &self.place {
            Some(place) => self.what.at(place),
            None => self.what,
        }
    }
}

#[derive(Debug, Default)]
pub struct Findings(Vec<Finding>);

impl Findings {
    pub fn error<'a>(&mut self, place: impl Into<Option<&'a Place>>, what: Error) {
        self.add(place.into(), true, what);
    }

    pub fn warn<'a>(&mut self, place: impl Into<Option<&'a Place>>, what: Error) {
        self.add(place.into(), false, what);
    }

    fn add(&mut self, place: Option<&Place>, is_error: bool, what: Error) {
        let place = place.cloned();
        self.0.push(Finding {
            place,
            is_error,
            what,
        });
    }

    /// Notes a failure, and passes a success on.
    pub fn unless_failed<'a, T>(
        &mut self,
        place: impl Into<Option<&'a Place>>,
        outcome: Result<T>,
    ) -> Option<T> {
        outcome.map_err(|error| self.error(place, error)).ok()
    }

    pub fn sort(&mut self) {
        self.0.sort_by(|a, b| a.place.cmp(&b.place));
    }

    pub fn has(&self, what: &Error) -> bool {
        self.0.iter().any(|finding| finding.what == *what)
    }

    pub fn errors(&self) -> usize {
        self.0.iter().filter(|finding| finding.is_error).count()
    }

    /// Fails with the first error, for a command whose failure is one line.
    pub fn first_error(self) -> Result<()> {
        let errors = self.errors();
        let Some(first) = self.0.into_iter().find(|finding| finding.is_error) else {
            return Ok(());
        };
        let mut error = first.located();
        if errors > 1 {
            error.remedy += &format!(" (`cardctl config check` lists all {errors} errors)");
        }
        Err(error)
    }

    /// Prints a line for each finding, and fails with the exit status of the first error.
    pub fn print(self) -> Result<()> {
        if self.0.len() == 1 && self.errors() == 1 {
            return self.first_error();
        }
        let verdict = self.verdict();
        for finding in self.0 {
            let level = if finding.is_error { "" } else { "warning: " };
            output::note(format!("{level}{}", finding.located()));
        }
        verdict
    }

    /// Like [`Self::print`], with the fields of `doctor --json`.
    pub fn print_json(self) -> Result<()> {
        let describe = |Finding {
                            place,
                            is_error,
                            what,
                        }: &Finding| {
            json!({
                "level": if *is_error { "error" } else { "warning" },
                "file": place.as_ref().map(|place| place.file.to_string_lossy()),
                "line": place.as_ref().map(|place| place.line).filter(|&line| line > 0),
                "text": what.cause,
                "remedy": what.remedy,
            })
        };
        let findings = Value::from_iter(self.0.iter().map(describe));
        output::json(&json!({"valid": self.errors() == 0, "findings": findings}))?;
        self.verdict()
    }

    fn verdict(&self) -> Result<()> {
        let Some(first) = self.0.iter().find(|finding| finding.is_error) else {
            return Ok(());
        };
        let (cause, remedy) = match self.errors() {
            1 => ("found 1 error".to_owned(), "correct it"),
            count => (format!("found {count} errors"), "start with the first"),
        };
        Err(Error::new(first.what.kind, cause, remedy))
    }
}
