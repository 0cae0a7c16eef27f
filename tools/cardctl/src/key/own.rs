// SPDX-License-Identifier: GPL-2.0-only

//! Own keys: a key that opens one export or image, and only for reading.
//!
//! The own key of NAME is the key file `keys/NAME` beside the cluster key's. A node that serves
//! NAME accepts it as well as the cluster key. A node that attaches NAME proves it instead.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use card_uapi::bindings::CARD_FEATURE_OWN_KEYS;
use card_uapi::{ExportName, Keys};

use super::holders::{is_gone, Holder};
use super::KeyFile;
use crate::args::Global;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::{config, features};

/// The keys to prove to the nodes that serve a name.
pub struct Chosen {
    pub keys: Keys,
    /// Whether they are for this attachment alone, and are not the node's.
    pub own: bool,
}

/// Where the own key of `name` is, if the cluster key's file is `cluster`.
pub fn path(name: &ExportName, cluster: &Path) -> PathBuf {
    folder(cluster).join(name.as_str())
}

fn folder(cluster: &Path) -> PathBuf {
    cluster.with_file_name("keys")
}

/// The own key of `name`, if it has one.
pub fn read(name: &ExportName, cluster: &Path) -> Result<Option<KeyFile>> {
    let path = path(name, cluster);
    if is_absent(&path) {
        return Ok(None);
    }
    let file = KeyFile::read_for(Some(name), &path)?;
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
            let own = is_foreign(&file, &own_path, cluster);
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
pub fn install(driver: &Driver, name: &ExportName, cluster: &Path) -> Result<()> {
    match read_to_serve(driver, name, cluster)? {
        Some(file) => Holder::Served(name.clone()).set(driver, &file.keys()),
        None if driver.node()?.has(CARD_FEATURE_OWN_KEYS) => {
            match driver.control.remove_own_keys(name) {
                Err(error) if !is_gone(&error) => {
                    Err(Error::os(&error).during(format!("remove the own key of {name}")))
                }
                _ => Ok(()),
            }
        }
        None => Ok(()),
    }
}

/// Like [`read`], and fails where [`install`] would, so that a command can ask before it starts.
pub fn read_to_serve(
    driver: &Driver,
    name: &ExportName,
    cluster: &Path,
) -> Result<Option<KeyFile>> {
    let file = read(name, cluster)?;
    if file.is_some() {
        features::require(&driver.node()?, CARD_FEATURE_OWN_KEYS)?;
    }
    Ok(file)
}

/// Refuses a key for the file at `path` that the cluster or another name has already.
pub(super) fn check_unique(file: &KeyFile, path: &Path, cluster: &Path) -> Result<()> {
    let entries = fs::read_dir(folder(cluster))
        .into_iter()
        .flatten()
        .flatten();
    // An editor's backup, or a write that was cut short, is nobody's key.
    let names = entries.filter_map(|entry| ExportName::new(entry.file_name().to_str()?));
    let own = names.map(|name| self::path(&name, cluster));
    own.chain([cluster.to_owned()])
        .filter(|other| other != path && other.is_file())
        .try_for_each(|other| check_apart(file, path, &other))
}

/// Whoever has a key can open all that accepts it, so two files must have none in common.
fn check_apart(file: &KeyFile, path: &Path, other: &Path) -> Result<()> {
    if !KeyFile::read(other).is_ok_and(|other| other.shares_a_key(file)) {
        return Ok(());
    }
    let (path, other) = (path.display(), other.display());
    Err(Error::new(
        Kind::Denied,
        format!("{path} cannot share a key with {other}"),
        "an own key must open nothing else, so make another with `cardctl keygen`",
    ))
}

/// Refuses an own key's file as `cluster`, where it would open every disk to those who have it.
pub fn check_is_none(cluster: &Path) -> Result<()> {
    let own_keys = folder(super::DEFAULT_PATH.as_ref());
    if !std::path::absolute(cluster).is_ok_and(|path| path.parent() == Some(&own_keys)) {
        return Ok(());
    }
    Err(Error::new(
        Kind::Usage,
        format!("{} is an own key, not the cluster key", cluster.display()),
        "leave --key-file out; `cardctl key` takes --for NAME, and an export finds its own key",
    ))
}

/// Whether `file` has another key than the node's. A node that has none takes any but an own key.
fn is_foreign(file: &KeyFile, own: &Path, cluster: &Path) -> bool {
    let mut is_the_drivers = None;
    if let Ok(Some(driver)) = Driver::if_loaded() {
        if !driver.node().is_ok_and(|it| it.has(CARD_FEATURE_OWN_KEYS)) {
            return false;
        }
        is_the_drivers = driver.control.has_keys(&file.keys()).ok().flatten();
    }
    let is_in = |path| KeyFile::read(path).ok().map(|it| it.has(&file.current));
    match (is_the_drivers, is_in(cluster)) {
        (Some(true), _) => false,
        (_, Some(is_the_clusters)) => !is_the_clusters,
        (Some(false), None) => true,
        (None, None) => is_in(own) == Some(true),
    }
}

/// A link that leads nowhere is not absent: someone meant a key to be there.
pub(super) fn is_absent(path: &Path) -> bool {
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{symlink, PermissionsExt};

    use super::*;
    use crate::files;

    /// A folder for key files. Each key is one byte over and over.
    struct Etc(tempfile::TempDir);

    impl Etc {
        fn with(keys: &[(&str, u8)]) -> Self {
            let etc = Self(tempfile::tempdir().unwrap());
            for (file, byte) in keys {
                files::write_whole(&etc.path(file), &hex::encode([*byte; 32]), false).unwrap();
            }
            etc
        }

        fn path(&self, file: &str) -> PathBuf {
            self.0.path().join(file)
        }

        fn choose(&self, named: Option<&str>, write: bool) -> Result<(u8, bool)> {
            let (name, named) = (ExportName::new("root"), named.map(|file| self.path(file)));
            let chosen = choose(&name.unwrap(), named.as_deref(), &self.path("key"), write)?;
            Ok((chosen.keys.dial.0[0], chosen.own))
        }

        fn refuses(&self, write: bool, text: &str) {
            let error = self.choose(None, write).unwrap_err();
            assert_eq!(error.kind, Kind::Denied);
            assert!(error.to_string().contains(text), "{error}");
        }
    }

    #[test]
    fn a_named_file_comes_first_and_the_cluster_key_last() {
        let etc = Etc::with(&[("key", 1), ("keys/root", 2), ("other", 3), ("copy", 1)]);
        assert_eq!(etc.choose(Some("other"), false), Ok((3, true)));
        assert_eq!(etc.choose(Some("copy"), false), Ok((1, false)));
        assert_eq!(etc.choose(None, false), Ok((2, true)));
        assert_eq!(etc.choose(None, true), Ok((1, false)));
        let etc = Etc::with(&[("key", 1), ("keys/data", 2)]);
        assert_eq!(etc.choose(None, false), Ok((1, false)));
    }

    #[test]
    fn a_reader_needs_no_cluster_key() {
        let etc = Etc::with(&[("keys/root", 2), ("other", 3)]);
        assert_eq!(etc.choose(None, false), Ok((2, true)));
        assert_eq!(etc.choose(Some("keys/root"), false), Ok((2, true)));
        assert_eq!(etc.choose(Some("other"), false), Ok((3, false)));
        etc.refuses(true, "only for reading");
    }

    #[test]
    fn an_own_key_cannot_be_named_as_the_cluster_key() {
        assert!(check_is_none("/etc/card/keys/root".as_ref()).is_err());
        assert!(check_is_none("/etc/card/key".as_ref()).is_ok());
    }

    #[test]
    fn without_any_key_both_files_are_named() {
        let etc = Etc::with(&[]);
        etc.refuses(false, "/key does not exist");
        etc.refuses(false, "/keys/root; ");
    }

    #[test]
    fn a_bad_own_key_is_not_passed_over() {
        Etc::with(&[("key", 1), ("keys/root", 1)]).refuses(false, "cannot share a key");
        let etc = Etc::with(&[("key", 1), ("keys/root", 2)]);
        let own = etc.path("keys/root");
        fs::set_permissions(&own, fs::Permissions::from_mode(0o644)).unwrap();
        etc.refuses(false, "chmod 600");
        fs::remove_file(&own).unwrap();
        symlink("nowhere", &own).unwrap();
        etc.refuses(false, "`cardctl keygen --for root`");
    }
}
