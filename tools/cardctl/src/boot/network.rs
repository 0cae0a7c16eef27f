// SPDX-License-Identifier: GPL-2.0-only

//! Saves the way to a server and puts it back, as `ip address save` and `ip route save` would.
//!
//! The kernel takes its own dumps as requests, so this needs to understand little of rtnetlink(7).

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use rustix::net::{socket_with, AddressFamily, SocketFlags, SocketType};

const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
const RTM_GETLINK: u16 = 18;
const RTM_SETLINK: u16 = 19;
const RTM_NEWADDR: u16 = 20;
const RTM_GETADDR: u16 = 22;
const RTM_NEWROUTE: u16 = 24;
const RTM_GETROUTE: u16 = 26;
const NLM_F_REQUEST: u16 = 0x1;
const NLM_F_ACK: u16 = 0x4;
const NLM_F_DUMP: u16 = 0x300;
/// `NLM_F_CREATE | NLM_F_EXCL`, so that nothing is replaced.
const NLM_F_ADD: u16 = 0x600;
const IFF_UP: u32 = 1;
const IFA_ADDRESS: u16 = 1;
const IFA_LOCAL: u16 = 2;
const IFA_CACHEINFO: u16 = 6;
const RTA_OIF: u16 = 4;
const RTA_NH_ID: u16 = 30;
const RT_TABLE_LOCAL: u8 = 255;
const RTNH_F_ONLINK: u32 = 4;

/// The sizes of `nlmsghdr`, `ifinfomsg`, `ifaddrmsg` and `rtmsg`.
const HEADER_BYTES: usize = 16;
const LINK_BYTES: usize = 16;
const ADDRESS_BYTES: usize = 8;
const ROUTE_BYTES: usize = 12;

/// The address from which this node would reach `server`, if it has a route there. Nothing is sent.
pub fn source_address(server: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(server).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// The links that are up, the address that reaches a server, and the routes of its interface.
pub struct Route {
    pub server: SocketAddr,
    pub source: IpAddr,
    /// Each with its type, in the order in which they depend on one another.
    requests: Vec<(u16, Vec<u8>)>,
}

impl Route {
    pub fn save(server: SocketAddr) -> io::Result<Self> {
        let source = source_address(server).ok_or(ErrorKind::NetworkUnreachable)?;
        let dump = |kind, bytes| ask(kind, NLM_F_DUMP, &vec![0; bytes]);
        let requests = requests(
            source,
            &dump(RTM_GETLINK, LINK_BYTES)?,
            &dump(RTM_GETADDR, ADDRESS_BYTES)?,
            &dump(RTM_GETROUTE, ROUTE_BYTES)?,
        );
        Ok(Self {
            server,
            source,
            requests: requests.ok_or(ErrorKind::AddrNotAvailable)?,
        })
    }

    /// Adds what is missing. Returns the first failure, but goes on after it.
    pub fn restore(&self) -> io::Result<()> {
        let send = |(kind, body): &(u16, Vec<u8>)| match ask(*kind, NLM_F_ACK | NLM_F_ADD, body) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        };
        Vec::from_iter(self.requests.iter().map(send))
            .into_iter()
            .collect()
    }
}

