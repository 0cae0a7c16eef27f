// SPDX-License-Identifier: GPL-2.0-only

//! Earlier releases, which are taken from git's history and built once in the set-up cache.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{bail, ensure, Context, Result};
use buildroot::{checkout, remove_tree, Arch, CommandExt, Kernel, Programs, Root};

use crate::build::{find_modules, Build};

/// The released commits, oldest first. The scenarios run each of them beside the checkout.
pub const RELEASES: &[&str] = &["f1d2e68fced15f6087e4f173cba93e487888b1e3"];

/// A commit of this project. It displays as its short hash.
#[derive(Clone, Debug)]
pub struct Release {
    hash: String,
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.7}", self.hash)
    }
}

impl Release {
    /// Looks up a hash, a tag or a branch in the checkout's history.
    pub fn find(commit: &str) -> Result<Self> {
        Self::find_in(checkout(), commit)
    }

    fn find_in(tree: &Path, commit: &str) -> Result<Self> {
        ensure!(
            tree.join(".git").exists(),
            "cannot build the commit {commit:?}, because {tree:?} has no git history: \
             work in a clone of the repository"
        );
        let rev_parse = |arguments: &[&str]| git(tree).arg("rev-parse").args(arguments).read();
        let shallow = rev_parse(&["--is-shallow-repository"]);
        let is_shallow = shallow.context("cannot read git's history")?.trim() == "true";
        let object = format!("{commit}^{{commit}}");
        match rev_parse(&["--verify", "--end-of-options", &object]) {
            // git also accepts `^COMMIT`, which excludes a commit and names none.
            Ok(hash) if !hash.starts_with('^') => Ok(Self {
                hash: hash.trim().to_owned(),
            }),
            _ if is_shallow => bail!(
                "this clone is shallow and lacks the commit {commit:?}: run `git fetch --unshallow`"
            ),
            _ => bail!(
                "this clone has no commit {commit:?}: fetch it, or name another \
                 (released so far: {})",
                Vec::from_iter(RELEASES.iter().map(|hash| format!("{hash:.7}"))).join(", ")
            ),
        }
    }

    /// The folder in the cache that holds the commit's files.
    pub fn source(&self, root: &Root) -> Result<PathBuf> {
        let title = format!("Taking the source of {self} from git");
        let (name, hash) = (self.folder("source"), &self.hash);
        root.cache().step(&name, &title, hash, |step| {
            let archive = step.dir().join("source.tar");
            let mut git = git(checkout());
            step.run(git.args(["archive", hash, "--output"]).arg(archive))?;
            let unpack = "tar --extract --no-same-owner --file=source.tar; rm source.tar";
            step.run(&mut root.shell(step.dir(), unpack)?)
        })
    }

    /// The commit's modules for `kernel`, and its cardctl. Builds what the cache lacks.
    pub fn build(&self, kernel: &Kernel) -> Result<Build> {
        let source = self.source(kernel.root())?;
        let modules = self.modules(&source, kernel);
        let modules = modules.with_context(|| format!("the modules of {self} do not build"))?;
        let cardctl = self.cardctl(&source, kernel.root());
        let cardctl = cardctl.with_context(|| format!("cardctl of {self} does not build"))?;
        Build::pack(kernel, modules, cardctl)
    }

    fn modules(&self, source: &Path, kernel: &Kernel) -> Result<Vec<PathBuf>> {
        let (root, name) = (kernel.root(), self.folder(kernel.name()));
        let arguments = kernel.make_arguments()?;
        let title = format!("Building the modules of {self}");
        let dir = root.cache().step(&name, &title, kernel.recipe(), |step| {
            let kbuild = r#"make -j"$(nproc)" M="$1" MO="$PWD" "${@:2}" modules"#;
            let mut kbuild = root.shell(step.dir(), kbuild)?;
            step.run(kbuild.arg(root.inside(source)?).args(arguments))
        })?;
        find_modules(&dir)
    }

    fn cardctl(&self, source: &Path, root: &Root) -> Result<PathBuf> {
        let (name, title) = (
            self.folder("cardctl"),
            format!("Building cardctl of {self}"),
        );
        let dir = root.cache().step(&name, &title, &self.hash, |step| {
            // Cargo finds the package by name, wherever this commit keeps it.
            let out = step.dir().join("target");
            let programs = Programs {
                workspace: source,
                out: &out,
                arch: Arch::Amd64,
                is_static: true,
            };
            step.run(programs.build()?.args(["--locked", "--package=cardctl"]))?;
            fs::copy(programs.dir().join("cardctl"), step.dir().join("cardctl"))?;
            remove_tree(&out)
        })?;
        Ok(dir.join("cardctl"))
    }

    fn folder(&self, part: impl fmt::Display) -> String {
        format!("release-{}-{part}", self.hash)
    }
}

fn git(tree: &Path) -> Command {
    let mut git = Command::new("git");
    // A hook or `git rebase --exec` sets these, and they would override the folder.
    for name in ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"] {
        git.env_remove(name);
    }
    git.current_dir(tree);
    git
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    /// Makes a repository of two commits in `dir`.
    fn repository(dir: &Path) -> Result<()> {
        git(dir).arg("init").read()?;
        for message in ["first", "second"] {
            git(dir)
                .args(["-c", "user.name=Test", "-c", "user.email=test@example.org"])
                .args(["commit", "--allow-empty", "--no-gpg-sign", "-m", message])
                .read()?;
        }
        Ok(())
    }

    fn refusal(tree: &Path, commit: &str) -> String {
        Release::find_in(tree, commit).unwrap_err().to_string()
    }

    #[test]
    fn each_name_of_a_commit_gives_its_full_hash() -> Result<()> {
        let dir = tempfile::tempdir()?;
        repository(dir.path())?;
        let tagged = git(dir.path())
            .args(["log", "-1", "--format=%H", "HEAD~"])
            .read()?;
        git(dir.path())
            .args(["update-ref", "refs/tags/v1", "HEAD~"])
            .read()?;
        for name in ["v1", "HEAD~", &tagged[..7]] {
            assert_eq!(Release::find_in(dir.path(), name)?.hash, tagged.trim());
        }
        Ok(())
    }

    #[test]
    fn a_missing_commit_gets_its_cause_and_remedy() -> Result<()> {
        let dir = tempfile::tempdir()?;
        let full = dir.path();
        repository(full)?;
        for name in ["1234567", "--all", "^HEAD", "HEAD~..HEAD", "HEAD^{tree}"] {
            assert!(refusal(full, name).contains("has no commit"), "{name}");
        }

        git(full)
            .args(["clone", "--no-local", "--depth=1", ".", "shallow"])
            .read()?;
        assert!(refusal(&full.join("shallow"), "HEAD~").contains("git fetch --unshallow"));

        // The history of a repository around an unpacked archive is not this project's.
        fs::create_dir(full.join("unpacked"))?;
        assert!(refusal(&full.join("unpacked"), "HEAD").contains("no git history"));
        Ok(())
    }

    #[test]
    fn a_release_goes_to_nodes_that_exist_and_have_no_other() {
        let release = || Release {
            hash: RELEASES[0].into(),
        };
        let config = || Config::nodes(3).release(release(), &[0, 2]);
        assert!(config().release(release(), &[1]).check().is_ok());
        for (node, complaint) in [(3, "there is no node3"), (2, "twice")] {
            let error = config().release(release(), &[node]).check().unwrap_err();
            assert!(error.to_string().contains(complaint), "{error}");
        }
    }
}
