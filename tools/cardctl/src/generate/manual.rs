// SPDX-License-Identifier: GPL-2.0-only

//! The man pages, made from the definitions of the commands, the config keys and the mount options.

use std::io::{self, Write};

use clap::{Command, CommandFactory};
use clap_mangen::roff::{bold, italic, roman, Roff};
use clap_mangen::Man;

use crate::config::keys::{Key, KINDS};
use crate::mount;

const SOURCE: &str = concat!("CARD ", env!("CARGO_PKG_VERSION"));
const MANUAL: &str = "CARD Manual";
/// When the pages' subject last changed. It is not the build's date, so that builds are repeatable.
const DATE: &str = "2026-12-22";

const CONFIG_DESCRIPTION: &str = "\
/etc/card/card.conf says which disks this node exports and attaches. `cardctl config check` checks \
it, `cardctl apply` makes the node match it, and `cardctl config show` prints one for the running node.
The files *.conf in /etc/card/card.conf.d follow it in the order of their names. They add disks, and \
their keys in [node] replace earlier ones.
A line holds a [section] or a `key = value`. Case, `-` and `_` do not matter in a key. A `#` or `;` \
at the start of a line or after white space begins a comment; put a value that holds one in quotes. \
An unknown key, a duplicate or a bad value is an error, and then nothing is applied.
A name has up to 63 letters, digits, `.`, `_` or `-`, and starts with a letter or digit. Sizes are \
in powers of 1024. Times read like 500ms, 30s or 5m. Paths are absolute.";

/// Each page's path and contents.
pub fn pages(cardctl: Command) -> io::Result<Vec<(String, Vec<u8>)>> {
    let mut pages = vec![("man/man5/card.conf.5".to_owned(), config_page()?)];
    let mut commands = vec![cardctl, mount::Args::command()];
    for command in &mut commands {
        *command = command.clone().disable_help_subcommand(true);
        command.build();
    }
    while let Some(command) = commands.pop() {
        let name = command.get_display_name().unwrap_or(command.get_name());
        pages.push((format!("man/man8/{name}.8"), command_page(name, &command)?));
        commands.extend(command.get_subcommands().cloned());
    }
    Ok(pages)
}

fn command_page(name: &str, command: &Command) -> io::Result<Vec<u8>> {
    let man = Man::new(command.clone())
        .title(name.to_uppercase())
        .section("8");
    let man = man.date(DATE).source(SOURCE).manual(MANUAL);
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }

    let mut roff = Roff::new();
    if name == mount::NAME {
        roff.control("SH", ["MOUNT OPTIONS"]);
        list(&mut roff, mount::OPTIONS, "=");
    }
    // What follows the options in the help is paragraphs, each a heading and indented lines.
    let after = command.get_after_help().map(ToString::to_string);
    for paragraph in after.iter().flat_map(|text| text.split("\n\n")) {
        let (heading, body) = paragraph.split_once(":\n").unwrap_or(("Notes", paragraph));
        verbatim(&mut roff, &heading.to_uppercase(), body);
    }
    finish(roff, name, page)
}

fn config_page() -> io::Result<Vec<u8>> {
    let mut roff = Roff::new();
    roff.control("TH", ["CARD.CONF", "5", DATE, SOURCE, MANUAL]);
    roff.control("SH", ["NAME"]);
    roff.text([roman(
        "card.conf - the disks that a CARD node exports and attaches",
    )]);
    roff.control("SH", ["DESCRIPTION"]);
    for (number, paragraph) in CONFIG_DESCRIPTION.lines().enumerate() {
        if number > 0 {
            roff.control("PP", []);
        }
        roff.text([roman(paragraph)]);
    }
    for kind in KINDS {
        roff.control("SS", [kind.heading]).text([roman(kind.help)]);
        list(&mut roff, kind.keys, " = ");
    }
    let example = include_str!("../../card.conf")
        .lines()
        .skip_while(|line| !line.starts_with("#["));
    let example: Vec<_> = example.map(|line| line.trim_start_matches('#')).collect();
    verbatim(&mut roff, "EXAMPLES", &example.join("\n"));
    finish(roff, "card.conf", Vec::new())
}

fn list(roff: &mut Roff, keys: &[Key], equals: &str) {
    for key in keys {
        let mut term = vec![bold(key.name)];
        if !key.value.is_empty() {
            term.extend([roman(equals), italic(key.value)]);
        }
        roff.control("TP", []).text(term).text([roman(key.help)]);
    }
}

fn verbatim(roff: &mut Roff, heading: &str, body: &str) {
    roff.control("SH", [heading]).control("nf", []);
    for line in body.lines() {
        roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]);
    }
    roff.control("fi", []);
}

fn finish(mut roff: Roff, name: &str, mut page: Vec<u8>) -> io::Result<Vec<u8>> {
    let others = ["card.conf(5)", "cardctl(8)", "mount.card(8)"].into_iter();
    let others: Vec<_> = others
        .filter(|other| !other.starts_with(&format!("{name}(")))
        .collect();
    roff.control("SH", ["SEE ALSO"])
        .text([roman(others.join(", "))]);
    page.write_all(roff.render().as_bytes())?;
    Ok(page)
}
