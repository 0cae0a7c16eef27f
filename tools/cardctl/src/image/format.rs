// SPDX-License-Identifier: GPL-2.0-only

//! Recognizes the files that wrap a disk, such as qcow2 images and archives.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::error::{Error, Kind};
use crate::output::shell_word;
use crate::values::SECTOR_BYTES;

pub struct Format {
    /// The words that follow "it is".
    pub name: &'static str,
    /// Any one of these identifies the format. A negative offset counts from the file's end.
    signatures: &'static [(i64, &'static [u8])],
    /// The usual file name extensions, with spaces between.
    extensions: &'static str,
    /// The command that unwraps the file `{in}`, into `{out}` if it lets the user choose.
    command: &'static str,
}

const fn format(
    name: &'static str,
    signatures: &'static [(i64, &'static [u8])],
    extensions: &'static str,
    command: &'static str,
) -> Format {
    Format {
        name,
        signatures,
        extensions,
        command,
    }
}

const MAX_SIGNATURE_BYTES: usize = 32;
const QEMU_IMG: &str = "qemu-img convert -O raw {in} {out}";

/// A signature at the end comes last, because it may belong to the last file in an archive.
#[rustfmt::skip]
const FORMATS: &[Format] = &[
    format("a qcow image", &[(0, b"QFI\xfb\0\0\0\x01")], "qcow", QEMU_IMG),
    format("a qcow2 image", &[(0, b"QFI\xfb")], "qcow2 qcow", QEMU_IMG),
    format("a QED image", &[(0, b"QED\0")], "qed", QEMU_IMG),
    format("a VMDK image", &[(0, b"KDMV"), (0, b"COWD"), (0, b"# Disk DescriptorFile")], "vmdk", QEMU_IMG),
    format("a VHDX image", &[(0, b"vhdxfile")], "vhdx avhdx", QEMU_IMG),
    format("a VDI image", &[(64, b"\x7f\x10\xda\xbe")], "vdi", QEMU_IMG),
    format("a Parallels image", &[(0, b"WithoutFreeSpace"), (0, b"WithouFreSpacExt")], "hds hdd parallels", QEMU_IMG),
    format("a Bochs image", &[(0, b"Bochs Virtual HD Image")], "bochs", QEMU_IMG),
    format("a cloop image", &[(0, b"#!/bin/sh\n#V2.0 Format")], "cloop", QEMU_IMG),
    format("an Android sparse image", &[(0, b"\x3a\xff\x26\xed")], "simg", "simg2img {in} {out}"),
    format("a partclone image", &[(0, b"partclone-image")], "pcl", "partclone.restore -W -s {in} -o {out}"),
    format("an EWF image", &[(0, b"EVF\x09\r\n\xff\0")], "e01", "ewfexport -f raw {in}"),
    format("compressed with gzip", &[(0, b"\x1f\x8b\x08")], "gz tgz", "gzip -dc {in} >{out}"),
    format("compressed with xz", &[(0, b"\xfd7zXZ\0")], "xz txz", "xz -dc {in} >{out}"),
    format("compressed with lzma", &[(0, b"\x5d\0\0")], "lzma", "xz -dc {in} >{out}"),
    format("compressed with zstd", &[(0, b"\x28\xb5\x2f\xfd"), (0, b"\x50\x2a\x4d\x18")], "zst zstd", "zstd -dc {in} >{out}"),
    format("compressed with bzip2", &[(4, b"1AY&SY")], "bz2 tbz2", "bzip2 -dc {in} >{out}"),
    format("compressed with lz4", &[(0, b"\x04\x22\x4d\x18"), (0, b"\x02\x21\x4c\x18")], "lz4", "lz4 -dc {in} >{out}"),
    format("compressed with lzip", &[(0, b"LZIP\x01")], "lz", "lzip -dc {in} >{out}"),
    format("compressed with lzop", &[(0, b"\x89LZO\0")], "lzo", "lzop -dc {in} >{out}"),
    format("compressed with compress", &[(0, b"\x1f\x9d\x90")], "z", "gzip -dc {in} >{out}"),
    format("a zip archive", &[(0, b"PK\x03\x04")], "zip", "unzip {in}"),
    format("a 7z archive", &[(0, b"7z\xbc\xaf\x27\x1c")], "7z", "7z x {in}"),
    format("a RAR archive", &[(0, b"Rar!\x1a\x07")], "rar", "unrar x {in}"),
    format("a tar archive", &[(257, b"ustar")], "tar ova box", "tar -xf {in}"),
    format("a cpio archive", &[(0, b"070701"), (0, b"070702"), (0, b"070707")], "cpio", "cpio -id <{in}"),
    format("a WIM archive", &[(0, b"MSWIM\0\0\0")], "wim esd", "7z x {in}"),
    format("a Proxmox VMA archive", &[(0, b"VMA\0")], "vma", "vma extract {in} {out}"),
    // qemu-img takes the next two for raw images unless it is told.
    format("a VHD image", &[(0, b"conectix"), (-512, b"conectix")], "vhd vpc", "qemu-img convert -f vpc -O raw {in} {out}"),
    format("a DMG image", &[(-512, b"koly\0\0\0\x04")], "dmg", "qemu-img convert -f dmg -O raw {in} {out}"),
];

