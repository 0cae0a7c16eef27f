// SPDX-License-Identifier: GPL-2.0-only

//! A script that runs in a guest's background.

use anyhow::ensure;
use qemu_tests::{wait_until, Node, Result};

use super::PATIENCE;

/// The command that kills every job that still runs.
pub const KILL_ALL: &str = r#"
    for lock in /tmp/job-*.lock; do
        [ -e "$lock" ] || continue
        group=${lock//[^0-9]/}
        [ -s /tmp/job-$group.status ] || kill -KILL -- -$group || true
        flock $lock rm -f /tmp/job-$group.*
    done"#;

/// A process group, which holds a lock until it has ended.
pub struct Job<'a> {
    node: Node<'a>,
    group: String,
    script: String,
}

impl<'a> Job<'a> {
    /// Starts `script`. One that would go on for ever should end once the file `$STOP` exists.
    pub fn start(node: Node<'a>, script: &str) -> Result<Self> {
        let group = node.sh(&format!(
            "job=/tmp/job-$$; STOP=$job.stop
            exec 9>$job.lock; flock 9; cd /tmp
            (set +e; (set -e; {script}\n); echo $? >$job.status) >$job.log 2>&1 &
            echo $$"
        ))?;
        Ok(Self {
            node,
            group,
            script: script.trim().into(),
        })
    }

    /// Starts running `script` over and over, until [`Job::stop`].
    pub fn repeat(node: Node<'a>, script: &str) -> Result<Self> {
        Self::start(node, &format!("until [ -e $STOP ]; do {script}\ndone"))
    }

    fn file(&self, extension: &str) -> String {
        format!("/tmp/job-{}.{extension}", self.group)
    }

    pub fn is_running(&self) -> Result<bool> {
        let ended = format!("[ -s {} ]", self.file("status"));
        Ok(self.node.output(&ended)?.status != 0)
    }

    /// What it has printed so far.
    pub fn log(&self) -> Result<String> {
        self.node.sh(&format!("cat {}", self.file("log")))
    }

    /// Waits until it waits for a block device.
    pub fn blocks(&self) -> Result<()> {
        let stacks = format!(
            "for pid in $(pgrep -g {} -r D); do cat /proc/$pid/stack || true; done",
            self.group
        );
        let what = format!("`{}` to block", self.script);
        wait_until(&what, PATIENCE, || {
            ensure!(self.is_running()?, "no wait for {what}: {}", self.log()?);
            Ok(self.node.sh(&stacks)?.contains("blkdev_"))
        })
        .map(drop)
    }

    /// Waits for the end, and returns whether it succeeded and what it printed.
    fn end(&self) -> Result<(bool, String)> {
        let [lock, status] = ["lock", "status"].map(|extension| self.file(extension));
        let status = self.node.sh(&format!("flock {lock} cat {status}"));
        let status = status.map_err(|error| error.context(format!("in `{}`", self.script)))?;
        Ok((status == "0", self.log()?))
    }

    /// Waits for it to succeed, and returns what it printed.
    pub fn succeeds(self) -> Result<String> {
        let (ok, log) = self.end()?;
        ensure!(ok, "{}: `{}` failed\n{log}", self.node, self.script);
        Ok(log)
    }

    /// Waits for it to fail, and returns what it printed.
    pub fn fails(self) -> Result<String> {
        let (ok, log) = self.end()?;
        ensure!(!ok, "{}: `{}` should have failed", self.node, self.script);
        Ok(log)
    }

    /// Asks it to end. It must have run until now, and must succeed.
    pub fn stop(self) -> Result<String> {
        let (node, script) = (self.node, &self.script);
        ensure!(
            self.is_running()?,
            "{node}: `{script}` ended early\n{}",
            self.log()?
        );
        node.sh(&format!(": >{}", self.file("stop")))?;
        self.succeeds()
    }

    /// Kills it, and returns what it had printed.
    pub fn kill(self) -> Result<String> {
        let [lock, log, all] = ["lock", "log", "*"].map(|extension| self.file(extension));
        let group = &self.group;
        self.node.sh(&format!(
            "kill -KILL -- -{group}; flock {lock} cat {log}; rm {all}"
        ))
    }
}
