// SPDX-License-Identifier: GPL-2.0-only

//! cardctl: exports, attaches and inspects CARD disks.

#![forbid(unsafe_code)]

mod args;
mod attach;
mod backing;
mod driver;
mod error;
mod explain;
mod export;
mod files;
mod identity;
mod image;
mod key;
mod manage;
mod output;
mod remembered;
mod status;
mod sysfs;
mod values;

use std::process::ExitCode;

use clap::Parser;

use args::{Args, Command};
use error::Result;

fn main() -> ExitCode {
    let result = match Args::try_parse() {
        Ok(args) => run(args),
        Err(help) if !help.use_stderr() => output::print(help.to_string().trim_end()),
        Err(error) => Err(args::usage_error(&error)),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(&error);
            ExitCode::from(error.kind as u8)
        }
    }
}

fn run(Args { key_file, command }: Args) -> Result<()> {
    match command.unwrap_or(Command::Status { json: false }) {
        Command::Export(args) => export::run(&args, &key::read(&key_file)?),
        Command::Attach(args) => attach::run(&args, &key::read(&key_file)?),
        Command::Detach { disk, force } => manage::detach(&disk, force),
        Command::Unexport { disk, force } => manage::unexport(&disk, force),
        Command::Set { disk, io_timeout } => manage::set(&disk, io_timeout),
        Command::Resize { disk } => manage::resize(&disk),
        Command::Status { json } => status::run(json),
        Command::Keygen { path, force } => key::generate(&path.unwrap_or(key_file), force),
    }
}
