// SPDX-License-Identifier: GPL-2.0-only

//! Asks another node for its exports and revisions, over a socket of this process's own.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use coopcache::limits::SECTOR_BYTES;
use coopcache::wire::{self, Head, Hello, List, ListRevisions, Message, Proof, HEADER_BYTES};
use coopcache::{Fault, Features, Refusal};
use hmac_sha256::HMAC;
use rustix::io::Errno;
use rustix::rand::{getrandom, GetRandomFlags};
use socket2::{Domain, Socket, Type};

use crate::bindings::{CARD_MAX_DISKS, CARD_MAX_IMAGES, CARD_MAX_REVISIONS};
use crate::{Access, Cause, Error, ExportName, Key, PolicyName, Seal};

const MAX_LISTED: usize = (CARD_MAX_DISKS + CARD_MAX_IMAGES) as usize;

/// An export of another node, or the current revision of one of its images.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// Its name.
    pub name: ExportName,
    /// Its size.
    pub bytes: u64,
    /// Who may write.
    pub access: Access,
    /// The policy that it names.
    pub named_policy: Option<PolicyName>,
    /// The policy in force on the disk node.
    pub policy: Option<PolicyName>,
    /// Its members, the disk node included.
    pub members: u32,
}

/// A revision of another node's image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedRevision {
    /// Which it is.
    pub seal: Seal,
    /// The size of its data.
    pub sectors: u64,
    /// Its logical block size.
    pub sector_bytes: u32,
    /// When it was published, in seconds since 1970.
    pub published: u64,
    /// Its members, other than the disk node.
    pub members: u32,
}

impl ListedRevision {
    /// The size of its data.
    pub fn bytes(&self) -> u64 {
        self.sectors.saturating_mul(SECTOR_BYTES as u64)
    }
}

/// Lists the exports of `server` that this node may attach, within `timeout`.
///
/// `from` is the address of this node's listener, if that is restricted to one. A failure has the
/// cause `Unreachable`, `WrongKey`, `Version` or `BadFrame`. A node without disks does not listen.
pub fn list_exports(
    server: SocketAddr,
    from: Option<IpAddr>,
    key: &Key,
    timeout: Duration,
) -> Result<Vec<Listed>, Error> {
    let mut link = Link::dial(server, from, timeout).map_err(unreachable)?;
    link.shake_hands(key)?;
    link.send(List {})?;
    let mut exports = Vec::new();
    loop {
        match link.receive()? {
            Message::Listed(export) if exports.len() < MAX_LISTED => {
                exports.push(decode(&export).ok_or(refused(Fault::BadFrame))?);
            }
            Message::ListEnd(_) => return Ok(exports),
            _ => return Err(refused(Fault::BadFrame)),
        }
    }
}

/// Lists the revisions of an image by rising number, after the files that have none.
///
/// An ordinary export has no revisions. This fails as [`list_exports`] does, and also with the cause
/// `UnknownExport`, `NotAllowed` or `NoRevisions`.
pub fn list_revisions(
    server: SocketAddr,
    from: Option<IpAddr>,
    key: &Key,
    name: &ExportName,
    timeout: Duration,
) -> Result<Vec<ListedRevision>, Error> {
    let failed = |errno: Errno, cause| Error {
        os: errno.into(),
        cause: Some(cause),
    };
    let name = coopcache::ExportName::new(name.as_str().as_bytes());
    let name = name.ok_or(io::Error::from(Errno::INVAL))?;
    let mut link = Link::dial(server, from, timeout).map_err(unreachable)?;
    if !link.shake_hands(key)?.has(Features::SEALED) {
        return Err(failed(Errno::OPNOTSUPP, Cause::NoRevisions));
    }
    link.send(ListRevisions { name })?;
    let mut revisions = Vec::new();
    loop {
        match link.receive()? {
            Message::Revision(revision) if revisions.len() < CARD_MAX_REVISIONS as usize => {
                revisions.push(decode_revision(&revision));
            }
            Message::ListEnd(_) => break,
            Message::Refused(wire::Refused { reason }) => {
                return Err(match reason {
                    Refusal::UnknownExport => failed(Errno::NOENT, Cause::UnknownExport),
                    Refusal::NotAllowed(ours) => failed(Errno::ACCESS, Cause::NotAllowed(ours)),
                    _ => refused(Fault::BadFrame),
                });
            }
            _ => return Err(refused(Fault::BadFrame)),
        }
    }
    revisions.sort_by_key(|revision| (revision.seal.number, revision.seal.digest));
    Ok(revisions)
}

fn decode_revision(revision: &wire::Revision) -> ListedRevision {
    let seal = &revision.seal;
    ListedRevision {
        seal: Seal {
            digest: seal.digest,
            number: seal.number,
            current: seal.current,
            profile: seal.profile,
        },
        sectors: revision.sectors,
        sector_bytes: revision.sector_bytes,
        published: revision.published,
        members: revision.members.into(),
    }
}

