// SPDX-License-Identifier: GPL-2.0-only

//! What a guest boots: a kernel, a cached system disk, and an initramfs with the checkout's code.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use buildroot::{target_dir, Arch, CommandExt, Flavor, Kernel, Root};

use crate::accelerator::Accelerator;
use crate::build::{build_static, find_modules, Build};
use crate::system_disk;

/// Makes the initramfs from `init`, `payload` and the archive of a [`Build`].
const INITRAMFS: &str = r#"
    kernel=$1 release=$2 busybox=$3
    modules=payload/usr/lib/modules/$release
    mkdir -p bin changes dev drivers proc root sys system payload/usr/lib/busybox
    cp "$busybox" bin/
    chmod +x init
    /usr/bin/busybox --install -s payload/usr/lib/busybox
    tar --extract --file=build.tar --directory=payload
    rm build.tar
    ln -s ../bin/cardctl payload/usr/sbin/mount.card
    ln -s ../bin/cardctl payload/usr/sbin/umount.card

    ln -s "$kernel/lib/modules/$release/kernel" "$modules"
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

/// The command-line options that choose a kernel.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct KernelOptions {
    /// Debian's cloud kernel, one with KASAN, lockdep and kmemleak, or another of Debian's
    #[arg(
        long,
        value_name = "stock|debug|7.2|generic|rt|testing",
        default_value_t
    )]
    pub kernel: Flavor,

    /// The architecture; arm64 is cross-compiled for, and emulated
    #[arg(long, value_name = "amd64|arm64", default_value_t)]
    pub arch: Arch,
}

impl KernelOptions {
    /// Opens that kernel, setting up what is missing.
    pub fn ensure(self) -> Result<Kernel> {
        Kernel::ensure(&Root::ensure()?, self.kernel, self.arch)
    }
}

/// The command-line options that choose what guests boot.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct GuestOptions {
    #[command(flatten)]
    pub choice: KernelOptions,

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
    /// The agent for the host's architecture, which the rack runs too.
    pub(crate) agent: PathBuf,
    pub(crate) initramfs: Vec<u8>,
    /// What the initramfs installs. An installation has its packages instead.
    pub(crate) build: Option<Build>,
}

impl Guest {
    /// Sets up what is missing and builds what is stale.
    pub fn prepare(options: &GuestOptions) -> Result<Self> {
        let prebuilt = options.prebuilt.as_deref();
        let prebuilt_modules = prebuilt.map(find_modules).transpose()?;
        let kernel = options.choice.ensure()?;
        let (root, arch) = (kernel.root().clone(), kernel.arch());
        let accelerator = Accelerator::choose(&root, &kernel)?;
        let system_disk = Some(system_disk::make(&kernel)?);

        let modules = match prebuilt_modules {
            Some(modules) => modules,
            None => build_modules(&kernel)?,
        };
        let cardctl = match prebuilt.map(|dir| dir.join("cardctl")) {
            Some(cardctl) if cardctl.is_file() => cardctl,
            _ => build_static("cardctl", arch)?,
        };
        let build = Build::pack(&kernel, modules, cardctl)?;
        let agent = build_static("qemu-agent", arch)?;
        let mock = build_static("card-mock", arch)?;

        let stage = tempfile::tempdir_in(target_dir())?;
        let place = |file: &Path, folder: &str| -> Result<()> {
            let folder = stage.path().join(folder);
            fs::create_dir_all(&folder)?;
            fs::copy(file, folder.join(file.file_name().unwrap_or_default()))
                .with_context(|| format!("cannot copy {file:?}"))?;
            Ok(())
        };
        fs::write(stage.path().join("init"), include_str!("init.sh"))?;
        fs::write(stage.path().join("build.tar"), &build.archive)?;
        place(&mock, "payload/usr/bin")?;
        place(&agent, "payload/usr/sbin")?;
        let mut pack = root.shell(stage.path(), INITRAMFS)?;
        pack.arg(root.inside(kernel.dir())?).arg(kernel.release());
        let programs = system_disk::programs(&root, arch)?;
        pack.arg(root.inside(&programs.join("usr/bin/busybox"))?);
        pack.read().context("cannot make the initramfs")?;
        let initramfs = fs::read(stage.path().join("initramfs"))?;

        Ok(Self {
            root,
            kernel,
            accelerator,
            system_disk,
            agent: build_static("qemu-agent", Arch::Amd64)?,
            initramfs,
            build: Some(build),
        })
    }

    /// The kernel that the guests run.
    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    /// The checkout's modules and cardctl, which a node has unless it is given others.
    pub fn build(&self) -> Result<&Build> {
        let build = self.build.as_ref();
        build.context("these guests get CARD from its packages")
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

/// Builds the modules, with those that only tests load, out of reach of `make install`.
fn build_modules(kernel: &Kernel) -> Result<Vec<PathBuf>> {
    let out = target_dir().join("guest").join(kernel.name());
    if !out.exists() {
        eprintln!("Building the modules for the guests");
    }
    kernel.build_modules(&out, &["--silent", "CARD_TEST_MODULES=y"])
}
