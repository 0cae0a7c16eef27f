// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask package`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use buildroot::{cargo, checkout, target_dir, CommandExt, Flavor, Kernel, Root};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Builds card-dkms and card-tools in `dist/`, and lists them.
pub fn build() -> Result<Vec<PathBuf>> {
    pack(&Root::ensure()?, None)?;
    Ok(vec![file("card-dkms", "all"), file("card-tools", "amd64")])
}

/// Also builds the packages that a root image needs besides card-tools, and lists those three.
pub fn build_for_image() -> Result<Vec<PathBuf>> {
    let kernel = Kernel::ensure(&Root::ensure()?, Flavor::Stock)?;
    let modules = target_dir().join(format!("modules/{}", kernel.flavor()));
    kernel.build_modules(&modules, &["--silent"])?;
    pack(kernel.root(), Some(&modules))?;
    Ok(vec![
        file("card-tools", "amd64"),
        file("card-boot", "all"),
        file(&format!("card-modules-{}", kernel.release()), "amd64"),
    ])
}

/// Builds the Kubernetes plug-in's container image in `dist/`, and returns its path.
pub fn build_container() -> Result<PathBuf> {
    fs::create_dir_all(checkout().join("dist"))?;
    let archive = file("card-csi", "amd64").with_extension("tar");
    qemu_tests::build_images(&Root::ensure()?, &archive, "")?;
    Ok(archive)
}

fn file(package: &str, architecture: &str) -> PathBuf {
    checkout().join(format!("dist/{package}_{VERSION}_{architecture}.deb"))
}

fn pack(root: &Root, modules: Option<&Path>) -> Result<()> {
    cargo()
        .args(["build", "--release", "--bin=cardctl", "--bin=card-sim"])
        .run()?;

    let dist = checkout().join("dist");
    fs::create_dir_all(&dist)?;
    root.command("scripts/debian/build.sh")
        .arg(VERSION)
        .arg(root.inside(&target_dir().join("release"))?)
        .arg(root.inside(&dist)?)
        .args(modules.map(|folder| root.inside(folder)).transpose()?)
        .run()
        .context("cannot make the packages")
}
