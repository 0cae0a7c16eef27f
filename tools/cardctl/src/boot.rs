// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl boot`, which an initramfs runs to mount the root that the kernel's command line names.

mod cmdline;
pub mod helper;
mod keeper;
mod layers;
pub mod lock;
mod network;
mod profile;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use card_uapi::{Cause, Disk, IoTimeout};

use crate::attach::KeyFiles;
use crate::config::{self, NodeSettings};
use crate::driver::{device_path, Driver};
use crate::error::{Error, Kind, Result};
use crate::remote::{self, Servers};
use crate::spec::Attachment;
use crate::wait::Wait;
use crate::{apply, mount, notes, output};
use cmdline::{Overlay, Root};
use helper::{Helper, Task};

/// A link to the root disk's device, in [`notes::FOLDER`].
const ROOT_LINK: &str = "root";
/// How long all servers may refuse the root. One that has just booted may not serve it yet.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(30);

/// Mount the root file system that the kernel's command line names
///
/// The initramfs hooks of the package card-boot run this for root=card:SOURCE, once the network is
/// up. It attaches the disk, lays a writable overlay on it, and fetches its profile ahead. It leaves
/// a process behind that keeps the route to the servers, and sees a shutdown through without them.
///
/// It also reads rootfstype=, rootflags=, ro, rw, card.overlay= and card.record.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl boot /root
  cardctl boot /sysroot --cmdline 'root=card:node0,node1:root@3 card.overlay=LABEL=local'")]
pub struct Args {
    /// Where to mount it
    folder: PathBuf,

    /// More arguments, which count after the kernel's own
    #[arg(long, value_name = "TEXT", default_value = "")]
    cmdline: String,
}

/// Whether this system runs on `disk`.
pub fn is_root(disk: &Disk) -> bool {
    let link = fs::read_link(Path::new(notes::FOLDER).join(ROOT_LINK));
    link.is_ok_and(|device| device == Path::new(&device_path(disk.raw.index)))
}

pub fn run(args: &Args) -> Result<()> {
    let path = Path::new("/proc/cmdline");
    let kernels = fs::read(path).map_err(Error::file("read", path))?;
    let text = format!("{} {}", String::from_utf8_lossy(&kernels), args.cmdline);
    let root = Root::parse(&text)?;
    for slip in &root.options.slips {
        output::note(format!("warning: {slip}"));
    }
    if !["/etc/initrd-release", "/conf/initramfs.conf"]
        .map(Path::new)
        .iter()
        .any(|mark| mark.exists())
    {
        let remedy = "use `mount -t card` in a running system";
        return Err(Error::new(Kind::Usage, "this is no initramfs", remedy));
    }
    boot(&root, &args.folder).map_err(|error| error.during(format!("boot {}", root.source)))
}

fn boot(root: &Root, folder: &Path) -> Result<()> {
    let node = config::node_settings()?;
    let key_files = KeyFiles::under(&node, root.options.key_file.clone());
    check_key(root, &key_files)?;
    layers::need_module("card")?;
    if root.overlay != Overlay::None {
        layers::need_module("overlay")?;
    }
    let driver = Driver::open()?;
    let disk = attach(root, &driver, &node, &key_files)?;

    // Mounting makes the first reads of the profile.
    let profiler = match root.record {
        Some(time) => Helper::start(Task::Record, &disk, time).map(Some),
        None => profile::fetch_ahead(&driver, &disk, &key_files),
    };
    let profiler = profiler.unwrap_or_else(|error| {
        output::note(format!("warning: booting without a profile: {error}"));
        None
    });
    let keeper = Helper::start(Task::Keep, &disk, None)?;
    layers::mount(root, &disk, folder)?;

    let link = Path::new(notes::FOLDER).join(ROOT_LINK);
    let _ = fs::remove_file(&link);
    symlink(device_path(disk.raw.index), &link).map_err(Error::file("create", &link))?;
    [Some(keeper), profiler]
        .into_iter()
        .flatten()
        .for_each(Helper::leave);
    Ok(())
}

/// The usual remedy for a missing key, to copy it here, is of no use in an initramfs.
fn check_key(root: &Root, key_files: &KeyFiles) -> Result<()> {
    let (name, own_names) = (&root.source.name, key_files.own_names());
    if key_files.main().exists() || own_names.contains(name) {
        return key_files.choose(name, false).map(drop);
    }
    let rebuild =
        format!("put its key in the image as /etc/card/keys/{name}, and rebuild the initramfs");
    let (cause, remedy) = match own_names.first() {
        Some(other) => (
            format!("this initramfs has the key of {other}, and none for {name}"),
            format!("correct the name in root=, or {rebuild}"),
        ),
        None => ("this initramfs has no key".to_owned(), rebuild),
    };
    Err(Error::new(Kind::Denied, cause, remedy))
}

/// Waits without end for servers that are away, but not for servers that all say no.
fn attach(root: &Root, driver: &Driver, node: &NodeSettings, keys: &KeyFiles) -> Result<Disk> {
    let mut attachment = root.options.attachment(&root.source);
    attachment.write &= root.overlay == Overlay::None;
    attachment.local.io_timeout.get_or_insert(IoTimeout::Never);

    let mut refused_since = None;
    let wait = root.options.wait.unwrap_or(Wait::Forever);
    let attached = wait.retry(|| {
        apply::prepare_node(driver, node)?;
        let error = match mount::acquire(driver, attachment.clone(), keys) {
            Ok((disk, _)) => return Ok(disk),
            Err(error) => error,
        };
        // After a crash, this node's last boot still holds the write claim.
        let may_pass = error.may_pass || matches!(error.refusal, Some(Cause::WriterBusy(_)));
        if !may_pass || root.options.wait.is_some() || is_any_away(&attachment, node, keys) {
            refused_since = None;
            return Err(error.passing(may_pass));
        }
        let since = refused_since.get_or_insert_with(Instant::now);
        Err(error.passing(since.elapsed() < REFUSAL_PATIENCE))
    });
    attached.map_err(|error| match error.refusal {
        Some(Cause::WrongKey) => Error {
            remedy: format!(
                "give the servers the image's /etc/card/keys/{} and run `cardctl apply` there, \
                 or rebuild the initramfs with their key",
                root.source.name
            ),
            ..error
        },
        _ => error,
    })
}

/// Whether some host is unknown or silent, and so may yet have the disk.
fn is_any_away(attachment: &Attachment, node: &NodeSettings, key_files: &KeyFiles) -> bool {
    let (source, listener) = (&attachment.source, remote::listener(node));
    let servers = Servers::resolve(&source.hosts, attachment.port.unwrap_or(listener.port()));
    let (Ok(servers), Ok(chosen)) = (servers, key_files.choose(&source.name, false)) else {
        return true;
    };
    let answers = servers.revisions(&source.name, listener.ip(), &chosen.keys.dial);
    let is_silent = |error: &Error| matches!(error.refusal, Some(Cause::Unreachable(_)));
    !servers.unknown.is_empty()
        || (answers.iter()).any(|(_, answer)| answer.as_ref().is_err_and(is_silent))
}
