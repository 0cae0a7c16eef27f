// SPDX-License-Identifier: GPL-2.0-only

//! Debian systems in which DKMS builds the modules from our package, as on a user's machine.
//!
//! Each has one kernel's headers and source, and what card-dkms depends on. It is an amd64 system
//! even if the kernel is not, because Debian's headers then bring a cross-compiler.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::{debian, remove_tree, Arch, CommandExt, Flavor, Root};

const CONTROL: &str = include_str!("../../debian/card-dkms/control");
const SET_UP: &str = include_str!("dkms-set-up.sh");
const INSTALL: &str = include_str!("dkms-install.sh");

/// One such system, without card-dkms.
#[derive(Clone, Debug)]
pub(crate) struct System {
    name: String,
    tree: PathBuf,
}

impl System {
    /// Opens the system with Debian's newest kernel of that kind. `name` is the kernel's.
    pub(crate) fn ensure(root: &Root, name: &str, flavor: Flavor, arch: Arch) -> Result<Self> {
        let (suite, series, flavor) = flavor.in_archive(arch);
        let mut fields = CONTROL.lines();
        let depends = fields.find_map(|line| line.strip_prefix("Depends: "));
        let depends = depends.context("card-dkms depends on nothing")?;
        let arch = arch.to_string();
        let script = [
            "bash", "-c", SET_UP, "bash", series, &flavor, &arch, depends,
        ];
        let options = [
            "--variant=apt".to_owned(),
            "--include=ca-certificates".to_owned(),
            format!("--architectures=amd64,{arch}"),
            "--dpkgopt=path-exclude=/usr/share/doc/*".to_owned(),
            format!(
                r#"--customize-hook=chroot "$1" {}"#,
                shell_words::join(script)
            ),
        ];
        let title = format!("Installing Debian {suite} with its {flavor} kernel");
        let inputs = format!("{suite}\n{}", options.join("\n"));
        let tree = (root.cache()).step(&format!("{name}-debian"), &title, &inputs, |step| {
            debian::install_suite(step, suite, &options)
        })?;
        Ok(Self {
            name: name.to_owned(),
            tree,
        })
    }

    /// What `uname -r` prints under its kernel.
    pub(crate) fn release(&self) -> Result<String> {
        let release = fs::read_to_string(self.tree.join("root/release"))?;
        Ok(release.trim().to_owned())
    }

    /// The folder that holds that kernel's packages.
    pub(crate) fn packages(&self) -> PathBuf {
        self.tree.join("root")
    }

    /// Installs the checkout's card-dkms in a copy of the system, and lists the modules, which it
    /// puts in `out`.
    pub(crate) fn build_modules(&self, root: &Root, out: &Path) -> Result<Vec<PathBuf>> {
        let stage = tempfile::tempdir_in(root.cache().dir())?;
        // A package that has only been packed again has other times, but the same contents.
        let pack = r#"/src/scripts/debian/build.sh "$1" .
            dpkg-deb --ctrl-tarfile card-dkms_*.deb | tar -xO | sha256sum"#;
        let mut pack = root.shell(stage.path(), pack)?;
        let digest = pack.arg(env!("CARGO_PKG_VERSION")).read()?;

        let release = self.release()?;
        let (name, inputs) = (
            format!("{}-dkms", self.name),
            [&release, &digest, INSTALL].join("\n"),
        );
        let title = format!("Installing card-dkms for Linux {release} (a few minutes)");
        let dir = root.cache().step(&name, &title, &inputs, |step| {
            let tree = step.dir().join("tree");
            debian::copy(step, &self.tree, &tree)?;
            copy_files(stage.path(), &tree.join("root"))?;
            step.run(&mut debian::shell(&tree, INSTALL))?;
            remove_tree(&step.dir().join("modules"))?;
            fs::rename(tree.join("root/modules"), step.dir().join("modules"))?;
            remove_tree(&tree)
        })?;
        copy_files(&dir.join("modules"), out)
    }
}

/// Copies the files of one folder into another, and lists the copies.
fn copy_files(from: &Path, to: &Path) -> Result<Vec<PathBuf>> {
    let mut copies = Vec::new();
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        fs::copy(entry.path(), &copy).with_context(|| format!("cannot write {copy:?}"))?;
        copies.push(copy);
    }
    copies.sort();
    Ok(copies)
}
