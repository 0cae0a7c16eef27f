// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim generate`: writes the man pages and the shell completions.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::roff::{roman, Roff};
use clap_mangen::Man;

use super::output::{self, cant_write};

/// When the pages' subject last changed. It is not the build's date, so that builds are repeatable.
const DATE: &str = "2026-12-24";

#[derive(Args)]
pub struct Generate {
    /// The folder to lay them out in, such as /usr/share
    folder: PathBuf,
}

impl Generate {
    pub fn run(&self, program: Command) -> Result<()> {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        for command in program.get_subcommands().chain([&program]) {
            let name = command.get_display_name().unwrap_or(command.get_name());
            self.write(&format!("man/man1/{name}.1"), &page(name, command)?)?;
        }
        for (shell, name) in [
            (Shell::Bash, "bash-completion/completions/card-sim"),
            (Shell::Zsh, "zsh/vendor-completions/_card-sim"),
            (Shell::Fish, "fish/vendor_completions.d/card-sim.fish"),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, "card-sim", &mut script);
            self.write(name, &script)?;
        }
        Ok(())
    }

    fn write(&self, name: &str, contents: &[u8]) -> Result<()> {
        let path = self.folder.join(name);
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        folder.with_context(|| cant_write(&path))?;
        output::write(&path, |mut file| Ok(file.write_all(contents)?))
    }
}

fn page(name: &str, command: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    // clap_mangen would run the examples together into one paragraph.
    Man::new(command.clone().after_help(None))
        .title(name.to_uppercase())
        .date(DATE)
        .source(concat!("CARD ", env!("CARGO_PKG_VERSION")))
        .manual("CARD Manual")
        .render(&mut page)?;
    let mut end = Roff::new();
    if let Some(examples) = command.get_after_help() {
        end.control("SH", ["EXAMPLES"]).control("nf", []);
        for example in examples.to_string().lines().skip(1) {
            end.text([roman(example.trim_start())]);
        }
        end.control("fi", []);
    }
    end.control("SH", ["SEE ALSO"]).text([roman("cardctl(8)")]);
    page.extend(end.render().bytes());
    Ok(page)
}
