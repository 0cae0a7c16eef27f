// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl boot-lock`, which keeps programs and their libraries ready to run without the root disk.
//!
//! vmtouch locks the files' pages, but a library is found through symbolic links. The kernel keeps
//! those for as long as they are open, so vmtouch inherits them.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{open, Mode, OFlags};

use crate::error::{Error, Result};

#[derive(Debug, clap::Args)]
pub struct Args {
    files: Vec<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let files = Vec::from_iter(args.files.iter().filter(|file| file.exists()));
    let mut links = BTreeSet::new();
    files.iter().for_each(|file| find_links(file, &mut links));
    let hold = |link| open(link, OFlags::PATH | OFlags::NOFOLLOW, Mode::empty());
    let _held = Vec::from_iter(links.iter().map(hold));
    let error = Command::new("vmtouch").arg("-dflqw").args(files).exec();
    Err(Error::file("run", Path::new("vmtouch"))(error))
}

/// Adds the symbolic links on the way to `path`, which must not be a loop of them.
fn find_links(path: &Path, links: &mut BTreeSet<PathBuf>) {
    for step in path.ancestors() {
        if let (Ok(target), Some(folder)) = (fs::read_link(step), step.parent()) {
            if links.insert(step.to_owned()) {
                find_links(&folder.join(target), links);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_found_in_folders_and_in_targets() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::create_dir(root.join("real")).unwrap();
        fs::write(root.join("real/a.1.0"), "").unwrap();
        let wanted = [("lib", "real"), ("lib/a", "a.1"), ("lib/a.1", "a.1.0")];
        for (link, target) in wanted {
            symlink(target, root.join(link)).unwrap();
        }
        let mut links = BTreeSet::new();
        find_links(&root.join("lib/a"), &mut links);
        assert_eq!(links, wanted.map(|(link, _)| root.join(link)).into());
    }
}
