// SPDX-License-Identifier: GPL-2.0-only

//! Building a workspace's programs for either architecture.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{cargo, Arch, CommandExt, Root};

/// How and where to make release builds.
pub struct Programs<'a> {
    pub workspace: &'a Path,
    /// Cargo's target folder.
    pub out: &'a Path,
    pub arch: Arch,
    /// Whether they are to run whatever C library there is.
    pub is_static: bool,
}

impl Programs<'_> {
    /// The folder in which the programs will be.
    pub fn dir(&self) -> PathBuf {
        self.out.join(self.target()).join("release")
    }

    /// The `cargo build` that makes them, still without the packages' names.
    pub fn build(&self) -> Result<Command> {
        let manifest = self.workspace.join("Cargo.toml");
        std::fs::create_dir_all(self.out)?;
        let (mut command, manifest, out) = match self.arch {
            Arch::Amd64 => (cargo(), manifest, self.out.to_owned()),
            // The host's compiler may lack the standard library for this target. Debian's has it.
            Arch::Arm64 => {
                let root = Root::ensure()?.for_arch(self.arch)?;
                let mut fetch = cargo();
                fetch.args(["fetch", "--quiet", "--target", &self.target()]);
                fetch.arg("--manifest-path").arg(&manifest).run()?;
                let home = root.inside(&cargo_home()?)?;
                let options = ["--setenv".as_ref(), "CARGO_HOME".as_ref(), home.as_path()];
                let mut cargo = root.command_with(options, "cargo");
                let linker = self.arch.tool("gcc");
                cargo.args(["--offline", "--config"]);
                cargo.arg(format!("target.{}.linker={linker:?}", self.target()));
                (cargo, root.inside(&manifest)?, root.inside(self.out)?)
            }
        };
        command.args(["build", "--release", "--target", &self.target()]);
        command.arg("--target-dir").arg(out);
        command.arg("--manifest-path").arg(manifest);
        if self.is_static {
            command.env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static");
        }
        Ok(command)
    }

    fn target(&self) -> String {
        format!("{}-unknown-linux-gnu", self.arch.machine())
    }
}

fn cargo_home() -> Result<PathBuf> {
    let usual = || Some(Path::new(&std::env::var_os("HOME")?).join(".cargo"));
    let chosen = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    chosen.or_else(usual).context("HOME is not set")
}
