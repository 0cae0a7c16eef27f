// SPDX-License-Identifier: GPL-2.0-only

//! The end that asks.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use crate::frame::{Message, CHUNK};

/// Where a command's input comes from and its output goes.
pub struct Streams<'a> {
    pub stdin: &'a mut dyn Read,
    pub stdout: &'a mut dyn Write,
    pub stderr: &'a mut dyn Write,
}

/// Runs `command` behind `socket` and returns its exit status, or 128 plus the fatal signal.
///
/// An error kills the command. It is `TimedOut` past the `timeout`, and `ConnectionAborted` if the
/// other end went away.
pub fn run(
    socket: UnixStream,
    command: &[u8],
    streams: Streams<'_>,
    timeout: Option<Duration>,
) -> io::Result<u8> {
    let link = Link {
        socket,
        deadline: timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
    };
    let mut feed = || {
        let mut chunk = Vec::new();
        (&mut *streams.stdin)
            .take(CHUNK as u64)
            .read_to_end(&mut chunk)?;
        link.send(Message::Stdin(chunk))
    };
    let pass_on = |data: &[u8], to: &mut dyn Write| {
        to.write_all(data)?;
        to.flush()?;
        // The other end may have sent `Exit` and gone; if not, the next receive will tell.
        link.send(Message::Ack).or(io::Result::Ok(()))
    };

    link.send(Message::Run(command.to_vec()))?;
    feed()?;
    loop {
        match link.receive()? {
            Message::Stdout(data) => pass_on(&data, streams.stdout)?,
            Message::Stderr(data) => pass_on(&data, streams.stderr)?,
            Message::Ack => feed()?,
            Message::Exit(status) => return Ok(status),
            _ => return Err(ErrorKind::InvalidData.into()),
        }
    }
}

struct Link {
    socket: UnixStream,
    deadline: Option<Instant>,
}

impl Link {
    fn send(&self, message: Message) -> io::Result<()> {
        self.socket.set_write_timeout(self.time_left()?)?;
        message.send(0, &self.socket).map_err(classify)
    }

    fn receive(&self) -> io::Result<Message> {
        self.socket.set_read_timeout(self.time_left()?)?;
        Ok(Message::receive(&self.socket).map_err(classify)?.1)
    }

    fn time_left(&self) -> io::Result<Option<Duration>> {
        match self
            .deadline
            .map(|deadline| deadline.saturating_duration_since(Instant::now()))
        {
            Some(Duration::ZERO) => Err(ErrorKind::TimedOut.into()),
            left => Ok(left),
        }
    }
}

fn classify(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => ErrorKind::TimedOut.into(),
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            ErrorKind::ConnectionAborted.into()
        }
        _ => error,
    }
}
