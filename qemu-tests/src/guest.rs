// SPDX-License-Identifier: GPL-2.0-only

//! What a guest boots: a kernel, a cached system disk, and an initramfs with the checkout's code.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use buildroot::{cargo, target_dir, CommandExt, Flavor, Kernel, Root};

use crate::accelerator::Accelerator;

const TARGET: &str = "x86_64-unknown-linux-gnu";

/// Makes the system disk: the build root less its compilers, plus the kernel's modules.
const SYSTEM_DISK: &str = r#"
    cd /mnt
    mkfs.erofs --quiet --all-root \
        --exclude-regex='^usr/(include|src|libexec/gcc|lib/(gcc|rustlib|llvm-.*|python3.*))$' \
        --exclude-regex='^usr/share/(man|info|locale|qemu|perl.*|fonts|icons)$' \
        --exclude-regex='^usr/bin/(qemu-|x86_64-linux-gnu-|rust|bindgen|shellcheck)' \
        --exclude-regex='/lib(LLVM|clang|rustc_driver|z3|[a-z]*san\.)[^/]*$' \
        --exclude-regex='^var/(cache|lib)/.' \
        "$1/system.erofs" .
"#;

/// Makes the initramfs from `init`, `payload` and the modules in `ours`.
const INITRAMFS: &str = r#"
    kernel=$1 release=$2
    modules=payload/usr/lib/modules/$release
    mkdir -p bin changes dev drivers proc root sys system "$modules" payload/usr/lib/busybox
    cp /usr/bin/busybox bin/
    chmod +x init
    /usr/bin/busybox --install -s payload/usr/lib/busybox
    ln -s ../bin/cardctl payload/usr/sbin/mount.card
    ln -s ../bin/cardctl payload/usr/sbin/umount.card

    # Index our modules together with the kernel's, which stay on the system disk.
    mv ours "$modules/updates"
    find "$modules" -name '*.ko' -exec strip --strip-debug {} +
    cp "$kernel/lib/modules/$release"/modules.{order,builtin,builtin.modinfo} "$modules"
    ln -s "$kernel/lib/modules/$release/kernel" "$modules"
    depmod --basedir payload/usr "$release"
    modprobe --dirname payload/usr --set-version "$release" --show-depends --all \
        virtio_blk virtio_net virtio_rng erofs overlay |
        while read -r action path _; do
            if [ "$action" = insmod ] && ! [ -e "drivers/${path##*/}" ]; then
                cp "$path" drivers/
                echo "${path##*/}"
            fi
        done >drivers/order
    rm "$modules/kernel"

    chmod -R go+rX,go-w .
    find . | cpio --create --quiet --format=newc --owner=0:0 >/tmp/initramfs
    mv /tmp/initramfs .
"#;

/// The command-line options that choose what guests boot.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct GuestOptions {
    /// Debian's kernel, one with KASAN, lockdep and kmemleak, or Debian's of the oldest series
    #[arg(long, value_name = "stock|debug|7.2", default_value_t)]
    pub kernel: Flavor,

    /// Take the *.ko files under DIR, and cardctl if it is there, instead of building them
    #[arg(long, value_name = "DIR", env = "CARD_PREBUILT")]
    pub prebuilt: Option<PathBuf>,
}

/// Everything that guests boot from. One serves any number of clusters.
pub struct Guest {
    pub(crate) root: Root,
    pub(crate) kernel: Kernel,
    pub(crate) accelerator: Accelerator,
    /// Without one, a guest boots an [`Installation`](crate::Installation), which sets itself up.
    pub(crate) system_disk: Option<PathBuf>,
    pub(crate) agent: PathBuf,
    pub(crate) initramfs: Vec<u8>,
    pub(crate) modules: Vec<PathBuf>,
}

