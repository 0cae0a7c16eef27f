// SPDX-License-Identifier: GPL-2.0-only

//! What the key file and the remembered identities have in common.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{self, Path};

use rustix::rand::{getrandom, GetRandomFlags};
use tempfile::NamedTempFile;

/// Writes a file of mode 600 and its folders. After a crash it is there in full or not at all.
pub fn write_whole(path: &Path, text: &str, replace: bool) -> io::Result<()> {
    let path = path::absolute(path)?;
    let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    fs::create_dir_all(folder)?;
    // tempfile's own errors would name a file that the user has never heard of.
    let mut file = NamedTempFile::new_in(folder).map_err(|error| error.kind())?;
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
