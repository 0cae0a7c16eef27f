// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask package`.

use std::fmt::Display;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use buildroot::{cargo, checkout, target_dir, Arch, CommandExt, Flavor, Kernel, Programs, Root};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PROGRAMS: [&str; 2] = ["--bin=cardctl", "--bin=card-sim"];

/// Builds card-dkms and card-tools in `dist/`, and lists them.
pub fn build(arch: Arch) -> Result<Vec<PathBuf>> {
    pack(arch, None)?;
    Ok(vec![file("card-dkms", "all"), file("card-tools", arch)])
}

/// Also builds the packages that a root image needs besides card-tools, and lists those three.
pub fn build_for_image(arch: Arch) -> Result<Vec<PathBuf>> {
    let kernel = Kernel::ensure(&Root::ensure()?, Flavor::Stock, arch)?;
    pack(arch, Some(&kernel))?;
    Ok(vec![
        file("card-tools", arch),
        file("card-boot", "all"),
        file(&format!("card-modules-{}", kernel.release()), arch),
    ])
}

/// Builds the Kubernetes plug-in's container image in `dist/`, and returns its path.
pub fn build_container(arch: Arch) -> Result<PathBuf> {
    fs::create_dir_all(checkout().join("dist"))?;
    let archive = file("card-csi", arch).with_extension("tar");
    qemu_tests::build_images(&Root::ensure()?, arch, &archive, "")?;
    Ok(archive)
}

/// Builds the modules for `kernel` in the way that it has, and lists them.
pub fn modules(kernel: &Kernel) -> Result<Vec<PathBuf>> {
    match kernel.dkms_modules()? {
        Some(modules) => Ok(modules),
        None => kernel.build_modules(&modules_dir(kernel), &[""; 0]),
    }
}

/// Where `make install` looks for them.
pub fn modules_dir(kernel: &Kernel) -> PathBuf {
    target_dir().join("modules").join(kernel.name())
}

fn file(package: &str, architecture: impl Display) -> PathBuf {
    checkout().join(format!("dist/{package}_{VERSION}_{architecture}.deb"))
}

fn pack(arch: Arch, kernel: Option<&Kernel>) -> Result<()> {
    cargo().args(["build", "--release"]).args(PROGRAMS).run()?;
    let native = target_dir().join("release");
    let programs = match arch {
        Arch::Amd64 => native.clone(),
        Arch::Arm64 => {
            let programs = Programs {
                workspace: checkout(),
                out: &target_dir().join(arch.to_string()),
                arch,
                is_static: false,
            };
            programs.build()?.args(PROGRAMS).run()?;
            programs.dir()
        }
    };

    let (root, dist) = (Root::ensure()?.for_arch(arch)?, checkout().join("dist"));
    fs::create_dir_all(&dist)?;
    let mut script = root.command("scripts/debian/build.sh");
    script
        .arg(VERSION)
        .arg(root.inside(&dist)?)
        .arg(arch.to_string());
    script.args([root.inside(&programs)?, root.inside(&native)?]);
    if let Some(kernel) = kernel {
        script.arg(kernel.release());
        for module in modules(kernel)? {
            script.arg(root.inside(&module)?);
        }
    }
    script.run().context("cannot make the packages")
}
