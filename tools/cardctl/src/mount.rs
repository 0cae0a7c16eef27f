// SPDX-License-Identifier: GPL-2.0-only

//! `mount.card`, which mount(8) runs for `mount -t card` and for fstab lines of that type.
//!
//! The disk is attached to clear itself: it lasts while this process runs or the device is open.

pub mod fstab;
mod kernel_log;
mod namespace;
mod options;

use std::env;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use card_uapi::bindings::CARD_DISK_WRITABLE;
use card_uapi::{Access, Cause, Disk, PolicyName, Seal, Selector};
use clap::Parser;

use crate::apply::{self, State};
use crate::args;
use crate::attach::{Holder, KeyFiles};
use crate::config::{self, NodeSettings};
use crate::driver::Driver;
use crate::error::{strerror, Error, Kind, Result};
use crate::image::{self, Format};
use crate::mounts::Mount;
use crate::naming::{self, Source};
use crate::notes::Note;
use crate::spec::Attachment;
use crate::sysfs::{BlockDevice, CardDevice};
use crate::wait::Wait;
use crate::{explain, modules, notes, output};
use kernel_log::KernelLog;
use namespace::Namespace;

pub use options::{Options, OPTIONS};

pub const NAME: &str = "mount.card";
/// The exit statuses of mount(8).
const BAD_INVOCATION: u8 = 1;
pub const MOUNT_FAILURE: u8 = 32;
/// Those that several nodes may write at once.
const CLUSTER_FILE_SYSTEMS: [&str; 2] = ["gfs2", "ocfs2"];

/// Attach a CARD disk and mount its file system
///
/// mount(8) runs this for the type card. It loads the driver if need be, and takes the node's
/// settings from card.conf(5). The disk is detached after its last unmount, unless it was attached
/// by other means. Options that are not its own go to the disk's file system, with _netdev added.
///
/// A published image is mounted read-only, at its current revision unless one is named. The mount
/// keeps that revision, and moves to the next host when its server fails.
///
/// umount(8) runs umount.card for such a mount, which returns once the disk has gone.
#[derive(Debug, Parser)]
#[command(name = NAME, after_help = "Examples:
  mount -t card node0:data /mnt
  mount -t card -o ro,cache=2G,partition=1,wait=5m node0:root /mnt
  mount -t card -o ro node0,node1:models@3 /mnt

In /etc/fstab:
  node0:data  /mnt  card  _netdev,nofail  0  0

Exit status:
  0   Mounted, or mounted there already
  1   A bad option or config file
  32  Any other failure")]
pub struct Args {
    #[arg(value_name = "HOST:NAME", help = naming::SOURCE_HELP, value_parser = naming::source)]
    source: Source,

    /// The mount point
    folder: PathBuf,

    /// Mount options, with commas between
    #[arg(short)]
    options: Vec<String>,

    /// Only check the options
    #[arg(short)]
    fake: bool,

    /// Tolerate options that the file system does not know
    #[arg(short)]
    sloppy: bool,

    /// Do not record the mount's user-space options
    #[arg(short)]
    no_mtab: bool,

    /// Mount in the mount namespace of this file, such as /proc/PID/ns/mnt
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,

    /// Say what is done
    #[arg(short)]
    verbose: bool,
}

pub fn main() -> ExitCode {
    let outcome = args::parse().and_then(|args| args.map_or(Ok(0), |args| run(&args)));
    ExitCode::from(outcome.unwrap_or_else(|error| {
        output::note(&error);
        match error.kind {
            Kind::Usage | Kind::Config => BAD_INVOCATION,
            _ => MOUNT_FAILURE,
        }
    }))
}

/// One run's request.
struct Request<'a> {
    args: &'a Args,
    options: Options,
    namespace: Namespace<'a>,
    /// As the mount table spells it.
    folder: PathBuf,
}

