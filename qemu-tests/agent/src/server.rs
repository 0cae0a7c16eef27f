// SPDX-License-Identifier: GPL-2.0-only

//! The end that runs commands.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

use rustix::event::{poll, PollFd, PollFlags};
use rustix::io::{ioctl_fionread, retry_on_intr};
use rustix::process::{kill_process_group, pidfd_open, Pid, PidfdFlags, Signal};

use crate::frame::{Message, CHUNK};

/// The shell's status for a command that could not be run.
const CANNOT_RUN: u8 = 126;

/// Runs the commands that arrive on `stream`, side by side, until it closes.
pub fn serve(stream: OwnedFd) {
    let server = Arc::new(Server {
        stream: stream.into(),
        sending: Mutex::default(),
        jobs: Mutex::default(),
    });
    while let Ok((channel, message)) = Message::receive(&server.stream) {
        let mut jobs = server.jobs.lock().unwrap();
        match (message, jobs.get(&channel)) {
            (Message::Run(command), None) => match server.start(channel, &command) {
                Ok(job) => drop(jobs.insert(channel, job)),
                Err(error) => server.fail(channel, &error),
            },
            (Message::Stdin(data), Some(job)) => drop(job.input.send(data)),
            (Message::Ack, Some(job)) => drop(job.acks.send(())),
            (Message::Hangup, _) => jobs.remove(&channel).into_iter().for_each(Job::kill),
            // Whatever else arrives was sent before its command ended.
            _ => {}
        }
    }
    server
        .jobs
        .lock()
        .unwrap()
        .drain()
        .for_each(|(_, job)| job.kill());
}

struct Server {
    stream: File,
    sending: Mutex<()>,
    jobs: Mutex<HashMap<u32, Job>>,
}

struct Job {
    group: Pid,
    input: Sender<Vec<u8>>,
    acks: Sender<()>,
}

impl Job {
    fn kill(self) {
        let _ = kill_process_group(self.group, Signal::KILL);
    }
}

/// A command's output, and the message that carries it.
type Pipe = (File, fn(Vec<u8>) -> Message);

impl Server {
    /// A failure means that the stream has closed, which the receiving loop notices too.
    fn send(&self, channel: u32, message: Message) {
        let _turn = self.sending.lock().unwrap();
        let _ = message.send(channel, &self.stream);
    }

    fn fail(&self, channel: u32, error: &io::Error) {
        self.send(
            channel,
            Message::Stderr(format!("qemu-agent: {error}\n").into()),
        );
        self.send(channel, Message::Exit(CANNOT_RUN));
    }

    fn start(self: &Arc<Self>, channel: u32, command: &[u8]) -> io::Result<Job> {
        let mut child = Command::new("bash")
            .args(["-c".as_ref(), "--".as_ref(), OsStr::from_bytes(command)])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let group = Pid::from_child(&child);
        let (input, chunks) = mpsc::channel::<Vec<u8>>();
        let (acks, acked) = mpsc::channel();

        let (server, mut stdin) = (self.clone(), child.stdin.take().expect("piped"));
        thread::Builder::new().spawn(move || {
            for chunk in chunks {
                if chunk.is_empty() || stdin.write_all(&chunk).is_err() {
                    break;
                }
                server.send(channel, Message::Ack);
            }
        })?;
        let server = self.clone();
        thread::Builder::new().spawn(move || {
            if let Err(error) = server.attend(channel, child, &acked) {
                server.fail(channel, &error);
            }
        })?;
        Ok(Job { group, input, acks })
    }

    /// Sends the output of `child` and then its status.
    ///
    /// The command is over when its shell exits, even if a background job holds the pipes open.
    fn attend(&self, channel: u32, mut child: Child, acked: &Receiver<()>) -> io::Result<()> {
        let exit = pidfd_open(Pid::from_child(&child), PidfdFlags::empty())?;
        let mut pipes: Vec<Pipe> = vec![
            (
                OwnedFd::from(child.stdout.take().expect("piped")).into(),
                Message::Stdout,
            ),
            (
                OwnedFd::from(child.stderr.take().expect("piped")).into(),
                Message::Stderr,
            ),
        ];
        let mut unacked = false;
        let mut forward = |(pipe, wrap): &Pipe, limit: usize| -> io::Result<usize> {
            let mut chunk = vec![0; limit.min(CHUNK)];
            let length = (&*pipe).read(&mut chunk)?;
            chunk.truncate(length);
            if length > 0 && (!std::mem::replace(&mut unacked, true) || acked.recv().is_ok()) {
                self.send(channel, wrap(chunk));
            }
            Ok(length)
        };

        loop {
            let mut fds = vec![PollFd::new(&exit, PollFlags::IN)];
            fds.extend(
                pipes
                    .iter()
                    .map(|(pipe, _)| PollFd::new(pipe, PollFlags::IN)),
            );
            retry_on_intr(|| poll(&mut fds, None))?;
            let mut ready = fds
                .iter()
                .map(|fd| !fd.revents().is_empty())
                .collect::<Vec<_>>()
                .into_iter();
            if ready.next() == Some(true) {
                break;
            }
            pipes.retain(|pipe| {
                ready.next() != Some(true) || forward(pipe, CHUNK).is_ok_and(|n| n > 0)
            });
        }
        for pipe in &pipes {
            let mut left = ioctl_fionread(&pipe.0)? as usize;
            while left > 0 {
                left -= forward(pipe, left)?;
            }
        }

        // From here on a hang-up must spare the background jobs.
        self.jobs.lock().unwrap().remove(&channel);
        let status = child.wait()?;
        let status = status.code().or(status.signal().map(|signal| 128 + signal));
        self.send(
            channel,
            Message::Exit(status.map_or(CANNOT_RUN, |status| status as u8)),
        );

        // Closing the pipes would kill a background job at its next write.
        for (mut pipe, _) in pipes {
            let _ = thread::Builder::new().spawn(move || io::copy(&mut pipe, &mut io::sink()));
        }
        Ok(())
    }
}
