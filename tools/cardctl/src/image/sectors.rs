// SPDX-License-Identifier: GPL-2.0-only

//! Finds the sector size for which an image was partitioned. Partition tables do not record it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::format::holds;
use crate::values::{SECTOR_BYTES, SECTOR_SIZES};

const BOOT_SIGNATURE: &[u8] = b"\x55\xaa";
/// Partitioning tools start the first partition at this byte.
const USUAL_START: u64 = 1 << 20;

/// What a partition may begin with, and at which offset.
const CONTENTS: &[(u64, &[u8])] = &[
    (510, BOOT_SIGNATURE), // FAT, exFAT, NTFS or an extended partition
    (1080, b"\x53\xef"),   // ext2, ext3 or ext4
    (0, b"XFSB"),
    (0x1_0040, b"_BHRfS_M"),
    (1024, b"\xe2\xe1\xf5\xe0"), // erofs
    (1024, b"\x10\x20\xf5\xf2"), // f2fs
    (0, b"hsqs"),
    (0, b"LUKS\xba\xbe"),
    (512, b"LABELONE"),
    (4096, b"\xfc\x4e\x2b\xa9"), // md
    (4086, b"SWAPSPACE2"),
];

/// The size that the image's GPT or MBR was made for, or else 512.
pub fn detect(image: &File) -> u64 {
    of_contents(image, image.metadata().map_or(0, |file| file.len()))
}

pub(super) fn of_contents(image: &impl FileExt, length: u64) -> u64 {
    let found = of_gpt(image, length).or_else(|| of_mbr(image, length));
    found.unwrap_or(SECTOR_BYTES)
}

/// A GPT's header is in the second sector, and its backup in the last.
fn of_gpt(image: &impl FileExt, length: u64) -> Option<u64> {
    let has_header = |size: u64, sector: u64| {
        holds(image, sector * size, b"EFI PART")
            && holds(image, sector * size + 24, &sector.to_le_bytes())
    };
    let has_backup = |&size: &u64| has_header(size, (length / size).saturating_sub(1));
    let mut sizes = SECTOR_SIZES.into_iter().filter(|&size| has_header(size, 1));
    // A header can outlive its table, and an image that has grown has no backup at its end.
    sizes.clone().find(has_backup).or_else(|| sizes.next())
}

/// Only the right size puts the start of a partition on its contents.
fn of_mbr(image: &impl FileExt, length: u64) -> Option<u64> {
    let partitions = mbr_partitions(image)?;
    let end = partitions
        .iter()
        .map(|(start, count)| start + count)
        .max()?;
    let fits = |&size: &u64| size == SECTOR_BYTES || end * size <= length;
    let mut sizes = SECTOR_SIZES.into_iter().filter(fits);
    let recognized = |size: u64| {
        let has_contents = |(start, _): &&(u64, u64)| {
            CONTENTS
                .iter()
                .any(|(offset, bytes)| holds(image, start * size + offset, bytes))
        };
        partitions.iter().filter(has_contents).count()
    };
    // Of equals, the last counts, which is the smallest.
    let best = sizes.clone().rev().max_by_key(|&size| recognized(size));
    let first = partitions.iter().map(|&(start, _)| start).min()?;
    best.filter(|&size| recognized(size) > 0)
        .or_else(|| sizes.find(|size| first * size == USUAL_START))
}

/// The first sector and the length in sectors of each primary partition.
fn mbr_partitions(image: &impl FileExt) -> Option<Vec<(u64, u64)>> {
    let mut table = [0; 64];
    image.read_exact_at(&mut table, 446).ok()?;
    // A file system's boot sector has the signature too, but code where the table would be.
    let entries = table.chunks(16);
    if !holds(image, 510, BOOT_SIGNATURE) || entries.clone().any(|entry| entry[0] & 0x7f != 0) {
        return None;
    }
    let number = |bytes: &[u8]| {
        bytes
            .iter()
            .rfold(0, |sum, &byte| sum << 8 | u64::from(byte))
    };
    let extents = entries.map(|entry| (number(&entry[8..12]), number(&entry[12..])));
    Some(
        extents
            .filter(|&(start, count)| start > 0 && count > 0)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: u64 = 64 << 20;

    fn size_of(parts: &[Vec<(u64, Vec<u8>)>]) -> u64 {
        let image = tempfile::tempfile().unwrap();
        image.set_len(LENGTH).unwrap();
        for (offset, bytes) in parts.concat() {
            image.write_all_at(&bytes, offset).unwrap();
        }
        detect(&image)
    }

    fn gpt_header(size: u64, sector: u64) -> Vec<(u64, Vec<u8>)> {
        let header = [b"EFI PART", &[0; 16][..], &sector.to_le_bytes()].concat();
        vec![(sector * size, header)]
    }

    fn mbr(start: u32, count: u32) -> Vec<(u64, Vec<u8>)> {
        let entry = [
            [0; 4],
            [0x83, 0, 0, 0],
            start.to_le_bytes(),
            count.to_le_bytes(),
        ];
        vec![(446, entry.concat()), (510, BOOT_SIGNATURE.into())]
    }

    fn ext4(start: u64) -> Vec<(u64, Vec<u8>)> {
        vec![(start + 1080, b"\x53\xef".into())]
    }

    #[test]
    fn a_gpt_gives_its_sector_size() {
        for size in SECTOR_SIZES {
            assert_eq!(size_of(&[mbr(1, u32::MAX), gpt_header(size, 1)]), size);
        }
        let (stale, backup) = (gpt_header(512, 1), gpt_header(4096, LENGTH / 4096 - 1));
        assert_eq!(size_of(&[stale, gpt_header(4096, 1), backup]), 4096);
    }

    #[test]
    fn an_mbr_gives_the_size_that_finds_its_partitions() {
        assert_eq!(size_of(&[mbr(2048, 14336), ext4(2048 * 4096)]), 4096);
        assert_eq!(size_of(&[mbr(63, 1000), ext4(63 * 4096)]), 4096);
        assert_eq!(size_of(&[mbr(256, 16128)]), 4096);
        // This image has grown to eight times its size.
        assert_eq!(size_of(&[mbr(2048, 14336), ext4(2048 * 512)]), 512);
        assert_eq!(size_of(&[mbr(2048, 14336)]), 512);
        assert_eq!(size_of(&[mbr(256, 1000), ext4(256 * 512)]), 512);
        assert_eq!(size_of(&[mbr(256, 100_000)]), 512);
        assert_eq!(size_of(&[mbr(u32::MAX, u32::MAX)]), 512);
        assert_eq!(size_of(&[ext4(0)]), 512);
    }
}
