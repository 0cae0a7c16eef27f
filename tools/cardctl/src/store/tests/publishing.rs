// SPDX-License-Identifier: GPL-2.0-only

//! What can be published, and what becomes of it.

use std::io::Read;
use std::process::{self, Stdio};
use std::thread;

use super::*;
use crate::profile::Profile;

const MIB: u64 = 1 << 20;

impl Node {
    fn qemu_img(&self, arguments: &str) {
        let mut command = process::Command::new("qemu-img");
        command.args(arguments.split(' ')).current_dir(&self.home);
        let output = command.output().expect("qemu-utils is installed");
        assert!(output.status.success(), "{arguments}: {output:?}");
    }

    /// Makes an image of 32 MiB that has 12 blocks of data, a hole, and zeros that are written out.
    fn write_sparse(&self, name: &str) -> String {
        let file = File::create(self.path(name)).unwrap();
        file.set_len(32 * MIB).unwrap();
        file.write_all_at(&image(1, 4), 0).unwrap();
        file.write_all_at(&vec![0; MIB as usize], 3 * MIB).unwrap();
        file.write_all_at(&image(2, 8), 20 * MIB - 8192).unwrap();
        self.path(name)
    }
}

#[test]
fn the_same_bytes_make_no_new_revision() {
    let node = Node::new();
    let (one, two) = (image(1, 200), image(2, 3));
    let first = node.publish(&one, "");
    assert_eq!((first.number, node.read(first.data)), (1, one.clone()));
    assert_eq!(fs::read(node.path("image")).unwrap(), one);
    assert_eq!(node.publish(&one, ""), first);
    assert_eq!(node.publish(&two, "").number, 2);
    assert_eq!(node.state(), "2 of 1 2");
    assert_eq!(node.publish(&one, ""), first);
    assert_eq!(node.state(), "1 of 1 2");
    let mode = node.folder.file(first.data.hash).metadata().unwrap().mode();
    assert_eq!(mode & 0o777, 0o400);
}

#[test]
fn holes_and_blocks_of_zeros_take_no_room() {
    let node = Node::new();
    let path = node.write_sparse("sparse");
    let data = node.run_publish(&path).unwrap().data;
    assert!(node.read(data) == fs::read(path).unwrap());
    // A reflink shares the zeros that are written out. The tree has 65 blocks.
    let shared = rustix::fs::ioctl_ficlone(
        File::create(node.path("clone")).unwrap(),
        File::open(node.path("sparse")).unwrap(),
    );
    assert!(node.bytes_used(data) < MIB / 2 + shared.map_or(0, |()| MIB));
    assert_eq!(node.state(), "1 of 1");
}

#[test]
fn every_container_gives_the_revision_of_its_raw_image() {
    let raw = Node::new();
    let expected = raw.run_publish(&raw.write_sparse("raw")).unwrap().data;
    for (name, options) in [
        ("a.qcow2", "qcow2"),
        ("compressed", "qcow2 -c"),
        (
            "full.qcow2",
            "qcow2 -o preallocation=metadata,extended_l2=on",
        ),
        ("apart.qcow2", "qcow2 -o data_file=apart.data"),
        ("a.vmdk", "vmdk"),
        ("nameless", "vmdk"),
        ("flat.vmdk", "vmdk -o subformat=monolithicFlat"),
        ("split.vmdk", "vmdk -o subformat=twoGbMaxExtentSparse"),
        ("stream.vmdk", "vmdk -o subformat=streamOptimized"),
        ("-a:b,c.vhdx", "vhdx"),
        ("a.vhd", "vpc -o subformat=fixed,force_size=on"),
        ("a.vdi", "vdi"),
    ] {
        let node = Node::new();
        let (from, to) = (raw.path("raw"), node.path(name));
        node.qemu_img(&format!("convert -f raw -O {options} {from} {to}"));
        assert_eq!(
            node.run_publish(&to).map(|it| it.data),
            Ok(expected),
            "{name}"
        );
        assert!(node.bytes_used(expected) < MIB / 2, "{name}");
        assert_eq!(node.state(), "1 of 1");
    }
}

