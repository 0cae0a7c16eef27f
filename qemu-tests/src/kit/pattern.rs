// SPDX-License-Identifier: GPL-2.0-only

//! Commands with which fio covers a disk in a pattern, and verifies it.
//!
//! A stale block has a valid checksum, so each block says which round it is from and where it goes.

use std::fmt::Display;
use std::time::Duration;

use super::STRIPE;

/// The start of every fio command.
pub const FIO: &str = "fio --clocksource=clock_gettime --eta=never";

#[derive(Clone, Copy)]
pub struct Pattern {
    pub round: u32,
    pub request_bytes: u64,
}

impl Pattern {
    /// A first round, in requests of a few blocks.
    pub const FIRST: Self = Self {
        round: 1,
        request_bytes: 32 << 10,
    };

    pub fn next(self) -> Self {
        Self {
            round: self.round + 1,
            ..self
        }
    }

    fn fio(self, path: impl Display, options: &str) -> String {
        let Self {
            round,
            request_bytes,
        } = self;
        format!(
            "{FIO} --name=round{round} --filename={path} --allow_file_create=0 \
             --bs={request_bytes} --randseed={round} --verify=pattern \
             --verify_pattern=0xca4d{round:08x}%o --verify_fatal=1 --verify_state_save=0 {options}"
        )
    }

    fn on_device(self, device: impl Display, options: &str) -> String {
        let options = format!("--direct=1 --ioengine=libaio --iodepth=8 {options}");
        self.fio(device, &options)
    }

    /// Writes each part of the device once, in random order.
    pub fn write(self, device: impl Display) -> String {
        self.on_device(device, "--rw=randwrite --do_verify=0")
    }

    /// Reads each part of the device once, in random order.
    pub fn verify(self, device: impl Display) -> String {
        self.on_device(device, "--rw=randread")
    }

    /// Verifies until its [`Job`](super::Job) is stopped, with a `rest` after each stripe's worth.
    pub fn keep_verifying(self, device: impl Display, rest: Duration) -> String {
        format!(
            "{} --thinktime={}ms --thinktime_blocks={} --time_based --runtime=1h --trigger-file=$STOP",
            self.verify(device), rest.as_millis(), STRIPE.div_ceil(self.request_bytes)
        )
    }

    /// Writes an image file on the host.
    pub fn write_image(self, file: &str) -> String {
        self.fio(file, "--rw=write --do_verify=0 --overwrite=1")
    }

    /// Verifies an image file on the host.
    pub fn verify_image(self, file: &str) -> String {
        self.fio(file, "--rw=read")
    }
}