fn decode(export: &wire::Listed) -> Option<Listed> {
    let policy = |name: coopcache::PolicyName| PolicyName::new(name.as_str());
    Some(Listed {
        name: ExportName::new(export.name.as_str())?,
        bytes: export.terms.geometry.sectors * SECTOR_BYTES as u64,
        access: match export.terms.access {
            coopcache::Access::ReadOnly => Access::ReadOnly,
            coopcache::Access::OneWriter => Access::OneWriter,
            coopcache::Access::SharedWrite => Access::SharedWrite,
        },
        named_policy: export.terms.policy.and_then(policy),
        policy: export.policy.and_then(policy),
        members: export.members.into(),
    })
}

struct Link {
    stream: TcpStream,
    started: Instant,
    timeout: Duration,
}

impl Link {
    fn dial(server: SocketAddr, from: Option<IpAddr>, timeout: Duration) -> io::Result<Self> {
        let started = Instant::now();
        let socket = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
        if let Some(from) = from.filter(|from| !from.is_unspecified()) {
            if from.is_ipv4() != server.is_ipv4() {
                return Err(Errno::AFNOSUPPORT.into());
            }
            socket.bind(&SocketAddr::new(from, 0).into())?;
        }
        socket.connect_timeout(&server.into(), timeout)?;
        socket.set_tcp_nodelay(true)?;
        Ok(Self {
            stream: socket.into(),
            started,
            timeout,
        })
    }

    /// Returns the features that the other node offers.
    fn shake_hands(&mut self, key: &Key) -> Result<Features, Error> {
        let mut ours = [0; 32];
        getrandom(&mut ours, GetRandomFlags::empty()).map_err(io::Error::from)?;
        let ours = Features::SEALED.put_in(ours);
        self.send(Hello { nonce: ours })?;
        let Message::Hello(Hello { nonce: theirs }) = self.receive()? else {
            return Err(refused(Fault::BadFrame));
        };
        let transcript = |by_dialler| wire::transcript(by_dialler, &ours, &theirs);
        let proof = HMAC::mac(transcript(true), key.0);
        self.send(Proof { proof })?;
        match self.receive()? {
            Message::Proof(Proof { proof }) if HMAC::verify(transcript(false), key.0, &proof) => {
                Ok(Features::listed_in(&theirs))
            }
            Message::Proof(_) | Message::Denied(_) => Err(refused(Fault::WrongKey)),
            _ => Err(refused(Fault::BadFrame)),
        }
    }

    /// The few frames that are sent fit any socket's buffer, so this does not wait.
    fn send(&mut self, message: impl Into<Message>) -> Result<(), Error> {
        let sent = self.stream.write_all(&Head::of(message));
        sent.map_err(unreachable)
    }

    fn receive(&mut self) -> Result<Message, Error> {
        let mut header = [0; HEADER_BYTES];
        self.read_exact(&mut header).map_err(unreachable)?;
        let header = wire::FrameHeader::decode(header).map_err(refused)?;
        let mut fields = vec![0; header.field_bytes];
        self.read_exact(&mut fields).map_err(unreachable)?;
        Message::decode(header, &fields).map_err(refused)
    }
}

/// Each read gets only the time that is left, so a trickle of bytes can't stretch the timeout.
impl Read for Link {
    fn read(&mut self, to: &mut [u8]) -> io::Result<usize> {
        let left = self.timeout.saturating_sub(self.started.elapsed());
        if left.is_zero() {
            return Err(Errno::TIMEDOUT.into());
        }
        self.stream.set_read_timeout(Some(left))?;
        self.stream.read(to)
    }
}

fn unreachable(error: io::Error) -> Error {
    let (os, errno) = match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => (Errno::TIMEDOUT.into(), None),
        ErrorKind::UnexpectedEof => (
            Errno::CONNRESET.into(),
            Some(Errno::CONNRESET.raw_os_error()),
        ),
        _ => {
            let errno = error.raw_os_error();
            (error, errno)
        }
    };
    let cause = Some(Cause::Unreachable(errno));
    Error { os, cause }
}

fn refused(fault: Fault) -> Error {
    let (errno, cause) = match fault {
        Fault::WrongKey => (Errno::KEYREJECTED, Cause::WrongKey),
        Fault::Version(theirs) => (Errno::PROTONOSUPPORT, Cause::Version(theirs.into())),
        Fault::BadFrame | Fault::Truncated => (Errno::PROTO, Cause::BadFrame),
    };
    Error {
        os: errno.into(),
        cause: Some(cause),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_export_lists() {
        let hex = |text: &str| {
            Vec::from_iter(
                (0..text.len())
                    .step_by(2)
                    .map(|at| u8::from_str_radix(&text[at..][..2], 16).unwrap()),
            )
        };
        let released = include_str!("../../coopcache/tests/released/frames.txt").lines();
        let samples = Vec::from_iter(
            released
                .filter_map(|line| line.strip_prefix("Listed "))
                .map(hex),
        );
        card_mutate::records(&samples, |mut input, _| {
            let header = wire::FrameHeader::decode(card_mutate::take(&mut input));
            let Ok(Message::Listed(export)) = header.and_then(|it| Message::decode(it, input))
            else {
                return false;
            };
            assert_eq!(decode(&export).unwrap().name.padded(), export.name.padded());
            true
        });
    }
}
