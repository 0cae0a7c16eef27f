// SPDX-License-Identifier: GPL-2.0-only

//! Debian installations in a folder: the build root, and the system of the guests that take our
//! packages.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::root::SUITE;
use crate::{host, remove_tree, Step};

/// Installs Debian stable, with backports among its sources, in the step's folder. `options` are
/// mmdebstrap's.
pub fn install(step: &mut Step, options: &[String]) -> Result<()> {
    install_suite(step, SUITE, options)
}

/// Like [`install`], for any `suite`. Only stable has backports.
pub(crate) fn install_suite(step: &mut Step, suite: &str, options: &[String]) -> Result<()> {
    host::check()?;
    let mirror = host::mirror()?;
    let tree = step.dir().to_owned();
    remove_tree(&tree)?;
    fs::create_dir(&tree)?;

    // Going through an archive leaves every file to the calling user, who can then delete them.
    let archive = tree.join("root.tar");
    let mut mmdebstrap = Command::new("mmdebstrap");
    mmdebstrap
        .args(["--mode=unshare", "--verbose"])
        .args(options);
    // A caching or snapshot mirror may serve release files past their date.
    mmdebstrap.arg("--aptopt=Acquire::Check-Valid-Until \"false\"");
    mmdebstrap.arg("--aptopt=Acquire::Retries \"3\"");
    mmdebstrap.args(
        host::apt_proxies()
            .iter()
            .map(|line| format!("--aptopt={line}")),
    );
    mmdebstrap.arg(suite).arg(&archive);
    mmdebstrap.arg(format!("deb {mirror} {suite} main"));
    mmdebstrap.args((suite == SUITE).then(|| format!("deb {mirror} {SUITE}-backports main")));
    step.run(&mut mmdebstrap)?;

    step.run(
        Command::new("tar")
            .args(["--extract", "--file=root.tar", "--exclude=./dev/*"])
            .args(["--no-same-owner", "--no-same-permissions"])
            .current_dir(&tree),
    )?;
    Ok(fs::remove_file(archive)?)
}

/// Makes `tree` a copy of the installation `base`, in which packages may be installed.
pub fn copy(step: &mut Step, base: &Path, tree: &Path) -> Result<()> {
    remove_tree(tree)?;
    // Packages replace the files in /usr. Only those elsewhere are changed in place.
    let copy = r#"mkdir "$2"; for entry in "$1"/*; do
            if [ "$entry" = "$1/usr" ]; then cp -al "$entry" "$2"; else cp -a "$entry" "$2"; fi
        done"#;
    let mut shell = Command::new("sh");
    step.run(shell.args(["-ec", copy, "sh"]).args([base, tree]))
}

/// A command that runs the bash `script` as the root user of the installation `tree`, and stops at
/// any failure. It may write there, but has no network and can load no module.
pub fn shell(tree: &Path, script: &str) -> Command {
    let mut bwrap = Command::new("bwrap");
    bwrap.env_clear();
    bwrap.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    bwrap.args(["--setenv", "PATH", "/usr/local/bin:/usr/sbin:/usr/bin"]);
    bwrap.arg("--bind").arg(tree).arg("/");
    bwrap.args(["--dev", "/dev", "--unshare-pid", "--proc", "/proc"]);
    bwrap.args(["--unshare-net", "--die-with-parent", "--chdir", "/root"]);
    if rustix::process::geteuid().is_root() {
        bwrap.args(["--cap-drop", "CAP_SYS_MODULE"]);
    } else {
        bwrap.args(["--unshare-user", "--uid", "0", "--gid", "0"]);
    }
    bwrap.args(["--", "bash", "-e", "-o", "pipefail", "-c", script, "bash"]);
    bwrap
}
