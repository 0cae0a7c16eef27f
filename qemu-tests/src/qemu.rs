// SPDX-License-Identifier: GPL-2.0-only

//! The rack's scripts that power a guest on and off.
//!
//! A guest is a process group: QEMU, the relay to its agent, and any disk servers.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{ensure, Result};
use buildroot::{Arch, Root};
use serde::{Deserialize, Serialize};
use shell_words::join;

use crate::{network, rack, Config, Disk, Guest, Netboot};

const KERNEL_ARGUMENTS: &[&str] = &[
    "loglevel=5 printk.time=1 printk.devkmsg=on",
    // A crash ends QEMU at once, so that nobody waits on a dead guest.
    "oops=panic panic=-1",
    // A guest that is frozen or short of CPU time must not blame its clocks or its kernel.
    "no_timer_check tsc=reliable watchdog_thresh=30 rcupdate.rcu_cpu_stall_timeout=60",
    // Speed, above all when emulated.
    "mitigations=off cryptomgr.notests",
];

/// The machine that a guest is. Paths are as the rack sees them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Machine {
    /// QEMU, with the arguments that choose the board and the CPU.
    emulator: Vec<String>,
    kernel: PathBuf,
    /// The name of a file in the rack's folder.
    initramfs: String,
    pub(crate) kernel_arguments: String,
    pub(crate) system_disk: Option<PathBuf>,
    pub(crate) memory_mib: u64,
    pub(crate) cpus: u32,
}

impl Machine {
    /// Describes one that boots `guest`, and puts its initramfs in the rack's folder `dir`.
    pub(crate) fn new(guest: &Guest, config: &Config, dir: &Path) -> Result<Self> {
        let Guest {
            root,
            kernel,
            accelerator,
            ..
        } = guest;
        let (program, console) = match kernel.arch() {
            Arch::Amd64 => {
                let clock = accelerator.clock_argument().unwrap_or_default();
                ("qemu-system-x86_64", format!("ttyS0 {clock}"))
            }
            Arch::Arm64 => {
                let title = "Downloading QEMU for arm64";
                root.cache()
                    .step("qemu-arm64", title, &Root::recipe(), |step| {
                        root.unpack(step, "qemu-system-arm")
                    })?;
                let program = "/cache/qemu-arm64/usr/bin/qemu-system-aarch64";
                (program, "ttyAMA0".to_owned())
            }
        };
        let emulator = [program]
            .into_iter()
            .chain(accelerator.arguments(kernel.arch()));
        let initramfs = format!("initramfs-{}", kernel.name());
        fs::write(dir.join(&initramfs), &guest.initramfs)?;
        let (usual, chosen) = (KERNEL_ARGUMENTS.join(" "), &config.kernel_arguments);
        let system_disk = guest.system_disk.as_deref();
        Ok(Self {
            emulator: emulator.map(str::to_owned).collect(),
            kernel: root.inside(&kernel.dir().join("vmlinuz"))?,
            initramfs,
            kernel_arguments: format!("console={console} {usual}{chosen}"),
            system_disk: system_disk.map(|disk| root.inside(disk)).transpose()?,
            memory_mib: config.installed_mib(kernel.flavor()),
            cpus: config.cpus,
        })
    }

