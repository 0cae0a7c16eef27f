// SPDX-License-Identifier: GPL-2.0-only

//! Frames that a node must not accept.

use anyhow::{Context, Result};
use coopcache::limits::{BLOCK_BYTES, MAX_PAYLOAD_BYTES, PROTOCOL_VERSION};
use coopcache::wire::{Change, Head, Hello, Profile, Resized, MAGIC};
use coopcache::{Extent, Op, Sector, Tag};

use crate::link::Link;

/// How far a connection gets before it goes wrong.
#[derive(Clone, Copy, PartialEq, PartialOrd, clap::ValueEnum)]
pub enum Stage {
    Connected,
    Proved,
    Joined,
}

pub fn first_block_write() -> Change {
    Change {
        tag: Tag(1),
        op: Op::Write,
        extent: Extent::new(Sector(0), 8),
        fua: false,
        retry: None,
    }
}

/// A greeting in the next version of the protocol.
pub fn future_hello() -> Vec<u8> {
    let mut hello = Head::of(Hello { nonce: [0; 32] }).to_vec();
    hello[1] = PROTOCOL_VERSION + 1;
    hello
}

/// Sends each bad frame on a connection of its own, and names it once that has been closed.
pub fn send_each(host: &str, stage: Stage) -> Result<()> {
    let prefix = |kind: u8, fields: u8, payload: usize| {
        let lengths = (payload as u32).to_le_bytes();
        [[MAGIC, PROTOCOL_VERSION, kind, fields], lengths].concat()
    };
    let write = Head::of(first_block_write());
    let kind = write[2];
    let frames = [
        ("truncated prefix", write[..3].to_vec()),
        ("truncated fields", write[..write.len() - 1].to_vec()),
        (
            "truncated payload",
            [&*write, &[0; BLOCK_BYTES / 2]].concat(),
        ),
        ("oversized fields", prefix(kind, u8::MAX, 0)),
        ("oversized payload", prefix(kind, 0, MAX_PAYLOAD_BYTES + 1)),
        ("largest payload", prefix(kind, 0, u32::MAX as usize)),
        ("another protocol", b"GET / HTTP/1.0\r\n\r\n".to_vec()),
        ("unknown message", prefix(u8::MAX, 0, 0)),
        ("missing fields", prefix(kind, 0, 0)),
        ("out of turn", Head::of(Resized { sectors: 8 }).to_vec()),
    ];
    for (name, bytes) in frames {
        let mut link = Link::dial(host)?;
        if stage >= Stage::Proved {
            link.shake_hands(true)?;
        }
        if stage >= Stage::Joined {
            link.join(Profile::default())?;
        }
        link.send_bytes(&bytes)?;
        if name.starts_with("truncated") {
            // The node may have hung up already.
            let _ = link.stop_sending();
        }
        link.await_close().context(name)?;
        println!("{name}");
    }
    Ok(())
}