#[test]
fn a_backing_file_in_another_folder_needs_the_users_word() {
    let (node, other, bytes) = (Node::new(), Node::new(), image(1, 16));
    let (near, far) = (node.write("base", &bytes), other.write("base", &bytes));
    node.qemu_img("create -f qcow2 -F raw -b base near.qcow2");
    node.qemu_img(&format!("create -f qcow2 -F raw -b {far} far.qcow2"));
    node.qemu_img("create -f qcow2 -F qcow2 -b far.qcow2 chain.qcow2");
    // A guest can write such a header into its raw disk.
    node.qemu_img("create -f qcow2 -F raw -b base guest.img");
    for name in ["far.qcow2", "chain.qcow2", "guest.img"] {
        let outcome = node.run_publish(&node.path(name));
        refused(
            outcome,
            Kind::Usage,
            "takes data from .. /base .. --format qcow2",
        );
    }
    for arguments in ["near.qcow2", "chain.qcow2 --format qcow2"] {
        let revision = node.run_publish(&node.path(arguments)).unwrap();
        assert_eq!(node.read(revision.data), bytes);
    }
    let as_it_is = node.run_publish(&node.path("guest.img --format raw"));
    assert!(node.read(as_it_is.unwrap().data).starts_with(b"QFI"));

    fs::remove_file(near).unwrap();
    let outcome = node.run_publish(&node.path("near.qcow2"));
    refused(outcome, Kind::NotFound, "its backing file .. /base");
}

#[test]
fn a_container_that_is_cut_short_is_refused() {
    let node = Node::new();
    node.write("raw", image(1, 256));
    node.qemu_img("create -f qcow2 -u -F qcow2 -b a.qcow2 top.qcow2 1M");
    let short = "ends before its data .. copy it again";
    for (options, file, published, phrases) in [
        ("qcow2 raw a.qcow2", "a.qcow2", "a.qcow2", short),
        ("qcow2 raw a.qcow2", "a.qcow2", "top.qcow2", "/a.qcow2 ends"),
        ("vmdk raw a.vmdk", "a.vmdk", "a.vmdk", short),
        (
            "vmdk -o subformat=monolithicFlat raw a.vmdk",
            "a-flat.vmdk",
            "a.vmdk",
            short,
        ),
        ("vdi raw a.vdi", "a.vdi", "a.vdi", short),
        (
            "vhdx -o block_size=1M raw a.vhdx",
            "a.vhdx",
            "a.vhdx",
            "qemu-img check",
        ),
        (
            "vpc -o subformat=fixed raw a.vhd",
            "a.vhd",
            "a.vhd",
            "its name says",
        ),
    ] {
        node.qemu_img(&format!("convert -O {options}"));
        let file = File::options().write(true).open(node.path(file)).unwrap();
        file.set_len(file.metadata().unwrap().len() - 512).unwrap();
        refused(
            node.run_publish(&node.path(published)),
            Kind::Usage,
            phrases,
        );
    }
    assert_eq!(node.state(), "0 of");
}

#[test]
fn a_disk_that_qemu_may_write_is_refused() {
    let node = Node::new();
    let path = node.write("disk", image(1, 2));
    let while_open = |options: &[&str]| {
        let mut command = process::Command::new("qemu-io");
        command.args(["-f", "raw"]).args(options).arg(&path);
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut qemu = command.spawn().unwrap();
        // It prompts once it has opened the file, and ends with its input.
        qemu.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let outcome = node.run_publish(&path);
        assert!(qemu.wait().unwrap().success());
        outcome
    };
    refused(while_open(&[]), Kind::Busy, "QEMU has it open .. snapshot");
    assert_eq!(while_open(&["-r"]).unwrap().number, 1);
}

#[test]
fn an_odd_size_is_padded_to_a_sector() {
    for (bytes, options, padded) in [
        (1, "", 512),
        (4097, "", 4608),
        (4097, "--sector-size 4096", 8192),
        (128 * BLOCK + 512, "", 128 * BLOCK + 512),
    ] {
        let (node, mut data) = (Node::new(), image(1, 129));
        data.truncate(bytes);
        let revision = node.publish(&data, options);
        data.resize(padded, 0);
        assert_eq!(node.read(revision.data), data);
        assert_eq!(node.state(), "1 of 1");
    }
}

