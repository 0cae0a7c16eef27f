// SPDX-License-Identifier: GPL-2.0-only

//! Reaches a mirror's source. Its files come through the driver, as the disks of any client do.

use std::fs::File;
use std::net::SocketAddr;
use std::os::unix::fs::FileExt;
use std::slice;
use std::sync::OnceLock;

use card_uapi::{Digest, Disk, MAX_SERVERS};

use super::offer::Offer;
use crate::args::Global;
use crate::driver::{device_path, Driver};
use crate::error::{strerror, Error, Kind, Result};
use crate::key::own::{self, Chosen};
use crate::remote::{self, Servers};
use crate::store::blocks;
use crate::store::fill::Blocks;
use crate::store::Mirror;
use crate::values::BLOCK_BYTES;
use crate::{attach, config, parallel};

pub trait Upstream {
    /// What it had when it was asked.
    fn offer(&self) -> &Offer;

    /// Whether it says the same when it is asked again.
    fn is_unchanged(&self) -> bool;

    fn file(&self, hash: Digest) -> Box<dyn Blocks + '_>;
}

pub struct Remote {
    mirror: Mirror,
    chosen: Chosen,
    /// Those that have answered. The offer is the first one's.
    servers: Vec<SocketAddr>,
    offer: Offer,
}

impl Remote {
    /// Asks all hosts at once, and takes the word of the first that has the image.
    pub fn ask(mirror: &Mirror) -> Result<Self> {
        let (source, key_file) = (&mirror.source, mirror.key_file.clone());
        let chosen = own::keys_for(&source.name, &Global { key_file }, false)?;
        let listener = remote::listener(&config::node_settings().unwrap_or_default());
        let ask_host = |host: &String| {
            let port = mirror.port.unwrap_or(listener.port());
            let mut servers = Servers::resolve(slice::from_ref(host), port)?;
            (servers.addresses).retain(|&it| !remote::includes_this_node(&[it], listener.port()));
            Ok(servers.revisions(&source.name, listener.ip(), &chosen.keys.dial))
        };
        let (mut offer, mut servers, mut failure) = (None, Vec::new(), None);
        for (nth, answers) in parallel::map(&source.hosts, ask_host)
            .into_iter()
            .enumerate()
        {
            let mut fail = |error: Error| failure = failure.take().or(Some(error));
            for (server, listed) in answers.map_err(&mut fail).unwrap_or_default() {
                match listed.and_then(|listed| Offer::new(&listed, nth > 0)) {
                    Ok(theirs) => {
                        offer.get_or_insert(theirs);
                        servers.extend((!servers.contains(&server)).then_some(server));
                    }
                    Err(error) => fail(error),
                }
            }
        }
        servers.truncate(MAX_SERVERS);
        let itself = || {
            let remedy = "run this on the node that is to be the mirror";
            Error::new(Kind::Usage, "that is this node itself", remedy)
        };
        Ok(Self {
            offer: offer.ok_or_else(|| failure.unwrap_or_else(itself))?,
            mirror: mirror.clone(),
            chosen,
            servers,
        })
    }
}

impl Upstream for Remote {
    fn offer(&self) -> &Offer {
        &self.offer
    }

    fn is_unchanged(&self) -> bool {
        Self::ask(&self.mirror).is_ok_and(|again| again.offer == self.offer)
    }

    fn file(&self, hash: Digest) -> Box<dyn Blocks + '_> {
        let copies = self.servers.iter().map(|_| OnceLock::new()).collect();
        Box::new(RemoteFile {
            remote: self,
            hash,
            copies,
        })
    }
}

struct RemoteFile<'a> {
    remote: &'a Remote,
    hash: Digest,
    /// One for each server, attached when it is first read.
    copies: Vec<OnceLock<Result<Attached>>>,
}

impl Blocks for RemoteFile<'_> {
    fn copies(&self) -> usize {
        self.copies.len()
    }

    fn read(&self, copy: usize, first: u64, blocks: &mut [u8]) -> Result<()> {
        // The driver moves to the later servers if this one fails.
        let attach = || Attached::new(self.remote, &self.remote.servers[copy..], self.hash);
        let attached = self.copies[copy].get_or_init(attach);
        let device = &attached.as_ref().map_err(Error::clone)?.device;
        let read = device.read_exact_at(blocks, first * BLOCK_BYTES);
        read.map_err(|error| {
            Error::new(
                Kind::Unreachable,
                format!(
                    "reading from {} has failed ({})",
                    self.place(copy),
                    strerror(&error)
                ),
                "run `cardctl doctor` there; the same command then resumes the copy",
            )
        })
    }

    fn place(&self, copy: usize) -> String {
        self.remote.servers[copy].ip().to_string()
    }
}

/// A whole file as a disk, which goes when this is dropped or the process is killed.
struct Attached {
    device: File,
    _removal: Removal,
}

struct Removal(Driver, Disk);

impl Attached {
    fn new(remote: &Remote, servers: &[SocketAddr], hash: Digest) -> Result<Self> {
        let (driver, Chosen { keys, own }) = (Driver::open()?, &remote.chosen);
        let name = &remote.mirror.source.name;
        let disk = attach::whole_file(&driver, servers, name, hash, keys, *own)?;
        let path = device_path(disk.raw.index);
        let device = blocks::open_direct(path.as_ref());
        Ok(Self {
            device: device.map_err(Error::file("read", path.as_ref()))?,
            _removal: Removal(driver, disk),
        })
    }
}

impl Drop for Removal {
    /// The disk would go by itself, but not before the next one is attached.
    fn drop(&mut self) {
        let _ = self.0.remove(&self.1, false);
    }
}
