// SPDX-License-Identifier: GPL-2.0-only

//! Gives cardctl the names of the policies that come with it, as `CARD_POLICIES`.

use std::io;
use std::path::Path;

fn main() -> io::Result<()> {
    let folder = Path::new("../../policies");
    let mut names = Vec::new();
    for entry in folder.read_dir()? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if folder.join(format!("{name}/card_{name}.rs")).exists() {
            names.push(name);
        }
    }
    names.sort();
    println!("cargo::rerun-if-changed={}", folder.display());
    println!("cargo::rustc-env=CARD_POLICIES={}", names.join(" "));
    Ok(())
}
