// SPDX-License-Identifier: GPL-2.0-only

//! The cluster's network: a tap for each guest, on a bridge that leads nowhere else.
//!
//! The addresses come from the ranges set aside for documentation.

use std::net::{Ipv4Addr, Ipv6Addr};

/// Keeps a node's number readable in its addresses: node3 is 192.0.2.103.
const FIRST_HOST: usize = 100;

pub(crate) fn ipv4(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, (FIRST_HOST + node) as u8)
}

pub(crate) fn ipv6(node: usize) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, (0x100 + node) as u16)
}

pub(crate) fn mac(node: usize) -> String {
    format!("52:54:00:00:01:{node:02x}")
}

pub(crate) fn tap(node: usize) -> String {
    format!("tap{node}")
}

/// The rack's script that lays the network out.
pub(crate) fn build(nodes: usize) -> String {
    let mut script = "ip link add switch up type bridge mcast_snooping 0\n".to_owned();
    for tap in (0..nodes).map(tap) {
        script += &format!("ip tuntap add {tap} mode tap vnet_hdr\n");
        script += &format!("ip link set {tap} master switch up\n");
    }
    script
}

/// The rack's command that gives it an address among the guests.
pub(crate) const JOIN_RACK: &str = "ip address add 192.0.2.1/24 dev switch";

/// The contents of `/etc/hosts`.
pub(crate) fn hosts(nodes: usize) -> String {
    let lines = (0..nodes).map(|it| format!("{} node{it}\n{} node{it}-v6\n", ipv4(it), ipv6(it)));
    "127.0.0.1 localhost\n::1 localhost\n".to_owned() + &lines.collect::<String>()
}

/// The rack's command that drops all of a node's packets. The guest's link stays up.
pub(crate) fn cut(node: usize) -> String {
    format!("ip link set {} nomaster", tap(node))
}

/// The rack's command that undoes [`cut`].
pub(crate) fn heal(node: usize) -> String {
    format!("ip link set {} master switch", tap(node))
}

/// The guest's script that names `node` and connects it.
///
/// Neighbours are fixed, or a failed ARP look-up would tell a guest that its peer is cut off. A
/// peer that is already calling may have made an entry first.
pub(crate) fn join(node: usize, nodes: usize) -> String {
    let hosts = hosts(nodes);
    let mut links = "link set lo up\nlink set eth0 up\n".to_owned();
    links += &format!("address add {}/24 dev eth0\n", ipv4(node));
    links += &format!("address add {}/64 dev eth0 nodad\n", ipv6(node));
    for peer in 0..nodes {
        let (ipv4, ipv6, mac) = (ipv4(peer), ipv6(peer), mac(peer));
        links += &format!("neighbour replace {ipv4} lladdr {mac} dev eth0\n");
        links += &format!("neighbour replace {ipv6} lladdr {mac} dev eth0\n");
    }
    format!(
        "echo node{node} >/proc/sys/kernel/hostname\n\
         printf '{hosts}' >/etc/hosts\n\
         ip -batch - <<<'{links}'\n"
    )
}