/// Returns the exit status.
fn run(args: &Args) -> Result<u8> {
    let options = Options::parse(&args.options.join(","), args.sloppy)?;
    if args.fake {
        check_policy(&options)?;
    }
    for slip in &options.slips {
        output::note(format!("warning: {slip}"));
    }
    if args.fake {
        return Ok(0);
    }
    let namespace = Namespace(args.namespace.as_deref());
    let folder = namespace.canonicalize(&args.folder)?;
    let request = Request {
        args,
        options,
        namespace,
        folder,
    };
    if request.options.remount {
        return request.remount();
    }

    let node = config::node_settings()?;
    let key_files = KeyFiles::under(&node, request.options.key_file.clone());
    key_files.choose(&args.source.name, false)?;
    let driver = Driver::load()?;
    driver.check_namespace()?;
    let default = if is_under_systemd() {
        Wait::Forever
    } else {
        Wait::default()
    };
    request.options.wait.unwrap_or(default).retry(|| {
        apply::prepare_node(&driver, &node)?;
        let outcome = request.mount(&driver, &key_files);
        if request.options.policy.is_some() {
            restore_default_policy(&driver, &node);
        }
        outcome
    })
}

/// The default is the policy loaded last, so a mount that names another has displaced it.
fn restore_default_policy(driver: &Driver, node: &NodeSettings) {
    let Some(policy) = &node.policy else { return };
    let _lock = notes::lock("node");
    let restored = driver.node().and_then(|now| match now.policies().last() {
        Some(last) if last == policy => Ok(()),
        _ => driver.reload_policy(policy),
    });
    if let Err(error) = restored {
        output::note(format!("warning: {policy} is not the default: {error}"));
    }
}

/// Refuses a policy that neither comes with CARD nor is installed.
fn check_policy(options: &Options) -> Result<()> {
    let is_foreign = |policy: &&PolicyName| !modules::is_shipped(policy.as_str());
    let Some(policy) = options.policy.as_ref().filter(is_foreign) else {
        return Ok(());
    };
    let state = State::read(Driver::if_loaded()?.as_ref())?;
    apply::check_policy(Some(policy), &state).map_err(|error| Error {
        kind: Kind::Usage,
        ..error
    })
}

/// Whether a mount unit runs the mount(8) that runs us. The unit's timeout then ends the wait.
fn is_under_systemd() -> bool {
    let unit = env::var("SYSTEMD_EXEC_PID")
        .ok()
        .and_then(|pid| pid.parse().ok());
    let parent = rustix::process::getppid().map(|pid| pid.as_raw_nonzero().get());
    let name = |pid| fs::read(format!("/proc/{pid}/comm")).ok();
    unit == parent && parent.and_then(name).is_some_and(|name| name == b"mount\n")
}

