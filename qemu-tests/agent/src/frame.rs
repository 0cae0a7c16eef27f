// SPDX-License-Identifier: GPL-2.0-only

//! The wire format: a channel, a kind and a length, each 32 bits little-endian, then the payload.
//!
//! A channel carries one command. Each side waits for an `Ack` between its chunks of data, so a
//! slow reader holds up its own command only, and nobody needs a queue.

use std::io::{self, Read, Write};

/// The most data in one chunk. It must fit in a Unix socket's buffer, or the relay could block.
pub(crate) const CHUNK: usize = 64 << 10;
/// Linux's limit on one argument, and so on a command.
const MAX_PAYLOAD: usize = 128 << 10;

#[derive(Debug)]
pub(crate) enum Message {
    /// Starts this shell command.
    Run(Vec<u8>),
    /// Input for the command; empty at its end.
    Stdin(Vec<u8>),
    Stdout(Vec<u8>),
    Stderr(Vec<u8>),
    /// The last chunk has been passed on.
    Ack,
    /// The command ended with this status.
    Exit(u8),
    /// The client has gone: kill the command if it still runs.
    Hangup,
}

impl Message {
    pub(crate) fn send(&self, channel: u32, mut to: impl Write) -> io::Result<()> {
        let (kind, payload): (u32, &[u8]) = match self {
            Self::Run(command) => (0, command),
            Self::Stdin(data) => (1, data),
            Self::Stdout(data) => (2, data),
            Self::Stderr(data) => (3, data),
            Self::Ack => (4, &[]),
            Self::Exit(status) => (5, std::slice::from_ref(status)),
            Self::Hangup => (6, &[]),
        };
        if payload.len() >= MAX_PAYLOAD {
            return Err(io::Error::other(
                "the command is over 128 KiB long: put it in a file",
            ));
        }
        let header = [channel, kind, payload.len() as u32].map(u32::to_le_bytes);
        to.write_all(&[header.as_flattened(), payload].concat())
    }

    pub(crate) fn receive(mut from: impl Read) -> io::Result<(u32, Self)> {
        let mut header = [[0; 4]; 3];
        from.read_exact(header.as_flattened_mut())?;
        let [channel, kind, length] = header.map(u32::from_le_bytes);
        if length as usize >= MAX_PAYLOAD {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut payload = vec![0; length as usize];
        from.read_exact(&mut payload)?;
        let message = match (kind, payload.as_slice()) {
            (0, _) => Self::Run(payload),
            (1, _) => Self::Stdin(payload),
            (2, _) => Self::Stdout(payload),
            (3, _) => Self::Stderr(payload),
            (4, []) => Self::Ack,
            (5, &[status]) => Self::Exit(status),
            (6, []) => Self::Hangup,
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        Ok((channel, message))
    }
}