impl Guest {
    /// Sets up what is missing and builds what is stale.
    pub fn prepare(options: &GuestOptions) -> Result<Self> {
        let prebuilt = options.prebuilt.as_deref();
        let prebuilt_modules = prebuilt.map(find_modules).transpose()?;
        let root = Root::ensure()?;
        let kernel = Kernel::ensure(&root, options.kernel)?;
        let accelerator = Accelerator::choose(&root, &kernel)?;
        let system_disk = Some(system_disk(&root, &kernel)?);

        let modules = match prebuilt_modules {
            Some(modules) => modules,
            None => build_modules(&kernel)?,
        };
        let cardctl = match prebuilt.map(|dir| dir.join("cardctl")) {
            Some(cardctl) if cardctl.is_file() => cardctl,
            _ => build_static("cardctl")?,
        };
        let agent = build_static("qemu-agent")?;
        let mock = build_static("card-mock")?;

        let stage = tempfile::tempdir_in(target_dir())?;
        let place = |file: &Path, folder: &str| -> Result<()> {
            let folder = stage.path().join(folder);
            fs::create_dir_all(&folder)?;
            fs::copy(file, folder.join(file.file_name().unwrap_or_default()))
                .with_context(|| format!("cannot copy {file:?}"))?;
            Ok(())
        };
        fs::write(stage.path().join("init"), include_str!("init.sh"))?;
        fs::create_dir(stage.path().join("ours"))?;
        modules
            .iter()
            .try_for_each(|module| place(module, "ours"))?;
        place(&cardctl, "payload/usr/bin")?;
        place(&mock, "payload/usr/bin")?;
        place(&agent, "payload/usr/sbin")?;
        let mut pack = root.shell(stage.path(), INITRAMFS)?;
        pack.arg(root.inside(kernel.dir())?).arg(kernel.release());
        pack.read().context("cannot make the initramfs")?;
        let initramfs = fs::read(stage.path().join("initramfs"))?;

        Ok(Self {
            root,
            kernel,
            accelerator,
            system_disk,
            agent,
            initramfs,
            modules,
        })
    }

    /// The kernel that the guests run.
    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    /// The `Module.symvers` of the guests' modules, to build another against them.
    pub fn symbols(&self) -> Result<PathBuf> {
        let mut beside = self
            .modules
            .iter()
            .map(|module| module.with_file_name("Module.symvers"));
        beside
            .find(|file| file.is_file())
            .context("no Module.symvers lies beside the modules")
    }

    /// Whether QEMU emulates their CPUs, for want of KVM.
    pub fn is_emulated(&self) -> bool {
        matches!(self.accelerator, Accelerator::Tcg)
    }
}

impl fmt::Display for Guest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let how = match self.accelerator {
            Accelerator::Kvm => "under KVM",
            Accelerator::Tcg => "emulated",
        };
        write!(f, "Linux {}, {how}", self.kernel.release())
    }
}

fn system_disk(root: &Root, kernel: &Kernel) -> Result<PathBuf> {
    let name = format!("{}-system", kernel.flavor());
    let inputs = [&Root::recipe(), kernel.recipe(), SYSTEM_DISK].join("\n");
    let dir = root
        .cache()
        .step(&name, "Making the guests' system disk", &inputs, |step| {
            let (tree, modules) = (root.tree(), kernel.dir().join("lib/modules"));
            let mounts = [
                ["--ro-bind".as_ref(), tree, "/mnt".as_ref()],
                [
                    "--ro-bind".as_ref(),
                    &modules,
                    "/mnt/usr/lib/modules".as_ref(),
                ],
            ];
            let mut bash = root.command_with(mounts.as_flattened(), "bash");
            step.run(
                bash.args(["-ec", SYSTEM_DISK, "bash"])
                    .arg(root.inside(step.dir())?),
            )
        })?;
    Ok(dir.join("system.erofs"))
}

/// Builds the modules, with those that only tests load, out of reach of `make install`.
fn build_modules(kernel: &Kernel) -> Result<Vec<PathBuf>> {
    let out = target_dir().join(format!("guest/{}", kernel.flavor()));
    if !out.exists() {
        eprintln!("Building the modules for the guests");
    }
    kernel.build_modules(&out, &["--silent", "CARD_TEST_MODULES=y"])
}

/// Builds a program of the workspace so that it runs whatever C library the host has.
pub fn build_static(package: &str) -> Result<PathBuf> {
    let dir = target_dir().join("guest");
    let program = dir.join(TARGET).join("release").join(package);
    if !program.exists() {
        eprintln!("Building {package} for the guests");
    }
    cargo()
        .args([
            "build",
            "--quiet",
            "--release",
            "--package",
            package,
            "--target",
            TARGET,
        ])
        .arg("--target-dir")
        .arg(&dir)
        .env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static")
        .run()
        .with_context(|| format!("{package} does not build"))?;
    Ok(program)
}

fn find_modules(dir: &Path) -> Result<Vec<PathBuf>> {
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
    Ok(modules)
}
