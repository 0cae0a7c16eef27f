// SPDX-License-Identifier: GPL-2.0-only

//! Client, relay and server together, with a socket in place of the serial port.

use std::io::{self, ErrorKind, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use crate::client::{self, Streams};

const PATIENCE: Duration = Duration::from_secs(60);

struct Agent(SocketAddr);

impl Agent {
    fn start(test: &str) -> Self {
        let name = format!("qemu-agent-{}-{test}", std::process::id());
        let address = SocketAddr::from_abstract_name(name).unwrap();
        let listener = UnixListener::bind_addr(&address).unwrap();
        let (host, guest) = UnixStream::pair().unwrap();
        thread::spawn(|| crate::server::serve(guest.into()));
        thread::spawn(|| crate::relay::relay(listener, host));
        Self(address)
    }

    fn run(&self, command: &str, stdout: &mut dyn Write, timeout: Duration) -> io::Result<u8> {
        let streams = Streams {
            stdin: &mut io::empty(),
            stdout,
            stderr: &mut io::sink(),
        };
        client::run(
            UnixStream::connect_addr(&self.0)?,
            command.as_bytes(),
            streams,
            Some(timeout),
        )
    }

    fn read(&self, command: &str) -> String {
        let mut stdout = Vec::new();
        assert_eq!(
            self.run(command, &mut stdout, PATIENCE).unwrap(),
            0,
            "{command}"
        );
        String::from_utf8(stdout).unwrap()
    }
}

#[test]
fn bytes_and_status_come_back_exactly() {
    let agent = Agent::start("exact");
    let input: Vec<u8> = (0..1_000_003_u32).map(|n| (n % 251) as u8).collect();
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let streams = Streams {
        stdin: &mut input.as_slice(),
        stdout: &mut stdout,
        stderr: &mut stderr,
    };
    let socket = UnixStream::connect_addr(&agent.0).unwrap();
    let status = client::run(
        socket,
        b"cat; printf oops >&2; exit 7",
        streams,
        Some(PATIENCE),
    );
    assert_eq!(status.unwrap(), 7);
    assert!(stdout == input);
    assert_eq!(stderr, b"oops");
    assert_eq!(
        agent.run("kill -9 $$", &mut io::sink(), PATIENCE).unwrap(),
        137
    );
}

#[test]
fn a_background_job_outlives_its_command_and_may_write() {
    let agent = Agent::start("background");
    let job = agent.read("(while echo more >&2; do sleep 0.01; done) & echo $!");
    agent.read(&format!(
        "sleep 0.3; grep -q 'State:.[RSD]' /proc/{0}/status && kill {0}",
        job.trim()
    ));
}

#[test]
fn a_timeout_kills_the_command() {
    let agent = Agent::start("timeout");
    let mut pid = Vec::new();
    let late = agent.run("echo $$; exec sleep 100", &mut pid, Duration::from_secs(2));
    assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
    let pid: u32 = String::from_utf8(pid).unwrap().trim().parse().unwrap();
    agent.read(&format!("while kill -0 {pid}; do sleep 0.01; done"));
}

#[test]
fn a_stalled_reader_holds_up_no_other_command() {
    struct Stall(mpsc::SyncSender<()>);
    impl Write for Stall {
        fn write(&mut self, data: &[u8]) -> io::Result<usize> {
            self.0
                .send(())
                .map(|()| data.len())
                .map_err(io::Error::other)
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let agent = Agent::start("stall");
    thread::scope(|scope| {
        let (stall, writes) = mpsc::sync_channel(0);
        scope.spawn(|| agent.run("yes", &mut Stall(stall), PATIENCE));
        writes.recv().unwrap();
        assert_eq!(agent.read("sleep 0.3; echo through"), "through\n");
    });
}
