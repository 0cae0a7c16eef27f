// SPDX-License-Identifier: GPL-2.0-only

//! One large file that is read through mmap, as a model's weights are. [`super::scan`] runs the race.

use anyhow::{ensure, Result};
use qemu_tests::Lab;

use super::scan::DATA_MIB;
use crate::figures::Run;
use crate::fio::MAPPED;
use crate::rig::Rig;

const FILE: &str = "weights";

/// Makes an ext4 image that holds only the file.
pub fn make_image(lab: &Lab, image: &str) -> Result<()> {
    lab.host(&format!(
        "mkdir model; head -c {DATA_MIB}M /dev/urandom >model/{FILE}
        mke2fs -q -t ext4 -b 4096 -O ^has_journal -d model {image} {}M; rm -r model",
        2 * DATA_MIB
    ))
    .map(drop)
}

/// Reads the file on a node that has mounted the image.
pub fn load(rig: &Rig, node: usize) -> Result<Run> {
    let run = rig.run_once(node, MAPPED, &format!("/mnt/{FILE}"))?;
    ensure!(
        run.ios == DATA_MIB,
        "fio read {} of the file's {DATA_MIB} MiB",
        run.ios
    );
    Ok(run)
}