impl Request<'_> {
    fn mount(&self, driver: &Driver, key_files: &KeyFiles) -> Result<u8> {
        let attachment = self.options.attachment(&self.args.source);
        let _lock = attachment.lock();
        if self.has_revision_mounted(driver, &attachment)? {
            return Ok(0);
        }
        let (disk, is_new) = acquire(driver, attachment.clone(), key_files)?;
        let outcome = self.mount_disk(&disk, is_new);
        if is_new && !matches!(outcome, Ok(0)) {
            // It would go by itself, but only a moment after we have.
            let _ = driver.remove(&disk, false);
        }
        outcome
    }

    /// After a publish the source gives another disk, which `mount -a` must not put over the old.
    fn has_revision_mounted(&self, driver: &Driver, attachment: &Attachment) -> Result<bool> {
        let device = self.mounted()?.and_then(|mount| mount.card_device());
        let device = device.filter(|device| device.partition == self.options.partition);
        let Some(disk) = device.and_then(|device| driver.disk(device.index).ok()) else {
            return Ok(false);
        };
        let (note, port) = (Note::of(disk.raw.index), driver.node()?.listener().port());
        if !attachment.may_have_given(&disk, note, port) {
            return Ok(false);
        }
        let is_behind = |seal: &Seal| !seal.is_current() && !attachment.source.is_pinned();
        if let Some(Seal {
            number, current, ..
        }) = disk.seal().filter(is_behind)
        {
            output::note(format!(
                "{} keeps revision {number} of {}; unmount it first to get revision {current}",
                self.folder.display(),
                disk.name
            ));
        }
        Ok(true)
    }

    fn mount_disk(&self, disk: &Disk, is_new: bool) -> Result<u8> {
        let source = &self.args.source;
        let device = CardDevice {
            index: disk.raw.index,
            partition: self.options.partition,
        };
        // The mount table names the device, so `mount -a` does not know its fstab line again.
        if self
            .mounted()?
            .is_some_and(|mount| mount.card_device() == Some(device))
        {
            return Ok(0);
        }
        let partitions = partitions(device.index);
        if device
            .partition
            .is_some_and(|number| !partitions.contains(&number))
        {
            let cause = format!("{source} has no such partition");
            return Err(Error::new(Kind::NotFound, cause, advice(&partitions)));
        }
        let writes = !self.options.read_only && disk.has(CARD_DISK_WRITABLE);
        let open = || File::open(format!("/dev/{device}")).ok();
        let is_xfs = || open().is_some_and(|file| image::holds(&file, 0, b"XFSB"));
        let mode = match disk.access() {
            _ if writes => "rw",
            // XFS refuses a second mount of one UUID, lest two mounts write one disk.
            // Nobody can write this one, and the revisions of an image often share their UUID.
            Access::ReadOnly if is_xfs() => "ro,nouuid",
            _ => "ro",
        };
        let log = KernelLog::open();
        let status = self.real_mount(device, mode)?;
        if status != 0 {
            let messages = log.map_or(Vec::new(), |log| log.about(device));
            if device.partition.is_none() && !partitions.is_empty() {
                output::note(format!("{source} has partitions; {}", advice(&partitions)));
            } else if let Some(error) = kernel_log::explain(&messages, disk.access()) {
                output::note(error.during(format!("mount {source}")));
            } else if let Some(format) = open().and_then(|file| Format::of(&file)) {
                let name = format.name;
                output::note(format!(
                    "{source} is {name}; convert it to a raw image on the disk node"
                ));
            }
            return Ok(status);
        }

        if !writes && !self.options.read_only {
            let how = match disk.access() {
                _ if disk.seal().is_some() => "published",
                Access::ReadOnly => "exported",
                _ => "attached",
            };
            output::note(format!(
                "warning: {source} is {how} read-only, so it is mounted read-only"
            ));
        }
        let policy = &self.options.policy;
        let other_policy = policy.is_some() && *policy != disk.policy();
        let other_limit = (self.options.serve_limit).is_some_and(|it| it.0 != disk.serve_limit());
        let other_count = (self.options.connections).is_some_and(|it| it.0 != disk.connections());
        let differs = other_policy || other_limit || other_count;
        if !is_new && (differs || self.options.local.contradicts(disk)) {
            output::note(format!(
                "warning: this node had {source} already, and keeps its policy, cache, io-timeout, serve-limit and connections"
            ));
        }
        let servers = disk.source.servers.len();
        if !is_new && disk.seal().is_some() && !disk.is_export() && servers < source.hosts.len() {
            output::note(format!(
                "warning: this node had {} already, and keeps its shorter list of hosts",
                source.name
            ));
        }
        let is_local = |mount: Mount| !CLUSTER_FILE_SYSTEMS.contains(&&*mount.file_system);
        if writes && disk.access() == Access::SharedWrite && self.mounted()?.is_some_and(is_local) {
            output::note(format!(
                "warning: other nodes may write {source} too, which would destroy this file system"
            ));
        }
        Ok(0)
    }

    /// mount(8) comes here for a mount point that has an fstab line.
    fn remount(&self) -> Result<u8> {
        let device = self
            .mounted()?
            .and_then(|mount| mount.card_device())
            .ok_or_else(|| {
                let cause = format!("no card disk is mounted on {}", self.folder.display());
                Error::new(Kind::NotFound, cause, "mount it without remount")
            })?;
        let driver = Driver::open()?;
        let disk = driver.disk(device.index)?;
        if !self.options.read_only && !disk.has(CARD_DISK_WRITABLE) {
            return Err(Error::new(
                Kind::Denied,
                format!("{} is attached read-only", self.args.source),
                match disk.seal() {
                    Some(_) => "remount with ro, since a published image never changes",
                    None => "remount with ro, or unmount it and mount it anew to write",
                },
            ));
        }
        let mode = if self.options.read_only {
            "remount,ro"
        } else {
            "remount,rw"
        };
        let status = self.real_mount(device, mode)?;
        if status == 0 && !disk.is_export() {
            self.options.local.change(&driver, &disk)?;
            if let Some(limit) = self.options.serve_limit {
                driver.set_serve_limit(&disk, limit)?;
            }
            if let Some(count) = self.options.connections {
                driver.set_connections(&disk, count)?;
            }
            if let Some(policy) = &self.options.policy {
                driver.set_policy(&disk, Some(policy))?;
            }
        }
        Ok(status)
    }

    /// The topmost mount on the folder.
    fn mounted(&self) -> Result<Option<Mount>> {
        Ok(self
            .namespace
            .mounts()?
            .into_iter()
            .rfind(|mount| mount.target == self.folder))
    }

    /// `_netdev` makes systemd unmount it before the network goes, and `helper` makes umount(8)
    /// run `umount.card`.
    fn real_mount(&self, device: CardDevice, mode: &str) -> Result<u8> {
        let mut options = self.options.others.clone();
        options.extend([mode, "_netdev", "helper=card"].map(str::to_owned));
        let mut mount = Command::new("/bin/mount");
        for (given, flag) in [
            (self.args.sloppy, "-s"),
            (self.args.no_mtab, "-n"),
            (self.args.verbose, "-v"),
        ] {
            mount.args(given.then_some(flag));
        }
        mount.args(
            self.options
                .file_system
                .iter()
                .flat_map(|name| ["-t", name]),
        );
        if let Some(namespace) = &self.args.namespace {
            mount.arg("-N").arg(namespace);
        }
        mount.args(["-o", &options.join(","), &format!("/dev/{device}")]);
        let status = mount.arg(&self.folder).status().map_err(|error| {
            let cause = format!("cannot run /bin/mount: {}", strerror(&error));
            Error::new(Kind::Software, cause, "install util-linux's mount")
        })?;
        Ok(status.code().map_or(MOUNT_FAILURE, |code| code as u8))
    }
}

