// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask lint` and `cargo xtask fmt`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{ensure, Result};
use buildroot::{cargo, checkout, target_dir, Arch, Checkers, CommandExt, Flavor, Kernel, Root};

/// Runs every check, even after one has failed.
pub fn lint() -> Result<()> {
    let root = Root::ensure()?;
    let checks: [(&str, &dyn Fn() -> Result<()>); 6] = [
        ("rustfmt", &|| rustfmt()?.arg("--check").run()),
        ("shellcheck", &|| {
            root.command("shellcheck").args(sources(is_script)?).run()
        }),
        ("clippy on the workspace", &workspace_clippy),
        ("clippy on the modules", &|| kernel_clippy(&root)),
        ("promtool on the alert rules", &|| alert_rules(&root)),
        ("zsh and fish on the completions", &|| completions(&root)),
    ];
    let mut failed = Vec::new();
    for (name, check) in checks {
        eprintln!("Running {name}");
        if let Err(error) = check() {
            eprintln!("{error:#}");
            failed.push(name);
        }
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

pub fn format() -> Result<()> {
    rustfmt()?.run()
}

/// `cargo fmt` would miss the files that only Kbuild compiles.
fn rustfmt() -> Result<Command> {
    let mut rustfmt = Command::new("rustfmt");
    rustfmt.current_dir(checkout()).arg("--edition=2021");
    rustfmt.args(sources(|path| path.extension() == Some("rs".as_ref()))?);
    Ok(rustfmt)
}

fn workspace_clippy() -> Result<()> {
    cargo()
        .args([
            "clippy",
            "--quiet",
            "--workspace",
            "--all-targets",
            "--",
            "-Dwarnings",
        ])
        .run()
}

fn kernel_clippy(root: &Root) -> Result<()> {
    let arguments = [
        "--silent",
        "CARD_TEST_MODULES=y",
        "CLIPPY=1",
        "KRUSTFLAGS=-Dwarnings",
        "KCFLAGS=-Werror",
    ];
    let out = target_dir().join("modules/clippy");
    Kernel::ensure(root, Flavor::Stock, Arch::Amd64)?.build_modules(&out, &arguments)?;
    Ok(())
}

fn alert_rules(root: &Root) -> Result<()> {
    let checkers = Checkers::ensure(root)?;
    let promtool = |arguments: &[&str]| checkers.command("promtool").args(arguments).run();
    promtool(&[
        "check",
        "rules",
        "--lint-fatal",
        "scripts/system/alerts.yml",
    ])?;
    promtool(&["test", "rules", "scripts/checks/alerts.yml"])
}

fn completions(root: &Root) -> Result<()> {
    cargo()
        .args(["build", "--quiet", "--package=cardctl"])
        .run()?;
    Checkers::ensure(root)?
        .command("scripts/checks/completions.sh")
        .arg(root.inside(&target_dir().join("debug"))?)
        .run()
}

fn is_script(path: &Path) -> bool {
    let text = fs::read_to_string(checkout().join(path)).unwrap_or_default();
    let first_line = text.lines().next().unwrap_or_default();
    path.extension() == Some("sh".as_ref())
        || first_line.starts_with("#!") && first_line.ends_with("sh")
        || text
            .lines()
            .any(|line| line.starts_with("# shellcheck shell="))
}

/// The `wanted` files among those that git tracks or would add, relative to the checkout.
fn sources(wanted: fn(&Path) -> bool) -> Result<Vec<PathBuf>> {
    let mut git = Command::new("git");
    git.current_dir(checkout());
    let files = git
        .args([
            "ls-files",
            "-z",
            "--cached",
            "--others",
            "--exclude-standard",
        ])
        .read()?;
    let files = files.split_terminator('\0').map(PathBuf::from);
    Ok(files
        .filter(|path| checkout().join(path).is_file() && wanted(path))
        .collect())
}
