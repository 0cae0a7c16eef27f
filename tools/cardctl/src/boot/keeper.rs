// SPDX-License-Identifier: GPL-2.0-only

//! The keeper does the two things that a system cannot do while its own root disk waits: it brings
//! back the route to the servers, and it ends a shutdown.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::{Disk, IoTimeout, State};
use rustix::system::{reboot, RebootCommand};

use super::helper::{has, report_ready};
use super::network::{source_address, Route};
use crate::driver::{counter, server_of, Driver};
use crate::error::{Error, Result};
use crate::output;

const POLL: Duration = Duration::from_millis(500);
/// How long the route may be gone. It is well below the time after which a silent link closes.
const GAP: Duration = Duration::from_secs(1);
/// How long a route must have lasted before it is saved, and how often it is saved anew.
const SETTLING: Duration = Duration::from_secs(10);
/// How long a read may wait during shutdown, and how long once one has failed.
const PATIENCE: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(1)];
/// How long systemd then has to stop the rest, with the files that it has in memory.
const LAST_CHANCE: Duration = Duration::from_secs(40);
const SYNC_TIME: Duration = Duration::from_secs(5);

/// systemd's words for the ways to go down.
const ENDINGS: [(&str, RebootCommand); 4] = [
    ("halt", RebootCommand::Halt),
    ("poweroff", RebootCommand::PowerOff),
    ("reboot", RebootCommand::Restart),
    ("kexec", RebootCommand::Restart),
];

pub fn keep(driver: &Driver, disk: &Disk, folder: &File) -> Result<()> {
    let _ = fs::write("/proc/self/oom_score_adj", "-1000");
    let saved = Route::save(server_of(disk)).map_err(|error| Error::os(&error))?;
    let path = Path::new("/proc/1/cmdline");
    let init = File::open(path).map_err(Error::file("open", path))?;
    let panic_timeout = File::options().write(true).open("/proc/sys/kernel/panic");
    let (mut network, mut shutdown) = (Network::new(saved), None);
    report_ready()?;
    loop {
        thread::sleep(POLL);
        // Asking can fail for want of memory, which passes.
        let Ok(disks) = driver.disks() else { continue };
        let Some(disk) = disks.iter().find(|it| it.raw.index == disk.raw.index) else {
            return Ok(());
        };
        network.tend(disk);
        if let Some(how) = ending(folder, &init) {
            if let (RebootCommand::Restart, Ok(file)) = (how, &panic_timeout) {
                // A failed read may kill init, which must not keep the node from coming back.
                let _ = file.write_at(b"5", 0);
            }
            let shutdown = shutdown.get_or_insert_with(|| Shutdown::begin(driver, disk));
            shutdown.tend(driver, disk, how);
        }
    }
}

/// How the system is going down, if it is.
///
/// `card-ending@.path` makes a folder, which takes no program from the root disk. `systemctl --force`
/// starts no unit, and shows only in the arguments of `init`.
fn ending(folder: &File, init: &File) -> Option<RebootCommand> {
    let mut arguments = [0; 128];
    let _ = init.read_at(&mut arguments, 0);
    let arguments = String::from_utf8_lossy(&arguments);
    let is_under_way = |word: &str| {
        has(folder, &format!("ending/{word}"))
            || arguments.contains(&format!("/systemd-shutdown\0{word}\0"))
    };
    let found = ENDINGS.iter().find(|(word, _)| is_under_way(word));
    found.map(|&(_, how)| how)
}

struct Network {
    /// The last route that has worked.
    saved: Route,
    saved_at: Instant,
    /// When it was last seen in use, or put back.
    seen_at: Instant,
    is_lost: bool,
}

impl Network {
    fn new(saved: Route) -> Self {
        let now = Instant::now();
        Self {
            saved,
            saved_at: now,
            seen_at: now,
            is_lost: false,
        }
    }

    fn tend(&mut self, disk: &Disk) {
        let source = source_address(self.saved.server);
        let is_same = source == Some(self.saved.source);
        if is_same {
            (self.seen_at, self.is_lost) = (Instant::now(), false);
        }
        let works = source.is_some() && disk.state() == State::Connected;
        let since = if is_same { self.saved_at } else { self.seen_at };
        let patience = if source.is_some() { SETTLING } else { GAP };
        if since.elapsed() < patience {
            return;
        }
        if works {
            if let Ok(route) = Route::save(server_of(disk)) {
                *self = Self::new(route);
            }
        } else if !is_same {
            if !self.is_lost {
                let (name, source) = (&disk.name, self.saved.source);
                output::note(format!(
                    "{name} has lost its route, so {source} is put back"
                ));
            }
            // What fails now is tried again.
            let _ = self.saved.restore();
            (self.seen_at, self.is_lost) = (Instant::now(), true);
        }
    }
}

struct Shutdown {
    /// The failed requests before it began.
    errors: u64,
    given_up_at: Option<Instant>,
}

impl Shutdown {
    fn begin(driver: &Driver, disk: &Disk) -> Self {
        let _ = (driver.control).set_io_timeout(disk, IoTimeout::After(PATIENCE[0]));
        Self {
            errors: counter(disk, "io_errors"),
            given_up_at: None,
        }
    }

    fn tend(&mut self, driver: &Driver, disk: &Disk, how: RebootCommand) {
        match self.given_up_at {
            None if counter(disk, "io_errors") > self.errors => {
                output::note(format!(
                    "no server answers, so shutdown goes on without {}",
                    disk.name
                ));
                let _ = (driver.control).set_io_timeout(disk, IoTimeout::After(PATIENCE[1]));
                self.given_up_at = Some(Instant::now());
            }
            Some(at) if at.elapsed() >= LAST_CHANCE => {
                output::note("shutdown stands still, so it is ended by force");
                let _ = thread::Builder::new().spawn(rustix::fs::sync);
                thread::sleep(SYNC_TIME);
                let _ = reboot(how);
            }
            _ => {}
        }
    }
}
