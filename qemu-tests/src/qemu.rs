// SPDX-License-Identifier: GPL-2.0-only

//! The rack's scripts that power a guest on and off.
//!
//! A guest is a process group: QEMU, the relay to its agent, and any disk servers.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{ensure, Result};
use buildroot::Root;
use serde::{Deserialize, Serialize};
use shell_words::join;

use crate::accelerator::Accelerator;
use crate::{network, rack, Disk, Netboot};

const KERNEL_ARGUMENTS: &[&str] = &[
    "console=ttyS0 loglevel=5 printk.time=1 printk.devkmsg=on",
    // A crash ends QEMU at once, so that nobody waits on a dead guest.
    "oops=panic panic=-1",
    // A guest that is frozen or short of CPU time must not blame its clocks or its kernel.
    "no_timer_check tsc=reliable watchdog_thresh=30 rcupdate.rcu_cpu_stall_timeout=60",
    // Speed, above all when emulated.
    "mitigations=off cryptomgr.notests",
];

/// What all of a cluster's guests have in common. Paths are as the rack sees them.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Machine {
    pub(crate) accelerator: Accelerator,
    pub(crate) kernel: PathBuf,
    pub(crate) kernel_arguments: String,
    pub(crate) system_disk: Option<PathBuf>,
    pub(crate) memory_mib: u64,
    pub(crate) cpus: u32,
}

impl Machine {
    /// The kernel's command line.
    pub(crate) fn arguments(&self) -> String {
        let clock = self.accelerator.clock_argument().unwrap_or_default();
        let usual = KERNEL_ARGUMENTS.join(" ");
        format!("{usual} {clock}{}", self.kernel_arguments)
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
        let mut qemu = vec!["qemu-system-x86_64".to_owned()];
        let mut add = |words: &[&str]| qemu.extend(words.iter().map(|word| word.to_string()));
        add(&[
            "-name",
            &name,
            "-nodefaults",
            "-no-reboot",
            "-display",
            "none",
        ]);
        add(&self.accelerator.arguments());
        add(&[
            "-m",
            &self.memory_mib.to_string(),
            "-smp",
            &self.cpus.to_string(),
        ]);
        let mut load = |kernel: &str, initramfs, more: &str| {
            let arguments = format!("{} {more}", self.arguments());
            add(&[
                "-kernel", kernel, "-initrd", initramfs, "-append", &arguments,
            ]);
            ",romfile="
        };
        let network_card = match netboot {
            None => load(&self.kernel.to_string_lossy(), "initramfs", ""),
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
