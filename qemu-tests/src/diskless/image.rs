// SPDX-License-Identifier: GPL-2.0-only

//! Builds the root image by the steps of docs/booting.md.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use buildroot::{debian, remove_tree, CommandExt, Root, Step};

use crate::config::MAX_NODES;
use crate::{network, page, Guest};

const PREPARE: &str = include_str!("prepare.sh");
/// What the steps install besides the packages' dependencies, and what [`PREPARE`] adds.
const DOWNLOADS: [&str; 2] = [
    "systemd-resolved nbd-client procps",
    "dracut dracut-network",
];

/// Makes an initramfs that lacks the modules, of which its hook must warn.
const WITHOUT_MODULES: &str = r#"
    kernel=$(ls /lib/modules)
    mv "/lib/modules/$kernel/updates" /tmp/; depmod "$kernel"
    mkinitramfs -o /tmp/bare.img "$kernel" 2>&1 | grep 'has no card module'
    mv /tmp/updates "/lib/modules/$kernel/"; depmod "$kernel"
"#;

/// Returns the folder of `root.img`, `root.key`, `vmlinuz` and the initramfs files.
pub(super) fn build(guest: &Guest, packages: &[PathBuf]) -> Result<PathBuf> {
    let root = &guest.root;
    let options = mmdebstrap_options(root, packages)?;
    let mut inputs = options.join("\n");
    let title = "Installing Debian for the root image";
    let base = (root.cache()).step("diskless-base", title, &inputs, |step| {
        debian::install(step, &options)
    })?;

    let [install, dracut, pack] = [
        "In the image",
        "In the image, for dracut",
        "On the build host, after that",
    ]
    .map(page::booting);
    let scripts = [install?, dracut?, pack?];
    // A package that has only been packed again has other times, but the same contents.
    let digest = r#"{ cat "$1"; shift; for deb; do dpkg-deb --ctrl-tarfile "$deb" | tar -xO; done; } | sha256sum"#;
    let mut digest = root.shell(root.cache().dir(), digest)?;
    for file in [&guest.agent].into_iter().chain(packages) {
        digest.arg(root.inside(file)?);
    }
    inputs += &[&scripts.concat(), PREPARE, WITHOUT_MODULES, &digest.read()?].concat();
    let title = "Installing card-boot there, and packing the image";
    root.cache().step("diskless", title, &inputs, |step| {
        make(guest, step, &base, packages, scripts)
    })
}

/// The page's options, and hooks that download what its later steps install, which have no network.
fn mmdebstrap_options(root: &Root, packages: &[PathBuf]) -> Result<Vec<String>> {
    let words = shell_words::split(page::booting("On the build host")?)?;
    let mut options = Vec::from_iter(words.into_iter().filter(|word| word.starts_with("--")));
    let mut depends = Vec::new();
    for package in packages {
        let mut field = root.command("dpkg-deb");
        let field = field
            .arg("--field")
            .arg(root.inside(package)?)
            .arg("Depends");
        let listed = field.read()?;
        let others = listed
            .trim()
            .split(", ")
            .filter(|it| !it.starts_with("card-"));
        depends.extend(others.map(str::to_owned));
    }
    let apt = r#"--customize-hook=chroot "$1" apt-get -y --download-only --no-install-recommends"#;
    let [ours, dracut] = DOWNLOADS;
    depends.extend(ours.split(' ').map(str::to_owned));
    options.extend([
        "--skip=cleanup/apt".to_owned(),
        format!("{apt} -t trixie-backports satisfy '{}'", depends.join(", ")),
        format!("{apt} install {dracut}"),
    ]);
    Ok(options)
}

fn make(
    guest: &Guest,
    step: &mut Step,
    base: &Path,
    packages: &[PathBuf],
    [install, dracut, pack]: [&str; 3],
) -> Result<()> {
    let dir = step.dir().to_owned();
    let tree = dir.join("root");
    let copy = |from: &Path, to: &Path| {
        let mut cp = Command::new("cp");
        cp.arg("-aT").args([from, to]);
        cp
    };
    remove_tree(&tree)?;
    step.run(&mut copy(base, &tree))?;
    for package in packages {
        let name = package.file_name().context("a package has no name")?;
        fs::copy(package, tree.join("tmp").join(name))?;
    }
    fs::copy(&guest.agent, tree.join("usr/sbin/qemu-agent"))?;
    remove_tree(&tree.join("etc/hosts"))?;
    fs::write(tree.join("etc/hosts"), network::hosts(MAX_NODES))?;
    step.run(&mut debian::shell(&tree, PREPARE))?;
    step.run(&mut debian::shell(&tree, install))?;
    // The tree belongs to whoever runs this.
    let pack = format!("mkfs.erofs() {{ command mkfs.erofs --quiet --all-root \"$@\"; }}\n{pack}");
    step.run(&mut guest.root.shell(&dir, &pack)?)?;

    step.run(&mut debian::shell(&tree, WITHOUT_MODULES))?;
    for folder in ["var/cache/apt", "var/lib/apt/lists"] {
        step.run(&mut copy(&base.join(folder), &tree.join(folder)))?;
    }
    step.run(&mut debian::shell(&tree, dracut))?;
    let take = "cp root/boot/initrd.img-* dracut.img; cp root/tmp/bare.img .";
    step.run(&mut guest.root.shell(&dir, take)?)?;
    remove_tree(&tree)
}
