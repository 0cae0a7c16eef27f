// SPDX-License-Identifier: GPL-2.0-only

//! Guests that boot a whole Debian installation, with systemd and udev, from a disk of their own.
//!
//! Compiling in an emulated guest would take most of an hour, so card-dkms is installed, and DKMS
//! builds the modules, natively in the tree that the disk is then made from.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use buildroot::{debian, remove_tree, Arch, CommandExt, Flavor, Kernel, Root, Step};

use crate::accelerator::Accelerator;
use crate::{build_static, network, quote, Config, Disk, Guest, Lab, Node};

const PACKAGES: &str = "ca-certificates,dbus,e2fsprogs,ifupdown,initramfs-tools,openssh-server";
const BASE: &str = include_str!("base.sh");
const PREPARE: &str = include_str!("prepare.sh");

/// The journal goes to the console, where it outlasts the guest.
const KERNEL_ARGUMENTS: &str = "root=/dev/vda rw net.ifnames=0 systemd.show_status=0 \
    systemd.journald.forward_to_console=1 systemd.log_color=0";

/// A Debian system that has card-dkms installed, and the dependencies of card-tools.
pub struct Installation {
    guest: Guest,
    /// The root disk, as the build root names it.
    image: PathBuf,
}

impl Installation {
    /// Makes what the cache lacks. Nothing is installed for the packages but what they depend on.
    pub fn prepare(dkms: &Path, tools: &Path) -> Result<Self> {
        let root = Root::ensure()?;
        let kernel = Kernel::ensure(&root, Flavor::Stock, Arch::Amd64)?;
        let agent = build_static("qemu-agent", Arch::Amd64)?;
        let (cache, release) = (root.cache(), kernel.release());

        let depends = |package: &Path| -> Result<String> {
            let mut field = root.command("dpkg-deb");
            field.arg("--field").arg(root.inside(package)?);
            Ok(field.arg("Depends").read()?.trim().to_owned())
        };
        let depends = [depends(dkms)?, depends(tools)?].join(", ");
        let script = shell_words::join(["bash", "-c", BASE, "base", release, &depends]);
        let options = [
            "--variant=important".to_owned(),
            format!("--include={PACKAGES}"),
            format!(r#"--customize-hook=chroot "$1" {script}"#),
        ];
        let mut inputs = options.join("\n");
        let title = "Installing Debian for the guests";
        let base = cache.step("debian", title, &inputs, |step| {
            debian::install(step, &options)
        })?;

        // A package that has only been packed again has other times, but the same contents.
        let digest = r#"{ dpkg-deb --ctrl-tarfile "$1" | tar -xO; cat "$2"; } | sha256sum"#;
        let mut digest = root.shell(cache.dir(), digest)?;
        digest.args([root.inside(dkms)?, root.inside(&agent)?]);
        inputs += &[PREPARE, &digest.read()?].concat();
        let title = "Installing card-dkms there, which builds the modules (a few minutes)";
        let dir = cache.step("debian-card", title, &inputs, |step| {
            make_image(&root, step, &base, dkms, &agent)
        })?;

        Ok(Self {
            image: root.inside(&dir.join("root.img"))?,
            guest: Guest {
                accelerator: Accelerator::choose(&root, &kernel)?,
                initramfs: fs::read(base.join(format!("boot/initrd.img-{release}")))?,
                system_disk: None,
                build: None,
                root,
                kernel,
                agent,
            },
        })
    }

    /// What to run a [`Lab`] on.
    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// A cluster in which each node has a fresh copy of the system as `/dev/vda`.
    pub fn nodes(&self, lab: &Lab, nodes: usize) -> Result<Config> {
        let mut config = Config::nodes(nodes).kernel_argument(KERNEL_ARGUMENTS);
        let image = self.image.to_string_lossy();
        for node in 0..nodes {
            let copy = format!("root{node}.qcow2");
            lab.host(&format!(
                "qemu-img create -q -f qcow2 -F raw -b {} {copy}",
                quote(&image)
            ))?;
            config = config.disk_on(node, Disk::qcow2(lab.path(&copy)));
        }
        Ok(config)
    }

    /// Gives `node` its name and address for good. ifupdown takes the link down at each shutdown.
    pub fn connect(node: Node<'_>, nodes: usize) -> Result<()> {
        let hosts = (0..nodes).map(|peer| format!("{} node{peer}\n", network::ipv4(peer)));
        node.sh(&format!(
            "printf '127.0.0.1 localhost\n{}' >/etc/hosts
            echo {node} | tee /etc/hostname >/proc/sys/kernel/hostname
            printf 'auto eth0\niface eth0 inet static\naddress {}/24\n' >>/etc/network/interfaces
            ifup eth0",
            hosts.collect::<String>(),
            node.ipv4()
        ))?;
        Ok(())
    }
}

fn make_image(root: &Root, step: &mut Step, base: &Path, dkms: &Path, agent: &Path) -> Result<()> {
    let dir = step.dir().to_owned();
    let tree = dir.join("tree");
    debian::copy(step, base, &tree)?;
    fs::copy(agent, tree.join("usr/sbin/qemu-agent"))?;
    fs::copy(
        dkms,
        tree.join("root").join(dkms.file_name().unwrap_or_default()),
    )?;
    step.run(&mut debian::shell(&tree, PREPARE))?;

    let pack = "mke2fs -q -F -t ext4 -E lazy_itable_init=0 -d tree root.img 4G";
    step.run(&mut root.shell(&dir, pack)?)?;
    remove_tree(&tree)
}
