// SPDX-License-Identifier: GPL-2.0-only

//! Failures: each has a cause, a remedy and an exit status.

mod errno;

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use card_uapi::Cause;

pub type Result<T> = std::result::Result<T, Error>;

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Other = 1,
    /// The command line, or the file that it names, makes no sense.
    Usage = 2,
    /// A module is missing, or versions differ.
    Software = 3,
    /// The key is missing, bad or wrong, or the caller may not do this.
    Denied = 4,
    NotFound = 5,
    Busy = 6,
    Unreachable = 7,
    /// The config file is bad.
    Config = 8,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Error {
    pub kind: Kind,
    pub cause: String,
    pub remedy: String,
    /// Whether the cause may go away by itself, as while another node boots.
    pub may_pass: bool,
    /// The driver's word for the cause.
    pub refusal: Option<Cause>,
}

impl Error {
    pub fn new(kind: Kind, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        let (cause, remedy) = (cause.into(), remedy.into());
        Self {
            kind,
            cause,
            remedy,
            may_pass: false,
            refusal: None,
        }
    }

    pub fn passing(self, may_pass: bool) -> Self {
        Self { may_pass, ..self }
    }

    /// Says where in a file the cause is.
    pub fn at(self, place: impl Display) -> Self {
        let cause = format!("{place}: {}", self.cause);
        Self { cause, ..self }
    }

    /// Makes the error of trying to `verb` a file.
    pub fn file<'a>(verb: &'a str, path: &'a Path) -> impl Fn(io::Error) -> Self + Copy + 'a {
        move |error| Self::on_path(&error, path).during(format!("{verb} {}", path.display()))
    }

    /// Says what the failure kept cardctl from doing.
    pub fn during(self, action: impl Display) -> Self {
        let cause = format!("cannot {action}: {}", self.cause);
        Self { cause, ..self }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.remedy)
    }
}

/// An errno's text, fit for the middle of a sentence.
pub fn strerror(error: &io::Error) -> String {
    let mut text = error.to_string();
    text.truncate(text.find(" (os error").unwrap_or(text.len()));
    if let Some(first) = text.get_mut(..1) {
        first.make_ascii_lowercase();
    }
    text
}
