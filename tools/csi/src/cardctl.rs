// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Runs cardctl, and turns its failures into the status codes of CSI.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde::Deserialize;
use tempfile::NamedTempFile;
use tonic::{Code, Result, Status};

use crate::source::Source;
use crate::NAME;

pub struct Cardctl {
    pub program: PathBuf,
    pub port: Option<u16>,
    /// The key for volumes that bring none.
    pub key_file: PathBuf,
}

/// A disk in `cardctl status --json`.
#[derive(Deserialize)]
pub struct Disk {
    pub name: String,
    pub device: String,
    pub state: String,
    pub owner: Option<String>,
}

impl Cardctl {
    /// Attaches `source`, or finds it attached. Either takes a valid key. Returns the device.
    pub fn attach(&self, source: &Source, key: Option<&str>) -> Result<String> {
        let (text, origin) = match key {
            Some(text) => (text.to_owned(), "the volume's Secret"),
            None => (self.default_key()?, "the Secret card-key"),
        };
        // Only its owner can read this file, as cardctl demands.
        let mut file = NamedTempFile::new()?;
        file.write_all(text.as_bytes())?;
        let path = file.path().to_string_lossy();

        let mut attach = self.command(&["attach", "--owner", NAME, "--key-file", &path]);
        attach.args(self.port.map(|port| format!("--port={port}")));
        output(attach.args(["--", &source.text])).map_err(|error| {
            let message = (error.message().replace("the key file ", "")).replace(&*path, origin);
            let remedy = match error.code() {
                Code::PermissionDenied => format!(" (the key is from {origin})"),
                Code::FailedPrecondition => " (this node needs the driver, from card-dkms)".into(),
                _ => String::new(),
            };
            Status::new(error.code(), message + &remedy)
        })
    }

    fn default_key(&self) -> Result<String> {
        fs::read_to_string(&self.key_file).map_err(|error| {
            Status::permission_denied(format!(
                "the volume has no key, and the plug-in has none ({error}); name a Secret in the \
                 volume's nodePublishSecretRef, or have the administrator make the Secret card-key"
            ))
        })
    }

    pub fn disks(&self) -> Result<Vec<Disk>> {
        #[derive(Deserialize)]
        struct Report {
            disks: Vec<Disk>,
        }
        let json = output(&mut self.command(&["status", "--json"]))?;
        let report: Report = serde_json::from_str(&json).map_err(io::Error::other)?;
        Ok(report.disks)
    }

    /// Fails if the device is open.
    pub fn detach(&self, device: &str) -> Result<()> {
        output(&mut self.command(&["detach", device])).map(drop)
    }

    /// Starts to read the whole disk into the cache. Any complaint goes to the log.
    pub fn warm(&self, device: &str) -> io::Result<Child> {
        self.command(&["warm", device]).spawn()
    }

    /// The driver's metrics, which say so if it is missing.
    pub fn metrics(&self) -> String {
        let output = self.command(&["metrics"]).output();
        output.map_or(String::new(), |it| {
            String::from_utf8_lossy(&it.stdout).into()
        })
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.args(arguments).stdin(Stdio::null());
        command
    }
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output();
    let output =
        output.map_err(|error| Status::internal(format!("cannot run cardctl: {error}")))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let code = match output.status.code() {
        Some(0) => {
            eprint!("{complaint}");
            return Ok(String::from_utf8_lossy(&output.stdout).trim_end().into());
        }
        Some(2) => Code::InvalidArgument,
        Some(3) => Code::FailedPrecondition,
        Some(4) => Code::PermissionDenied,
        Some(5) => Code::NotFound,
        Some(6) => Code::ResourceExhausted,
        Some(7) => Code::Unavailable,
        _ => Code::Internal,
    };
    Err(match complaint.lines().last() {
        Some(line) => Status::new(code, line.trim_start_matches("cardctl: ")),
        None => Status::new(code, format!("cardctl ended with {}", output.status)),
    })
}