/// Attaches the disk, or takes hold of the one that the node has. Says whether it is new.
pub fn acquire(
    driver: &Driver,
    mut attachment: Attachment,
    key_files: &KeyFiles,
) -> Result<(Disk, bool)> {
    // An own key only reads, so the cluster key is tried first, if the node has one.
    let name = &attachment.source.name;
    let has_own_key = key_files.own_names().contains(name);
    attachment.write &= !has_own_key || key_files.choose(name, true).is_ok();
    loop {
        let error = match attachment.start(driver, key_files, Holder::Mounts) {
            Ok(disk) => return Ok((disk.clone(), !disk.is_export())),
            Err(error) => error,
        };
        match error.refusal {
            Some(Cause::ReadOnly) if attachment.write => attachment.write = false,
            Some(Cause::WrongKey | Cause::KeyInUse) if attachment.write && has_own_key => {
                attachment.write = false;
            }
            Some(Cause::NameInUse(index)) => match hold(driver, index, &attachment.source) {
                // Its last unmount was just now, and it has gone.
                Err(error) if error.kind == Kind::NotFound => {}
                outcome => return outcome.map(|disk| (disk, false)),
            },
            Some(Cause::WriterBusy(_)) => {
                let remedy = "release it there first".to_owned();
                return Err(Error { remedy, ..error });
            }
            _ => return Err(error),
        }
    }
}

/// Keeps a disk that another mount has attached from going before this one is done.
fn hold(driver: &Driver, index: u32, source: &Source) -> Result<Disk> {
    let disk = driver.disk(index)?;
    let has_other_hash =
        |seal: Seal| matches!(source.revision, Selector::Digest(it) if it != seal.digest);
    if disk.name != source.name || disk.seal().is_some_and(has_other_hash) {
        return Err(Error::new(
            Kind::NotFound,
            "it has just been removed",
            "try again",
        ));
    }
    if disk.autoclear() {
        driver
            .control
            .set_autoclear(&disk, true)
            .map_err(explain::refusal)?;
    }
    if !BlockDevice::card(index).0.exists() {
        let cause = format!("another program is still attaching {source}");
        return Err(Error::new(Kind::Busy, cause, "try again").passing(true));
    }
    Ok(disk)
}

pub fn partitions(index: u32) -> Vec<u32> {
    let entries = fs::read_dir(BlockDevice::card(index).0)
        .into_iter()
        .flatten()
        .flatten();
    let devices = entries.filter_map(|entry| CardDevice::parse(entry.file_name().to_str()?));
    let mut numbers: Vec<_> = devices.filter_map(|device| device.partition).collect();
    numbers.sort();
    numbers
}

pub fn advice(partitions: &[u32]) -> String {
    let options: Vec<_> = partitions
        .iter()
        .map(|number| format!("partition={number}"))
        .collect();
    match partitions {
        [] => "mount the whole disk, without partition=".to_owned(),
        _ => format!("choose {}", options.join(" or ")),
    }
}
