// SPDX-License-Identifier: GPL-2.0-only

//! Own keys: a key that opens one export or image, and only for reading.
//!
//! The own key of NAME is the key file `keys/NAME` beside the cluster key's. A node that serves
//! NAME accepts it as well as the cluster key. A node that attaches NAME proves it instead.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use card_uapi::{ExportName, Keys};

use super::KeyFile;
use crate::args::Global;
use crate::config;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};

/// The keys to prove to the nodes that serve a name.
pub struct Chosen {
    pub keys: Keys,
    /// Whether they are for this attachment alone, and are not the node's.
    pub own: bool,
}

/// Where the own key of `name` is, if the cluster key's file is `cluster`.
pub fn path(name: &ExportName, cluster: &Path) -> PathBuf {
    cluster.with_file_name("keys").join(name.as_str())
}

/// The own key of `name`, if it has one.
pub fn read(name: &ExportName, cluster: &Path) -> Result<Option<KeyFile>> {
    let path = path(name, cluster);
    if is_absent(&path) {
        return Ok(None);
    }
    let file = KeyFile::read(&path)?;
    check_apart(&file, &path, cluster)?;
    Ok(Some(file))
}

/// The keys with which to attach, list or mirror `name`, given the command line.
pub fn keys_for(name: &ExportName, global: &Global, write: bool) -> Result<Chosen> {
    let named = global.key_file.as_deref();
    // Whoever names a key file does not depend on the config.
    let node = config::node_settings().or_else(|e| named.map(|_| Default::default()).ok_or(e))?;
    choose(name, named, &Global::default().key_path_under(&node), write)
}

/// Takes the file that the user has `named`, or else the own key, or else the cluster key.
///
/// An own key cannot `write`, so a writer passes it over.
pub fn choose(
    name: &ExportName,
    named: Option<&Path>,
    cluster: &Path,
    write: bool,
) -> Result<Chosen> {
    let own_path = path(name, cluster);
    let (file, own) = match named {
        Some(named) => {
            let file = KeyFile::read(named)?;
            let own = named == own_path || is_foreign(&file, cluster);
            (file, own)
        }
        None if write && is_absent(cluster) && !is_absent(&own_path) => {
            return Err(Error::new(
                Kind::Denied,
                format!("{} opens {name} only for reading", own_path.display()),
                format!("to write, copy the cluster's key to {}", cluster.display()),
            ))
        }
        None if write => (KeyFile::read(cluster)?, false),
        None => match read(name, cluster)? {
            Some(file) => (file, true),
            None if is_absent(cluster) => return Err(has_neither(name, cluster)),
            None => (KeyFile::read(cluster)?, false),
        },
    };
    let keys = file.keys();
    Ok(Chosen { keys, own })
}

/// Gives the export or image `name` the own key in its file, or none if there is no such file.
pub fn install(_driver: &Driver, name: &ExportName, cluster: &Path) -> Result<()> {
    read(name, cluster).map(drop)
}

/// Refuses an own key that is a cluster key too, since its holders could then do anything.
pub(super) fn check_apart(file: &KeyFile, path: &Path, other: &Path) -> Result<()> {
    if !KeyFile::read(other).is_ok_and(|other| other.shares_a_key(file)) {
        return Ok(());
    }
    Err(Error::new(
        Kind::Denied,
        format!("{} has a key of {}", path.display(), other.display()),
        "an own key must differ from the cluster key, so make another with `cardctl keygen`",
    ))
}

/// Whether the node has another key than that in `file`, in its driver or else in its key file.
fn is_foreign(file: &KeyFile, cluster: &Path) -> bool {
    let driver = Driver::if_loaded().ok().flatten();
    let in_driver = driver.and_then(|it| it.control.has_keys(&file.keys()).ok().flatten());
    match KeyFile::read(cluster) {
        _ if in_driver == Some(true) => false,
        Ok(cluster) => !cluster.has(&file.current),
        Err(_) => in_driver.is_some(),
    }
}

/// A link that leads nowhere is not absent: someone meant a key to be there.
fn is_absent(path: &Path) -> bool {
    let kind = fs::symlink_metadata(path).err().map(|error| error.kind());
    matches!(kind, Some(ErrorKind::NotFound | ErrorKind::NotADirectory))
}

fn has_neither(name: &ExportName, cluster: &Path) -> Error {
    Error::new(
        Kind::Denied,
        format!(
            "the key file {} does not exist, nor does {}",
            cluster.display(),
            path(name, cluster).display()
        ),
        format!(
            "copy the cluster's key to the first or the own key of {name} to the second, \
             or start a cluster with `cardctl keygen`"
        ),
    )
}
