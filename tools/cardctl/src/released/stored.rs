// SPDX-License-Identifier: GPL-2.0-only

//! The files that a released node has stored. The tests of class files are in `classes`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use card_uapi::{Access, IoTimeout, PolicyName};

use super::{path, read};
use crate::config::Config;
use crate::key::{fingerprint, KeyFile};
use crate::remembered::{recall, Sighting};
use crate::spec::{Local, Spec};

/// `card.conf` is written as an operator might, and `shown.conf` is what `config show` made of it.
#[test]
fn a_released_config_has_the_same_meaning() {
    for name in ["card.conf", "shown.conf"] {
        let Config { node, disks, .. } = Config::read(&path(name)).unwrap();
        assert_eq!(node.listen, "2001:db8::1".parse().ok());
        assert_eq!(node.port, Some(7441));
        assert_eq!(node.key_file.unwrap(), Path::new("/etc/card/other key"));
        assert_eq!(node.policy, PolicyName::new("hscc"));

        let disks = Vec::from_iter(disks.into_iter().map(|(_, spec)| spec));
        let [Spec::Export(data), Spec::Export(home), Spec::Export(plain), attached @ ..] =
            &disks[..]
        else {
            panic!("{disks:?}");
        };
        assert_eq!(data.name.as_str(), "data");
        assert_eq!(data.path, Path::new("/srv/disk #1\t.img"));
        assert_eq!((data.access, data.write_back), (Access::SharedWrite, true));
        assert_eq!(data.lease, Some(Duration::from_millis(1500)));
        assert_eq!(data.id.as_deref(), Some("a=b#c"));
        let allow = Vec::from_iter(data.allow.iter().map(ToString::to_string));
        assert_eq!(allow, ["192.0.2.0/24", "2001:db8::7"]);
        assert_eq!(data.policy, PolicyName::new("none"));
        assert_eq!(data.local.cache, Some(1536 << 20));
        assert_eq!(data.local.io_timeout, Some(IoTimeout::Never));

        assert_eq!((home.access, home.write_back), (Access::OneWriter, false));
        assert_eq!(home.lease, Some(Duration::from_secs(10)));
        assert!(home.allow.is_empty());

        assert_eq!((plain.access, plain.write_back), (Access::ReadOnly, false));
        assert_eq!(
            (&plain.policy, plain.lease, &plain.id),
            (&None, None, &None)
        );
        assert!(plain.allow.is_empty() && plain.local == Local::default());

        let [Spec::Attach(models), Spec::Attach(plain)] = attached else {
            panic!("{attached:?}");
        };
        assert_eq!(models.source.to_string(), "[2001:db8::2]:models");
        assert_eq!((models.write, models.port), (true, Some(7440)));
        assert_eq!(models.policy, PolicyName::new("hdc"));
        assert_eq!(models.local.cache, Some(0));
        let five_minutes = IoTimeout::After(Duration::from_secs(300));
        assert_eq!(models.local.io_timeout, Some(five_minutes));

        assert_eq!(plain.source.to_string(), "node1:root");
        assert_eq!((plain.write, plain.port), (false, None));
        assert!(plain.policy.is_none() && plain.local == Local::default());
    }
}

/// The old key is the bytes from 0 to 31, and the new one those from 32 to 63.
#[test]
fn released_key_files_give_their_keys_and_are_written_alike() {
    let [old, new] = [0, 32].map(|first| std::array::from_fn(|i| first + i as u8));
    let scratch = tempfile::NamedTempFile::new().unwrap();
    let mut fingerprints = String::new();
    for (name, current, second) in [
        ("key-added", old, Some(("next", new))),
        ("key-switched", new, Some(("previous", old))),
        ("key-retired", new, None),
    ] {
        // Git does not keep the mode that a key file must have.
        fs::write(&scratch, read(name)).unwrap();
        fs::set_permissions(&scratch, Permissions::from_mode(0o600)).unwrap();
        let file = KeyFile::read(scratch.path()).unwrap();
        let found = file.second.as_ref().map(|(kind, key)| (kind.word(), key.0));
        assert_eq!((file.current.0, found), (current, second), "{name}");
        fingerprints += &format!("{name} {}\n", fingerprint(&file.current));

        // A node that goes back to the release must be able to read what this one has written.
        file.write(scratch.path()).unwrap();
        assert_eq!(fs::read_to_string(&scratch).unwrap(), read(name));
    }
    super::assert_lines("fingerprints.txt", &fingerprints);
}

#[test]
fn a_released_identity_folder_gives_its_identities() {
    let folder = tempfile::tempdir().unwrap();
    for entry in path("identities").read_dir().unwrap() {
        let entry = entry.unwrap();
        fs::copy(entry.path(), folder.path().join(entry.file_name())).unwrap();
    }
    // The folder was made on Monday. The second round is after a reboot.
    for boot in ["monday", "tuesday"] {
        let mut identities = String::new();
        for (place, sequence) in [
            ("/sys/devices/pci0000:00/0000:00:04.0/virtio1", Some("9")),
            ("slow over (serial S1) from sector 2048", None),
        ] {
            let sighting = Sighting {
                place: place.into(),
                boot: boot.into(),
                sequence: sequence.map(Into::into),
            };
            let (identity, _) = recall(folder.path(), sighting).unwrap();
            identities += &format!("{} {place}\n", hex::encode(identity));
        }
        super::assert_lines("identities.txt", &identities);
    }
}
