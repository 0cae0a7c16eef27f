// SPDX-License-Identifier: GPL-2.0-only

//! The read-only disk that holds the guests' programs and their kernel's modules.

use std::path::PathBuf;

use anyhow::Result;
use buildroot::{debian, Arch, Kernel, Root, GUEST_PACKAGES};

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

/// What the guests use of the rest of the build root.
const OTHER_PACKAGES: &str = "erofs-utils,iproute2,kmod,mawk,netbase";

/// Does what the guests need of the packages' own scripts, which the host cannot run.
const CONFIGURE: &str = "
    cp usr/share/base-passwd/passwd.master etc/passwd
    cp usr/share/base-passwd/group.master etc/group
    ln -s mawk usr/bin/awk
    mkdir -p mnt usr/lib/modules
";

/// The Debian tree from which the guests have their programs.
pub(crate) fn programs(root: &Root, arch: Arch) -> Result<PathBuf> {
    if arch == Arch::Amd64 {
        return Ok(root.tree().to_owned());
    }
    let options = [
        "--variant=extract".to_owned(),
        format!("--architectures={arch}"),
        "--include=?essential".to_owned(),
        format!("--include={GUEST_PACKAGES},{OTHER_PACKAGES}"),
    ];
    let (name, inputs) = (format!("programs-{arch}"), options.join(" ") + CONFIGURE);
    let title = format!("Unpacking the guests' programs for {arch}");
    root.cache().step(&name, &title, &inputs, |step| {
        debian::install(step, &options)?;
        step.run(&mut root.shell(step.dir(), CONFIGURE)?)
    })
}

/// Returns the disk for guests with this kernel, making it if need be.
pub(crate) fn make(kernel: &Kernel) -> Result<PathBuf> {
    let root = kernel.root();
    let tree = programs(root, kernel.arch())?;
    let name = format!("{}-system", kernel.name());
    let recipes = [&Root::recipe(), kernel.recipe(), OTHER_PACKAGES, CONFIGURE];
    let inputs = recipes.join("\n") + SYSTEM_DISK;
    let title = "Making the guests' system disk";
    let dir = root.cache().step(&name, title, &inputs, |step| {
        let modules = kernel.dir().join("lib/modules");
        let mounts = [
            ["--ro-bind".as_ref(), tree.as_path(), "/mnt".as_ref()],
            [
                "--ro-bind".as_ref(),
                &modules,
                "/mnt/usr/lib/modules".as_ref(),
            ],
        ];
        let mut bash = root.command_with(mounts.as_flattened(), "bash");
        bash.args(["-ec", SYSTEM_DISK, "bash"]);
        step.run(bash.arg(root.inside(step.dir())?))
    })?;
    Ok(dir.join("system.erofs"))
}
