// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl listen`.

mod address;

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};

use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::values::{self, ANY_ADDRESS};
use crate::{explain, output, remote};
pub use address::Listen;

/// Show or set the address and port on which this node listens
///
/// The node also dials from that address. It listens while it has disks, and the setting can
/// change only while it has none. To keep the setting, put it in card.conf(5).
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl listen
  cardctl listen 192.0.2.1 --port 7441
  cardctl listen eth0
  cardctl listen any")]
pub struct Args {
    /// One of this node's addresses, or any. An interface, a network or a host's name stands for
    /// this node's address there
    #[arg(value_name = "ADDRESS|any")]
    address: Option<Listen>,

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
    driver.check_namespace()?;
    let wanted = SocketAddr::new(
        args.address
            .as_ref()
            .map_or(Ok(now.ip()), |address| address.resolve(now.ip()))?,
        args.port.unwrap_or(now.port()),
    );
    check(wanted).and_then(|()| set(&driver, wanted))?;
    warn_of_loopback(wanted);
    Ok(())
}

pub fn loopback_warning(address: IpAddr) -> Option<Error> {
    address.is_loopback().then(|| {
        Error::new(
            Kind::Config,
            format!(
                "listen gives only the loopback address {address}, which no other node can reach"
            ),
            "name an interface or a network, or correct the host's name in /etc/hosts",
        )
    })
}

pub fn warn_of_loopback(listener: SocketAddr) {
    if let Some(warning) = loopback_warning(listener.ip()) {
        output::note(format!("warning: {warning}"));
    }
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
