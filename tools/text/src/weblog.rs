// SPDX-License-Identifier: GPL-2.0-only

//! A web server's log: `HOST - - [01/Aug/1995:00:00:01 -0400] "GET /path HTTP/1.0" 200 1839`.

use crate::words;

/// A line in Common or Combined Log Format.
pub struct LogEntry<'a> {
    /// The client.
    pub host: &'a [u8],
    /// What stands between the brackets.
    pub date: &'a [u8],
    /// The bytes in the reply, or `-`.
    pub size: &'a [u8],
    request: &'a [u8],
    status: &'a [u8],
}

fn split_once<'a>(text: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = text.windows(mark.len()).position(|window| window == mark)?;
    Some((&text[..at], &text[at + mark.len()..]))
}

impl<'a> LogEntry<'a> {
    /// The form of a line, for messages.
    pub const FORM: &'static str = "HOST - - [DATE] \"REQUEST\" STATUS SIZE";

    /// Splits `line`, if it has the form.
    pub fn of(line: &'a [u8]) -> Option<Self> {
        let (who, rest) = split_once(line, b" [")?;
        let (date, rest) = split_once(rest, b"] \"")?;
        // Old servers don't escape quotes, so the request ends at the one that a status follows.
        let end = rest.windows(6).position(|window| match window {
            [b'"', b' ', status @ .., b' '] => status.iter().all(u8::is_ascii_digit),
            _ => false,
        })?;
        let [status, size] = words(&rest[end + 1..]);
        // Apache can put the virtual host first.
        let host = match words(who) {
            [host, _, _, []] | [_, host, _, _] => host,
        };
        Some(Self {
            host,
            date,
            size,
            request: &rest[..end],
            status,
        })
    }

    /// The path, if the server sent a whole file: for a GET, with status 200 and a size.
    pub fn file(&self) -> Option<&'a [u8]> {
        let [method, path] = words(self.request);
        let sent = method == b"GET" && self.status == b"200" && !matches!(self.size, b"-" | b"0");
        sent.then_some(path)
    }
}
