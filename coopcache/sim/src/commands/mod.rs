// SPDX-License-Identifier: GPL-2.0-only

//! The subcommands, one a file.

pub mod check;
pub mod replay;
