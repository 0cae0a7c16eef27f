// SPDX-License-Identifier: GPL-2.0-only

//! Puts the driver's causes into words.

use std::fmt::Display;
use std::io;
use std::net::{IpAddr, SocketAddr};

use card_uapi::bindings::{CARD_MAX_DISKS, CARD_MAX_IMAGES, CARD_MAX_REVISIONS};
use card_uapi::{Cause, Disk};
use rustix::io::Errno;

use crate::driver::device_path;
use crate::error::{strerror, Error, Kind};
use crate::features::{this_node, upgrade};

/// Explains a failed call. `server` is the disk node, if that is another node.
pub fn failure(error: &card_uapi::Error, server: Option<SocketAddr>) -> Error {
    match error.cause {
        Some(Cause::Listen(address)) => cannot_listen(address, &error.os),
        Some(known) => cause(known, server),
        None if error.os.kind() == io::ErrorKind::NotFound => Error::new(
            Kind::NotFound,
            "it has just been removed",
            "see `cardctl status`",
        ),
        None => match Errno::from_io_error(&error.os) {
            Some(Errno::INVAL | Errno::NOTTY) => Error::new(
                Kind::Other,
                format!(
                    "the driver does not accept the request ({})",
                    strerror(&error.os)
                ),
                "install cardctl and the modules from the same release",
            ),
            _ => Error::os(&error.os),
        },
    }
}

/// Explains a failed call that involves no other node.
pub fn refusal(error: card_uapi::Error) -> Error {
    failure(&error, None)
}

pub fn cannot_listen(address: SocketAddr, error: &io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::AddrInUse => cause(Cause::Listen(address), None),
        io::ErrorKind::AddrNotAvailable => Error::new(
            Kind::NotFound,
            format!(
                "this node is to listen on {}, which is not one of its addresses",
                address.ip()
            ),
            "see `ip address`, and correct `listen` in the config or run `cardctl listen`",
        )
        .passing(true),
        io::ErrorKind::PermissionDenied => Error::new(
            Kind::Other,
            format!("this user may not listen on port {}", address.port()),
            "run cardctl as root, or choose a port above 1023",
        ),
        _ => Error::new(
            Kind::Other,
            format!("this node cannot listen on {address} ({})", strerror(error)),
            "choose another address or port with `cardctl listen`",
        ),
    }
}

/// Names a member. The disk node joins its own export over the loopback.
pub fn member(address: IpAddr) -> String {
    if address.is_loopback() {
        "the disk node".to_owned()
    } else {
        address.to_string()
    }
}

pub fn cause(cause: Cause, server: Option<SocketAddr>) -> Error {
    Error {
        refusal: Some(cause),
        may_pass: matches!(
            cause,
            Cause::Unreachable(_)
                | Cause::UnknownExport
                | Cause::UnknownRevision
                | Cause::Opening
                | Cause::Hibernating
        ),
        ..words(cause, server)
    }
}

/// Like [`cause`], for a disk that is attached with keys of its own.
pub fn cause_with_own_key(known: Cause, server: SocketAddr) -> Error {
    let (error, host) = (cause(known, Some(server)), server.ip());
    match known {
        Cause::WrongKey => own_key_refused(host, error),
        Cause::UnknownExport => Error {
            cause: format!("{host} has no export of that name which this key opens"),
            ..error
        },
        _ => error,
    }
}

/// Rewords the error for a wrong key, if that was not the cluster's.
pub fn own_key_refused(host: impl Display, error: Error) -> Error {
    Error {
        cause: format!("{host} does not accept this disk's key"),
        remedy:
            "copy its key file to this node, or compare `cardctl key --for NAME` here and there"
                .into(),
        ..error
    }
}

/// Explains what has come between a running disk and one of its servers.
pub fn cause_of(disk: &Disk, known: Cause, server: SocketAddr) -> Error {
    match disk.has_own_keys() && !disk.is_export() {
        true => cause_with_own_key(known, server),
        false => cause(known, Some(server)),
    }
}

