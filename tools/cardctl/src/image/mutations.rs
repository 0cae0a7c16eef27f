// SPDX-License-Identifier: GPL-2.0-only

//! Mutated images. Each is a length and a few pieces, with zeros between them.

use std::io;
use std::os::unix::fs::FileExt;

use card_mutate::{records, take};

use super::{sectors, Format};
use crate::values::{SECTOR_BYTES, SECTOR_SIZES};

struct Sparse<'a> {
    length: u64,
    pieces: Vec<(u64, &'a [u8])>,
}

fn encode(length: u64, pieces: &[(u32, &[u8])]) -> Vec<u8> {
    let mut record = length.to_le_bytes().to_vec();
    for (offset, bytes) in pieces {
        record.extend([&offset.to_le_bytes()[..], &[bytes.len() as u8], bytes].concat());
    }
    record
}

impl<'a> Sparse<'a> {
    fn decode(mut record: &'a [u8]) -> Self {
        // The length of a file is a signed number.
        let length = u64::from_le_bytes(take(&mut record)) & i64::MAX as u64;
        let mut pieces = Vec::new();
        while !record.is_empty() {
            let (offset, [len]) = (u32::from_le_bytes(take(&mut record)), take(&mut record));
            let bytes;
            (bytes, record) = record.split_at(record.len().min(len.into()));
            pieces.push((offset.into(), bytes));
        }
        Self { length, pieces }
    }
}

impl FileExt for Sparse<'_> {
    fn read_at(&self, to: &mut [u8], from: u64) -> io::Result<usize> {
        let len = self.length.saturating_sub(from).min(to.len() as u64);
        to.fill(0);
        for &(offset, bytes) in &self.pieces {
            for at in offset.max(from)..(offset + bytes.len() as u64).min(from + len) {
                to[(at - from) as usize] = bytes[(at - offset) as usize];
            }
        }
        Ok(len as usize)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
        panic!("an image is only to be read")
    }
}

#[test]
fn mutated_image_formats() {
    let samples = [
        encode(512, &[(0, b"QFI\xfb\0\0\0\x03")]),
        encode(3, &[(0, b"\x1f\x8b\x08")]),
        encode(1 << 40, &[(64, b"\x7f\x10\xda\xbe")]),
        encode(1024, &[(257, b"ustar"), (512, b"conectix")]),
        encode(512, &[(0, b"koly\0\0\0\x04")]),
    ];
    records(&samples, |input, _| {
        let image = Sparse::decode(input);
        Format::of_contents(&image, image.length).is_some()
    });
}

#[test]
fn mutated_partition_tables() {
    let gpt = |sector: u64| [b"EFI PART", &[0; 16][..], &sector.to_le_bytes()].concat();
    let entry = |start: u32, count: u32| [0, 0x83, start, count].map(u32::to_le_bytes).concat();
    let (two, signature) = (
        [entry(63, 100), entry(200, 9)].concat(),
        (510, &b"\x55\xaa"[..]),
    );
    let samples = [
        encode(1 << 20, &[(4096, &gpt(1)), (255 << 12, &gpt(255))]),
        encode(1 << 26, &[(446, &entry(256, 1000)), signature]),
        encode(1 << 26, &[(446, &two), signature, (63 << 11, b"XFSB")]),
    ];
    records(&samples, |input, _| {
        let image = Sparse::decode(input);
        let size = sectors::of_contents(&image, image.length);
        assert!(SECTOR_SIZES.contains(&size));
        size != SECTOR_BYTES
    });
}
