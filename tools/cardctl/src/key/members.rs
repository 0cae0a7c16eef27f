// SPDX-License-Identifier: GPL-2.0-only

//! Finds the nodes that share a key with this one, and checks that they accept another.

use std::net::SocketAddr;

use card_uapi::{Cause, Disk, Member};

use super::holders::Holder;
use super::{fingerprint, KeyFile, Second};
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::{parallel, remote};

/// The members that reach `holder` with its keys, or that it reaches with them.
pub fn of(driver: &Driver, holder: &Holder) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    for disk in disks_of(driver, holder)? {
        let all = driver.members(&disk)?.into_iter();
        members.extend(all.filter(|member| shares_keys(holder, member)));
    }
    Ok(members)
}

/// Proves the current key of `file` to every node that shares a disk with one of the holders.
pub fn check<'a>(
    driver: &Driver,
    holders: impl Iterator<Item = &'a Holder>,
    file: &KeyFile,
) -> Result<()> {
    let mut nodes = Vec::new();
    for holder in holders {
        let members = of(driver, holder)?.into_iter();
        let unsure = members.filter(|member| !reports_key(holder, member, file));
        nodes.extend(unsure.map(|member| member.address));
        nodes.extend(mirrors(driver, holder)?);
    }
    nodes.sort();
    nodes.dedup();
    let from = driver.node()?.listener().ip();
    let ask = |node: &SocketAddr| {
        let answer = remote::list(&node.ip().to_string(), node.port(), from, &file.current);
        answer
            .map(drop)
            .map_err(|error| objection(error, node, file))
    };
    let answers: Result<()> = parallel::map(&nodes, ask).into_iter().collect();
    answers.map_err(|error| error.during("switch keys"))
}

fn disks_of(driver: &Driver, holder: &Holder) -> Result<Vec<Disk>> {
    let mut disks = driver.disks()?;
    disks.retain(|disk| uses_keys(holder, disk));
    Ok(disks)
}

/// The nodes that the holder's sealed attachments may move to, which are not members until then.
fn mirrors(driver: &Driver, holder: &Holder) -> Result<Vec<SocketAddr>> {
    let disks = disks_of(driver, holder)?.into_iter();
    let sealed = disks.filter(|disk| disk.seal().is_some() && !disk.is_export());
    let servers = sealed.flat_map(|disk| disk.source.servers);
    Ok(servers.map(|server| server.address).collect())
}

/// An export with an own key goes on using the node's keys too. An attachment does not.
fn uses_keys(holder: &Holder, disk: &Disk) -> bool {
    match holder {
        Holder::Node => disk.is_export() || !disk.has_own_keys(),
        Holder::Served(name) => disk.is_export() && disk.name == *name,
        Holder::Attached(own) => disk.raw.index == own.raw.index,
    }
}

fn shares_keys(holder: &Holder, member: &Member) -> bool {
    !member.is_self
        && match holder {
            Holder::Node => !member.own_keys,
            Holder::Served(_) => member.own_keys,
            // Only the disk node flags them, but an attachment hears of no other kind.
            Holder::Attached(_) => true,
        }
}

/// Whether the member's own word shows that it accepts the current key of `file`.
///
/// That spares a disk node dialling each holder of an own key. What a disk node reports is always
/// the cluster key, so it has to be asked, as has a member whose report is missing or late.
fn reports_key(holder: &Holder, member: &Member, file: &KeyFile) -> bool {
    let mut reported = member.key.iter().chain(&member.second_key).map(hex::encode);
    !matches!(holder, Holder::Node)
        && !member.is_disk_node
        && reported.any(|key| key == fingerprint(&file.current))
}

fn objection(error: Error, node: &SocketAddr, file: &KeyFile) -> Error {
    let (age, source) = match file.second {
        Some((Second::Abandoned, _)) => ("old", "with a file that holds the old key"),
        _ => ("new", "with the same file"),
    };
    match error.refusal {
        Some(Cause::WrongKey) => Error::new(
            Kind::Denied,
            format!("{} does not accept the {age} key", node.ip()),
            format!("run {} there first, {source}", file.command("add")),
        ),
        _ => Error {
            remedy: format!(
                "bring it back, or pass --force if every node's key file lists {}",
                fingerprint(&file.current)
            ),
            ..error
        },
    }
}

#[cfg(test)]
pub(super) mod tests {
    use card_uapi::bindings::{self as c, card_member, card_status};
    use card_uapi::{ExportName, Key};

    use super::*;

    pub fn name(text: &str) -> ExportName {
        ExportName::new(text).unwrap()
    }

    pub fn disk(name: &str, flags: u32) -> Disk {
        let mut raw = card_status {
            flags,
            ..Default::default()
        };
        raw.name[..name.len()].copy_from_slice(name.as_bytes());
        Disk::decode(raw).unwrap()
    }

    fn member(flags: u32) -> Member {
        Member::decode(&card_member {
            flags,
            ..Default::default()
        })
    }

    #[test]
    fn each_kind_of_key_has_its_own_disks_and_members() {
        let holders = [Holder::Node, Holder::Served(name("root"))];
        let (export, own) = (c::CARD_DISK_EXPORTED, c::CARD_DISK_OWN_KEYS);
        for (disk, expected) in [
            (disk("root", export | own), [true, true]),
            (disk("data", export | own), [true, false]),
            (disk("root", 0), [true, false]),
            (disk("root", own), [false, false]),
        ] {
            let uses = holders.each_ref().map(|holder| uses_keys(holder, &disk));
            assert_eq!(uses, expected, "{disk:?}");
        }
        for (flags, expected) in [
            (0, [true, false]),
            (c::CARD_MEMBER_OWN_KEYS, [false, true]),
            (c::CARD_MEMBER_SELF, [false, false]),
        ] {
            let shares = |holder| shares_keys(holder, &member(flags));
            assert_eq!(holders.each_ref().map(shares), expected);
        }
    }

    #[test]
    fn only_a_client_with_own_keys_is_taken_at_its_word() {
        let file = KeyFile {
            current: Key([1; 32]),
            second: None,
            owner: Some(name("root")),
        };
        let reporting = |flags| Member {
            key: Some([0; 8]),
            second_key: hex::FromHex::from_hex(fingerprint(&file.current)).ok(),
            ..member(flags)
        };
        let attached = Holder::Attached(disk("root", c::CARD_DISK_OWN_KEYS).into());
        let disk_node = reporting(c::CARD_MEMBER_DISK_NODE);
        assert!(reports_key(&attached, &reporting(0), &file));
        assert!(!reports_key(&attached, &disk_node, &file));
        assert!(!reports_key(&attached, &member(0), &file));
        assert!(!reports_key(&Holder::Node, &reporting(0), &file));
    }
}
