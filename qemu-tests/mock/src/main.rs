// SPDX-License-Identifier: GPL-2.0-only

//! A node that gets the protocol wrong on purpose. Scenarios run it in their guests.

mod frames;
mod link;
mod peer;

use std::fs::File;
use std::net::TcpListener;
use std::path::PathBuf;

use anyhow::{bail, Result};
use clap::Parser;
use coopcache::limits::BLOCK_BYTES;
use coopcache::policy::{PolicyId, Word};
use coopcache::wire::{Fetch, Message, Profile};
use coopcache::{BlockNo, Blocks, Tag};

use link::{Link, PORT};

/// HOST is a guest that exports a disk named "data".
#[derive(Parser)]
enum Role {
    /// Send truncated, oversized and nonsensical frames, and list those that closed a connection
    BadFrames { host: String, stage: frames::Stage },
    /// Open connections, say nothing, and wait until all are closed
    Silent { host: String, connections: usize },
    /// Greet in the next version of the protocol
    FutureClient { host: String },
    /// Answer each connection in the next version of the protocol
    FutureServer,
    /// Join as a reader, write the first block anyway, then read it, and print both answers
    Write { host: String },
    /// Join as a peer, and answer requests for blocks badly
    Peer {
        host: String,
        image: PathBuf,
        manner: peer::Manner,
    },
}

fn main() -> Result<()> {
    match Role::parse() {
        Role::BadFrames { host, stage } => frames::send_each(&host, stage),
        Role::Silent { host, connections } => {
            let links = (0..connections).map(|_| Link::dial(&host));
            let links = links.collect::<Result<Vec<_>>>()?;
            links.into_iter().try_for_each(Link::await_close)
        }
        Role::FutureClient { host } => greet_from_the_future(Link::dial(&host)?),
        Role::FutureServer => {
            let listener = TcpListener::bind(("0.0.0.0", PORT))?;
            println!("listening");
            loop {
                greet_from_the_future(Link::new(listener.accept()?.0)?)?;
            }
        }
        Role::Write { host } => write_unasked(&host),
        Role::Peer {
            host,
            image,
            manner,
        } => peer::serve(&host, File::open(image)?, manner),
    }
}

fn greet_from_the_future(mut link: Link) -> Result<()> {
    link.send_bytes(&frames::future_hello())?;
    link.await_close()
}

fn write_unasked(host: &str) -> Result<()> {
    let mut link = Link::dial(host)?;
    link.shake_hands(true)?;
    let requester = link.join(Profile::default())?.id;

    link.send(frames::first_block_write(), &[0xbd; BLOCK_BYTES])?;
    match link.answer()? {
        (Message::Done(done), _) => println!("write: {:?}", done.error),
        (other, _) => bail!("the write got {other:?}"),
    }
    let fetch = Fetch {
        tag: Tag(2),
        requester,
        blocks: Blocks::of(BlockNo(0)),
        policy: PolicyId::NONE,
        hops: 1,
        keep: false,
        exclusive: true,
        retry: None,
        late: false,
        word: Word::EMPTY,
    };
    link.send(fetch, &[])?;
    match link.answer()? {
        (Message::Data(_), payload) => println!("read: {} bytes", payload.len()),
        (other, _) => bail!("the read got {other:?}"),
    }
    Ok(())
}
