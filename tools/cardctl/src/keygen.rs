// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl keygen`.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use card_uapi::Key;

use crate::args::Global;
use crate::error::{Error, Kind, Result};
use crate::{files, output};

/// Make a cluster key, to be copied to every node
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl keygen
  cardctl keygen new.key")]
pub struct Args {
    /// Where to put it [default: the key file]
    path: Option<PathBuf>,

    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    match &args.path {
        Some(path) => generate(path, args.force),
        None => generate(&global.key_path()?, args.force),
    }
}

fn generate(path: &Path, force: bool) -> Result<()> {
    let shown = path.display();
    let names_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    if names_folder || fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        let cause = format!("{shown} is not a regular file");
        return Err(Error::new(Kind::Usage, cause, "name a file for the key"));
    }
    let write = || -> io::Result<()> {
        let key = Key(files::random()?);
        files::write_whole(path, &(hex::encode(key.0) + "\n"), force)
    };
    write().map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists if path.is_symlink() || path.exists() => Error::new(
            Kind::Busy,
            format!("{shown} exists already"),
            "see `cardctl key --help` to change the key of a running cluster, or pass --force if no cluster uses this key",
        ),
        _ => Error::file("write", path)(error),
    })?;
    output::note(format!(
        "wrote {shown}; copy it to every node, and keep its mode 600"
    ));
    Ok(())
}
