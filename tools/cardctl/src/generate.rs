// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl generate`.

mod manual;

use std::collections::BTreeSet;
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

const BASH_HOOK: &str = r#"    local values
    if values=$(cardctl complete -- "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null); then
        COMPREPLY=()
        [[ -z $values ]] || mapfile -t COMPREPLY <<<"$values"
        compopt +o default +o bashdefault 2>/dev/null
        return 0
    fi
"#;

const ZSH_HOOK: &str = r#"    local values
    if values=$(cardctl complete -- "${(@Q)words[2,CURRENT-1]}" "$PREFIX" 2>/dev/null); then
        compset -P '--*='
        compadd -- ${(f)values}
        return
    fi
"#;

const FISH_HOOK: &str = r#"
function __fish_cardctl_values
    set -l words (commandline -opc)
    set -l word (commandline -ct)
    set -e words[1]
    cardctl complete -- $words "$word" 2>/dev/null
end
"#;

const FISH_RULE: &str =
    "complete -c cardctl -n '__fish_cardctl_values >/dev/null' -f -a '(__fish_cardctl_values)'";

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
        let script = with_values(shell, &String::from_utf8_lossy(&script));
        files.push((name.to_owned(), script.into()));
    }
    for (name, contents) in files {
        let path = args.folder.join(name);
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let written = folder.and_then(|()| fs::write(&path, contents));
        written.map_err(Error::file("write", &path))?;
    }
    Ok(())
}

/// Makes clap's script, which knows commands and flags, ask `cardctl complete` for values.
fn with_values(shell: Shell, script: &str) -> String {
    const START: &str = "_cardctl() {\n";
    let first = |hook: &str| script.replacen(START, &format!("{START}{hook}"), 1);
    match shell {
        Shell::Bash => first(BASH_HOOK),
        Shell::Zsh => first(ZSH_HOOK),
        _ => {
            // After an option, fish heeds only the rules that name the option.
            let mut options = BTreeSet::new();
            let mut commands = vec![public_command()];
            while let Some(command) = commands.pop() {
                let arguments = command.get_arguments();
                for arg in arguments.filter(|arg| arg.get_action().takes_values()) {
                    options.extend(arg.get_long().map(|long| format!(" -l {long}")));
                    options.extend(arg.get_short().map(|short| format!(" -s {short}")));
                }
                commands.extend(command.get_subcommands().cloned());
            }
            let options = String::from_iter(options);
            format!("{script}{FISH_HOOK}{FISH_RULE}\n{FISH_RULE} -r{options}\n")
        }
    }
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
