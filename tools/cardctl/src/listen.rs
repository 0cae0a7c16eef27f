// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl listen`.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};

use crate::driver::Driver;
use crate::error::Result;
use crate::values::{self, ANY_ADDRESS};
use crate::{explain, output, remote};

/// Show or set the address and port on which this node listens
///
/// The node also dials from that address. It listens while it has disks, and the setting can
/// change only while it has none. To keep the setting, put it in card.conf(5).
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl listen
  cardctl listen 192.0.2.1 --port 7441
  cardctl listen any")]
pub struct Args {
    /// One of this node's addresses, or any
    #[arg(value_name = "ADDRESS|any", value_parser = values::listen_address)]
    address: Option<IpAddr>,

    /// The TCP port
    #[arg(long, value_parser = values::port)]
    port: Option<u16>,
}

pub fn run(args: &Args) -> Result<()> {
    let driver = Driver::open()?;
    let now = driver.node()?.listener();
    if args.address.is_none() && args.port.is_none() {
        return output::print(describe(now));
    }
    let wanted = SocketAddr::new(
        args.address.unwrap_or(now.ip()),
        args.port.unwrap_or(now.port()),
    );
    check(wanted).and_then(|()| set(&driver, wanted))
}

pub fn describe(listener: SocketAddr) -> String {
    match listener.ip() {
        ANY_ADDRESS => format!("*:{}", listener.port()),
        _ => listener.to_string(),
    }
}

/// Fails unless the address is this node's.
pub fn check(listener: SocketAddr) -> Result<()> {
    if remote::is_own(listener.ip()) {
        return Ok(());
    }
    Err(explain::cannot_listen(
        listener,
        &ErrorKind::AddrNotAvailable.into(),
    ))
}

pub fn set(driver: &Driver, listener: SocketAddr) -> Result<()> {
    let outcome = driver
        .control
        .set_listener(Some(listener.ip()), Some(listener.port()));
    outcome.map_err(explain::refusal)
}

/// Fails unless the driver could start to listen there.
pub fn check_free(listener: SocketAddr) -> Result<()> {
    // On a node without IPv6 the driver makes do with IPv4.
    let bound = TcpListener::bind(listener).or_else(|error| match listener.ip() {
        ANY_ADDRESS if error.kind() != ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, listener.port()))
        }
        _ => Err(error),
    });
    bound
        .map(drop)
        .map_err(|error| explain::cannot_listen(listener, &error))
}
