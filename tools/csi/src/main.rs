// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! `card-csi`, the CSI node plug-in `csi.card`.
//!
//! kubelet's calls arrive in [`grpc`], [`volume`] checks what a pod asks for, and [`node`] has
//! [`cardctl`] attach the disk and [`mounts`] mount it. The kernel's tables hold all lasting state,
//! so the plug-in may be killed at any moment.

#![forbid(unsafe_code)]

mod cardctl;
mod claims;
mod file_system;
mod grpc;
mod http;
mod messages;
mod mounts;
mod node;
mod source;
mod volume;

use std::future::IntoFuture;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use clap::Parser;
use tokio::net::{TcpListener, UnixListener};
use tokio::signal::unix::{signal, SignalKind};

use cardctl::Cardctl;
use grpc::Plugin;
use node::Node;
use source::Hosts;

/// The plug-in's name in Kubernetes, and the owner of the disks that it attaches.
const NAME: &str = "csi.card";
/// kubelet sends this path, percent-encoded, as the HTTP authority of its registration calls. That
/// is malformed, unless an `@` turns the folders into a user's name.
const SOCKET: &str = "/var/lib/kubelet/plugins_registry/csi.card@node.sock";
/// How often it looks for disks that have lingered long enough.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Give the pods of this Kubernetes node read-only CARD disks
#[derive(Parser)]
#[command(version)]
struct Args {
    /// This node's name in Kubernetes
    #[arg(long, env = "CARD_NODE", value_name = "NAME")]
    node: String,

    /// The names, addresses and networks that a volume's source may have, with commas between
    #[arg(long, env = "CARD_HOSTS", value_name = "LIST", default_value = "")]
    hosts: Hosts,

    /// How long a disk stays attached after its last pod
    #[arg(long, env = "CARD_LINGER", value_name = "TIME", default_value = "10m")]
    linger: humantime::Duration,

    /// The disk nodes' TCP port [default: this node's own]
    #[arg(long, env = "CARD_PORT")]
    port: Option<u16>,

    /// The key for volumes that name no Secret
    #[arg(long, value_name = "FILE", default_value = "/etc/card-csi/key")]
    key_file: PathBuf,

    /// The socket for kubelet, in the folder where it looks for plug-ins. Its name needs an @
    #[arg(long, value_name = "FILE", default_value = SOCKET)]
    socket: PathBuf,

    /// Where to serve /healthz, /readyz and /metrics. Of several, it takes the first that works
    #[arg(long, value_name = "ADDRESS:PORT", default_values = ["[::]:7441", "0.0.0.0:7441"])]
    http: Vec<SocketAddr>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Err(error) = serve(Args::parse()).await else {
        // Calls that are under way would hold the runtime up, and kubelet repeats them.
        std::process::exit(0);
    };
    eprintln!("card-csi: {error}");
    ExitCode::FAILURE
}

/// Returns at SIGTERM.
async fn serve(args: Args) -> io::Result<()> {
    let failed = |what: String| move |error| io::Error::other(format!("{what}: {error}"));
    let mut terminate = signal(SignalKind::terminate())?;
    let web = TcpListener::bind(&args.http[..]).await;
    let web = web.map_err(failed(format!("cannot listen on --http {:?}", args.http)))?;
    // A new socket makes kubelet register the plug-in again.
    let _ = fs::remove_file(&args.socket);
    let kubelet = UnixListener::bind(&args.socket)
        .map_err(failed(format!("cannot make --socket {:?}", args.socket)))?;

    let cardctl = Cardctl {
        program: "cardctl".into(),
        port: args.port,
        key_file: args.key_file,
    };
    let node = Node::new(cardctl, args.linger.into());
    let plugin = Arc::new(Plugin::new(args.node, args.hosts, node));
    let sweeper = plugin.clone();
    thread::Builder::new().spawn(move || loop {
        sweeper.node.sweep(Instant::now());
        thread::sleep(SWEEP_INTERVAL);
    })?;

    let probes = http::routes(plugin.clone(), args.socket.clone());
    tokio::select! {
        ended = axum::serve(kubelet, grpc::routes(&plugin)).into_future() => ended,
        ended = axum::serve(web, probes).into_future() => ended,
        _ = terminate.recv() => fs::remove_file(&args.socket),
    }
}
