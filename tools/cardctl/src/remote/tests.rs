// SPDX-License-Identifier: GPL-2.0-only

//! Asks a stand-in for a disk node, on a port of the loopback that the test has opened.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::thread;

use card_uapi::{Digest, ExportName};
use coopcache::wire::{self, Head, Message};
use coopcache::{Features, Refusal, Terms};
use sha2::{Digest as _, Sha256};

use super::*;
use crate::attach::KeyFiles;

pub const HOST: &str = "127.0.0.1";
pub const CLUSTER_KEY: Key = Key([1; 32]);
const ROOT_KEY: Key = Key([2; 32]);

/// Starts a node with the export `data` and the image `root`, and returns its port.
///
/// The digests of the image's revisions repeat the given bytes. The last is current.
pub fn disk_node(features: Features, contents: &'static [u8]) -> u16 {
    let listener = TcpListener::bind((HOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for link in listener.incoming() {
            answer(&mut link.unwrap(), features, contents);
        }
    });
    port
}

fn hmac(key: &Key, text: &[u8]) -> [u8; 32] {
    let hash = |pad: u8, text: &[u8]| {
        let block = Vec::from_iter(key.0.iter().chain(&[0; 32]).map(|byte| byte ^ pad));
        Sha256::digest([&block, text].concat())
    };
    hash(0x5c, &hash(0x36, text)).into()
}

fn receive(link: &mut TcpStream) -> Option<Message> {
    let mut header = [0; wire::HEADER_BYTES];
    link.read_exact(&mut header).ok()?;
    let header = wire::FrameHeader::decode(header).unwrap();
    let mut fields = vec![0; header.field_bytes];
    link.read_exact(&mut fields).ok()?;
    Message::decode(header, &fields).ok()
}

fn send(link: &mut TcpStream, message: impl Into<Message>) -> Option<()> {
    link.write_all(&Head::of(message)).ok()
}

fn answer(link: &mut TcpStream, features: Features, contents: &[u8]) -> Option<()> {
    let Message::Hello(wire::Hello { nonce: theirs }) = receive(link)? else {
        return None;
    };
    assert!(Features::listed_in(&theirs).has(Features::SEALED));
    let nonce = features.put_in([7; 32]);
    send(link, wire::Hello { nonce })?;
    let sign = |key: &Key, by_dialler| hmac(key, &wire::transcript(by_dialler, &theirs, &nonce));
    let Message::Proof(wire::Proof { proof }) = receive(link)? else {
        return None;
    };
    let mut keys = [CLUSTER_KEY, ROOT_KEY].into_iter();
    let Some(key) = keys.find(|key| sign(key, true) == proof) else {
        return send(link, wire::Denied {});
    };
    let proof = sign(&key, false);
    send(link, wire::Proof { proof })?;
    match receive(link)? {
        Message::List(_) => {
            for name in ["data", "root"].iter().skip(usize::from(key == ROOT_KEY)) {
                let listed = wire::Listed {
                    name: coopcache::ExportName::new(name.as_bytes())?,
                    terms: Terms::sealed(Digest([9; 32]), 2048, 512, None),
                    policy: None,
                    members: 1,
                };
                send(link, listed)?;
            }
        }
        Message::ListRevisions(asked) if asked.name.as_str() == "root" => {
            for (nth, &byte) in contents.iter().enumerate().rev() {
                let revision = wire::Revision {
                    seal: wire::Seal {
                        digest: Digest([byte; 32]),
                        number: nth as u32 + 1,
                        current: contents.len() as u32,
                        profile: None,
                    },
                    sectors: 2048,
                    sector_bytes: 512,
                    published: 1,
                    members: 0,
                };
                send(link, revision)?;
            }
        }
        Message::ListRevisions(asked) if asked.name.as_str() == "data" => {}
        _ => {
            let reason = Refusal::UnknownExport;
            return send(link, wire::Refused { reason });
        }
    }
    send(link, wire::ListEnd {})
}

/// A folder with these key files, of which `key` is the cluster's.
pub fn key_files(files: &[(&str, Key)]) -> (tempfile::TempDir, KeyFiles) {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("keys")).unwrap();
    for (name, key) in files {
        let path = folder.path().join(name);
        fs::write(&path, hex::encode(key.0)).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).unwrap();
    }
    let key_files = KeyFiles::beside(folder.path().join("key"));
    (folder, key_files)
}

#[test]
fn each_server_gives_its_revisions_in_order_or_its_cause() {
    let ports = [Features::ALL, Features::NONE].map(|it| disk_node(it, &[5, 4, 6]));
    let addresses = ports.iter().flat_map(|&it| resolve(HOST, it)).collect();
    let servers = Servers {
        addresses,
        ..Servers::default()
    };
    let ask = |name, key: &Key| {
        let answers = servers.revisions(&ExportName::new(name).unwrap(), ANY_ADDRESS, key);
        Vec::from_iter(answers.into_iter().map(|(_, answer)| match answer {
            Ok(all) => Ok(Vec::from_iter(all.iter().map(|it| it.seal.digest.0[0]))),
            Err(error) => Err(error.refusal.unwrap()),
        }))
    };
    let too_old = Err(Cause::NoRevisions);
    assert_eq!(ask("root", &CLUSTER_KEY), [Ok(vec![5, 4, 6]), too_old]);
    assert_eq!(ask("data", &CLUSTER_KEY)[0], Ok(vec![]));
    assert_eq!(ask("absent", &CLUSTER_KEY)[0], Err(Cause::UnknownExport));
    assert_eq!(ask("root", &Key([3; 32]))[0], Err(Cause::WrongKey));
}

#[test]
fn a_node_is_listed_with_whichever_keys_it_accepts() {
    let port = disk_node(Features::ALL, &[5]);
    let list = |files: &[(&str, Key)]| {
        let (_folder, key_files) = key_files(files);
        let offers = Offer::all(HOST, port, ANY_ADDRESS, &key_files).map_err(|it| it.cause)?;
        let word = |it: &Offer| format!("{}:{}", it.listed.name, it.revisions().unwrap().len());
        Ok::<_, String>(Vec::from_iter(offers.iter().map(word)).join(" "))
    };
    let (root, other) = (("keys/root", ROOT_KEY), ("keys/other", Key([3; 32])));
    let (ours, foreign) = (("key", CLUSTER_KEY), ("key", Key([4; 32])));
    assert_eq!(list(&[ours, root.clone()]).unwrap(), "data:0 root:1");
    assert_eq!(list(&[other.clone(), root.clone()]).unwrap(), "root:1");
    assert_eq!(list(&[foreign.clone(), root]).unwrap(), "root:1");
    assert!(list(&[other]).unwrap_err().contains("accepts none"));
    assert!(list(&[foreign])
        .unwrap_err()
        .contains("another cluster key"));
    assert!(list(&[]).unwrap_err().contains("does not exist"));
}
