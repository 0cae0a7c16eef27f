// SPDX-License-Identifier: GPL-2.0-only

//! What a guest boots: a kernel, a cached system disk, and an initramfs with the checkout's code.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use buildroot::{target_dir, CommandExt, Flavor, Kernel, Root};

use crate::accelerator::Accelerator;
use crate::build::{build_static, find_modules, Build};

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

/// Makes the initramfs from `init`, `payload` and the archive of a [`Build`].
const INITRAMFS: &str = r#"
    kernel=$1 release=$2
    modules=payload/usr/lib/modules/$release
    mkdir -p bin changes dev drivers proc root sys system payload/usr/lib/busybox
    cp /usr/bin/busybox bin/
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
    /// What the initramfs installs. An installation has its packages instead.
    pub(crate) build: Option<Build>,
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
        let build = Build::pack(&kernel, modules, cardctl)?;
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
        fs::write(stage.path().join("build.tar"), &build.archive)?;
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
