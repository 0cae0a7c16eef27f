// SPDX-License-Identifier: GPL-2.0-only

//! A cluster of QEMU guests, with real kernels and a network of their own.
//!
//! ```no_run
//! use qemu_tests::{Config, Disk, Lab, Result};
//!
//! fn a_client_reads_the_disk(lab: &Lab) -> Result<()> {
//!     lab.host("mke2fs -q -t ext4 -d /src/docs disk.img 64M")?;
//!     let cluster = lab.cluster(Config::nodes(2).disk(Disk::new(lab.path("disk.img"))))?;
//!     cluster.on_all("modprobe card")?;
//!     cluster.node(0).sh("cardctl export data /dev/vda")?;
//!     cluster.node(1).sh("mount -r $(cardctl attach node0:data) /mnt; cat /mnt/*.md")?;
//!     assert!(cluster.node(1).disk("data")?.counters.origin_reads > 0);
//!     Ok(())
//! }
//! ```

mod accelerator;
mod build;
mod cluster;
mod config;
mod console;
mod container;
mod disk;
mod diskless;
mod guest;
mod installation;
mod kubernetes;
mod lab;
mod network;
mod node;
pub mod page;
mod qemu;
mod rack;
mod release;
pub mod runner;
mod status;
mod system_disk;

use std::time::{Duration, Instant};

pub use anyhow::Result;
pub use build::{build_static, Build};
pub use buildroot::{Arch, Flavor};
pub use cluster::Cluster;
pub use config::Config;
pub use container::build_images;
pub use disk::Disk;
pub use diskless::{Initramfs, Netboot, RootImage, FIRST_DISKLESS};
pub use guest::{Guest, GuestOptions, KernelOptions};
pub use installation::Installation;
pub use kubernetes::Kubernetes;
pub use lab::Lab;
pub use node::{Node, Output};
pub use qemu_agent::client::Streams;
pub use release::{Release, RELEASES};
/// Quotes text as one word for a shell.
pub use shell_words::quote;
pub use status::{Counters, DiskStatus, NodeStatus, Status};

/// Polls `condition` until it holds, and returns how long that took. `what` completes "waited for".
pub fn wait_until(
    what: &str,
    timeout: Duration,
    mut condition: impl FnMut() -> Result<bool>,
) -> Result<Duration> {
    let began = Instant::now();
    loop {
        let asked = Instant::now();
        if condition()? {
            return Ok(began.elapsed());
        }
        anyhow::ensure!(
            began.elapsed() < timeout,
            "waited {timeout:?} in vain for {what}"
        );
        // Asking a slow guest without a break would hold up what is waited for.
        let pause = (began.elapsed() / 10).max(asked.elapsed());
        std::thread::sleep(pause.clamp(Duration::from_millis(10), Duration::from_secs(1)));
    }
}