/// Turns the dumps into requests, if they have the address.
fn requests(
    source: IpAddr,
    links: &[Vec<u8>],
    addresses: &[Vec<u8>],
    routes: &[Vec<u8>],
) -> Option<Vec<(u16, Vec<u8>)>> {
    let octets = match source {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let mut requests = Vec::new();
    for link in links.iter().filter(|it| word(it, 8) & IFF_UP != 0) {
        let fields = [0, word(link, 4), IFF_UP, IFF_UP];
        requests.push((RTM_SETLINK, fields.map(u32::to_ne_bytes).concat()));
    }

    let is_source = |(kind, value)| matches!(kind, IFA_ADDRESS | IFA_LOCAL) && value == octets;
    let address = (addresses.iter()).find(|it| attributes(it, ADDRESS_BYTES).any(is_source))?;
    // Without its lifetimes, the address stays until somebody removes it.
    requests.push((RTM_NEWADDR, without(IFA_CACHEINFO, address, ADDRESS_BYTES)?));

    let is_interface = |(kind, value)| kind == RTA_OIF && word(value, 0) == word(address, 4);
    let mut routes = Vec::from_iter(routes.iter().filter(|route| {
        attributes(route, ROUTE_BYTES).any(is_interface)
            && route[0] == address[0]
            && route[4] != RT_TABLE_LOCAL
    }));
    // The narrowest scope has the highest number, and leads to the gateways.
    routes.sort_by_key(|route| u8::MAX - route[6]);
    for route in routes {
        // The dump spells a next hop out beside its number, and a request may have only one of them.
        let mut route = without(RTA_NH_ID, route, ROUTE_BYTES)?;
        // The other flags tell of the route's state, and are refused in a request.
        let flags = (word(&route, 8) & RTNH_F_ONLINK).to_ne_bytes();
        route[8..ROUTE_BYTES].copy_from_slice(&flags);
        requests.push((RTM_NEWROUTE, route));
    }
    Some(requests)
}

/// Copies a body whose attributes follow the first `start` bytes, but not those of one type.
fn without(unwanted: u16, body: &[u8], start: usize) -> Option<Vec<u8>> {
    let mut copy = body.get(..start)?.to_vec();
    for (kind, value) in attributes(body, start).filter(|it| it.0 != unwanted) {
        let header = [4 + value.len() as u16, kind].map(u16::to_ne_bytes);
        copy.extend([header.as_flattened(), value].concat());
        copy.resize(copy.len().next_multiple_of(4), 0);
    }
    Some(copy)
}

/// Sends one request, and returns the bodies of the answers.
fn ask(kind: u16, flags: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let socket = socket_with(
        AddressFamily::NETLINK,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        None,
    )?;
    let mut socket = File::from(socket);
    let length = ((HEADER_BYTES + body.len()) as u32).to_ne_bytes();
    let [kind, flags] = [kind, flags | NLM_F_REQUEST].map(u16::to_ne_bytes);
    socket.write_all(&[&length[..], &kind, &flags, &[0; 8], body].concat())?;

    let (mut answers, mut buffer) = (Vec::new(), vec![0; 64 << 10]);
    loop {
        let received = socket.read(&mut buffer)?;
        let mut rest = &buffer[..received];
        while !rest.is_empty() {
            let length = word(rest, 0) as usize;
            let body = rest
                .get(HEADER_BYTES..length)
                .ok_or(ErrorKind::InvalidData)?;
            match (half_word(rest, 4), word(body, 0) as i32) {
                (NLMSG_DONE | NLMSG_ERROR, 0) => return Ok(answers),
                (NLMSG_DONE | NLMSG_ERROR, errno) => {
                    return Err(io::Error::from_raw_os_error(errno.wrapping_neg()))
                }
                _ => answers.push(body.to_vec()),
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

/// The types and values that follow the first `start` bytes.
fn attributes(body: &[u8], start: usize) -> impl Iterator<Item = (u16, &[u8])> {
    let mut rest = body.get(start..).unwrap_or_default();
    std::iter::from_fn(move || {
        let length = usize::from(half_word(rest, 0));
        let attribute = (half_word(rest, 2), rest.get(4..length)?);
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(attribute)
    })
}

fn word(bytes: &[u8], at: usize) -> u32 {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk);
    field.map_or(0, |field| u32::from_ne_bytes(*field))
}

fn half_word(bytes: &[u8], at: usize) -> u16 {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk);
    field.map_or(0, |field| u16::from_ne_bytes(*field))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_saved_without_its_lifetimes() {
        let route = Route::save((Ipv4Addr::LOCALHOST, 7440).into()).unwrap();
        assert_eq!(route.source, Ipv4Addr::LOCALHOST);
        let mut addresses = route.requests.iter().filter(|it| it.0 == RTM_NEWADDR);
        let attributes = Vec::from_iter(attributes(&addresses.next().unwrap().1, ADDRESS_BYTES));
        assert!(attributes.contains(&(IFA_LOCAL, &[127, 0, 0, 1])));
        assert!(attributes.iter().all(|it| it.0 != IFA_CACHEINFO));
        assert!(addresses.next().is_none());
    }

    #[test]
    fn a_gateways_route_comes_after_the_route_to_the_gateway() {
        let attribute = |kind: u16, value: [u8; 4]| {
            [&8u16.to_ne_bytes()[..], &kind.to_ne_bytes(), &value].concat()
        };
        let route = |table, scope, flags: u32, interface: u32| {
            let fields = [2, 0, 0, 0, table, 0, scope, 1];
            let interface = attribute(RTA_OIF, interface.to_ne_bytes());
            [&fields[..], &flags.to_ne_bytes(), &interface].concat()
        };
        let source = attribute(IFA_LOCAL, [192, 0, 2, 1]);
        let address = [&[2, 24, 0, 0][..], &7u32.to_ne_bytes(), &source].concat();
        let (main, link, link_down) = (254, 253, 16);
        let dump = [
            [route(main, 0, link_down, 7), attribute(RTA_NH_ID, [1; 4])].concat(),
            route(main, link, 0, 7),
            route(main, link, 0, 8),
            route(RT_TABLE_LOCAL, link, 0, 7),
        ];
        assert_eq!(
            requests(
                [192, 0, 2, 1].into(),
                &[],
                std::slice::from_ref(&address),
                &dump
            )
            .unwrap(),
            [
                (RTM_NEWADDR, address),
                (RTM_NEWROUTE, route(main, link, 0, 7)),
                (RTM_NEWROUTE, route(main, 0, 0, 7)),
            ]
        );
    }
}
