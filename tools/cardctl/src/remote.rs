// SPDX-License-Identifier: GPL-2.0-only

//! Finds other nodes and asks them for their exports, which takes no driver.

mod offers;
mod servers;
#[cfg(test)]
pub mod tests;

use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::Duration;

use card_uapi::bindings::CARD_DEFAULT_PORT;
use card_uapi::{Cause, Key, Listed};

use crate::config::NodeSettings;
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::explain;
use crate::values::ANY_ADDRESS;

pub use offers::Offer;
pub use servers::Servers;

const TIMEOUT: Duration = Duration::from_secs(5);
/// A node lets only so many strangers prove a key at once.
pub const AT_ONCE: usize = 8;

/// The host's addresses. An unknown host has none.
pub fn resolve(host: &str, port: u16) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    for address in (host, port).to_socket_addrs().into_iter().flatten() {
        let address = SocketAddr::new(address.ip().to_canonical(), port);
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    addresses
}

pub fn unknown(host: &str) -> Error {
    let remedy = "check the spelling, DNS and /etc/hosts, or give its address";
    let cause = match host.contains(',') {
        true => format!("the hosts {host} are all unknown"),
        false => format!("the host {host} is unknown"),
    };
    Error::new(Kind::NotFound, cause, remedy).passing(true)
}

pub fn is_own(address: IpAddr) -> bool {
    address.is_unspecified() || UdpSocket::bind((address, 0)).is_ok()
}

/// Whether one of `servers` is this node, which listens on `own_port`.
///
/// This goes by the interfaces, since a node may be set up to bind addresses that it lacks.
pub fn includes_this_node(servers: &[SocketAddr], own_port: u16) -> bool {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let is_ours = |ip: IpAddr| ip.is_loopback() || interfaces.iter().any(|it| it.ip() == ip);
    (servers.iter()).any(|server| server.port() == own_port && is_ours(server.ip()))
}

/// Where this node listens, or would. It dials from that address, and by default to that port.
pub fn listener(node: &NodeSettings) -> SocketAddr {
    let running = Driver::open().and_then(|driver| driver.node());
    let fresh = SocketAddr::new(ANY_ADDRESS, node.port.unwrap_or(CARD_DEFAULT_PORT as u16));
    running.map_or_else(
        |_| node.listener(fresh).unwrap_or(fresh),
        |node| node.listener(),
    )
}

pub fn list(host: &str, port: u16, from: IpAddr, key: &Key) -> Result<Vec<Listed>> {
    ask(host, port, from, key).map(|(_, exports)| exports)
}

/// Asks the addresses of `host` in turn, until one answers.
fn ask(host: &str, port: u16, from: IpAddr, key: &Key) -> Result<(SocketAddr, Vec<Listed>)> {
    let from = Some(from).filter(|&from| from != ANY_ADDRESS);
    let mut silence = None;
    for server in resolve(host, port) {
        let outcome = card_uapi::list_exports(server, from, key, TIMEOUT);
        match outcome.map_err(|error| explain::failure(&error, Some(server))) {
            Err(error)
                if matches!(error.refusal, Some(Cause::Unreachable(_) | Cause::BadFrame)) =>
            {
                silence.get_or_insert(error);
            }
            outcome => return outcome.map(|exports| (server, exports)),
        }
    }
    Err(silence.unwrap_or_else(|| unknown(host)))
}