fn words(cause: Cause, server: Option<SocketAddr>) -> Error {
    let (host, port) = match server {
        Some(server) => (server.ip().to_string(), format!("port {}", server.port())),
        None => ("this node".to_owned(), "its port".to_owned()),
    };
    match cause {
        Cause::Unreachable(errno) => {
            let reason = errno.map(io::Error::from_raw_os_error);
            let remedy = match reason.as_ref().and_then(Errno::from_io_error) {
                Some(Errno::NETUNREACH) => "this node has no route to it; see `ip route`",
                Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::INVAL) => {
                    "this node cannot dial it from the address that `cardctl listen` shows; \
                     check that the address exists and is of the same IP version"
                }
                Some(Errno::PERM | Errno::ACCESS) => "check this node's own firewall and routes",
                _ => "check that it is up and exports the disk, and that no firewall is in the way",
            };
            let reason = reason.map_or(String::new(), |error| format!(" ({})", strerror(&error)));
            Error::new(
                Kind::Unreachable,
                format!("{host} does not answer on {port}{reason}"),
                remedy,
            )
        }
        Cause::WrongKey => Error::new(
            Kind::Denied,
            format!("{host} has another cluster key"),
            "copy its key file to this node, unless `cardctl key` shows that this node has the cluster's key",
        ),
        Cause::Version(version) => Error::new(
            Kind::Software,
            format!("{host} speaks another version of the protocol, {version}"),
            "run the same release of CARD on both nodes",
        ),
        Cause::BadFrame => Error::new(
            Kind::Unreachable,
            format!("what answers at {host} on {port} does not speak CARD"),
            "check the host and --port",
        ),
        Cause::UnknownExport => Error::new(
            Kind::NotFound,
            format!("{host} has no export of that name"),
            format!("`cardctl list {host}`, or `cardctl status` on that node, lists its exports"),
        ),
        Cause::OwnExport => Error::new(
            Kind::Busy,
            "this node exports it",
            "use the device that `cardctl status` shows for the export",
        ),
        Cause::ReadOnly => Error::new(
            Kind::Denied,
            "the export is read-only",
            "attach it without --read-write, or export it with --read-write",
        ),
        Cause::WriterBusy(holder) => Error::new(
            Kind::Busy,
            format!("{} is the export's one writer", member(holder)),
            "release it there, attach without --read-write, or export with --shared-write",
        ),
        Cause::ClaimLost(holder) => Error::new(
            Kind::Busy,
            format!("{} became the export's one writer while this node was away", member(holder)),
            "unmount and detach the disk, then attach it again",
        ),
        Cause::Full => Error::new(
            Kind::Busy,
            "the export has no room for another member",
            "detach it on a node that can do without",
        ),
        Cause::OtherDisk => Error::new(
            Kind::Other,
            format!("{host} now exports another disk by this name, or with another mode, lease or block size"),
            "export the old disk as before, or detach and attach again",
        ),
        Cause::KeyInUse => Error::new(
            Kind::Denied,
            "this node's other disks use another cluster key",
            "use their key file, or remove them first",
        ),
        Cause::NameInUse(index) => Error::new(
            Kind::Busy,
            format!("this node has it already, as {}", device_path(index)),
            "use that device, remove it first, or choose another name",
        ),
        Cause::TooManyDisks => Error::new(
            Kind::Busy,
            format!("this node has {CARD_MAX_DISKS} disks, which is the limit"),
            "detach or unexport one",
        ),
        Cause::Listen(address) => Error::new(
            Kind::Busy,
            format!("this node's TCP port {} is taken", address.port()),
            "stop what listens there, or choose another with `cardctl listen --port N`",
        ),
        Cause::BackingBusy => Error::new(
            Kind::Busy,
            "the disk is busy: mounted, exported already, or held by swap, LVM or RAID",
            "`lsblk` and `cardctl status` show what to release first",
        ),
        Cause::BackingReadOnly => Error::new(
            Kind::Denied,
            "the disk is read-only",
            "make it writable, or export it without --read-write and --shared-write",
        ),
        Cause::BackingShape => Error::new(
            Kind::Usage,
            "the disk is empty or zoned, or has sectors above 4096 bytes",
            "export another device, or an image file on this one",
        ),
        Cause::DeviceOpen(times) => Error::new(
            Kind::Busy,
            format!("its device is in use (open count {times})"),
            "unmount or close it, or pass --force to fail its I/O",
        ),
        Cause::HasMembers(others) => Error::new(
            Kind::Busy,
            match others {
                1 => "another node has it attached".to_owned(),
                _ => format!("{others} other nodes have it attached"),
            },
            "detach it there, or pass --force",
        ),
        Cause::NotAllowed(address) => Error::new(
            Kind::Denied,
            format!("the export does not allow this node's address, {address}"),
            format!("add it on {host}, with `cardctl set NAME --allow LIST`"),
        ),
        Cause::HasDisks(count) => Error::new(
            Kind::Busy,
            format!("the listener cannot move while this node has disks ({count})"),
            "detach and unexport them first",
        ),
        Cause::Bug => Error::new(
            Kind::Other,
            "the driver has found a bug in itself and has failed this disk",
            "unmount the disk, detach or unexport it, and add it again; \
             please report the BUG line in dmesg",
        ),
        Cause::BackingGone => Error::new(
            Kind::NotFound,
            format!("the disk behind the export is gone from {host}"),
            "put it back, then unexport it and export it again",
        ),
        Cause::BackingChanged => Error::new(
            Kind::Other,
            format!("the data behind the export on {host} has changed: it was overwritten, or its medium was removed or swapped"),
            "unexport it and export it again; on each client, unmount and detach it, then attach it again",
        ),
        Cause::BackingResized => Error::new(
            Kind::Other,
            format!("the image behind the export on {host} has changed, perhaps only in size"),
            "run `cardctl resize NAME` there if the rest is intact, or else export it again and attach it anew",
        ),
        Cause::Namespace => Error::new(
            Kind::Denied,
            "the driver uses the host's network, and this process is in another network namespace",
            "run the command in the host's, as with `nsenter --target 1 --net`",
        ),
        Cause::Hibernating => Error::new(
            Kind::Busy,
            "this node is about to hibernate",
            "try again once it has resumed",
        ),
        Cause::UnknownRevision => Error::new(
            Kind::NotFound,
            format!("{host} has other content under that name, and not this revision"),
            "`cardctl revisions NAME` on that node lists what it has; publish or mirror the revision there",
        ),
        Cause::Opening => Error::new(
            Kind::Busy,
            format!("{host} takes long to open the revision"),
            "try again, and see `cardctl status` and dmesg there if this lasts",
        ),
        Cause::CatalogueFull => Error::new(
            Kind::Busy,
            format!("this node serves {CARD_MAX_IMAGES} images or {CARD_MAX_REVISIONS} revisions, which is the limit"),
            "remove some with `cardctl unpublish`",
        ),
        Cause::ImageInUse => Error::new(
            Kind::Busy,
            "this node serves a published image of that name",
            "choose another name, or remove the image with `cardctl unpublish`",
        ),
        Cause::Ailing => Error::new(
            Kind::Other,
            format!("the disk of {host} fails, hangs or has corrupt blocks"),
            "see dmesg on that node, and run `cardctl verify` there",
        ),
        Cause::NoRevisions => Error::new(
            Kind::Software,
            format!("the card driver on {host} lacks the feature sealed"),
            upgrade(&host),
        ),
        Cause::Unknown(number) => Error::new(
            Kind::Software,
            format!("the driver gives cause {number}, which this cardctl does not know"),
            format!("see dmesg, or upgrade card-tools on {}", this_node()),
        ),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use card_uapi::bindings::card_failure;

    use super::*;

    fn server() -> Option<SocketAddr> {
        "192.0.2.1:7440".parse().ok()
    }

    #[test]
    fn each_cause_has_a_line_and_a_remedy_of_its_own() {
        let decode = |cause| {
            Cause::decode(&card_failure {
                cause,
                ..Default::default()
            })
        };
        let mut seen = HashSet::new();
        for known in (1..=64).filter_map(decode) {
            let error = cause(known, server());
            assert!(!error.remedy.is_empty() && !error.to_string().contains('\n'));
            assert!(seen.insert(error.cause), "{known:?}");
        }
    }

    #[test]
    fn details_are_named() {
        let refused = Errno::CONNREFUSED.raw_os_error();
        let holder = "2001:db8::2".parse().unwrap();
        for (known, text) in [
            (
                Cause::Unreachable(Some(refused)),
                "192.0.2.1 does not answer on port 7440 (connection refused)",
            ),
            (Cause::WriterBusy(holder), "2001:db8::2 is"),
            (
                Cause::ClaimLost([127, 0, 0, 1].into()),
                "the disk node became",
            ),
            (Cause::Version(9), "protocol, 9"),
            (Cause::NameInUse(3), "/dev/card3"),
            (Cause::HasMembers(2), "2 other nodes"),
        ] {
            assert!(cause(known, server()).cause.contains(text), "{known:?}");
        }
    }

    #[test]
    fn a_bare_errno_has_a_remedy() {
        let error = failure(&io::Error::from(Errno::PERM).into(), None);
        assert_eq!(error.kind, Kind::Denied);
        assert_eq!(
            error.to_string(),
            "operation not permitted; run cardctl as root"
        );
    }
}