/// Whether the file has these bytes at this offset.
pub fn holds(file: &impl FileExt, offset: u64, expected: &[u8]) -> bool {
    let found = &mut [0; MAX_SIGNATURE_BYTES][..expected.len()];
    file.read_exact_at(found, offset).is_ok() && found == expected
}

/// Opens a regular file. Opening a FIFO could block, and opening a device could change it.
pub fn open_regular(path: &Path) -> Option<File> {
    fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    File::open(path).ok()
}

impl Format {
    /// The format that the contents of a file or a device show.
    pub fn of(file: &File) -> Option<&'static Self> {
        Self::of_contents(file, file.metadata().ok()?.len())
    }

    pub(super) fn of_contents(file: &impl FileExt, length: u64) -> Option<&'static Self> {
        let is_there = |&(offset, bytes): &(i64, &[u8])| {
            let base = if offset < 0 { length } else { 0 };
            base.checked_add_signed(offset)
                .is_some_and(|offset| holds(file, offset, bytes))
        };
        FORMATS
            .iter()
            .find(|format| format.signatures.iter().any(is_there))
    }

    pub fn of_path(path: &Path) -> Option<&'static Self> {
        Self::of(&open_regular(path)?)
    }

    /// The format that a file's name suggests.
    pub fn of_name(path: &Path) -> Option<&'static Self> {
        FORMATS.iter().find(|format| format.names(path))
    }

    /// qemu-img's word for the format, if that program reads it.
    pub fn qemu_name(&self) -> Option<&'static str> {
        let name = match self.extensions.split(' ').next()? {
            "vhd" => "vpc",
            "hds" => "parallels",
            usual => usual,
        };
        self.command.starts_with("qemu-img").then_some(name)
    }

    /// The format that qemu-img calls `name`.
    pub fn of_qemu_name(name: &str) -> Option<&'static Self> {
        (FORMATS.iter()).find(|format| format.qemu_name() == Some(name))
    }

    pub fn names(&self, path: &Path) -> bool {
        let is_ours = |typed: &std::ffi::OsStr| {
            self.extensions
                .split(' ')
                .any(|ours| typed.eq_ignore_ascii_case(ours))
        };
        path.extension().is_some_and(is_ours)
    }

    /// Whether the file's name or length shows the format too. The clients of a writable export
    /// can write any signature into a raw image, but they can change neither of these.
    pub fn is_confirmed(&self, path: &Path) -> bool {
        let is_odd = |file: fs::Metadata| file.len() % SECTOR_BYTES != 0;
        self.names(path) || fs::metadata(path).is_ok_and(is_odd)
    }

    pub fn complaint(&self, path: &Path) -> Error {
        Error::new(
            Kind::Usage,
            format!("it is {}, not a raw image", self.name),
            format!(
                "run `{}` and export the raw image, or export the bytes as they are \
                 with --format raw (`format = raw` in card.conf)",
                self.unwrapping(path)
            ),
        )
    }

    /// The command that unwraps the file.
    pub fn unwrapping(&self, path: &Path) -> String {
        let raw = match path.with_extension("raw") {
            same if same == path => path.with_extension("img"),
            other => other,
        };
        // The user is going to paste the command, so it must not overwrite a file.
        let numbered = (1..).map(|number| raw.with_extension(format!("{number}.raw")));
        let mut names = [raw.clone()].into_iter().chain(numbered);
        let raw = names.find(|name| !name.exists()).unwrap_or_default();
        let command = self.command.replace("{out}", &shell_word(&raw));
        command.replacen("{in}", &shell_word(path), 1)
    }
}
