// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask package`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use buildroot::{cargo, checkout, target_dir, CommandExt, Root};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Builds the Debian packages in `dist/`, and lists them.
pub fn build() -> Result<[PathBuf; 2]> {
    let root = Root::ensure()?;
    cargo()
        .args(["build", "--release", "--bin=cardctl", "--bin=card-sim"])
        .run()?;

    let dist = checkout().join("dist");
    fs::create_dir_all(&dist)?;
    root.command("scripts/debian/build.sh")
        .arg(VERSION)
        .arg(root.inside(&target_dir().join("release"))?)
        .arg(root.inside(&dist)?)
        .run()
        .context("cannot make the packages")?;
    Ok([
        dist.join(format!("card-dkms_{VERSION}_all.deb")),
        dist.join(format!("card-tools_{VERSION}_amd64.deb")),
    ])
}
