// SPDX-License-Identifier: GPL-2.0-only

//! A short request and a 4 KiB reply over TCP, one at a time, with no disk or block layer.
//!
//! `ask` prints when it began, in milliseconds since 1970, how many it took, and the replies.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::ExitCode;
use std::time::{Duration, Instant, UNIX_EPOCH};

const USAGE: &str = "usage: card-echo serve ADDRESS:PORT | ask HOST:PORT MILLISECONDS";
const REQUEST_BYTES: usize = 32;
const REPLY_BYTES: usize = 4096;

fn serve(address: &str) -> io::Result<()> {
    for stream in TcpListener::bind(address)?.incoming() {
        let mut stream = stream?;
        stream.set_nodelay(true)?;
        let (mut request, reply) = ([0; REQUEST_BYTES], [0; REPLY_BYTES]);
        while stream.read_exact(&mut request).is_ok() && stream.write_all(&reply).is_ok() {}
    }
    Ok(())
}

fn ask(address: &str, milliseconds: &str) -> io::Result<()> {
    let span = Duration::from_millis(milliseconds.parse().map_err(|_| io::Error::other(USAGE))?);
    let mut stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    let (request, mut reply) = ([0; REQUEST_BYTES], [0; REPLY_BYTES]);
    let date = UNIX_EPOCH.elapsed().map_err(io::Error::other)?;
    let (began, mut replies) = (Instant::now(), 0u64);
    while began.elapsed() < span {
        stream.write_all(&request)?;
        stream.read_exact(&mut reply)?;
        replies += 1;
    }
    let (date, took) = (date.as_millis(), began.elapsed().as_millis());
    writeln!(io::stdout(), "[{date}, {took}, {replies}]")
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let words: Vec<_> = arguments.iter().map(|word| word.to_str()).collect();
    let outcome = match words[..] {
        [Some("serve"), Some(address)] => serve(address),
        [Some("ask"), Some(address), Some(milliseconds)] => ask(address, milliseconds),
        _ => Err(io::Error::other(USAGE)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("card-echo: {error}");
            ExitCode::FAILURE
        }
    }
}
