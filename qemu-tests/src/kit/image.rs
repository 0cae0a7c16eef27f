// SPDX-License-Identifier: GPL-2.0-only

//! A disk's image on the host, beside what it ought to hold.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use qemu_tests::{Lab, Result};

use super::Device;

/// Bytes that no earlier call has returned.
pub fn noise(len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::fill(&mut bytes);
    bytes
}

pub struct Image<'a> {
    lab: &'a Lab<'a>,
    file: &'static str,
    expected: Vec<u8>,
}

impl<'a> Image<'a> {
    /// Fills the lab's `file` with noise.
    pub fn fill(lab: &'a Lab<'a>, file: &'static str) -> Result<Self> {
        let image = File::options().write(true).open(lab.path(file))?;
        let expected = noise(image.metadata()?.len());
        image.write_all_at(&expected, 0)?;
        Ok(Self {
            lab,
            file,
            expected,
        })
    }

    /// Makes the lab's `file`, which holds `contents`.
    pub fn of(lab: &'a Lab<'a>, file: &'static str, contents: Vec<u8>) -> Result<Self> {
        fs::write(lab.path(file), &contents)?;
        Ok(Self {
            lab,
            file,
            expected: contents,
        })
    }

    /// What it ought to hold.
    pub fn contents(&self) -> &[u8] {
        &self.expected
    }

    pub fn whole(&self) -> Range<u64> {
        0..self.expected.len() as u64
    }

    fn expected(&mut self, bytes: Range<u64>) -> &mut [u8] {
        &mut self.expected[bytes.start as usize..bytes.end as usize]
    }

    /// Expects fresh noise in `bytes`, and returns the command that writes it through `device`.
    pub fn writing(&mut self, device: &Device, bytes: Range<u64>) -> Result<String> {
        let new = noise(bytes.end - bytes.start);
        let file = format!("/tmp/noise-{}", fastrand::u64(..));
        device.node.write(&file, &new)?;
        self.expected(bytes.clone()).copy_from_slice(&new);
        Ok(device.writing(&file, bytes))
    }

    /// Writes fresh noise through `device`.
    pub fn write(&mut self, device: &Device, bytes: Range<u64>) -> Result<()> {
        device.sh(&self.writing(device, bytes)?).map(drop)
    }

    pub fn expect_zeros(&mut self, bytes: Range<u64>) {
        self.expected(bytes).fill(0);
    }

    /// Expects whatever the file holds in `bytes` now.
    pub fn accept(&mut self, bytes: Range<u64>) -> Result<()> {
        let (image, start) = (File::open(self.lab.path(self.file))?, bytes.start);
        Ok(image.read_exact_at(self.expected(bytes), start)?)
    }

    /// Checks that the file holds what it ought to, and returns what `md5sum` says of `bytes`.
    pub fn digest(&self, bytes: Range<u64>) -> Result<String> {
        let actual = fs::read(self.lab.path(self.file))?;
        if actual != self.expected {
            let wrong = actual.iter().zip(&self.expected).position(|(a, b)| a != b);
            panic!("{} is wrong from byte {wrong:?}", self.file);
        }
        let (file, start, len) = (self.file, bytes.start, bytes.end - bytes.start);
        self.lab.host(&format!(
            "dd if={file} bs=1M skip={start}B count={len}B status=none | md5sum"
        ))
    }

    /// Checks the file, and that the devices, one after another, read all of it exactly.
    pub fn is_read_by(&self, devices: &[&Device]) -> Result<()> {
        self.part_is_read_by(self.whole(), devices)
    }

    pub fn part_is_read_by(&self, bytes: Range<u64>, devices: &[&Device]) -> Result<()> {
        let expected = self.digest(bytes.clone())?;
        for device in devices {
            let (node, read) = (device.node, device.digest(bytes.clone())?);
            assert_eq!(read, expected, "{node} reads {bytes:?} of {device} wrongly");
        }
        Ok(())
    }
}
