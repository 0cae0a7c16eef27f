// SPDX-License-Identifier: GPL-2.0-only

//! The modules and the cardctl that a node has installed.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use buildroot::{checkout, target_dir, Arch, CommandExt, Kernel, Programs};

/// Makes `build.tar` from `cardctl` and the modules in `ours`.
const PACK: &str = r#"
    kernel=$1 release=$2 strip=$3
    modules=usr/lib/modules/$release
    mkdir -p usr/bin "$modules"
    mv cardctl usr/bin/
    mv ours "$modules/updates"
    find "$modules" -name '*.ko' -exec "$strip" --strip-debug {} +

    # Index our modules together with the kernel's, which stay on the system disk.
    cp "$kernel/lib/modules/$release"/modules.{order,builtin,builtin.modinfo} "$modules"
    ln -s "$kernel/lib/modules/$release/kernel" "$modules"
    depmod --basedir usr "$release"
    rm "$modules/kernel"
    tar --create --file=build.tar --owner=0 --group=0 --mode=go+rX,go-w usr/bin/* "$modules"/*
"#;

/// The command with which a guest replaces its build by the archive on standard input.
pub(crate) const UNPACK: &str =
    "rm -rf /usr/lib/modules/$(uname -r)/updates && tar --extract --touch --directory=/";

/// The driver, the policies and cardctl, packed for [`Node::install`](crate::Node::install).
pub struct Build {
    modules: Vec<PathBuf>,
    cardctl: PathBuf,
    /// A tar archive to unpack at a guest's root.
    pub(crate) archive: Vec<u8>,
}

impl Build {
    /// Packs `modules`, which were built for `kernel`, and a statically linked `cardctl`.
    pub fn pack(kernel: &Kernel, modules: Vec<PathBuf>, cardctl: PathBuf) -> Result<Self> {
        let stage = tempfile::tempdir_in(target_dir())?;
        let copy = |file: &Path, to: PathBuf| {
            fs::copy(file, to).with_context(|| format!("cannot copy {file:?}"))
        };
        let ours = stage.path().join("ours");
        fs::create_dir(&ours)?;
        for module in &modules {
            copy(module, ours.join(module.file_name().unwrap_or_default()))?;
        }
        copy(&cardctl, stage.path().join("cardctl"))?;

        let root = kernel.root().for_arch(kernel.arch())?;
        let mut pack = root.shell(stage.path(), PACK)?;
        pack.arg(root.inside(kernel.dir())?).arg(kernel.release());
        pack.arg(kernel.arch().tool("strip"));
        pack.read().context("cannot pack the modules")?;
        Ok(Self {
            modules,
            cardctl,
            archive: fs::read(stage.path().join("build.tar"))?,
        })
    }

    /// The host's path of each module.
    pub fn modules(&self) -> &[PathBuf] {
        &self.modules
    }

    /// The host's path of the module `name`, such as `card` or `card_hdc`.
    pub fn module(&self, name: &str) -> Result<&PathBuf> {
        let mut modules = self.modules.iter();
        let module = modules.find(|module| module.file_stem() == Some(name.as_ref()));
        module.with_context(|| format!("this build has no {name}.ko"))
    }

    /// The host's path of cardctl.
    pub fn cardctl(&self) -> &Path {
        &self.cardctl
    }

    /// The modules' `Module.symvers`, to build another module against them.
    pub fn symbols(&self) -> Result<PathBuf> {
        let mut beside = self
            .modules
            .iter()
            .map(|module| module.with_file_name("Module.symvers"));
        beside
            .find(|file| file.is_file())
            .context("no Module.symvers lies beside the modules")
    }
}

/// Builds a program of the workspace so that it runs whatever C library the host has.
pub fn build_static(package: &str, arch: Arch) -> Result<PathBuf> {
    let programs = Programs {
        workspace: checkout(),
        out: &target_dir().join("guest").join(arch.to_string()),
        arch,
        is_static: true,
    };
    let program = programs.dir().join(package);
    if !program.exists() {
        eprintln!("Building {package} for the {arch} guests");
    }
    let built = programs.build()?.args(["-qp", package]).run();
    built.with_context(|| format!("{package} does not build"))?;
    Ok(program)
}

/// Lists the `*.ko` files under `dir`.
pub(crate) fn find_modules(dir: &Path) -> Result<Vec<PathBuf>> {
    ensure!(
        dir.is_dir(),
        "cannot take modules from {dir:?}: it is not a folder"
    );
    let mut modules = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            modules.extend(find_modules(&entry.path())?);
        } else if entry.path().extension() == Some("ko".as_ref()) {
            modules.push(entry.path());
        }
    }
    modules.sort();
    Ok(modules)
}
