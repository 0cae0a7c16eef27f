// SPDX-License-Identifier: GPL-2.0-only

//! Tells whether a running disk is what a source asks for, without asking any server.

use std::net::SocketAddr;

use card_uapi::{Disk, Selector};

use crate::driver::server_of;
use crate::naming::{self, Source};
use crate::notes::Note;
use crate::remote::{self, Servers};
use crate::spec::Attachment;

impl Source {
    /// The source of an attachment: as it was typed, or else as the driver knows it.
    pub fn of(disk: &Disk, note: Note) -> Self {
        if let Some(typed) = note.source.and_then(|text| naming::source(&text).ok()) {
            return typed;
        }
        let addresses = servers_of(disk).into_iter().map(|it| it.ip().to_string());
        let checked = disk.seal().filter(|_| disk.is_checked());
        Self {
            hosts: note.host.map_or_else(|| addresses.collect(), |it| vec![it]),
            name: disk.name.clone(),
            revision: checked.map_or(Selector::Current, |seal| Selector::Digest(seal.digest)),
        }
    }
}

fn servers_of(disk: &Disk) -> Vec<SocketAddr> {
    match &disk.source.servers[..] {
        [] => vec![server_of(disk)],
        servers => servers.iter().map(|server| server.address).collect(),
    }
}

impl Attachment {
    /// Whether `disk`, which was attached as `typed`, is this one on a node with `own_port`.
    ///
    /// Neither a move to a mirror nor a later publish changes the answer.
    pub fn is_met_by(&self, disk: &Disk, typed: &Source, own_port: u16) -> bool {
        let (wanted, port) = (&self.source, self.port.unwrap_or(own_port));
        let has_servers = || {
            let resolved = Servers::resolve(&wanted.hosts, port).unwrap_or_default();
            match disk.seal() {
                Some(_) => resolved.addresses == servers_of(disk),
                None => [resolved.addresses, resolved.left_out]
                    .concat()
                    .contains(&server_of(disk)),
            }
        };
        let is_other_pin = match wanted.revision {
            Selector::Current => typed.is_pinned(),
            _ => !has_revision(disk, wanted, typed),
        };
        (&typed.name, server_of(disk).port()) == (&wanted.name, port)
            && !is_other_pin
            && (typed.hosts == wanted.hosts || has_servers())
    }

    /// Whether `disk` is a revision that mounting this may have given, now or before a publish.
    pub fn may_have_given(&self, disk: &Disk, note: Note, own_port: u16) -> bool {
        let (wanted, port) = (&self.source, self.port.unwrap_or(own_port));
        let typed = Source::of(disk, note);
        let shares_a_server = || {
            let resolved = Servers::resolve(&wanted.hosts, port).unwrap_or_default();
            match disk.is_export() {
                true => remote::includes_this_node(&resolved.addresses, own_port),
                false => (servers_of(disk).iter()).any(|it| resolved.addresses.contains(it)),
            }
        };
        let has_hosts = typed.hosts == wanted.hosts && server_of(disk).port() == port;
        disk.name == wanted.name
            && has_revision(disk, wanted, &typed)
            && (has_hosts || shares_a_server())
    }
}

/// A mirror may have the same content under another number, so a typed number stands.
fn has_revision(disk: &Disk, wanted: &Source, typed: &Source) -> bool {
    disk.seal().is_some_and(|seal| match wanted.revision {
        Selector::Current => true,
        Selector::Number(_) => typed.revision == wanted.revision || seal.is(wanted.revision),
        Selector::Digest(_) => disk.is_checked() && seal.is(wanted.revision),
    })
}

#[cfg(test)]
mod tests {
    use card_uapi::bindings::CARD_DISK_CHECKED;

    use super::*;
    use crate::released::replies;

    const BOTH: &str = "192.0.2.1,192.0.2.2";

    fn wanting(text: &str) -> Attachment {
        Attachment {
            source: naming::source(text).unwrap(),
            write: false,
            port: None,
            serve_limit: Default::default(),
            connections: Default::default(),
            policy: None,
            local: Default::default(),
        }
    }

    #[test]
    fn a_disk_keeps_its_section_after_a_publish_and_a_move() {
        let disk = replies::revision(1, 2);
        let hash = disk.seal().unwrap().digest;
        for (typed, wanted, is_met) in [
            ("a,b:root", "a,b:root".to_owned(), true),
            ("a,b:root", format!("{BOTH}:root"), true),
            ("a,b:root", "a,b:root@1".into(), true),
            ("a,b:root", "a,b:root@2".into(), false),
            ("a,b:root", "a,b:data".into(), false),
            ("a,b:root", format!("a,b:root@{hash}"), false),
            ("a,b:root", "192.0.2.2:root".into(), false),
            ("a,b:root@1", "a,b:root".into(), false),
            ("a,b:root@7", "a,b:root@7".into(), true),
        ] {
            let met = wanting(&wanted).is_met_by(&disk, &wanting(typed).source, 7440);
            assert_eq!(met, is_met, "{typed} for {wanted}");
        }
    }

    #[test]
    fn an_older_revision_counts_as_mounted_unless_another_is_pinned() {
        let disk = replies::revision(1, 2);
        let given = |text| wanting(text).may_have_given(&disk, Note::default(), 7440);
        assert!(given("192.0.2.1:root") && given("192.0.2.2:root@1"));
        assert!(!given("192.0.2.1:root@2") && !given("192.0.2.3:root"));
    }

    #[test]
    fn without_a_note_the_driver_tells_the_source() {
        let mut disk = replies::revision(1, 2);
        let source = |disk: &Disk| Source::of(disk, Note::default()).to_string();
        assert_eq!(source(&disk), format!("{BOTH}:root"));
        disk.raw.flags |= CARD_DISK_CHECKED;
        let hash = disk.seal().unwrap().digest;
        assert_eq!(source(&disk), format!("{BOTH}:root@{hash}"));
    }
}
