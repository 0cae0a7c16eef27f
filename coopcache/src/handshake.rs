// SPDX-License-Identifier: GPL-2.0-only

//! The mutual challenge and response over the cluster key that opens every connection.
//!
//! The end that dialled proves the key first, so a stranger learns nothing but a nonce.

use crate::limits::PROTOCOL_VERSION;
use crate::wire::{Denied, Head, Hello, Message, Proof};
use crate::{Fault, Host, Link, Node};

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
            let nonce = *self.ours.insert(node.nonce());
            link.send_handshake(&Head::of(Hello { nonce }));
        }
    }

    /// Takes the other end's next message. Returns whether it has now proved the key.
    pub(crate) fn receive<H: Host>(
        &mut self,
        node: &impl Node<H>,
        link: &H::Link,
        message: &Message,
    ) -> Result<bool, Fault> {
        let prove = |this: &Self| {
            let proof = node.sign(&this.transcript(this.dialled));
            link.send_handshake(&Head::of(Proof { proof }));
        };
        match (message, self.theirs) {
            (Message::Hello(hello), None) => {
                self.theirs = Some(hello.nonce);
                self.greet(node, link);
                if self.dialled {
                    prove(self);
                }
                Ok(false)
            }
            (Message::Proof(Proof { proof }), Some(_)) => {
                if !node.verify(&self.transcript(!self.dialled), proof) {
                    link.send_handshake(&Head::of(Denied {}));
                    return Err(Fault::WrongKey);
                }
                if !self.dialled {
                    prove(self);
                }
                Ok(true)
            }
            (Message::Denied(_), Some(_)) => Err(Fault::WrongKey),
            _ => Err(Fault::BadFrame),
        }
    }

    /// What one end signs: `CARD`, the version, 1 if it dialled, then the dialler's nonce and the
    /// listener's. The role keeps a proof from being reflected.
    fn transcript(&self, by_dialler: bool) -> [u8; 70] {
        let (dialler, listener) = if self.dialled {
            (self.ours, self.theirs)
        } else {
            (self.theirs, self.ours)
        };
        let mut text = [0; 70];
        text[..4].copy_from_slice(b"CARD");
        text[4..6].copy_from_slice(&[PROTOCOL_VERSION, by_dialler.into()]);
        text[6..38].copy_from_slice(&dialler.unwrap_or_default());
        text[38..].copy_from_slice(&listener.unwrap_or_default());
        text
    }
}
