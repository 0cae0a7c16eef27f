// SPDX-License-Identifier: GPL-2.0-only

//! Finds what in the driver holds the keys of a key file, and gives it others.

use card_uapi::bindings::{CARD_FEATURE_OWN_KEYS, CARD_FEATURE_SEALED};
use card_uapi::{Disk, ExportName, KeyOwner, Keys};
use rustix::io::Errno;

use super::KeyFile;
use crate::driver::{device_path, Driver};
use crate::error::{Error, Result};
use crate::{features, output};

/// Something in the driver that has keys.
#[derive(Clone, Debug)]
pub enum Holder {
    /// The node, for all its disks and images but the attachments with own keys.
    Node,
    /// An export or image, for those who read it with its own key.
    Served(ExportName),
    /// An attachment with own keys.
    Attached(Box<Disk>),
}

/// Which keys a holder has, of those before and after a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Has {
    Old,
    /// The step changes nothing, or an earlier run was killed before it wrote the file.
    New,
    Other,
}

/// How the key file was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It is the node's cluster key file.
    Cluster,
    /// `--key-file` names it, so it may be the node's or that of some attachments.
    Named,
    /// It is the own key of a name.
    Own,
}

impl Holder {
    /// The export or image `name`, if this node has one.
    pub fn served(driver: &Driver, name: &ExportName) -> Result<Option<Self>> {
        let is_it = |disk: &Disk| disk.is_export() && disk.name == *name;
        let has_image = || {
            let revisions = driver.control.revisions_of(name);
            let revisions = revisions.map_err(|error| Error::os(&error).during("list the images"));
            Ok(!revisions?.is_empty())
        };
        let node = driver.node()?;
        let is_served =
            driver.disks()?.iter().any(is_it) || (node.has(CARD_FEATURE_SEALED) && has_image()?);
        if is_served {
            features::require(&node, CARD_FEATURE_OWN_KEYS)?;
        }
        Ok(is_served.then(|| Self::Served(name.clone())))
    }

    /// All that may hold the own key of `name`, or without a name the keys of any other file.
    pub fn candidates(driver: &Driver, name: Option<&ExportName>) -> Result<Vec<Self>> {
        let first = match name {
            Some(name) => Self::served(driver, name)?,
            None => (driver.node()?.raw.key_count > 0).then_some(Self::Node),
        };
        let attachments = (driver.disks()?.into_iter())
            .filter(|disk| !disk.is_export() && disk.has_own_keys())
            .filter(|disk| name.is_none_or(|name| disk.name == *name))
            .map(|disk| Self::Attached(disk.into()));
        Ok(first.into_iter().chain(attachments).collect())
    }

    /// Whether it has just these keys. One that has gone meanwhile takes any.
    pub fn has(&self, driver: &Driver, keys: &Keys) -> Result<bool> {
        let Some(owner) = self.owner() else {
            return driver.has_keys(keys);
        };
        match driver.control.has_own_keys(owner, keys) {
            Ok(had) => Ok(had.same),
            Err(error) if is_gone(&error) => Ok(true),
            Err(error) => Err(Error::os(&error).during("compare the driver's keys")),
        }
    }

    pub fn set(&self, driver: &Driver, keys: &Keys) -> Result<()> {
        let Some(owner) = self.owner() else {
            return driver.set_keys(keys);
        };
        match driver.control.set_own_keys(owner, keys) {
            Err(error) if !is_gone(&error) => {
                Err(Error::os(&error).during("change the driver's keys"))
            }
            _ => Ok(()),
        }
    }

    fn owner(&self) -> Option<KeyOwner<'_>> {
        match self {
            Self::Node => None,
            Self::Served(name) => Some(KeyOwner::Served(name)),
            Self::Attached(disk) => Some(KeyOwner::Attached(disk)),
        }
    }
}

pub fn is_gone(error: &std::io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::NOENT)
}

/// The holders that a step from `old` to `new` concerns. To `load` a file is to overrule them.
pub fn find(
    driver: &Driver,
    old: &KeyFile,
    new: &KeyFile,
    origin: Origin,
    load: bool,
) -> Result<Vec<(Holder, Has)>> {
    let mut found = Vec::new();
    for holder in Holder::candidates(driver, old.owner.as_ref())? {
        let has = if holder.has(driver, &new.keys())? {
            Has::New
        } else if holder.has(driver, &old.keys())? {
            Has::Old
        } else {
            Has::Other
        };
        found.push((holder, has));
    }
    let (concerned, apart) = sort_out(found, origin, load);
    for (holder, _) in apart.iter().filter(|_| origin == Origin::Own) {
        if let Holder::Attached(disk) = holder {
            let device = device_path(disk.raw.index);
            output::note(format!(
                "warning: {device} has the keys of another file, and keeps them"
            ));
        }
    }
    Ok(concerned)
}

type Found = Vec<(Holder, Has)>;

/// Parts the holders of a file's keys from those that got theirs from another file.
///
/// `--key-file` can give an attachment any keys, so only its keys tell which file it has. If
/// nothing has the file's keys, the file was edited, and those that should have them count.
fn sort_out(found: Found, origin: Origin, load: bool) -> (Found, Found) {
    let is_in_use = found.iter().any(|(_, has)| *has != Has::Other);
    found.into_iter().partition(|(holder, has)| match holder {
        _ if *has != Has::Other => true,
        Holder::Served(_) => true,
        Holder::Node => origin == Origin::Cluster || !is_in_use,
        Holder::Attached(_) => origin == Origin::Own && (load || !is_in_use),
    })
}

#[cfg(test)]
mod tests {
    use super::super::members::tests::{disk, name};
    use super::Has::{New, Old, Other};
    use super::Origin::{Cluster, Named, Own};
    use super::*;

    /// Which of a first holder and of the attachments after it are concerned.
    fn concerned(first: Option<Holder>, all: &[Has], origin: Origin, load: bool) -> Vec<Has> {
        let attachments = std::iter::repeat(Holder::Attached(disk("root", 0).into()));
        let found = first.into_iter().chain(attachments).zip(all.to_vec());
        let (concerned, _) = sort_out(found.collect(), origin, load);
        concerned.into_iter().map(|(_, has)| has).collect()
    }

    #[test]
    fn the_cluster_key_never_replaces_an_own_key() {
        let node = || Some(Holder::Node);
        for load in [false, true] {
            assert_eq!(concerned(node(), &[Old, Other], Cluster, load), [Old]);
            assert_eq!(concerned(node(), &[Other, Other], Cluster, load), [Other]);
            assert_eq!(
                concerned(node(), &[Other, New], Cluster, load),
                [Other, New]
            );
            assert_eq!(concerned(None, &[Other], Cluster, load), []);
        }
    }

    #[test]
    fn a_named_file_reaches_the_attachments_that_were_made_with_it() {
        let all = [Other, Old, Other, New];
        assert_eq!(
            concerned(Some(Holder::Node), &all, Named, false),
            [Old, New]
        );
    }

    #[test]
    fn an_own_key_passes_over_an_attachment_from_elsewhere_unless_it_is_loaded() {
        let served = || Some(Holder::Served(name("root")));
        assert_eq!(concerned(served(), &[Old, Other], Own, false), [Old]);
        assert_eq!(concerned(served(), &[Old, Other], Own, true), [Old, Other]);
        assert_eq!(concerned(served(), &[Other, Old], Own, false), [Other, Old]);
        assert_eq!(concerned(None, &[Other], Own, false), [Other]);
    }
}
