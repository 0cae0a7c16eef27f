// SPDX-License-Identifier: GPL-2.0-only

//! Reads qcow2, VMDK, VHDX and the like through qemu-img.
//!
//! Such an image can name any file of this node as its backing file or extent, and that file would
//! then be published. So an image is followed only within its own folder, unless the user vouches.

use std::fs;
use std::io::{self, ErrorKind, IsTerminal};
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};

use serde::de::DeserializeOwned;
use serde::Deserialize;
use serde_json::Value;

use crate::error::{Error, Kind, Result};
use crate::image::Format;
use crate::values::SECTOR_BYTES;

const PROGRAM: &str = "qemu-img";
/// A longer chain of backing files is taken for a loop.
const MAX_CHAIN: usize = 256;

pub struct Conversion {
    /// It is absolute, so qemu-img takes no part of it for a protocol or an option.
    path: PathBuf,
    format: &'static str,
    /// The image and then each backing file, each with its extents or its data file.
    layers: Vec<Vec<PathBuf>>,
}

/// A line of `qemu-img map`.
#[derive(Deserialize)]
struct Mapping {
    /// The layer that has these bytes.
    depth: usize,
    /// Where they are in its file. Compressed ones have no such place.
    offset: Option<u64>,
    length: u64,
    data: bool,
}

impl Conversion {
    /// For a format that the user has named.
    pub fn trusting(path: &Path, format: &'static str) -> Result<Self> {
        Self::survey(path, format, |_| Ok(()))
    }

    /// For a format that the file's first bytes suggest, which a guest may have written.
    pub fn wary(path: &Path, found: &Format) -> Result<Self> {
        let Some(format) = found.qemu_name() else {
            return Err(Error::new(
                Kind::Usage,
                format!("it is {}, not a disk image", found.name),
                format!(
                    "run `{}` and publish the result, or publish the bytes as they are with --format raw",
                    found.unwrapping(path)
                ),
            ));
        };
        let own = fs::canonicalize(path).map_err(Error::file("read", path))?;
        let folder = own.parent().filter(|_| found.names(path));
        Self::survey(path, format, |other| match fs::canonicalize(other) {
            _ if other.is_relative() => Err(foreign(other, format)),
            Ok(real) if real == own || folder.is_some_and(|it| real.starts_with(it)) => Ok(()),
            Err(error) if folder.is_some_and(|it| other.parent() == Some(it)) => {
                Err(Error::file("read its backing file", other)(error))
            }
            _ => Err(foreign(other, format)),
        })
    }

    /// Walks the chain of backing files, and has each file admitted before qemu-img is sent there.
    fn survey(
        path: &Path,
        format: &'static str,
        admit: impl Fn(&Path) -> Result<()>,
    ) -> Result<Self> {
        let path = path::absolute(path).map_err(Error::file("read", path))?;
        let mut this = Self {
            path: path.clone(),
            format,
            layers: vec![vec![path.clone()]],
        };
        let mut next = Some((path, Some(format.to_owned())));
        for _ in 0..MAX_CHAIN {
            let Some((path, format)) = next else {
                return this.check_length().map(|()| this);
            };
            let mut command = this.command("info");
            command.args(format.iter().flat_map(|format| ["-f", format]));
            let info: Value = ask(&mut command, &path)?;
            let details = &info["format-specific"]["data"];
            let extents = details["extents"].as_array().into_iter().flatten();
            let backing = [&info["full-backing-filename"], &info["backing-filename"]];
            let backing = backing.into_iter().find_map(Value::as_str);
            let parts = (extents.map(|it| &it["filename"])).chain([&details["data-file"]]);
            let admitted = |name: &str| {
                // To qemu-img, a relative name with a colon is a protocol's, whatever files exist.
                let file = match name.contains(':') {
                    true => name.into(),
                    false => this.folder().join(name),
                };
                admit(&file).map(|()| file)
            };
            let parts = parts.filter_map(Value::as_str).map(admitted);
            let parts = parts.collect::<Result<Vec<_>>>()?;
            let below = backing.map(admitted).transpose()?;
            if let Some(layer) = this.layers.last_mut() {
                layer.extend(parts);
            }
            this.layers.extend(below.map(|file| vec![file]));
            let format = info["backing-filename-format"].as_str().map(str::to_owned);
            next = backing.map(|name| (name.into(), format));
        }
        let cause = "its backing files form a loop";
        Err(Error::new(Kind::Usage, cause, "see `qemu-img rebase`"))
    }

