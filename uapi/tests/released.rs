// SPDX-License-Identifier: GPL-2.0-only

//! Holds card.h to the control interface of release f1d2e68.
//!
//! Each line of `released/control.txt` is a C expression and the value that it had under that
//! release's header. The file must never be edited. It leaves out the reserved fields, which new
//! ones may replace. `header.rs` in turn holds this crate to card.h.

use std::fs;
use std::process::Command;

#[test]
fn the_released_layouts_and_numbers_stay() {
    let mut source = String::from(
        "#include <stddef.h>\n\
         #define fieldsize(type, field) sizeof(((type *)0)->field)\n",
    );
    for line in include_str!("released/control.txt").lines() {
        source += &format!("_Static_assert({line}ULL, \"{line}\");\n");
    }
    let file = tempfile::NamedTempFile::with_suffix(".c").unwrap();
    fs::write(&file, source).unwrap();
    let header = concat!(env!("CARGO_MANIFEST_DIR"), "/include/card.h");
    let mut cc = Command::new("cc");
    cc.args(["-fsyntax-only", "-include", header]);
    let output = cc.arg(file.path()).output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{complaints}");
}
