// SPDX-License-Identifier: GPL-2.0-only

//! cardctl: exports, attaches and inspects CARD disks. It is also `mount.card` and `umount.card`.

#![forbid(unsafe_code)]

// The commands.
mod apply;
mod attach;
mod boot;
mod budget;
mod classes;
mod complete;
mod config;
mod detach;
mod doctor;
mod drop_cache;
mod export;
mod generate;
mod key;
mod keygen;
mod list;
mod listen;
mod metrics;
mod mirror;
mod mount;
mod peers;
mod publish;
mod record;
mod resize;
mod revisions;
mod rollback;
mod set;
mod status;
mod stop;
mod top;
mod udev;
mod umount;
mod unexport;
mod unpublish;
mod verify;
mod warm;

// What they share.
mod args;
mod backing;
mod driver;
mod error;
mod explain;
mod features;
mod files;
mod group;
mod identity;
mod image;
mod input;
mod modules;
mod mounts;
mod naming;
mod notes;
mod output;
mod parallel;
mod profile;
#[cfg(test)]
mod released;
mod remembered;
mod remote;
mod spec;
mod spelling;
mod store;
mod sysfs;
mod target;
mod tree;
mod values;
mod wait;

use std::process::ExitCode;

use args::{Args, Command};
use error::Result;

fn main() -> ExitCode {
    match args::program() {
        mount::NAME => return mount::main(),
        umount::NAME => return umount::main(),
        _ => {}
    }
    match args::parse().and_then(|args| args.map_or(Ok(()), run)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(&error);
            ExitCode::from(error.kind as u8)
        }
    }
}

fn run(Args { global, command }: Args) -> Result<()> {
    match command.unwrap_or(Command::Status(Default::default())) {
        Command::Export(args) => export::run(args, &global),
        Command::Attach(args) => attach::run(args, &global),
        Command::Detach(args) => detach::run(&args),
        Command::Unexport(args) => unexport::run(&args),
        Command::Publish(args) => publish::run(&args, &global),
        Command::Revisions(args) => revisions::run(&args, &global),
        Command::Rollback(args) => rollback::run(&args, &global),
        Command::Unpublish(args) => unpublish::run(&args),
        Command::Mirror(args) => mirror::run(&args, &global),
        Command::Verify(args) => verify::run(&args),
        Command::Status(args) => status::run(&args),
        Command::List(args) => list::run(&args, &global),
        Command::Peers(args) => peers::run(&args, &global),
        Command::Top(args) => top::run(&args),
        Command::Metrics(args) => metrics::run(&args),
        Command::Doctor(args) => doctor::run(&args, &global),
        Command::Set(args) => set::run(&args, &global),
        Command::Budget(args) => budget::run(&args),
        Command::Resize(args) => resize::run(&args),
        Command::Warm(args) => warm::run(&args),
        Command::Record(args) => record::run(&args),
        Command::DropCache(args) => drop_cache::run(&args),
        Command::Classes(args) => classes::run(&args),
        Command::Listen(args) => listen::run(&args),
        Command::Config(args) => config::run(&args, &global),
        Command::Apply(args) => apply::run(&args, &global),
        Command::Stop(args) => stop::run(&args),
        Command::Boot(args) => boot::run(&args),
        Command::Keygen(args) => keygen::run(&args, &global),
        Command::Key(args) => key::run(&args, &global),
        Command::Generate(args) => generate::run(&args),
        Command::Complete(args) => complete::run(&args),
        Command::Udev(args) => udev::run(&args),
        Command::BootHelper(args) => boot::helper::run(&args),
        Command::BootLock(args) => boot::lock::run(&args),
    }
}
