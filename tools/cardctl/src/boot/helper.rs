// SPDX-License-Identifier: GPL-2.0-only

//! The processes that `cardctl boot` leaves behind.
//!
//! They run from the initramfs's memory, and so go on while the root disk waits. Its files and mounts
//! are gone once the real root takes over, so each opens all that it needs before that.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use card_uapi::Disk;

use super::{keeper, profile};
use crate::driver::Driver;
use crate::error::{strerror, Error, Kind, Result};
use crate::{notes, output, values};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Task {
    Keep,
    Record,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    task: Task,
    /// The root disk's.
    index: u32,
    #[arg(value_parser = values::interval)]
    time: Option<Duration>,
}

pub fn run(args: &Args) -> Result<()> {
    let driver = Driver::open()?;
    let disk = driver.disk(args.index)?;
    let path = Path::new(notes::FOLDER);
    let folder = fs::create_dir_all(path).and_then(|()| File::open(path));
    let folder = folder.map_err(Error::file("open", path))?;
    match args.task {
        Task::Keep => keeper::keep(&driver, &disk, &folder),
        Task::Record => profile::record(&disk, &folder, args.time),
    }
}

/// Lets the boot go on, in a helper that has opened what it needs.
pub fn report_ready() -> Result<()> {
    output::print("")
}

/// Whether the folder for [`run`]'s tasks has this entry.
pub fn has(folder: &File, name: &str) -> bool {
    rustix::fs::statat(folder, name, rustix::fs::AtFlags::empty()).is_ok()
}

/// A helper, which ends with this unless it is left running.
pub struct Helper(Option<Child>);

impl Helper {
    /// Returns once the helper is ready.
    pub fn start(task: Task, disk: &Disk, time: Option<Duration>) -> Result<Self> {
        let word = match task {
            Task::Keep => "keep",
            Task::Record => "record",
        };
        let mut arguments = vec![
            "boot-helper".into(),
            word.into(),
            disk.raw.index.to_string(),
        ];
        arguments.extend(time.map(|time| format!("{}ms", time.as_millis())));
        let mut child = spawn(&arguments, Stdio::null(), Stdio::piped()).map_err(failed)?;
        let ready = child.stdout.take().map(|mut it| it.read_exact(&mut [0]));
        let helper = Self(Some(child));
        match ready {
            Some(Ok(())) => Ok(helper),
            _ => {
                let cause = format!("`cardctl boot-helper {word}` has failed");
                Err(Error::new(Kind::Other, cause, "dmesg says why"))
            }
        }
    }

    /// Runs an ordinary command of cardctl, which reads `input`.
    pub fn feed(arguments: &[String], input: &str) -> Result<Self> {
        let log = kernel_log().map_err(failed)?;
        let mut child = spawn(arguments, Stdio::piped(), log.into()).map_err(failed)?;
        let stdin = child.stdin.take();
        let helper = Self(Some(child));
        let fed = stdin.map(|mut stdin| io::copy(&mut input.as_bytes(), &mut stdin));
        fed.transpose().map(|_| helper).map_err(failed)
    }

    pub fn leave(mut self) {
        self.0 = None;
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// systemd spares a process whose name starts with `@`, both at the switch of roots and at shutdown.
fn spawn(arguments: &[String], stdin: Stdio, stdout: Stdio) -> io::Result<Child> {
    Command::new(std::env::current_exe()?)
        .arg0("@cardctl")
        .args(arguments)
        .current_dir("/")
        .process_group(0)
        .stdin(stdin)
        .stdout(stdout)
        .stderr(kernel_log()?)
        .spawn()
}

fn kernel_log() -> io::Result<File> {
    File::options().write(true).open("/dev/kmsg")
}

fn failed(error: io::Error) -> Error {
    let cause = format!("cannot start a helper process: {}", strerror(&error));
    Error::new(Kind::Other, cause, "check that /dev and /proc are mounted")
}
