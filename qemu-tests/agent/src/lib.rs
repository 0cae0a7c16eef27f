// SPDX-License-Identifier: GPL-2.0-only

//! Running shell commands at the far end of a byte stream.
//!
//! A guest has one serial port, so its commands take turns on it:
//!
//! ```text
//! client ─┐
//! client ─┼─ Unix socket ─ relay ─ QEMU ─ virtio-serial ─ server ─ bash
//! client ─┘
//! ```

pub mod client;
mod frame;
pub mod relay;
pub mod server;

#[cfg(test)]
mod tests;
