// SPDX-License-Identifier: GPL-2.0-only

//! Clusters whose nodes boot real Debian from CARD, set up by the steps of docs/booting.md.
//!
//! node0 and node1 are ordinary guests, the disk node and its mirror. The rack is the boot server.

mod image;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{ensure, Result};
use buildroot::{cargo, CommandExt, Flavor};
use serde::{Deserialize, Serialize};

use crate::{network, page, quote, Arch, Cluster, Config, Disk, Guest};

/// The nodes before this one are the servers.
pub const FIRST_DISKLESS: usize = 2;

/// The journal goes to the console, where it outlasts the guest.
const KERNEL_ARGUMENTS: &str =
    "net.ifnames=0 systemd.show_status=0 systemd.journald.forward_to_console=1 systemd.log_color=0";

/// What a server runs at each boot, as its units would.
const SERVE: &str = "mkdir -p /var/lib/card; mount -o noatime -L card-store /var/lib/card
    cd /var/lib/card; install -D -m 600 root.key /etc/card/keys/root; cardctl apply";
const FOLLOW: &str = "cardctl mirror --follow &>/tmp/mirror.log &";

/// How a node without a system disk starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Netboot {
    /// Its firmware gets all from the boot server.
    Firmware,
    /// QEMU loads the image's kernel and this initramfs, which is quicker.
    Direct {
        initramfs: Initramfs,
        arguments: String,
    },
}

/// The image's initramfs files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Initramfs {
    Tools,
    Dracut,
    /// By initramfs-tools, for a kernel that has no card.ko.
    WithoutModules,
}

impl Netboot {
    /// Boots with the manual's arguments, and then these.
    pub fn with(initramfs: Initramfs, arguments: &str) -> Self {
        let arguments =
            format!("{KERNEL_ARGUMENTS} ip=dhcp root=card:node0,node1:root {arguments}");
        Self::Direct {
            initramfs,
            arguments,
        }
    }
}

impl Initramfs {
    /// Its name in the rack's folder.
    pub(crate) fn file(self) -> &'static str {
        match self {
            Self::Tools => "initrd.img",
            Self::Dracut => "dracut.img",
            Self::WithoutModules => "bare.img",
        }
    }
}

/// A Debian system with card-boot, and its kernel.
pub struct RootImage {
    dir: PathBuf,
}

impl RootImage {
    /// Builds the image's packages, and lists them.
    pub fn packages() -> Result<Vec<PathBuf>> {
        eprintln!("Building the packages for the root image");
        let listed = cargo().args(["xtask", "package", "--image"]).read()?;
        Ok(listed
            .lines()
            .filter(|line| line.ends_with(".deb"))
            .map(PathBuf::from)
            .collect())
    }

    /// Makes what the cache lacks.
    pub fn prepare(guest: &Guest) -> Result<Self> {
        ensure!(
            (guest.kernel.flavor(), guest.kernel.arch()) == (Flavor::Stock, Arch::Amd64),
            "diskless nodes run the stock kernel on amd64: leave out --kernel and --arch"
        );
        image::build(guest, &Self::packages()?).map(|dir| Self { dir })
    }

    /// The image file.
    pub fn path(&self) -> PathBuf {
        self.dir.join("root.img")
    }

    /// Gives each server a store in `folder` as its last disk, and leaves the other nodes off.
    pub fn configure(
        &self,
        guest: &Guest,
        mut config: Config,
        folder: &Path,
        latency: Duration,
    ) -> Result<Config> {
        fs::create_dir_all(folder)?;
        let make = r#"mkdir -p /tmp/{0,1}; cp "$1"/root.{img,key} /tmp/0; cp "$1/root.key" /tmp/1
            for node in 0 1; do
                rm -f store$node.img
                mke2fs -q -t ext4 -T largefile -L card-store -E lazy_itable_init=0 -d /tmp/$node store$node.img 4G
            done"#;
        let image = guest.root.inside(&self.dir)?;
        guest.root.shell(folder, make)?.arg(image).read()?;
        for node in 0..FIRST_DISKLESS {
            let store = Disk::new(folder.join(format!("store{node}.img")));
            config = config.disk_on(node, store.latency(latency));
        }
        config.booted = FIRST_DISKLESS;
        Ok(config)
    }

    /// Publishes and mirrors the image, and starts the boot server.
    pub fn serve(&self, cluster: &Cluster) -> Result<()> {
        let (server, mirror) = (cluster.node(0), cluster.node(1));
        for (node, more) in [(server, ""), (mirror, FOLLOW)] {
            node.run_at_each_boot(&format!("{SERVE}\n{more}"))?;
            let step = page::booting(&format!("On {node}"))?;
            node.sh(&format!("cd /var/lib/card\n{step}"))?;
        }
        for node in cluster.nodes().skip(FIRST_DISKLESS) {
            node.set_netboot(&Netboot::with(Initramfs::Tools, ""))?;
        }

        let nodes = cluster.nodes().count();
        let leases =
            (0..nodes).map(|it| format!("{},{},node{it}\n", network::mac(it), network::ipv4(it)));
        fs::write(cluster.file("leases"), leases.collect::<String>())?;
        fs::write(cluster.file("hosts"), network::hosts(nodes))?;
        let image = cluster.root.inside(&self.dir)?;
        let usual = &cluster.record.machines[0].kernel_arguments;
        let arguments = format!("{usual} {KERNEL_ARGUMENTS}");
        cluster.rack.sh(&format!(
            r#"{}
            ln -s {}/{{vmlinuz,*.img}} .
            dnsmasq() {{
                command dnsmasq "$@" --no-daemon --interface=switch --no-resolv --no-hosts --leasefile-ro \
                    --addn-hosts=$PWD/hosts --dhcp-hostsfile=$PWD/leases &>dnsmasq.log &
                until grep -q 'read .*/leases' dnsmasq.log; do kill -0 $! || {{ cat dnsmasq.log >&2; exit 1; }}; sleep 0.05; done
            }}
            {}
            sed -i '/^kernel/s/$/ {arguments}/' tftp/boot.ipxe"#,
            network::JOIN_RACK,
            quote(&image.to_string_lossy()),
            page::booting("On the boot server")?
        ))
    }
}
