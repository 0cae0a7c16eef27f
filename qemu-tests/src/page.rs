// SPDX-License-Identifier: GPL-2.0-only

//! The shell blocks of a manual page, which tests run as they stand.

use anyhow::{Context, Result};

/// Each block opens with a comment that says where it runs.
pub fn blocks(markdown: &str) -> impl Iterator<Item = &str> {
    let starts = markdown.split("```sh\n").skip(1);
    starts.filter_map(|start| start.split("```").next())
}

/// The block of docs/booting.md whose first line is the comment `place`.
pub(crate) fn booting(place: &str) -> Result<&'static str> {
    step(include_str!("../../docs/booting.md"), place)
}

/// The same for docs/kubernetes.md.
pub(crate) fn kubernetes(place: &str) -> Result<&'static str> {
    step(include_str!("../../docs/kubernetes.md"), place)
}

fn step(page: &'static str, place: &str) -> Result<&'static str> {
    let script = blocks(page).find_map(|block| block.strip_prefix(&format!("# {place}\n")));
    script.with_context(|| format!("the manual has no step {place:?}"))
}
