// SPDX-License-Identifier: GPL-2.0-only

//! `scripts/check-kdir.sh`, on made-up headers and tools.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

const CONFIG: &str = "src/headers/include/config/auto.conf";
const RELEASE: &str = "src/headers/include/config/kernel.release";
const PACKAGE: &str = "src/headers/include/generated/package.h";
const ARCHIVE: &str = "src/linux-source-7.3.tar.xz";
const CORE: &str = "lib/rustlib/src/rust/library/core/src/lib.rs";

/// A machine that has all that it needs.
const FILES: &[(&str, &str)] = &[
    (
        CONFIG,
        "CONFIG_RUST=y\nCONFIG_RUSTC_VERSION_TEXT=rustc 1.85.1 (a b)\n",
    ),
    (RELEASE, "7.3.4+deb13-amd64\n"),
    (
        PACKAGE,
        "#define LINUX_PACKAGE_ID \" Debian 7.3.4-1~bpo13+1\"\n",
    ),
    (ARCHIVE, ""),
    (CORE, ""),
    ("rustc-version", "rustc 1.85.1 (a b)\n"),
    ("source-version", "7.3.4-1~bpo13+1"),
];

/// What the script complains of, once `changes` have replaced or removed some files.
fn complaint(changes: &[(&str, Option<&str>)]) -> Option<String> {
    let dir = tempfile::tempdir().unwrap();
    let files = FILES.iter().map(|&(name, text)| (name, Some(text)));
    for (name, text) in files.chain(changes.iter().copied()) {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match text {
            Some(text) => fs::write(path, text).unwrap(),
            None => fs::remove_file(path).unwrap(),
        }
    }
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    for tool in ["rustc", "bindgen", "dpkg-query"] {
        symlink(xtask.join("tests/tool.sh"), dir.path().join(tool)).unwrap();
    }
    let output = Command::new(xtask.join("../check-kdir.sh"))
        .arg("src/headers")
        .current_dir(&dir)
        .env_clear()
        .env("PATH", format!("{}:/usr/bin:/bin", dir.path().display()))
        .env("RUSTC", "rustc")
        .output()
        .unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        stderr.lines().count(),
        usize::from(!output.status.success()),
        "{stderr}"
    );
    (!output.status.success()).then_some(stderr)
}

#[test]
fn debians_headers_need_the_source_and_a_built_tree_does_not() {
    assert_eq!(complaint(&[]), None);
    let metadata = ("src/headers/rust/libkernel.rmeta", Some(""));
    assert_eq!(
        complaint(&[metadata, (ARCHIVE, None), (PACKAGE, None)]),
        None
    );
}

#[test]
fn each_obstacle_gets_one_line_with_its_remedy() {
    let install = "apt install linux-source-7.3=7.3.4-1~bpo13+1";
    for (file, text, cause, remedy) in [
        (CONFIG, None, "not a configured kernel tree", "headers"),
        (RELEASE, None, "has not been built", "modules_prepare"),
        (
            RELEASE,
            Some("6.12.1-amd64"),
            "Linux 6.12 is not",
            "trixie-backports",
        ),
        (
            RELEASE,
            Some("7.30.1"),
            "Linux 7.30 is not",
            "trixie-backports",
        ),
        (
            CONFIG,
            Some("CONFIG_MODULES=y"),
            "lacks CONFIG_RUST",
            "trixie-backports",
        ),
        (
            "rustc-version",
            Some("rustc 1.99.1"),
            "has rustc 1.99.1",
            "rustc/trixie",
        ),
        (PACKAGE, None, "are not Debian's", "KDIR="),
        (CORE, None, "Rust's library", "rust-src"),
        (ARCHIVE, None, "has none", install),
        ("source-version", Some("7.3.5-1"), "has 7.3.5-1", install),
    ] {
        let line = complaint(&[(file, text)]).expect(cause);
        assert!(line.contains(cause) && line.contains(remedy), "{line}");
    }
}
