// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl generate`.

mod manual;

use std::fs;
use std::path::PathBuf;

use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::error::{Error, Result};

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/cardctl"),
    (Shell::Zsh, "zsh/vendor-completions/_cardctl"),
    (Shell::Fish, "fish/vendor_completions.d/cardctl.fish"),
];

/// Write the man pages and the shell completions
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder to lay them out in, such as /usr/share
    folder: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let mut files = manual::pages(public_command()).map_err(|error| Error::os(&error))?;
    for (shell, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut public_command(), "cardctl", &mut script);
        files.push((name.to_owned(), script));
    }
    for (name, contents) in files {
        let path = args.folder.join(name);
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let written = folder.and_then(|()| fs::write(&path, contents));
        written.map_err(Error::file("write", &path))?;
    }
    Ok(())
}

/// The command line less its hidden commands, which clap would offer as completions.
fn public_command() -> Command {
    let all = crate::args::Args::command();
    Command::new("cardctl")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .after_help(all.get_after_help().cloned().unwrap_or_default())
        .args(all.get_arguments())
        .subcommands(
            all.get_subcommands()
                .filter(|command| !command.is_hide_set())
                .cloned(),
        )
}
