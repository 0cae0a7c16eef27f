// SPDX-License-Identifier: GPL-2.0-only

//! The files that make up a config: FILE, and then the drop-ins FILE.d/*.conf by name.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::findings::{mistake, Findings, Place};
use super::Config;
use crate::error::{Error, Result};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Each file's path and contents.
pub struct Sources(pub Vec<(PathBuf, Vec<u8>)>);

type Parser = fn(&Path, &[u8], &mut Config, &mut Findings);

impl Sources {
    /// The main file may be missing if there are drop-ins.
    pub fn read(main: &Path) -> Result<Self> {
        let mut paths = drop_ins(main)?;
        if paths.is_empty() || is_present(main) {
            paths.insert(0, main.to_owned());
        }
        let read = |path: PathBuf| contents(&path).map(|bytes| (path, bytes));
        paths.into_iter().map(read).collect::<Result<_>>().map(Self)
    }

    pub fn parse(&self, parser: Parser, findings: &mut Findings) -> Config {
        let mut config = Config::default();
        for (path, bytes) in &self.0 {
            parser(path, bytes, &mut config, findings);
        }
        config
    }

    /// Fails with the first error.
    pub fn parse_strictly(&self, parser: Parser) -> Result<Config> {
        let mut findings = Findings::default();
        let config = self.parse(parser, &mut findings);
        findings.sort();
        findings.first_error().map(|()| config)
    }
}

/// Whether there is anything to read, or to fail at reading.
pub fn exist(main: &Path) -> bool {
    is_present(main) || !drop_ins(main).is_ok_and(|paths| paths.is_empty())
}

/// Warns of the files in the drop-in folder that seem to be meant as drop-ins, but are not read.
pub fn check_names(main: &Path, findings: &mut Findings) {
    for path in in_folder(main).unwrap_or_default() {
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        let is_near = matches!(
            &*extension.to_lowercase(),
            "" | "conf" | "cnf" | "cfg" | "config" | "ini" | "txt"
        );
        if is_near && extension != "conf" {
            let warning = mistake("this file is not read", "end its name in .conf");
            findings.warn(&Place::new(&path, 0), warning);
        }
    }
}

fn is_present(path: &Path) -> bool {
    path.is_symlink() || path.exists()
}

fn drop_ins(main: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = in_folder(main)?;
    paths.retain(|path| {
        path.extension()
            .is_some_and(|extension| extension == "conf")
    });
    Ok(paths)
}

/// What the drop-in folder holds, but for hidden files such as an editor's.
fn in_folder(main: &Path) -> Result<Vec<PathBuf>> {
    let mut folder = main.as_os_str().to_owned();
    folder.push(".d");
    let listed = fs::read_dir(&folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let entries = match listed {
        Err(error) if Path::new(&folder).is_dir() => {
            return Err(Error::file("read", folder.as_ref())(error))
        }
        listed => listed.unwrap_or_default(),
    };
    let is_visible =
        |entry: &&fs::DirEntry| !entry.file_name().as_encoded_bytes().starts_with(b".");
    let mut paths = Vec::from_iter(entries.iter().filter(is_visible).map(fs::DirEntry::path));
    paths.sort();
    Ok(paths)
}

pub fn contents(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(Error::file("read", path))? as u64 > MAX_FILE_BYTES {
        let cause = format!("{} is longer than 1M", path.display());
        return Err(mistake(cause, "name a config file"));
    }
    Ok(bytes)
}
