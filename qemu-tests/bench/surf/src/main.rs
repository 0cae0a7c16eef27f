// SPDX-License-Identifier: GPL-2.0-only

//! The web benchmark's clients. They send HTTP/1.0 requests to the servers in turn.
//!
//! Each line of the input is a file's number and size; all its bytes are the number's low byte. The
//! output is the start in milliseconds since 1970, how many it took, the replies, and their 99th
//! percentile in microseconds.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

const USAGE: &str = "usage: card-surf CLIENTS ADDRESS:PORT... <LINES OF `NUMBER SIZE`";
const PATIENCE: Duration = Duration::from_secs(60);

fn fetch(server: SocketAddr, (file, size): (usize, usize)) -> io::Result<Duration> {
    let began = Instant::now();
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET /{file} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut reply = Vec::with_capacity(size + 1024);
    stream.read_to_end(&mut reply)?;
    let took = began.elapsed();
    let (head, body) = reply.split_at(reply.len().saturating_sub(size));
    let whole = head.starts_with(b"HTTP/1.1 200") && head.ends_with(b"\r\n\r\n");
    match whole
        && body
            .iter()
            .fold(true, |same, &byte| same & (byte == file as u8))
    {
        true => Ok(took),
        false => Err(io::Error::other(format!("{server} sent /{file} wrongly"))),
    }
}

fn surf(clients: usize, servers: &[SocketAddr], files: &[(usize, usize)]) -> io::Result<()> {
    let next = AtomicUsize::new(0);
    let client = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        turns
            .map_while(|nth| Some(fetch(servers[nth % servers.len()], *files.get(nth)?)))
            .collect::<io::Result<Vec<_>>>()
    };
    let date = UNIX_EPOCH.elapsed().map_err(io::Error::other)?;
    let (began, mut times) = (Instant::now(), Vec::new());
    thread::scope(|scope| {
        let clients = Vec::from_iter((0..clients).map(|_| scope.spawn(client)));
        clients.into_iter().try_for_each(|client| {
            let panicked = |_| io::Error::other("a client has panicked");
            times.extend(client.join().map_err(panicked)??);
            io::Result::Ok(())
        })
    })?;
    let (date, took) = (date.as_millis(), began.elapsed().as_millis());
    times.sort();
    let (replies, p99) = (times.len(), times[(times.len() - 1) * 99 / 100].as_micros());
    writeln!(io::stdout(), "[{date}, {took}, {replies}, {p99}]")
}

fn run() -> io::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let clients = arguments.next().and_then(|it| it.parse().ok());
    let servers: Option<Vec<_>> = arguments.map(|it| it.parse().ok()).collect();
    let file = |line: &str| {
        let (file, size) = line.split_once(' ')?;
        Some((file.parse().ok()?, size.parse().ok()?))
    };
    let files: Option<Vec<_>> = io::read_to_string(io::stdin())?.lines().map(file).collect();
    match (clients, servers.as_deref(), files.as_deref()) {
        (Some(clients @ 1..), Some(servers @ [_, ..]), Some(files @ [_, ..])) => {
            surf(clients, servers, files)
        }
        _ => Err(io::Error::other(USAGE)),
    }
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("card-surf: {error}");
            ExitCode::FAILURE
        }
    }
}
