// SPDX-License-Identifier: GPL-2.0-only

//! The mutual challenge and response over the cluster key that opens every connection.
//!
//! The end that dialled proves the key first, so a stranger learns nothing but a nonce. The
//! other end answers under the same key, which lets a cluster change its key one node at a time.

use crate::limits::PROTOCOL_VERSION;
use crate::wire::{Denied, Head, Hello, Message, Proof};
use crate::{Fault, Features, Host, Link, Node};

/// A cluster key.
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
    dialled: bool,
    ours: Option<[u8; 32]>,
    theirs: Option<[u8; 32]>,
}

impl Handshake {
    pub(crate) fn new(dialled: bool) -> Self {
        Self {
            dialled,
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

    /// Takes the other end's next message. Once it has proved the key, returns its features.
    pub(crate) fn receive<H: Host>(
        &mut self,
        node: &impl Node<H>,
        link: &H::Link,
        message: &Message,
    ) -> Result<Option<Features>, Fault> {
        match (message, self.theirs) {
            (Message::Hello(hello), None) => {
                self.theirs = Some(hello.nonce);
                self.greet(node, link);
                if self.dialled {
                    let proof = node.sign(&self.transcript(true));
                    link.send_handshake(&Head::of(Proof { proof }));
                }
                Ok(None)
            }
            (Message::Proof(Proof { proof }), Some(nonce)) => {
                let theirs = self.transcript(!self.dialled);
                let proved = if self.dialled {
                    node.verify(&theirs, proof)
                } else {
                    node.countersign(&theirs, proof, &self.transcript(false))
                        .map(|proof| link.send_handshake(&Head::of(Proof { proof })))
                        .is_some()
                };
                if !proved {
                    link.send_handshake(&Head::of(Denied {}));
                    return Err(Fault::WrongKey);
                }
                Ok(Some(Features::listed_in(&nonce)))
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
        match self.dialled {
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
