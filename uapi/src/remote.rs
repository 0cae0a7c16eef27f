// SPDX-License-Identifier: GPL-2.0-only

//! Asks another node for its exports, over a socket of this process's own.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use coopcache::limits::SECTOR_BYTES;
use coopcache::wire::{self, Head, Hello, List, Message, Proof, HEADER_BYTES};
use coopcache::Fault;
use hmac_sha256::HMAC;
use rustix::io::Errno;
use rustix::rand::{getrandom, GetRandomFlags};
use socket2::{Domain, Socket, Type};

use crate::bindings::CARD_MAX_DISKS;
use crate::{Access, Cause, Error, ExportName, Key, PolicyName};

/// An export of another node.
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
            Message::Listed(export) if exports.len() < CARD_MAX_DISKS as usize => {
                exports.push(decode(&export).ok_or(refused(Fault::BadFrame))?);
            }
            Message::ListEnd(_) => return Ok(exports),
            _ => return Err(refused(Fault::BadFrame)),
        }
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

    fn shake_hands(&mut self, key: &Key) -> Result<(), Error> {
        // The whole nonce is random. It lacks the magic bytes, so this link offers no features.
        let mut ours = [0; 32];
        getrandom(&mut ours, GetRandomFlags::empty()).map_err(io::Error::from)?;
        self.send(Hello { nonce: ours })?;
        let Message::Hello(Hello { nonce: theirs }) = self.receive()? else {
            return Err(refused(Fault::BadFrame));
        };
        let transcript = |by_dialler| wire::transcript(by_dialler, &ours, &theirs);
        let proof = HMAC::mac(transcript(true), key.0);
        self.send(Proof { proof })?;
        match self.receive()? {
            Message::Proof(Proof { proof }) if HMAC::verify(transcript(false), key.0, &proof) => {
                Ok(())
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