    /// qemu-img reads zeros past the end of a file, as after a download that has broken off.
    fn check_length(&self) -> Result<()> {
        // Of a layer with several files, the map does not say which one it means.
        let longest = |files: &Vec<PathBuf>| {
            let length = |file| match fs::metadata(file) {
                Ok(it) if it.is_file() => it.len().next_multiple_of(SECTOR_BYTES),
                _ => u64::MAX,
            };
            files.iter().map(|it| (length(it), it.clone())).max()
        };
        let ends = Vec::from_iter(self.layers.iter().filter_map(longest));
        let map: Vec<Mapping> = ask(self.command("map").args(["-f", self.format]), &self.path)?;
        let short = map.iter().filter(|it| it.data).find_map(|it| {
            let (end, file) = ends.get(it.depth)?;
            (it.offset?.saturating_add(it.length) > *end).then_some(file)
        });
        short.map_or(Ok(()), |file| {
            let cause = format!("{} ends before its data does", file.display());
            let remedy = "copy it again, or to take zeros for the rest, \
                          publish the result of `qemu-img convert -O raw`";
            Err(Error::new(Kind::Usage, cause, remedy))
        })
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.layers.iter().flatten()
    }

    /// Writes the raw image, with holes for its blocks of zeros.
    pub fn write_to(&self, target: &Path) -> Result<()> {
        let target = path::absolute(target).map_err(Error::file("write", target))?;
        let mut command = self.command("convert");
        command.args(["-f", self.format, "-O", "raw", "-S", "4k"]);
        if io::stderr().is_terminal() {
            command.arg("-p").stdout(io::stderr());
        }
        run(command.arg(&self.path).arg(target)).map(drop)
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn command(&self, verb: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.arg(verb).current_dir(self.folder());
        command.env("LC_ALL", "C").stdin(Stdio::null());
        command
    }
}

fn foreign(file: &Path, format: &str) -> Error {
    Error::new(
        Kind::Usage,
        format!("it takes data from {}", file.display()),
        format!("if that is meant to be published too, add --format {format}"),
    )
}

fn ask<T: DeserializeOwned>(command: &mut Command, image: &Path) -> Result<T> {
    serde_json::from_slice(&run(command.arg("--output=json").arg(image))?).map_err(|error| {
        let cause = format!("{PROGRAM} describes it in an unknown way ({error})");
        Error::new(Kind::Software, cause, "convert it to a raw image first")
    })
}

fn run(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().map_err(|error| match error.kind() {
        ErrorKind::NotFound => Error::new(
            Kind::Software,
            format!("it is not a raw image, and {PROGRAM} is not installed"),
            "install qemu-utils, or convert the image elsewhere with `qemu-img convert -O raw`",
        ),
        _ => Error::os(&error).during(format!("run {PROGRAM}")),
    })?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    let (kind, remedy) = if complaint.contains("\" lock") {
        let remedy = "shut down the virtual machine that uses it, or publish a snapshot of it";
        (Kind::Busy, remedy)
    } else if complaint.contains("No space left") {
        (Kind::Other, "make room and try again")
    } else {
        let remedy = "check it with `qemu-img check`, or if it is a raw image, add --format raw";
        (Kind::Usage, remedy)
    };
    let cause = match complaint.lines().next() {
        Some(line) => line.to_owned(),
        None => format!("{PROGRAM} has failed ({})", output.status),
    };
    Err(Error::new(kind, cause, remedy))
}
