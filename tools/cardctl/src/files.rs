// SPDX-License-Identifier: GPL-2.0-only

//! What the key file, the remembered identities and profiles have in common.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{self, Path};

use rustix::io::Errno;
use rustix::rand::{getrandom, GetRandomFlags};

/// Writes a file of mode 600 and its folders. After a crash it is there in full or not at all.
pub fn write_whole(path: &Path, text: &str, replace: bool) -> io::Result<()> {
    let path = path::absolute(path)?;
    let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    fs::create_dir_all(folder).map_err(|error| match error.kind() {
        // What exists there is not a folder.
        io::ErrorKind::AlreadyExists => Errno::NOTDIR.into(),
        _ => error,
    })?;
    // The errors of `NamedTempFile::new_in` hide the errno, and name a file unknown to the user.
    let create = |path: &Path| {
        File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
    };
    let mut file = tempfile::Builder::new()
        .make_in(folder, create)
        .map_err(|error| {
            match error.kind() {
                // /proc answers so, though the folder exists.
                io::ErrorKind::NotFound => Errno::OPNOTSUPP.into(),
                _ => error,
            }
        })?;
    file.as_file_mut().write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    if replace {
        file.persist(&path)?;
    } else {
        file.persist_noclobber(&path)?;
    }
    File::open(folder)?.sync_all()
}

/// Bytes from the kernel's generator, once that is seeded.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    let mut filled = 0;
    while filled < N {
        filled += getrandom(&mut bytes[filled..], GetRandomFlags::empty())?;
    }
    Ok(bytes)
}