#[test]
fn one_hash_never_stands_for_two_shapes() {
    let node = Node::new();
    node.publish(&[7; 512], "");
    let longer = node.write("longer", [[7; 512], [0; 512]].concat());
    refused(
        node.run_publish(&longer),
        Kind::Busy,
        "512 bytes and not 1024",
    );
    node.publish(&image(1, 2), "");
    let outcome = node.run_publish(&node.path("image --sector-size 4096"));
    refused(
        outcome,
        Kind::Busy,
        "data@2 has the same bytes in sectors of 512",
    );
    assert_eq!(node.state(), "2 of 1 2");
}

#[test]
fn what_is_no_image_is_refused() {
    let node = Node::new();
    node.qemu_img("create -f qcow2 empty.qcow2 0");
    for (path, kind, phrases) in [
        (node.write("empty", []), Kind::Usage, "the image is empty"),
        (node.path("empty.qcow2"), Kind::Usage, "the image is empty"),
        (node.path("absent"), Kind::NotFound, "check the path"),
        (node.path(""), Kind::Usage, "neither a block device"),
        ("/dev/zero".into(), Kind::Usage, "neither a block device"),
        (
            node.write("a.xz", b"\xfd7zXZ\0"),
            Kind::Usage,
            "xz -dc .. --format raw",
        ),
        (
            node.write("a.qcow2", b"QFI\xfb\0\0\0\x09"),
            Kind::Usage,
            "qemu-img check",
        ),
        (
            node.write("raw", [1; 512]) + " --format vhdx",
            Kind::Usage,
            "--format raw",
        ),
        (
            node.write("page.qcow2", "<html>404</html>"),
            Kind::Usage,
            "qcow2 .. --format raw",
        ),
    ] {
        refused(node.run_publish(&path), kind, phrases);
        assert_eq!(node.state(), "0 of");
    }
}

#[test]
fn a_profile_is_sealed_with_its_revision_and_can_be_replaced() {
    let node = Node::new();
    let with = |text: &str| format!("--profile {}", node.write("profile", text));
    let first = node.publish(
        &image(1, 8),
        &with("card-profile 1\r\n5 2\r\n1 1 # init\r\n"),
    );
    let stored = node.read(first.profile.unwrap());
    let profile = Profile::parse(Path::new("stored"), &stored[..]);
    assert_eq!(profile.unwrap().runs(), [5..7, 1..2]);
    assert_eq!(node.publish(&image(1, 8), ""), first);

    // Two revisions share the file of one profile.
    let second = node.publish(&image(2, 8), &with("card-profile 1\n5 2\n1 1"));
    assert_eq!(second.profile, first.profile);
    let again = node.publish(&image(1, 8), &with("card-profile 1\n0 8"));
    assert!(again.number == 1 && again.profile != first.profile);
    assert_eq!((node.state(), node.files().len()), ("1 of 1 2".into(), 4));
    node.unpublish(Some(2), false).unwrap();
    assert_eq!((node.state(), node.files().len()), ("1 of 1".into(), 2));

    let outcome = node.run_publish(&format!("{} {}", node.path("image"), with("5 2")));
    refused(outcome, Kind::Usage, "line 1 .. cardctl record");
}

#[test]
fn concurrent_publishes_each_get_a_number() {
    let node = &Node::new();
    let publish = |seed: u8| {
        let bytes = image(seed / 2, 130);
        let revision = node.run_publish(&node.write(&seed.to_string(), &bytes));
        let revision = revision.unwrap();
        assert_eq!(node.read(revision.data), bytes);
        node.roll_back(Some(revision.number)).unwrap().number
    };
    let numbers = thread::scope(|scope| {
        let threads = Vec::from_iter((0..8).map(|seed| scope.spawn(move || publish(seed))));
        Vec::from_iter(threads.into_iter().map(|it| it.join().unwrap()))
    });
    assert!(
        numbers.chunks(2).all(|pair| pair[0] == pair[1]),
        "{numbers:?}"
    );
    assert!(node.state().ends_with(" of 1 2 3 4"));
}
