// SPDX-License-Identifier: GPL-2.0-only

//! A member that says it runs HDC, so that it is asked for blocks, and answers badly.

use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::thread;

use anyhow::{Context, Result};
use coopcache::limits::{BLOCK_BYTES, KEEPALIVE_INTERVAL};
use coopcache::policy::Word;
use coopcache::wire::{Data, Fetch, Message, Pong, Profile, Renew};
use coopcache::{Blocks, Instant, PolicyName, Stamp, Stripe, Tag};

use crate::link::{Link, PORT};

/// What is wrong with the answers.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Manner {
    /// They hold no block.
    Empty,
    /// The connection ends within the first block.
    Short,
    /// The right answer is followed by a second one, of junk.
    Twice,
    /// They are junk, for blocks that were not asked for.
    WrongBlock,
    /// They are junk, for a request that was not made.
    WrongRequest,
}

/// Serves until it is killed, and prints a line for each answer. `image` is a copy of the disk.
pub fn serve(host: &str, image: File, manner: Manner) -> Result<()> {
    let listener = TcpListener::bind(("0.0.0.0", PORT))?;
    let profile = Profile {
        policy: Some(PolicyName::new(b"hdc").context("a bad name")?),
        ..Profile::default()
    };
    let mut session = Link::dial(host)?;
    session.shake_hands(true)?;
    let peer = Peer {
        stamp: session.join(profile)?.stamp,
        image,
        manner,
    };
    thread::spawn(move || {
        // The requester gets over a broken link, and so does this.
        thread::scope(|scope| {
            for stream in listener.incoming().flatten() {
                scope.spawn(|| peer.converse(stream));
            }
        })
    });
    loop {
        let asked_at = Instant(0);
        session.send(Renew { asked_at, profile }, &[])?;
        while !matches!(session.receive()?, (Message::Lease(_), _)) {}
        thread::sleep(KEEPALIVE_INTERVAL);
    }
}

struct Peer {
    stamp: Stamp,
    image: File,
    manner: Manner,
}

impl Peer {
    fn converse(&self, stream: TcpStream) -> Result<()> {
        let mut link = Link::new(stream)?;
        link.shake_hands(false)?;
        loop {
            match link.receive()? {
                (Message::Ping(_), _) => link.send(Pong {}, &[])?,
                (Message::Fetch(fetch), _) => {
                    println!("{:?}", fetch.blocks);
                    self.answer(&mut link, &fetch)?;
                }
                _ => {}
            }
        }
    }

    fn answer(&self, link: &mut Link, &Fetch { tag, blocks, .. }: &Fetch) -> Result<()> {
        let junk = vec![0xbd; blocks.len() as usize * BLOCK_BYTES];
        let data = |tag, blocks| Data {
            tag,
            blocks,
            stamp: self.stamp,
            cached: true,
            keep: true,
            word: Word::EMPTY,
        };
        match self.manner {
            Manner::Empty => link.send(data(tag, blocks.none()), &[]),
            Manner::Short => {
                link.send(data(tag, blocks), &junk[..BLOCK_BYTES / 2])?;
                link.stop_sending()
            }
            Manner::Twice => {
                link.send(data(tag, blocks), &self.read(blocks)?)?;
                link.send(data(tag, blocks), &junk)
            }
            Manner::WrongBlock => {
                let stripe = Stripe(blocks.stripe.0 ^ 1);
                link.send(data(tag, Blocks { stripe, ..blocks }), &junk)
            }
            Manner::WrongRequest => link.send(data(Tag(tag.0 ^ 1 << 63), blocks), &junk),
        }
    }

    fn read(&self, blocks: Blocks) -> Result<Vec<u8>> {
        let mut bytes = vec![0; blocks.len() as usize * BLOCK_BYTES];
        for (block, room) in blocks.iter().zip(bytes.chunks_mut(BLOCK_BYTES)) {
            self.image
                .read_exact_at(room, block.0 * BLOCK_BYTES as u64)?;
        }
        Ok(bytes)
    }
}
