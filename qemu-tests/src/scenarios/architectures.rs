// SPDX-License-Identifier: GPL-2.0-only

//! A cluster in which node1 is an amd64 machine, and the others are not.

use qemu_tests::{KernelOptions, Lab, Result};

use super::stage::*;
use crate::kit::*;

pub fn boot(lab: &Lab) -> Result<()> {
    let cluster = lab.cluster(config(lab)?.kernel_on(1, KernelOptions::default()))?;
    assert_eq!(
        cluster.on_all("uname -m")?,
        ["aarch64", "x86_64", "aarch64"]
    );
    Ok(())
}

pub fn each_serves_and_writes_to_the_others(lab: &Lab) -> Result<()> {
    for policy in ["hscc", "adaptive"] {
        let mut image = Image::fill(lab, DATA.image)?;
        let [own, amd64, arm64] = &share_writable(lab, policy, DATA.device)?;
        for (writer, reader) in [(amd64, arm64), (arm64, amd64)] {
            warm(&image, &[reader])?;
            image.write(writer, BLOCK..DATA_BYTES)?;
            warm(&image, &[writer])?;
            let before = reader.counters()?;
            image.is_read_by(&[reader])?;
            let read = reader.counters()? - before;
            assert!(read.peer_hits > 0, "{policy}, {}: {read:?}", reader.node);
            image.is_read_by(&[own])?;
        }
        unload_all(lab)?;
    }
    Ok(())
}

pub fn each_checks_what_the_other_has_published(lab: &Lab) -> Result<()> {
    let [_, amd64, arm64] = lab.nodes();
    load(lab, "adaptive")?;
    for (publisher, reader) in [(amd64, arm64), (arm64, amd64)] {
        let sum = publisher.sh("head -c 4M /dev/urandom | tee /tmp/image | sha256sum")?;
        let published = publisher.sh(&format!("cardctl publish {publisher} /tmp/image"))?;
        let hash = published.rsplit(' ').next().unwrap_or_default();
        let pinned = format!("{publisher}:{publisher}@{hash}");
        let device = Device::attach(reader, &pinned, "")?;
        assert_eq!(device.sh(&format!("sha256sum <{device}"))?, sum);
        assert!(device.counters()?.checked * BLOCK >= 4 * MIB);
        device.detach()?;
        publisher.sh(&format!("cardctl unpublish --force {publisher}"))?;
    }
    Ok(())
}
