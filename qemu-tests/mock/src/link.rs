// SPDX-License-Identifier: GPL-2.0-only

//! A blocking connection that speaks the protocol properly, for as long as it is asked to.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use anyhow::{anyhow, bail, ensure, Context, Result};
use coopcache::limits::PROTOCOL_VERSION;
use coopcache::wire::{
    FrameHeader, Head, Hello, Join, Message, Profile, Proof, Welcome, HEADER_BYTES,
};
use coopcache::{ExportName, Incarnation, Instant};

/// The driver's default port.
pub const PORT: u16 = 7440;
/// The export that the mock joins.
const EXPORT: &str = "data";
const KEY_FILE: &str = "/etc/card/key";
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Link(TcpStream);

impl Link {
    pub fn new(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(stream))
    }

    pub fn dial(host: &str) -> Result<Self> {
        Self::new(TcpStream::connect((host, PORT))?)
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.write_all(bytes)?)
    }

    pub fn send(&mut self, message: impl Into<Message>, payload: &[u8]) -> Result<()> {
        self.send_bytes(&[&*Head::of(message), payload].concat())
    }

    pub fn receive(&mut self) -> Result<(Message, Vec<u8>)> {
        let mut header = [0; HEADER_BYTES];
        self.0.read_exact(&mut header)?;
        let header = FrameHeader::decode(header).map_err(|fault| anyhow!("{fault}"))?;
        let mut fields = vec![0; header.field_bytes + header.payload_bytes];
        self.0.read_exact(&mut fields)?;
        let payload = fields.split_off(header.field_bytes);
        let message = Message::decode(header, &fields).map_err(|fault| anyhow!("{fault}"))?;
        Ok((message, payload))
    }

    /// The next message that is not news of the members.
    pub fn answer(&mut self) -> Result<(Message, Vec<u8>)> {
        loop {
            match self.receive()? {
                (Message::MemberUp(_) | Message::MemberDown(_), _) => {}
                answer => return Ok(answer),
            }
        }
    }

    /// Proves the key, and checks the other end's proof.
    pub fn shake_hands(&mut self, dialled: bool) -> Result<()> {
        let (key, ours) = (key()?, random()?);
        self.send(Hello { nonce: ours }, &[])?;
        let (Message::Hello(Hello { nonce: theirs }), _) = self.receive()? else {
            bail!("the other end did not greet");
        };
        let [dialler, listener] = if dialled {
            [ours, theirs]
        } else {
            [theirs, ours]
        };
        let proof = |by_dialler: bool| {
            let role = [PROTOCOL_VERSION, by_dialler.into()];
            let transcript = [&b"CARD"[..], &role, &dialler, &listener].concat();
            Proof {
                proof: hmac_sha256::HMAC::mac(transcript, &key),
            }
        };
        self.send(proof(dialled), &[])?;
        let (answer, _) = self.receive()?;
        ensure!(answer == proof(!dialled).into(), "no proof in {answer:?}");
        Ok(())
    }

    /// Joins the export without asking to write.
    pub fn join(&mut self, profile: Profile) -> Result<Welcome> {
        let join = Join {
            name: ExportName::new(EXPORT.as_bytes()).context("a bad name")?,
            instance: u64::from_le_bytes(random()?),
            attempt: 1,
            port: PORT,
            write: false,
            profile,
            asked_at: Instant(0),
            incarnation: Incarnation(0),
            terms: None,
        };
        self.send(join, &[])?;
        match self.answer()? {
            (Message::Welcome(welcome), _) => Ok(welcome),
            (other, _) => bail!("not welcome: {other:?}"),
        }
    }

    pub fn stop_sending(&self) -> Result<()> {
        Ok(self.0.shutdown(Shutdown::Write)?)
    }

    /// Discards what arrives until the other end closes the connection.
    pub fn await_close(mut self) -> Result<()> {
        match io::copy(&mut self.0, &mut io::sink()) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => {
                Err(error).context("the connection stayed open")
            }
            _ => Ok(()),
        }
    }
}

fn key() -> Result<Vec<u8>> {
    let text = fs::read_to_string(KEY_FILE).context(KEY_FILE)?;
    let pairs = text.trim().as_bytes().chunks(2);
    pairs
        .map(|pair| Ok(u8::from_str_radix(std::str::from_utf8(pair)?, 16)?))
        .collect()
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(bytes)
}
