// SPDX-License-Identifier: GPL-2.0-only

//! The mutual challenge and response over a shared key that opens every connection.
//!
//! The end that dialled proves the key first, so a stranger learns nothing but a nonce. The
//! other end answers under the same key, which lets a cluster change its key one node at a time.

use core::net::IpAddr;

use crate::limits::PROTOCOL_VERSION;
use crate::wire::{Denied, Head, Hello, Message, Proof};
use crate::{Dial, Fault, Features, Host, Link, Node};

/// A key's fingerprint.
pub type KeyId = [u8; 8];

/// What a key opens a disk for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    /// All that the disk's terms allow.
    All,
    /// Reading: this is an export's own key. No other member takes blocks from its holders.
    Read,
}

/// A node that asks for something, once it has proved a key.
#[derive(Clone, Copy, Debug)]
pub struct Applicant {
    /// The key.
    pub key: KeyId,
    /// Where it has connected from.
    pub address: IpAddr,
}

/// A key of the cluster, or of one disk.
pub trait Key {
    /// Computes the HMAC-SHA256 of `text`.
    fn sign(&self, text: &[u8]) -> [u8; 32];

    /// Checks, in constant time, that `proof` signs `text`.
    fn verify(&self, text: &[u8], proof: &[u8; 32]) -> bool;
}

/// A node's keys, which do the signing for its [`Node`]. A node with one key has it twice.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Keys<K> {
    /// The key that the node proves when it dials, and accepts.
    pub dial: K,
    /// A key that it only accepts.
    pub also: K,
}

impl<K: Key> Keys<K> {
    /// The key under which `proof` signs `transcript`, if it is one of these.
    pub fn signer(&self, transcript: &[u8], proof: &[u8; 32]) -> Option<&K> {
        let keys = [&self.dial, &self.also];
        keys.into_iter().find(|key| key.verify(transcript, proof))
    }
}

/// One end's progress through the handshake.
pub(crate) struct Handshake {
    dial: Option<Dial>,
    ours: Option<[u8; 32]>,
    theirs: Option<[u8; 32]>,
}

impl Handshake {
    pub(crate) fn new(dial: Option<Dial>) -> Self {
        Self {
            dial,
            ours: None,
            theirs: None,
        }
    }

    /// Sends this end's challenge, unless it has gone already.
    pub(crate) fn greet<H: Host>(&mut self, node: &impl Node<H>, link: &H::Link) {
        if self.ours.is_none() {
            let nonce = *self.ours.insert(node.features().put_in(node.nonce()));
            link.send_handshake(&Head::of(Hello { nonce }));
        }
    }

    /// Takes the other end's next message. Once it has proved a key, returns its features, and
    /// to the listener which key that was.
    pub(crate) fn receive<H: Host>(
        &mut self,
        node: &impl Node<H>,
        link: &H::Link,
        message: &Message,
    ) -> Result<Option<(Features, KeyId)>, Fault> {
        match (message, self.theirs) {
            (Message::Hello(hello), None) => {
                self.theirs = Some(hello.nonce);
                self.greet(node, link);
                if let Some(dial) = self.dial {
                    let proof = node.sign(dial, &self.transcript(true));
                    link.send_handshake(&Head::of(Proof { proof }));
                }
                Ok(None)
            }
            (Message::Proof(Proof { proof }), Some(nonce)) => {
                let theirs = self.transcript(self.dial.is_none());
                let key = match self.dial {
                    Some(dial) => node.verify(dial, &theirs, proof).then(KeyId::default),
                    None => (node.countersign(&theirs, proof, &self.transcript(false)))
                        .inspect(|&(_, proof)| link.send_handshake(&Head::of(Proof { proof })))
                        .map(|(key, _)| key),
                };
                let Some(key) = key else {
                    link.send_handshake(&Head::of(Denied {}));
                    return Err(Fault::WrongKey);
                };
                Ok(Some((Features::listed_in(&nonce), key)))
            }
            (Message::Denied(_), Some(_)) => Err(Fault::WrongKey),
            _ => Err(Fault::BadFrame),
        }
    }

    /// A random name that both ends have for the link.
    pub(crate) fn link_name(&self) -> u64 {
        let end = |nonce: Option<[u8; 32]>| Some(u64::from_be_bytes(*nonce?.last_chunk()?));
        end(self.ours).unwrap_or(0) ^ end(self.theirs).unwrap_or(0)
    }

    fn transcript(&self, by_dialler: bool) -> [u8; 70] {
        let (ours, theirs) = (
            self.ours.unwrap_or_default(),
            self.theirs.unwrap_or_default(),
        );
        match self.dial.is_some() {
            true => transcript(by_dialler, &ours, &theirs),
            false => transcript(by_dialler, &theirs, &ours),
        }
    }
}

/// What one end signs: `CARD`, the version, 1 if it dialled, then the dialler's nonce and the
/// listener's. The role keeps a proof from being reflected.
pub fn transcript(by_dialler: bool, dialler: &[u8; 32], listener: &[u8; 32]) -> [u8; 70] {
    let mut text = [0; 70];
    text[..4].copy_from_slice(b"CARD");
    text[4..6].copy_from_slice(&[PROTOCOL_VERSION, by_dialler.into()]);
    text[6..38].copy_from_slice(dialler);
    text[38..].copy_from_slice(listener);
    text
}
