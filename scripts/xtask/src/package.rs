// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask package`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use buildroot::{cargo, checkout, target_dir, Arch, CommandExt, Flavor, Kernel, Programs, Root};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PROGRAMS: [&str; 2] = ["--bin=cardctl", "--bin=card-sim"];

/// Builds card-dkms and card-tools in `dist/`, and lists them.
pub fn build(arch: Arch) -> Result<Vec<PathBuf>> {
    pack(arch, None)?;
    Ok(vec![file("card-dkms", arch), file("card-tools", arch)])
}

/// Also builds the packages that a root image needs besides card-tools, and lists those three.
pub fn build_for_image(arch: Arch) -> Result<Vec<PathBuf>> {
    let kernel = Kernel::ensure(&Root::ensure()?, Flavor::Stock, arch)?;
    pack(arch, Some(&kernel))?;
    Ok(vec![
        file("card-tools", arch),
        file("card-boot", arch),
        file(&format!("card-modules-{}", kernel.release()), arch),
    ])
}

/// Builds the Kubernetes plug-in's container image in `dist/`, and returns its path.
pub fn build_container(arch: Arch) -> Result<PathBuf> {
    fs::create_dir_all(dist(arch))?;
    let archive = file("card-csi", arch).with_extension("tar");
    qemu_tests::build_images(&Root::ensure()?, arch, &archive, "")?;
    Ok(archive)
}

/// The manual's commands take all of a package's files from one folder.
fn dist(arch: Arch) -> PathBuf {
    checkout().join(match arch {
        Arch::Amd64 => "dist",
        Arch::Arm64 => "dist/arm64",
    })
}

fn file(package: &str, arch: Arch) -> PathBuf {
    dist(arch).join(match package {
        "card-dkms" | "card-boot" => format!("{package}_{VERSION}_all.deb"),
        _ => format!("{package}_{VERSION}_{arch}.deb"),
    })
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

    let (root, dist) = (Root::ensure()?.for_arch(arch)?, dist(arch));
    fs::create_dir_all(&dist)?;
    let mut script = root.command("scripts/debian/build.sh");
    script
        .arg(VERSION)
        .arg(root.inside(&dist)?)
        .arg(arch.to_string());
    script.args([root.inside(&programs)?, root.inside(&native)?]);
    if let Some(kernel) = kernel {
        script.arg(kernel.release());
        let out = target_dir().join("modules").join(kernel.name());
        for module in kernel.build_modules(&out, &["--silent"])? {
            script.arg(root.inside(&module)?);
        }
    }
    script.run().context("cannot make the packages")
}
