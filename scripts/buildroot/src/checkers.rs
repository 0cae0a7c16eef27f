// SPDX-License-Identifier: GPL-2.0-only

//! The programs that read our alert rules and completions.
//!
//! Only the lint needs them, so they are unpacked beside the build root, from which the guests'
//! systems are made.

use std::process::Command;

use anyhow::Result;

use crate::Root;

const PACKAGES: &str = "promtool zsh zsh-common fish fish-common libpcre2-32-0";
/// Their `/usr`, as the build root sees it.
const PREFIX: &str = "/cache/checkers/usr";

/// Debian's promtool, zsh and fish.
pub struct Checkers<'a>(&'a Root);

impl<'a> Checkers<'a> {
    /// Opens the programs, fetching them if need be.
    pub fn ensure(root: &'a Root) -> Result<Self> {
        let title = "Downloading promtool, zsh and fish";
        let inputs = format!("{PACKAGES} {}", Root::recipe());
        let cache = root.cache();
        cache.step("checkers", title, &inputs, |step| {
            root.unpack(step, PACKAGES)
        })?;
        Ok(Self(root))
    }

    /// Like [`Root::command`], with these programs in the `PATH` and their `/usr` in `CHECKERS`.
    pub fn command(&self, program: &str) -> Command {
        let path = format!("{PREFIX}/bin:/usr/sbin:/usr/bin");
        let libraries = format!("{PREFIX}/lib/x86_64-linux-gnu");
        let variables = [
            ["--setenv", "CHECKERS", PREFIX],
            ["--setenv", "PATH", &path],
            ["--setenv", "LD_LIBRARY_PATH", &libraries],
        ];
        let options = variables.into_iter().flatten().chain(["--chdir", "/src"]);
        self.0.command_with(options, program)
    }
}
