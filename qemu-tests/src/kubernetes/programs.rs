// SPDX-License-Identifier: GPL-2.0-only

//! Fetches Kubernetes from conda-forge, since Debian has only its client, and the rest from Debian.

use std::path::PathBuf;

use anyhow::Result;
use buildroot::Root;

const DEBIAN: &str = "containerd runc containernetworking-plugins etcd-server";
const CHANNEL: &str = "https://conda.anaconda.org/conda-forge/linux-64";
const BUILD: &str = "1.34.3-h6950dcc_0";
/// Each `kubernetes-PART` package, with its SHA-256.
const PARTS: [(&str, &str); 3] = [
    (
        "client",
        "1d64241b9bc5bd6513094543b98e19ce80918b9df392cee6e001aebaafadcc8e",
    ),
    (
        "node",
        "d1f62e267993e810823d9feecd9937b0295115d285a703e345630a9df4131c16",
    ),
    (
        "server",
        "631a0431adb3dde7c9599b4dc0f8b8b2c53d2c7bb3b1dc558f66adef0024c907",
    ),
];

const ARRANGE: &str = r#"
    rm -rf bin node; mkdir node
    for package in *.conda; do python3 -m zipfile --extract "$package" packages; done
    for files in packages/pkg-*; do
        tar --extract --file="$files" --no-same-owner --exclude='kube'{adm,ctl-convert,-proxy,-aggregator} bin
    done
    mv usr/bin/etcd bin/
    mv bin/kubelet usr/bin/{containerd,containerd-shim-runc-v2,ctr} usr/sbin/runc node/
    mv usr/lib/cni/{ptp,host-local,loopback} node/
    mkfs.erofs --quiet --all-root node.erofs node
    find . -mindepth 1 -maxdepth 1 ! -name bin ! -name node.erofs -exec rm -r {} +
"#;

/// Returns a folder with the control plane's programs in `bin`, and a node's in `node.erofs`.
pub(super) fn ensure(root: &Root) -> Result<PathBuf> {
    let inputs = format!("{DEBIAN} {PARTS:?} {ARRANGE} {}", Root::recipe());
    let title = "Downloading Kubernetes, etcd and containerd";
    root.cache().step("kubernetes", title, &inputs, |step| {
        root.unpack(step, DEBIAN)?;
        for (part, sha256) in PARTS {
            root.download(
                step,
                &format!("{CHANNEL}/kubernetes-{part}-{BUILD}.conda"),
                sha256,
            )?;
        }
        step.run(&mut root.shell(step.dir(), ARRANGE)?)
    })
}
