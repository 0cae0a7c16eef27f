// SPDX-License-Identifier: GPL-2.0-only

//! Turns the hosts of a source into the list of addresses that the driver tries.

use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use card_uapi::{ExportName, Key, ListedRevision, MAX_SERVERS};

use super::{resolve, unknown, TIMEOUT};
use crate::error::Result;
use crate::values::ANY_ADDRESS;
use crate::{explain, parallel};

/// How long the other names may take to resolve, once one has.
const GRACE: Duration = Duration::from_secs(1);

/// The addresses of some hosts, in an order that is the same on every node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Servers {
    /// At least one, and at most [`MAX_SERVERS`].
    pub addresses: Vec<SocketAddr>,
    /// The hosts that have no address, or whose lookup takes too long.
    pub unknown: Vec<String>,
    /// The addresses for which there is no room.
    pub left_out: Vec<SocketAddr>,
}

impl Servers {
    /// Looks all hosts up at once. Fails only if none is known.
    pub fn resolve(hosts: &[String], port: u16) -> Result<Self> {
        Self::arrange(hosts, look_up(hosts, move |host| resolve(host, port)))
    }

    /// Hosts keep their order, and each one's addresses ascend, since DNS may shuffle them.
    /// If there are too many, the hosts with the most give up their last.
    fn arrange(hosts: &[String], found: Vec<Vec<SocketAddr>>) -> Result<Self> {
        let mut servers = Self::default();
        let mut ranked: Vec<(usize, SocketAddr)> = Vec::new();
        for (host, mut addresses) in hosts.iter().zip(found) {
            if addresses.is_empty() {
                servers.unknown.push(host.clone());
            }
            addresses.sort();
            addresses.retain(|address| ranked.iter().all(|(_, seen)| seen != address));
            ranked.extend(addresses.into_iter().enumerate());
        }
        let mut by_rank = ranked.clone();
        by_rank.sort_by_key(|&(rank, _)| rank);
        by_rank.truncate(MAX_SERVERS);
        for entry in ranked {
            match by_rank.contains(&entry) {
                true => servers.addresses.push(entry.1),
                false => servers.left_out.push(entry.1),
            }
        }
        match servers.addresses.is_empty() {
            true => Err(unknown(&hosts.join(","))),
            false => Ok(servers),
        }
    }

    /// What the operator should know about the servers that are missing from the list.
    pub fn warnings(&self) -> Vec<String> {
        let unknown = self.unknown.iter();
        let mut warnings = Vec::from_iter(
            unknown.map(|host| format!("the host {host} is unknown, so it is not used")),
        );
        if !self.left_out.is_empty() {
            let extra = Vec::from_iter(self.left_out.iter().map(|it| it.ip().to_string()));
            warnings.push(format!(
                "a source can have {MAX_SERVERS} addresses, so these are not used: {}",
                extra.join(", ")
            ));
        }
        warnings
    }

    /// Asks all servers at once for the revisions of an image. `from` is this node's listener.
    pub fn revisions(
        &self,
        name: &ExportName,
        from: IpAddr,
        key: &Key,
    ) -> Vec<(SocketAddr, Result<Vec<ListedRevision>>)> {
        let from = Some(from).filter(|&from| from != ANY_ADDRESS);
        parallel::map(&self.addresses, |&server| {
            let listed = card_uapi::list_revisions(server, from, key, name, TIMEOUT);
            (
                server,
                listed.map_err(|it| explain::failure(&it, Some(server))),
            )
        })
    }
}

/// A lookup can't be cancelled, so the thread of a slow one is left behind.
fn look_up(
    hosts: &[String],
    resolve: impl Fn(&str) -> Vec<SocketAddr> + Copy + Send + 'static,
) -> Vec<Vec<SocketAddr>> {
    let mut found = vec![Vec::new(); hosts.len()];
    let (sender, answers) = mpsc::channel();
    for (nth, host) in hosts.iter().enumerate() {
        let (theirs, name) = (sender.clone(), host.clone());
        let lookup = move || drop(theirs.send((nth, resolve(&name))));
        if thread::Builder::new().spawn(lookup).is_err() {
            let _ = sender.send((nth, resolve(host)));
        }
    }
    drop(sender);
    let mut first: Option<Instant> = None;
    while let Some((nth, addresses)) = match first {
        None => answers.recv().ok(),
        Some(at) => (answers.recv_timeout(GRACE.saturating_sub(at.elapsed()))).ok(),
    } {
        if !addresses.is_empty() {
            first.get_or_insert_with(Instant::now);
        }
        found[nth] = addresses;
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(last: u8) -> SocketAddr {
        ([192, 0, 2, last], 7440).into()
    }

    fn arrange(found: &[&[u8]]) -> Result<Servers> {
        let hosts = Vec::from_iter((0..found.len()).map(|nth| format!("node{nth}")));
        let addresses = |lasts: &&[u8]| lasts.iter().copied().map(address).collect();
        Servers::arrange(&hosts, found.iter().map(addresses).collect())
    }

    #[test]
    fn the_order_does_not_depend_on_dns() {
        let servers = arrange(&[&[9, 7], &[], &[7, 2, 1]]).unwrap();
        assert_eq!(servers.addresses, [7, 9, 1, 2].map(address));
        assert_eq!(servers.unknown, ["node1"]);
        assert_eq!(arrange(&[&[7, 9], &[], &[1, 7, 2]]), Ok(servers));
        assert!(arrange(&[&[], &[]]).unwrap_err().may_pass);
    }

    #[test]
    fn a_host_with_many_addresses_leaves_room_for_the_others() {
        let servers = arrange(&[&[1, 2, 3, 4, 5, 6, 7, 8], &[20]]).unwrap();
        assert_eq!(servers.addresses, [1, 2, 3, 4, 5, 6, 7, 20].map(address));
        assert!(servers.warnings()[0].ends_with("not used: 192.0.2.8"));
    }

    #[test]
    fn a_slow_name_does_not_hold_the_others_up() {
        let found = look_up(&["slow".into(), "fast".into()], |host| {
            if host == "slow" {
                thread::sleep(60 * GRACE);
            }
            vec![address(1)]
        });
        assert_eq!(found, [vec![], vec![address(1)]]);
    }
}
