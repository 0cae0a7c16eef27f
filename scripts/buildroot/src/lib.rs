// SPDX-License-Identifier: GPL-2.0-only

//! The toolchain, the kernels and QEMU, fetched once and cached outside the checkout.
//!
//! A Rust module loads only into a kernel built by the very same `rustc`, so the modules are built
//! in a Debian root of our own ([`Root`]), against a [`Kernel`] prepared there.

mod arch;
mod cache;
mod checkers;
pub mod debian;
mod dkms;
mod flavor;
mod host;
mod kernel;
mod process;
mod program;
mod root;

use std::path::{Path, PathBuf};

pub use arch::Arch;
pub use cache::{remove_tree, write_atomically, Cache, Step};
pub use checkers::Checkers;
pub use flavor::Flavor;
pub use kernel::Kernel;
pub use process::{cargo, in_checkout, lock, try_lock, CommandExt};
pub use program::Programs;
pub use root::{Root, GUEST_PACKAGES};

/// The top of the source tree.
pub fn checkout() -> &'static Path {
    let manifest = Path::new(env!("CARGO_MANIFEST_DIR"));
    manifest.ancestors().nth(2).unwrap_or(manifest)
}

/// Where everything made from the source tree goes.
pub fn target_dir() -> PathBuf {
    checkout().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}
