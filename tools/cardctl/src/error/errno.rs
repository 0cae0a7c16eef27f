// SPDX-License-Identifier: GPL-2.0-only

//! Explains a failed system call by its errno and, where there is one, by its path.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use rustix::io::Errno;

use super::{strerror, Error, Kind};

impl Error {
    /// A failed system call that has no better explanation than its errno.
    pub fn os(error: &io::Error) -> Self {
        let (kind, remedy) = match error.kind() {
            ErrorKind::PermissionDenied => (Kind::Denied, "run cardctl as root"),
            ErrorKind::NotFound | ErrorKind::NotADirectory => (Kind::NotFound, "check the path"),
            ErrorKind::IsADirectory => (Kind::Usage, "name a file"),
            ErrorKind::ReadOnlyFilesystem => (Kind::Denied, "use a writable file system"),
            ErrorKind::StorageFull => (Kind::Other, "make room and try again"),
            ErrorKind::OutOfMemory => (Kind::Other, "free some memory, or use a smaller --cache"),
            _ => (Kind::Other, remedy(error)),
        };
        Self::new(kind, strerror(error), remedy)
    }

    /// A failed system call on `path`.
    pub fn on_path(error: &io::Error, path: &Path) -> Self {
        let plain = Self::os(error);
        let is_root = rustix::process::geteuid().is_root();
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied if is_root => {
                "even root is denied: check `lsattr`, the mount's options (root_squash, nodev) \
                 and the limits of the container or security module"
            }
            ErrorKind::NotFound if path.starts_with("~") => {
                "write the home folder in full, because only a shell expands ~"
            }
            _ => &plain.remedy,
        };
        let (cause, remedy) = obstacle(path).unwrap_or((plain.cause, remedy.to_owned()));
        Self::new(plain.kind, cause, remedy)
    }
}

/// The kernel logs something only when a device or a file system fails.
fn remedy(error: &io::Error) -> &'static str {
    match Errno::from_io_error(error) {
        Some(Errno::IO | Errno::UCLEAN | Errno::BADMSG | Errno::REMOTEIO) => {
            "a disk or its file system has failed; see dmesg"
        }
        Some(Errno::NAMETOOLONG) => "use a shorter name",
        Some(Errno::LOOP) => "check the symbolic links in the path with `namei`",
        Some(Errno::EXIST | Errno::NOTEMPTY) => "remove it, or choose another name",
        Some(Errno::DQUOT) => "make room within the quota, or raise it",
        Some(Errno::FBIG) => "raise `ulimit -f`, or use another file system",
        Some(Errno::MFILE) => "raise `ulimit -n`",
        Some(Errno::NFILE) => "close some files, or raise fs.file-max",
        Some(Errno::TXTBSY) => "it is a running program or a swap file; name another file",
        Some(Errno::BUSY) => "it is in use or is a mount point; release it first",
        Some(Errno::NXIO | Errno::NODEV) => "name a regular file or a device that is present",
        Some(Errno::NOMEDIUM) => "insert a medium",
        Some(Errno::STALE | Errno::NOTCONN | Errno::HOSTDOWN) => {
            "check the server of its file system, and mount that again"
        }
        Some(Errno::NOKEY) => "unlock the encrypted folder",
        Some(Errno::OPNOTSUPP | Errno::NOSYS | Errno::NOTTY | Errno::INVAL) => {
            "the file system or device does not support this; use another"
        }
        Some(Errno::INTR | Errno::AGAIN | Errno::TIMEDOUT) => "try again",
        _ => "remove that cause and try again",
    }
}

/// The cause and the remedy, if a part of the path leads nowhere. The errno does not say which.
fn obstacle(path: &Path) -> Option<(String, String)> {
    let part = path
        .ancestors()
        .find(|part| part.is_symlink() || part.exists())?;
    let shown = part.display();
    match fs::metadata(part) {
        Ok(found) if found.is_dir() || part == path => None,
        Ok(_) => Some((
            format!("{shown} is not a folder"),
            "correct the path, or move that file away".to_owned(),
        )),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => None,
        Err(error) => Some((
            format!(
                "{shown} is a broken link to {} ({})",
                fs::read_link(part).ok()?.display(),
                strerror(&error)
            ),
            "correct the link, or create its target".to_owned(),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failing_disk_sends_the_user_to_dmesg() {
        let remedy = |errno| Error::os(&io::Error::from_raw_os_error(errno)).remedy;
        let sent = Vec::from_iter((1..=133).filter(|&errno| remedy(errno).contains("dmesg")));
        let failures = [Errno::IO, Errno::BADMSG, Errno::UCLEAN, Errno::REMOTEIO];
        assert_eq!(sent, failures.map(Errno::raw_os_error));
    }
}
