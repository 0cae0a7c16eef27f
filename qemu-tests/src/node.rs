// SPDX-License-Identifier: GPL-2.0-only

//! One guest: running commands in it, and doing it harm.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, bail, ensure, Context, Result};
use buildroot::remove_tree;
use qemu_agent::client::{self, Streams};

use crate::build::UNPACK;
use crate::console::{first_report, printable};
use crate::qemu::Machine;
use crate::{
    network, qemu, quote, rack, wait_until, Build, Cluster, Disk, DiskStatus, Netboot, Status,
};

/// How long a command may take. It is longer than the kernel takes to report a hung task.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(300);

/// Prints kmemleak's findings, if the kernel has it.
///
/// The allocator's per-CPU arrays keep stale pointers that hide leaks, so they are emptied first.
/// kmemleak passes over objects younger than five seconds, and over those that it has not yet seen
/// unchanged from one scan to the next.
const LEAK_SCAN: &str = "
    leaks=/sys/kernel/debug/kmemleak
    if [ -e $leaks ]; then
        for cache in /sys/kernel/slab/*; do echo 1 >$cache/shrink; done
        sleep 5
        for _ in 1 2 3; do echo scan >$leaks; done
        cat $leaks
    fi";

/// A handle on one guest.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    cluster: &'a Cluster,
    index: usize,
    timeout: Option<Duration>,
}

/// How a command ended.
#[derive(Clone, Debug)]
pub struct Output {
    /// The exit status, or 128 plus the fatal signal.
    pub status: u8,
    pub stdout: String,
    pub stderr: String,
}

impl fmt::Display for Node<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node{}", self.index)
    }
}

impl<'a> Node<'a> {
    pub(crate) fn new(cluster: &'a Cluster, index: usize) -> Self {
        Self {
            cluster,
            index,
            timeout: Some(COMMAND_TIMEOUT),
        }
    }

    /// The N of `nodeN`.
    pub fn index(&self) -> usize {
        self.index
    }

    /// The address of `nodeN`.
    pub fn ipv4(&self) -> Ipv4Addr {
        network::ipv4(self.index)
    }

    /// The address of `nodeN-v6`.
    pub fn ipv6(&self) -> Ipv6Addr {
        network::ipv6(self.index)
    }

    /// The same node, where a command that takes longer than `timeout` is killed and fails.
    pub fn within(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self {
            timeout: timeout.into(),
            ..self
        }
    }

    /// Runs a bash script under `set -e -o pipefail`, and returns its output less the last newlines.
    pub fn sh(&self, script: &str) -> Result<String> {
        let Output {
            status,
            stdout,
            stderr,
        } = self.output(script)?;
        ensure!(
            status == 0,
            "{self}: `{}` failed with status {status}\n{}",
            script.trim(),
            printable((stdout + &stderr).trim_end().as_bytes())
        );
        Ok(stdout.trim_end_matches('\n').to_owned())
    }

    /// Runs a script that must fail, and returns its standard error.
    pub fn fails(&self, script: &str) -> Result<String> {
        let output = self.output(script)?;
        ensure!(
            output.status != 0,
            "{self}: `{}` succeeded, and should not have",
            script.trim()
        );
        Ok(output.stderr)
    }

    /// Runs a script as [`Node::sh`] does, whatever its status.
    pub fn output(&self, script: &str) -> Result<Output> {
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        let streams = Streams {
            stdin: &mut io::empty(),
            stdout: &mut stdout,
            stderr: &mut stderr,
        };
        let status = self.exec(format!("set -e -o pipefail; {script}").as_bytes(), streams);
        let status = status.with_context(|| {
            let so_far = printable(&[stdout.as_slice(), &stderr].concat());
            format!("running `{}`\n{so_far}", script.trim())
                .trim_end()
                .to_owned()
        })?;
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into());
        Ok(Output {
            status,
            stdout,
            stderr,
        })
    }

    /// Runs a bash command as it stands, streaming its bytes, and returns its status.
    pub fn exec(&self, command: &[u8], streams: Streams<'_>) -> Result<u8> {
        ensure!(
            !self.file("frozen").exists(),
            "{self} is frozen: thaw it first"
        );
        let socket = self
            .connect()
            .map_err(|_| anyhow!("{self} is off: boot it first"))?;
        client::run(socket, command, streams, self.timeout).map_err(|error| match error.kind() {
            ErrorKind::TimedOut => anyhow!(
                "{self} gave no answer within {:?}",
                self.timeout.unwrap_or_default()
            ),
            ErrorKind::ConnectionAborted => {
                anyhow!("{self} went off; its console is {:?}", self.file("console"))
            }
            _ => error.into(),
        })
    }

    /// Copies a host file, with its permissions, to a path or into a folder of the guest.
    pub fn put(&self, file: &Path, guest_path: &str) -> Result<()> {
        let mut contents = File::open(file).with_context(|| format!("cannot read {file:?}"))?;
        let metadata = contents.metadata()?;
        ensure!(
            !metadata.is_dir(),
            "{file:?} is a folder: put an archive of it instead"
        );
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        self.receive(
            &mut contents,
            guest_path,
            &name,
            metadata.permissions().mode() & 0o777,
        )
    }

    /// Creates a file in the guest.
    pub fn write(&self, guest_path: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        self.receive(&mut contents.as_ref(), guest_path, "", 0o644)
    }

    fn receive(&self, stdin: &mut dyn Read, path: &str, name: &str, mode: u32) -> Result<()> {
        let script = format!(
            r#"set -e; to={}
            if [[ -d $to || $to = */ ]]; then to+=/{}; fi
            if [[ $to = ?*/* ]]; then mkdir -p -- "${{to%/*}}"; fi
            cat >"$to"
            if [[ -f $to ]]; then chmod {mode:o} -- "$to"; fi"#,
            quote(path),
            quote(name)
        );
        self.feed(&script, stdin)
            .with_context(|| format!("cannot write {path:?} on {self}"))
    }

    /// Runs a script that reads `stdin`. An error quotes its standard error.
    fn feed(&self, script: &str, stdin: &mut dyn Read) -> Result<()> {
        let mut stderr = Vec::new();
        let streams = Streams {
            stdin,
            stdout: &mut io::sink(),
            stderr: &mut stderr,
        };
        let status = self.exec(script.as_bytes(), streams)?;
        ensure!(status == 0, "{}", printable(&stderr).trim());
        Ok(())
    }

    /// Replaces the node's module files and its cardctl, for this boot and all later ones.
    ///
    /// As with an upgrade of the packages, the modules that are loaded go on running.
    pub fn install(&self, build: &Build) -> Result<()> {
        fs::write(self.file("build"), &build.archive)?;
        if self.is_on() {
            self.unpack_build()?;
        }
        Ok(())
    }

    /// Unpacks what [`Node::install`] has given the node, if anything. A guest's files are in RAM,
    /// so each boot has to do this again.
    fn unpack_build(&self) -> Result<()> {
        match File::open(self.file("build")) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            archive => self
                .feed(UNPACK, &mut archive?)
                .with_context(|| format!("cannot install the modules and cardctl on {self}")),
        }
    }

    /// What `cardctl status` says.
    pub fn status(&self) -> Result<Status> {
        let json = self.sh("cardctl status --json")?;
        serde_json::from_str(&json)
            .with_context(|| format!("{self}: cannot parse the status {json}"))
    }

    /// What `cardctl status` says of the disk `name`.
    pub fn disk(&self, name: &str) -> Result<DiskStatus> {
        let disk = self
            .status()?
            .disks
            .into_iter()
            .find(|disk| disk.name == name);
        disk.with_context(|| format!("{self} has no disk named {name:?}"))
    }

    /// All that the node has written to its console, through every boot.
    pub fn console(&self) -> String {
        printable(&fs::read(self.file("console")).unwrap_or_default())
    }

    /// Cuts the power.
    pub fn kill(&self) -> Result<()> {
        self.cluster.rack.sh(&qemu::power_off(self.index))?;
        remove_tree(&self.file("frozen"))
    }

    /// Waits for a node that is shutting down to turn its power off.
    pub fn await_off(&self, timeout: Duration) -> Result<()> {
        let what = format!("{self} to go off");
        wait_until(&what, timeout, || Ok(self.connect().is_err()))?;
        self.kill()
    }

    /// Powers the node on with the disks that it had, and returns when it answers.
    pub fn boot(&self) -> Result<()> {
        ensure!(
            self.connect().is_err(),
            "{self} is running already: kill it first"
        );
        let record = &self.cluster.record;
        let settle_in = match (&self.machine().system_disk, self.netboot()?) {
            (Some(_), None) => format!(
                "{}mkdir -p /etc/card
                (umask 077; echo {} >/etc/card/key)
                echo 7 >/proc/sys/kernel/printk",
                network::join(self.index, record.machines.len()),
                record.key
            ),
            _ => "true".to_owned(),
        };
        let booted = self.power_on().and_then(|()| self.output(&settle_in));
        let complaint = match booted {
            Ok(Output { status: 0, .. }) => {
                self.unpack_build()?;
                let script = fs::read_to_string(self.file("startup"));
                return script.map_or(Ok(()), |script| self.sh(&script).map(drop));
            }
            Ok(output) => output.stderr,
            Err(error) => match fs::read_to_string(self.file("log")) {
                Ok(log) if !log.is_empty() => log,
                _ => format!(
                    "{}\n{}",
                    error.root_cause(),
                    self.cluster.console_excerpt(*self)
                ),
            },
        };
        self.kill()?;
        bail!("{self} did not boot: {}", complaint.trim_end())
    }

    /// Like [`Node::boot`], with other disks from now on.
    pub fn boot_with(&self, disks: &[Disk]) -> Result<()> {
        ensure!(
            self.connect().is_err(),
            "{self} is running already: kill it first"
        );
        self.set_disks(disks)?;
        self.boot()
    }

    /// Cuts the power and turns it on again, and does not wait for an answer.
    pub fn power_on(&self) -> Result<()> {
        self.kill()?;
        let Cluster { root, rack, .. } = self.cluster;
        let disks: Vec<Disk> = serde_json::from_slice(&fs::read(self.file("disks"))?)?;
        let netboot = self.netboot()?;
        rack.sh(&(self.machine()).power_on(root, self.index, &disks, netboot.as_ref())?)
    }

    /// Gives the node these disks from its next boot on.
    pub fn set_disks(&self, disks: &[Disk]) -> Result<()> {
        Ok(fs::write(
            self.file("disks"),
            serde_json::to_string(disks)?,
        )?)
    }

    /// Has the node start without a system disk from its next boot on.
    pub fn set_netboot(&self, how: &Netboot) -> Result<()> {
        Ok(fs::write(
            self.file("netboot"),
            serde_json::to_string(how)?,
        )?)
    }

    pub(crate) fn machine(&self) -> &Machine {
        &self.cluster.record.machines[self.index]
    }

    fn netboot(&self) -> Result<Option<Netboot>> {
        let json = fs::read(self.file("netboot")).ok();
        Ok(json.map(|json| serde_json::from_slice(&json)).transpose()?)
    }

    /// Runs `script` now, and at the end of each later boot.
    pub(crate) fn run_at_each_boot(&self, script: &str) -> Result<()> {
        fs::write(self.file("startup"), script)?;
        self.sh(script).map(drop)
    }

    /// Stops the node's processes while time goes on. After a minute its kernel will report a stall.
    pub fn freeze(&self) -> Result<()> {
        self.signal("STOP")?;
        Ok(fs::write(self.file("frozen"), "")?)
    }

    /// Stops the node as a hypervisor does: its clocks stand still, but for the real-time clock.
    pub fn pause(&self) -> Result<()> {
        self.thaw()?;
        qemu::monitor(self.cluster.rack.dir(), self.index, "stop")?;
        Ok(fs::write(self.file("frozen"), "paused")?)
    }

    /// Undoes [`Node::freeze`] and [`Node::pause`].
    pub fn thaw(&self) -> Result<()> {
        self.signal("CONT")?;
        if fs::read(self.file("frozen")).is_ok_and(|how| how == b"paused") {
            qemu::monitor(self.cluster.rack.dir(), self.index, "cont")?;
        }
        remove_tree(&self.file("frozen"))
    }

    /// Silently drops every packet to and from the node, through reboots too. Commands still work.
    pub fn cut(&self) -> Result<()> {
        self.cluster.rack.sh(&network::cut(self.index))
    }

    /// Undoes [`Node::cut`].
    pub fn heal(&self) -> Result<()> {
        self.cluster.rack.sh(&network::heal(self.index))
    }

    /// Fails if the node's kernel has ever complained, has leaked, or is silent without having been
    /// killed. It thaws a frozen node.
    pub fn verdict(&self) -> Result<()> {
        self.judge(LEAK_SCAN)
    }

    /// The [`Node::verdict`] without the scan for leaks, which is slow.
    pub fn interim_verdict(&self) -> Result<()> {
        self.judge("")
    }

    /// Whether the node has power.
    pub fn is_on(&self) -> bool {
        self.file("group").exists()
    }

    fn judge(&self, leak_scan: &str) -> Result<()> {
        let examined = if self.is_on() {
            self.examine(leak_scan)
        } else {
            Ok(())
        };
        match (self.first_report(), examined) {
            (Some(report), Ok(())) => bail!("{self}'s kernel reported: {report}"),
            (Some(report), Err(error)) => bail!("{self}'s kernel reported: {report}\n{error:#}"),
            (None, examined) => examined,
        }
    }

    /// The first line of the console that belongs to a report and has not been excused.
    pub(crate) fn first_report(&self) -> Option<String> {
        let excused = fs::read_to_string(self.file("excused")).unwrap_or_default();
        first_report(&self.console(), &excused).map(str::to_owned)
    }

    /// Returns the one-line report that a scenario has provoked on purpose, and keeps it out of the
    /// verdict. Any other report still counts, even one with the same words.
    pub fn excuse_report(&self) -> Result<String> {
        self.examine("")?;
        let report = self.first_report();
        let report = report.with_context(|| format!("{self}'s kernel has reported nothing"))?;
        let excused = File::options()
            .create(true)
            .append(true)
            .open(self.file("excused"));
        writeln!(excused?, "{report}")?;
        Ok(report)
    }

    /// Forgets the console so far, after a scenario has provoked a report on purpose.
    pub fn clear_console(&self) -> Result<()> {
        Ok(fs::write(self.file("console"), "")?)
    }

    /// Scans for leaks, then waits until the console has caught up with the kernel's log.
    fn examine(&self, leak_scan: &str) -> Result<()> {
        const MARK: &str = "harness: examined";
        ensure!(self.connect().is_ok(), "{self} went off by itself");
        self.thaw()?;
        let marks = self.console().matches(MARK).count();
        let leaks = self.sh(&format!("{leak_scan}\necho '<2>{MARK}' >/dev/kmsg"))?;
        wait_until(&format!("{self}'s console"), COMMAND_TIMEOUT, || {
            Ok(self.console().matches(MARK).count() > marks)
        })?;
        ensure!(leaks.is_empty(), "{self} leaked memory:\n{leaks}");
        Ok(())
    }

    fn signal(&self, signal: &str) -> Result<()> {
        ensure!(self.connect().is_ok(), "{self} is off: boot it first");
        self.cluster.rack.sh(&qemu::signal(self.index, signal))
    }

    fn connect(&self) -> io::Result<std::os::unix::net::UnixStream> {
        rack::connect(self.cluster.rack.dir(), &format!("{self}.sock"))
    }

    pub(crate) fn file(&self, extension: &str) -> PathBuf {
        self.cluster.file(&format!("{self}.{extension}"))
    }
}
