// SPDX-License-Identifier: GPL-2.0-only

//! The config file, mounting by name, and the tools that an operator watches with.

mod config;
mod files;
mod fleet;
mod mount;
mod tools;
mod warming;

pub use {config::*, files::*, fleet::*, mount::*, tools::*, warming::*};
