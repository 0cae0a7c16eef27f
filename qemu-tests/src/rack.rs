// SPDX-License-Identifier: GPL-2.0-only

//! The rack: the process and network namespaces in which a cluster's QEMUs run.
//!
//! An agent in the rack runs our commands there. When it exits, the kernel kills everything else in
//! the namespace and removes the network, so nothing can be left behind.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};
use buildroot::{remove_tree, try_lock};
use qemu_agent::client::{self, Streams};

use crate::accelerator::KVM_DEVICE;
use crate::{wait_until, Guest};

const SOCKET: &str = "rack.sock";
/// The rack's output. It stays locked for as long as the rack runs.
const LOG: &str = "rack.log";
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Rack {
    dir: PathBuf,
    /// The sandbox, while it is tied to this process by its standard input.
    sandbox: Option<Child>,
}

impl Rack {
    /// Starts a rack whose working folder is `dir`, and clears out what the last one left there.
    pub(crate) fn start(guest: &Guest, dir: &Path) -> Result<Self> {
        File::options()
            .read(true)
            .write(true)
            .open("/dev/net/tun")
            .context(
                "the guests' network needs /dev/net/tun: run `modprobe tun`, or get access to it",
            )?;
        let log = try_lock(&dir.join(LOG))?
            .context("a cluster is up already: `cargo xtask cluster down` ends it")?;
        log.set_len(0)?;
        for entry in fs::read_dir(dir)? {
            let path = entry?.path();
            if !path.ends_with(LOG) {
                remove_tree(&path)?;
            }
        }
        fs::copy(&guest.agent, dir.join("qemu-agent"))?;

        // A rack may outlive us, and must not hold our caller's pipes and locks open.
        close_fds::set_fds_cloexec(3, &[]);
        let mut sandbox = guest.root.sandbox();
        sandbox.args([
            "--unshare-net",
            "--cap-add",
            "CAP_NET_ADMIN",
            // For the boot server.
            "--cap-add",
            "CAP_NET_RAW",
            "--cap-add",
            "CAP_NET_BIND_SERVICE",
            "--new-session",
            "--as-pid-1",
        ]);
        sandbox
            .args(["--dev-bind", "/dev/net/tun", "/dev/net/tun"])
            .args(KVM_DEVICE);
        sandbox
            .args(["--setenv", "TMPDIR", ".", "--chdir"])
            .arg(guest.root.inside(dir)?);
        // The shell stays, to reap orphans.
        sandbox.args(["sh", "-c", &format!("./qemu-agent rack {SOCKET}; exit")]);
        sandbox
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log);
        let mut child = sandbox.spawn().context("cannot run bwrap")?;

        wait_until("the rack to start", PATIENCE, || {
            if child.try_wait()?.is_some() {
                bail!(
                    "cannot start the cluster: {}",
                    fs::read_to_string(dir.join(LOG))?.trim()
                );
            }
            Ok(connect(dir, SOCKET).is_ok())
        })?;
        Ok(Self {
            dir: dir.into(),
            sandbox: Some(child),
        })
    }

    /// The rack that runs in `dir`, if one does.
    pub(crate) fn find(dir: &Path) -> Option<Self> {
        connect(dir, SOCKET).ok().map(|_| Self {
            dir: dir.into(),
            sandbox: None,
        })
    }

    /// Lets the rack outlive this process.
    pub(crate) fn detach(&mut self) -> Result<()> {
        if let Some(mut tie) = self.sandbox.take().and_then(|sandbox| sandbox.stdin) {
            tie.write_all(b"\n")?;
        }
        Ok(())
    }

    /// Ends the rack in `dir`, if there is one, and waits until all of its processes are gone.
    pub(crate) fn stop(dir: &Path) -> Result<()> {
        remove_tree(&dir.join(SOCKET))?;
        wait_until("the cluster to end", PATIENCE, || {
            Ok(try_lock(&dir.join(LOG))?.is_some())
        })?;
        Ok(())
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// Runs `script` in the rack, stopping at any failure.
    pub(crate) fn sh(&self, script: &str) -> Result<()> {
        self.output(&format!("set -e\n{script}"), PATIENCE)
            .map(drop)
    }

    /// Returns what a successful `script` prints, without white space at its end.
    pub(crate) fn output(&self, script: &str, timeout: Duration) -> Result<String> {
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        let streams = Streams {
            stdin: &mut io::empty(),
            stdout: &mut stdout,
            stderr: &mut stderr,
        };
        let status = self.exec(script, streams, Some(timeout))?;
        ensure!(status == 0, "{}", String::from_utf8_lossy(&stderr).trim());
        Ok(String::from_utf8_lossy(&stdout).trim_end().to_owned())
    }

    /// Runs `script` in the rack, and returns its exit status.
    pub(crate) fn exec(
        &self,
        script: &str,
        streams: Streams<'_>,
        timeout: Option<Duration>,
    ) -> Result<u8> {
        connect(&self.dir, SOCKET)
            .and_then(|socket| client::run(socket, script.as_bytes(), streams, timeout))
            .context("the cluster has gone down")
    }
}

impl Drop for Rack {
    fn drop(&mut self) {
        if let Some(mut sandbox) = self.sandbox.take() {
            // Waiting closes the standard input first.
            let _ = sandbox.wait();
        }
    }
}

/// Connects to a socket in `dir`, whose path may be longer than a socket address can hold.
pub(crate) fn connect(dir: &Path, socket: &str) -> io::Result<UnixStream> {
    let dir = File::open(dir)?;
    UnixStream::connect(format!("/proc/self/fd/{}/{socket}", dir.as_raw_fd()))
}
