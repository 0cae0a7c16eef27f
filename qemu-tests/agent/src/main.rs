// SPDX-License-Identifier: GPL-2.0-only

//! The agent's three roles. Only the harness starts it.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{exit, Command};
use std::thread;
use std::time::Duration;

use qemu_agent::relay::relay;
use qemu_agent::server::serve;

fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["guest", port] => serve(File::options().read(true).write(true).open(port)?.into()),
        ["rack", socket] => rack(Path::new(socket))?,
        ["relay", socket, qemu, ref arguments @ ..] => {
            let (ours, theirs) = UnixStream::pair()?;
            let listener = UnixListener::bind(socket)?;
            let mut qemu = Command::new(qemu)
                .args(arguments)
                .stdin(OwnedFd::from(theirs))
                .spawn()?;
            relay(listener, ours);
            qemu.wait()?;
        }
        _ => {
            eprintln!("usage: qemu-agent guest PORT | rack SOCKET | relay SOCKET QEMU...");
            exit(2);
        }
    }
    Ok(())
}

/// Serves commands beside the QEMU processes, which all die when this returns.
///
/// It lasts as long as its socket's name does. It also ends when standard input closes, as it does
/// if the harness is killed, unless a byte was sent first to say "stay".
fn rack(socket: &Path) -> io::Result<()> {
    let listener = UnixListener::bind(socket)?;
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::spawn(|| serve(client.into()));
        }
    });
    thread::spawn(|| {
        if io::stdin().read_exact(&mut [0]).is_err() {
            exit(0);
        }
    });
    while socket.exists() {
        thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}