    /// Starts `node`, and ends once its socket accepts commands.
    pub(crate) fn power_on(
        &self,
        root: &Root,
        node: usize,
        disks: &[Disk],
        netboot: Option<&Netboot>,
    ) -> Result<String> {
        let name = format!("node{node}");
        let mut qemu = self.emulator.clone();
        let mut add = |words: &[&str]| qemu.extend(words.iter().map(|word| word.to_string()));
        add(&[
            "-name",
            &name,
            "-nodefaults",
            "-no-reboot",
            "-display",
            "none",
        ]);
        add(&[
            "-m",
            &self.memory_mib.to_string(),
            "-smp",
            &self.cpus.to_string(),
        ]);
        let mut load = |kernel: &str, initramfs: &str, more: &str| {
            let arguments = format!("{} {more}", self.kernel_arguments);
            add(&[
                "-kernel", kernel, "-initrd", initramfs, "-append", &arguments,
            ]);
            ",romfile="
        };
        let network_card = match netboot {
            None => load(&self.kernel.to_string_lossy(), &self.initramfs, ""),
            Some(Netboot::Direct {
                initramfs,
                arguments,
            }) => load("vmlinuz", initramfs.file(), arguments),
            // QEMU's ROM for the card is iPXE.
            Some(Netboot::Firmware) => ",bootindex=0",
        };
        add(&[
            "-chardev",
            &format!("file,id=console,path={name}.console,append=on"),
        ]);
        add(&["-serial", "chardev:console", "-device", "virtio-rng-pci"]);
        add(&[
            "-chardev",
            "socket,id=agent,fd=0",
            "-device",
            "virtio-serial-pci,max_ports=2",
        ]);
        add(&["-device", "virtserialport,chardev=agent"]);
        add(&["-qmp", &format!("unix:{name}.qmp,server=on,wait=off")]);
        let (tap, mac) = (network::tap(node), network::mac(node));
        add(&[
            "-netdev",
            &format!("tap,id=net,ifname={tap},vnet_hdr=on,script=no,downscript=no"),
        ]);
        add(&[
            "-device",
            &format!("virtio-net-pci,netdev=net,mac={mac}{network_card}"),
        ]);

        let mut servers = String::new();
        for (index, disk) in disks.iter().enumerate() {
            let name = format!("{name}-disk{index}");
            let plug = disk.plug(root, &name)?;
            add(&plug.qemu_arguments.each_ref().map(String::as_str));
            if let Some(server) = plug.server {
                servers += &format!("{} &\nawait {name}.ready\n", join(server));
            }
        }
        let system_disk = self.system_disk.as_deref().filter(|_| netboot.is_none());
        if let Some(system_disk) = system_disk.map(Path::display) {
            add(&[
                "-drive",
                &format!("if=none,id=system,format=raw,read-only=on,file={system_disk}"),
            ]);
            add(&["-device", "virtio-blk-pci,drive=system,serial=system"]);
        }

        Ok(format!(
            "await() {{ until [ -e $1 ]; do kill -0 $!; sleep 0.01; done; }}
            rm -f {name}.sock {name}-disk*
            echo $$ >{name}.group
            exec >{name}.log 2>&1
            {servers}
            (./qemu-agent relay {name}.sock {qemu} || true; kill -KILL 0) &
            await {name}.sock",
            qemu = join(qemu)
        ))
    }
}

/// Has the node's QEMU carry out `command`, which takes no arguments.
pub(crate) fn monitor(rack: &Path, node: usize, command: &str) -> Result<()> {
    let mut socket = rack::connect(rack, &format!("node{node}.qmp"))?;
    let mut lines = BufReader::new(socket.try_clone()?).lines();
    for command in ["qmp_capabilities", command] {
        writeln!(socket, r#"{{"execute": "{command}"}}"#)?;
        // The greeting and the events come in between.
        let is_other = |line: &String| line.contains("\"QMP\"") || line.contains("\"event\"");
        let answer = lines.find(|line| !line.as_ref().is_ok_and(is_other));
        let answer = answer.transpose()?.unwrap_or_default();
        ensure!(answer.contains("\"return\""), "QEMU answered {answer:?}");
    }
    Ok(())
}

/// Sends a signal to all of a node's processes.
pub(crate) fn signal(node: usize, signal: &str) -> String {
    format!("kill -{signal} -- -$(<node{node}.group)")
}

/// Kills what is left of a node, and ends once its images are free.
pub(crate) fn power_off(node: usize) -> String {
    format!(
        "[ -e node{node}.group ] || exit 0
        while {}; do sleep 0.01; done
        rm node{node}.group",
        signal(node, "KILL")
    )
}
