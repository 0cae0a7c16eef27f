// SPDX-License-Identifier: GPL-2.0-only

//! KVM where it really runs, and emulation elsewhere.

use std::fs::{self, File};

use anyhow::{bail, Result};
use buildroot::{Arch, Kernel, Root};
use serde::{Deserialize, Serialize};

/// Lets bubblewrap's sandbox see KVM, if the host has it.
pub(crate) const KVM_DEVICE: [&str; 3] = ["--dev-bind-try", "/dev/kvm", "/dev/kvm"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Accelerator {
    Kvm,
    Tcg,
}

impl Accelerator {
    /// Obeys `$CARD_ACCEL`, or else tries KVM once for each host.
    ///
    /// Inside another virtual machine `/dev/kvm` can open and still be unable to run a guest.
    pub(crate) fn choose(root: &Root, kernel: &Kernel) -> Result<Self> {
        if kernel.arch() != Arch::Amd64 {
            return Ok(Self::Tcg);
        }
        match std::env::var("CARD_ACCEL").unwrap_or_default().as_str() {
            "kvm" => return Ok(Self::Kvm),
            "tcg" => return Ok(Self::Tcg),
            "" => {}
            other => bail!("CARD_ACCEL is {other:?}: choose kvm or tcg"),
        }
        if File::options()
            .read(true)
            .write(true)
            .open("/dev/kvm")
            .is_err()
        {
            return Ok(Self::Tcg);
        }

        let cpus = fs::read_to_string("/proc/cpuinfo")?;
        let cpu = cpus.lines().find(|line| line.starts_with("model name"));
        let host = fs::read_to_string("/proc/version")? + cpu.unwrap_or_default();
        let verdict = root.cache().step("kvm", "Trying KVM", &host, |step| {
            // With no root file system, a kernel that boots to its end says so and stops.
            let mut probe = root.command_with(KVM_DEVICE, "timeout");
            probe.args([
                "--signal=KILL",
                "10",
                "qemu-system-x86_64",
                "-nodefaults",
                "-no-reboot",
            ]);
            probe.args(["-m", "512", "-display", "none", "-serial", "stdio"]);
            probe.args(Self::Kvm.arguments(Arch::Amd64));
            probe.args(["-append", "console=ttyS0 quiet panic=-1", "-kernel"]);
            let output = probe
                .arg(root.inside(&kernel.dir().join("vmlinuz"))?)
                .output()?;
            Ok(fs::write(
                step.dir().join("console"),
                [output.stdout, output.stderr].concat(),
            )?)
        })?;
        let console = fs::read(verdict.join("console"))?;
        let booted = String::from_utf8_lossy(&console).contains("Unable to mount root fs");
        Ok(if booted { Self::Kvm } else { Self::Tcg })
    }

    /// Tells an emulated guest the rate of its time-stamp counter, which is the host's.
    ///
    /// On a busy host the guest's own calibration can be out by a factor of five, and all its
    /// timers with it. On x86 a host's BogoMIPS are twice that rate in MHz.
    pub(crate) fn clock_argument(self) -> Option<String> {
        let cpus = fs::read_to_string("/proc/cpuinfo").ok()?;
        let line = cpus.lines().find(|line| line.starts_with("bogomips"))?;
        let bogomips: f64 = line.rsplit(' ').next()?.parse().ok()?;
        (self == Self::Tcg).then(|| format!("tsc_early_khz={:.0}", bogomips * 500.0))
    }

    pub(crate) fn arguments(self, arch: Arch) -> [&'static str; 6] {
        // Emulating a richer CPU is slower.
        let (machine, accelerator, cpu) = match (arch, self) {
            (Arch::Amd64, Self::Kvm) => ("pc", "kvm", "host"),
            (Arch::Amd64, Self::Tcg) => ("pc", "tcg,tb-size=256", "qemu64"),
            (Arch::Arm64, _) => ("virt", "tcg,tb-size=256", "neoverse-n1"),
        };
        ["-machine", machine, "-accel", accelerator, "-cpu", cpu]
    }
}
