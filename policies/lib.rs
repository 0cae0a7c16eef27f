// SPDX-License-Identifier: GPL-2.0-only

//! The policies' logic as one crate, for the simulator and the tests.
//!
//! In the kernel each file is part of a module of its own, beside which it lies.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

#[path = "hdc/hdc.rs"]
pub mod hdc;
#[path = "hscc/hscc.rs"]
pub mod hscc;
