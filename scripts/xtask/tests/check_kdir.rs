// SPDX-License-Identifier: GPL-2.0-only

//! `scripts/check-kdir.sh` and DKMS's call of make, on made-up headers and tools.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Output};

const CONFIG: &str = "src/headers/include/config/auto.conf";
const RELEASE: &str = "src/headers/include/config/kernel.release";
const PACKAGE: &str = "src/headers/include/generated/package.h";
const ARCHIVE: &str = "src/linux-source-7.3.tar.xz";
const CORE: &str = "lib/rustlib/src/rust/library/core/src/lib.rs";
const SYMBOLS: &str = "src/headers/Module.symvers";
const METADATA: &str = "src/headers/rust/libkernel.rmeta";
const GENDWARFKSYMS: &str = "src/headers/scripts/gendwarfksyms/gendwarfksyms";

const OPTIONS: &str = "CONFIG_X86_64=y\nCONFIG_RUST=y\nCONFIG_MODULES=y\nCONFIG_MODULE_UNLOAD=y
CONFIG_PAGE_SIZE_4KB=y\nCONFIG_BLOCK=y\nCONFIG_INET=y\nCONFIG_CRYPTO_LIB_SHA256=y\nCONFIG_CRYPTO_LIB_UTILS=m
CONFIG_RUSTC_VERSION_TEXT=rustc 1.85.1 (a b)\nCONFIG_BINDGEN_VERSION_TEXT=bindgen 0.71.1\n";
/// As a file's text, this makes it a link to `tool.sh`.
const TOOL: &str = "tool.sh";

/// A machine that has all that it needs.
const FILES: &[(&str, &str)] = &[
    (CONFIG, OPTIONS),
    (RELEASE, "7.3.4+deb13-amd64\n"),
    (
        PACKAGE,
        "#define LINUX_PACKAGE_ID \" Debian 7.3.4-1~bpo13+1\"\n",
    ),
    (SYMBOLS, ""),
    (ARCHIVE, ""),
    (CORE, ""),
    ("rustc", TOOL),
    ("bindgen", TOOL),
    ("dpkg-query", TOOL),
    ("make", TOOL),
    ("rustc-version", "rustc 1.85.1 (a b)\n"),
    ("source-version", "7.3.4-1~bpo13+1"),
];

type Changes<'a> = [(&'a str, Option<&'a str>)];

/// Runs `script` with our `scripts` as `$0`, once `changes` have replaced or removed some files.
fn run(script: &str, changes: &Changes) -> Output {
    let (dir, xtask) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_MANIFEST_DIR")),
    );
    let mut files =
        HashMap::<_, _>::from_iter(FILES.iter().map(|&(name, text)| (name, Some(text))));
    files.extend(changes.iter().copied());
    for (name, text) in files {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match text {
            Some(TOOL) => symlink(xtask.join("tests/tool.sh"), path).unwrap(),
            Some(text) => fs::write(path, text).unwrap(),
            None => {}
        }
    }
    Command::new("bash")
        .args(["-ec", script])
        .arg(xtask.join(".."))
        .current_dir(&dir)
        .env_clear()
        .env("PATH", format!("{}:/usr/bin:/bin", dir.path().display()))
        .output()
        .unwrap()
}

/// What the check complains of.
fn complaint(changes: &Changes) -> Option<String> {
    let output = run(r#"RUSTC=rustc "$0/check-kdir.sh" src/headers"#, changes);
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        stderr.lines().count(),
        usize::from(!output.status.success()),
        "{stderr}"
    );
    (!output.status.success()).then_some(stderr)
}

/// The arguments that make gets when DKMS builds against a tree that has the Rust metadata.
fn make_arguments(changes: &Changes) -> String {
    let dkms = r#"ln -s "$0" scripts; kernel_source_dir=src/headers
        . scripts/debian/dkms.conf; ${MAKE[0]}"#;
    let output = run(dkms, &[&[(METADATA, Some(""))], changes].concat());
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn tools_are_found_under_their_versioned_names() {
    let arguments = make_arguments(&[
        ("rustc-version", Some("rustc 1.99.1")),
        ("rustc-1.85", Some(TOOL)),
        ("rustc-1.85-version", Some("rustc 1.85.1 (a b)")),
        ("bindgen-0.71", Some(TOOL)),
        ("rustfmt-1.85", Some(TOOL)),
    ]);
    for tool in ["rustc-1.85 ", "/bindgen-0.71 ", "/rustfmt-1.85 "] {
        assert!(arguments.contains(tool), "{arguments}");
    }
}

#[test]
fn symbol_versions_keep_the_debug_information_that_they_are_made_from() {
    assert!(make_arguments(&[]).contains(" CONFIG_DEBUG_INFO= "));
    let config = format!("{OPTIONS}CONFIG_MODVERSIONS=y\n");
    let arguments = make_arguments(&[(CONFIG, Some(&config)), (GENDWARFKSYMS, Some(TOOL))]);
    assert!(!arguments.contains("CONFIG_DEBUG_INFO="), "{arguments}");
}

#[test]
fn a_kernel_that_clang_built_gets_its_modules_from_clang() {
    assert!(!make_arguments(&[]).contains("LLVM"));
    let config = format!("{OPTIONS}CONFIG_CC_IS_CLANG=y\n");
    assert!(make_arguments(&[(CONFIG, Some(&config)), ("clang", Some(TOOL))]).contains(" LLVM=1 "));
}

#[test]
fn a_kernel_that_cannot_be_served_is_named_for_its_option() {
    for (from, to, cause) in [
        ("X86_64", "RISCV", "neither x86-64 nor arm64"),
        ("X86_64", "X86_32", "neither x86-64 nor arm64"),
        ("SIZE_4KB", "SIZE_16KB", "pages are not of 4 KiB"),
        ("RUST=y", "EXPERT=y", "lacks CONFIG_RUST;"),
        ("MODULE_UNLOAD", "EXPERT", "lacks CONFIG_MODULE_UNLOAD;"),
        (
            "CRYPTO_LIB_UTILS",
            "EXPERT",
            "lacks CONFIG_CRYPTO_LIB_UTILS;",
        ),
        (
            "INET",
            "INET=y\nCONFIG_TRIM_UNUSED_KSYMS",
            "has removed symbols",
        ),
        (
            "INET",
            "INET=y\nCONFIG_MODVERSIONS",
            "lack scripts/gendwarfksyms",
        ),
    ] {
        let line = complaint(&[(CONFIG, Some(&OPTIONS.replace(from, to)))]).expect(cause);
        assert!(line.contains(cause), "{line}");
    }
}

#[test]
fn debians_headers_need_the_source_and_a_built_tree_does_not() {
    assert_eq!(complaint(&[]), None);
    let arm64 = OPTIONS.replace("X86_64", "ARM64");
    assert_eq!(complaint(&[(CONFIG, Some(&arm64))]), None);
    let metadata = (METADATA, Some(""));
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
        (SYMBOLS, None, "no Module.symvers", "make modules"),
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
