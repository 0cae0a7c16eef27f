// SPDX-License-Identifier: GPL-2.0-only

//! Container images, built without a daemon.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use buildroot::{Arch, CommandExt, Root};

use crate::build_static;

/// Defines `image NAME FOLDER OPTION...`, which adds an image with those options of umoci.
const BEGIN: &str = r#"
    umoci=$1/usr/bin/umoci cardctl=$2 plugin=$3 version=$4 archive=$5 arch=$6 strip=$7
    cd /tmp
    $umoci init --layout layout
    image() {
        local image=layout:$1 folder=$2
        shift 2
        $umoci new --image "$image"
        $umoci insert --image "$image" --rootless "$folder" /
        $umoci config --image "$image" --architecture="$arch" --config.env=PATH=/bin "$@"
    }

    mkdir -p plugin/bin
    $strip -o plugin/bin/cardctl "$cardctl"
    $strip -o plugin/bin/card-csi "$plugin"
    image "localhost/card-csi:$version" plugin --config.entrypoint=card-csi
"#;
const END: &str = r#"
    $umoci gc --layout layout
    tar --create --file="$archive" --owner=0 --group=0 --directory=layout oci-layout index.json blobs
"#;

/// Writes the OCI archive `file`, with the plug-in's image and those that the script `more` adds.
pub fn build_images(root: &Root, arch: Arch, file: &Path, more: &str) -> Result<()> {
    let umoci = root
        .cache()
        .step("umoci", "Downloading umoci", &Root::recipe(), |step| {
            root.unpack(step, "umoci")
        })?;
    let programs: [PathBuf; 3] = [
        umoci,
        build_static("cardctl", arch)?,
        build_static("card-csi", arch)?,
    ];
    let root = root.for_arch(arch)?;
    fs::write(file, "").with_context(|| format!("cannot write {file:?}"))?;
    let mut shell = root.shell(Path::new("/"), &[BEGIN, more, END].concat())?;
    for program in programs {
        shell.arg(root.inside(&program)?);
    }
    shell.arg(env!("CARGO_PKG_VERSION")).arg(root.inside(file)?);
    shell.arg(arch.to_string()).arg(arch.tool("strip"));
    shell.read().context("cannot make the container image")?;
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manifests_name_this_releases_image() {
        let manifest = include_str!("../../tools/csi/manifests/kustomization.yaml");
        assert!(manifest.contains(concat!("newTag: ", env!("CARGO_PKG_VERSION"), "\n")));
    }
}
