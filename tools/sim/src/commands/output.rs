// SPDX-License-Identifier: GPL-2.0-only

//! Where the results go: standard output, standard error, and the files that options name.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{error, fmt};

use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{access, fstatvfs, Access};

/// The reader of standard output has gone, as `head` does when it has seen enough.
#[derive(Debug)]
pub struct ReaderGone;

impl fmt::Display for ReaderGone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl error::Error for ReaderGone {}

/// Writes to standard output.
pub fn print(write: impl FnOnce(&mut dyn io::Write) -> io::Result<()>) -> Result<()> {
    let mut out = io::stdout().lock();
    match write(&mut out).and_then(|()| io::Write::flush(&mut out)) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        outcome => outcome.context(CANT_PRINT),
    }
}

pub const CANT_PRINT: &str = "can't write to standard output";

/// Writes a line to standard error. If that fails, there is nowhere left to say so.
pub fn complain(line: fmt::Arguments<'_>) {
    let _ = io::Write::write_fmt(&mut io::stderr(), format_args!("{line}\n"));
}

pub fn cant_write(path: &Path) -> String {
    format!("can't write {}", path.display())
}

/// Writes a file. A file that could not be finished is left empty, or it might pass for whole.
pub fn write(path: &Path, fill: impl FnOnce(&File) -> Result<()>) -> Result<()> {
    let file = File::create(path).with_context(|| cant_write(path))?;
    let Err(error) = fill(&file) else {
        return Ok(());
    };
    // A pipe or a device has no length to set.
    let _ = file.set_len(0);
    let is_broken = error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::BrokenPipe);
    if is_broken && identity(&file.metadata()?) == identity(&about(io::stdout())?) {
        bail!(ReaderGone);
    }
    Err(error.context(cant_write(path)))
}

pub fn about(stream: impl AsFd) -> io::Result<Metadata> {
    File::from(stream.as_fd().try_clone_to_owned()?).metadata()
}

/// What all names and links of one file have in common.
fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// Checks the outputs before the work starts: each can be written, and is no other file in use.
#[derive(Default)]
pub struct Files {
    /// The identity of each file in use, and what a message calls it.
    used: Vec<((u64, u64), String)>,
    /// The files that were made to try them. They go when the check is over.
    made: Vec<PathBuf>,
}

impl Files {
    pub fn add_input(&mut self, file: &Metadata, name: &str) {
        self.used.push((identity(file), name.into()));
    }

    pub fn add_stdout(&mut self) -> Result<()> {
        let file = about(io::stdout()).context(CANT_PRINT)?;
        // An output may share a pipe with it, as /dev/stdout does.
        if file.is_file() {
            self.claim(&file, "standard output").context(CANT_PRINT)?;
        }
        Ok(())
    }

    pub fn add_output(&mut self, path: &Path, option: &str) -> Result<()> {
        let file = self.try_out(path);
        let claimed = file.and_then(|file| self.claim(&file, &format!("the file of {option}")));
        claimed.with_context(|| cant_write(path))
    }

    fn claim(&mut self, file: &Metadata, name: &str) -> Result<()> {
        let rival = self.used.iter().find(|(used, _)| *used == identity(file));
        // A terminal or /dev/null has no contents to lose.
        if let Some((_, rival)) = rival.filter(|_| !file.file_type().is_char_device()) {
            bail!("it is {rival}; give another file");
        }
        self.add_input(file, name);
        Ok(())
    }

    /// Finds out whether `path` can be written, and leaves what it holds alone.
    fn try_out(&mut self, path: &Path) -> Result<Metadata> {
        let old = fs::metadata(path).ok();
        if let Some(old) = old.as_ref().filter(|it| !it.is_file()) {
            ensure!(!old.is_dir(), "it is a folder; give the name of a file");
            // To open a named pipe and close it again would end its reader.
            access(path, Access::WRITE_OK)?;
            return Ok(old.clone());
        }
        let file = match File::options().append(true).create(true).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => bail!("its folder does not exist"),
            file => file?,
        };
        if old.is_none() {
            self.made.push(path.canonicalize()?);
        }
        let about = file.metadata()?;
        let is_full = fstatvfs(&file).is_ok_and(|it| it.f_blocks > 0 && it.f_bfree == 0);
        ensure!(
            !is_full || about.len() > 0,
            "its disk is full; free some space, or give another file"
        );
        Ok(about)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        for path in &self.made {
            let _ = fs::remove_file(path);
        }
    }
}
