// SPDX-License-Identifier: GPL-2.0-only

//! Holds the crate against card.h and the C compiler.

use std::fs::{self, File};
use std::mem::{align_of, offset_of, size_of};
use std::process::Command;

use card_uapi::bindings::*;
use card_uapi::{ioctl, Cause, Features, COUNTER_NAMES};

const HEADER_PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/include/card.h");
const HEADER: &str = include_str!("../include/card.h");

/// The enumerators that start with `prefix`, without it.
fn enumerators(prefix: &'static str) -> impl Iterator<Item = &'static str> {
    let lines = HEADER.lines();
    lines.filter_map(move |line| line.trim().strip_prefix(prefix)?.split(',').next())
}

#[test]
fn bindings_are_fresh() {
    let header = File::open(HEADER_PATH).unwrap();
    let sum = Command::new("cksum").stdin(header).output().unwrap().stdout;
    let stamp = format!("cksum is {}.", String::from_utf8(sum).unwrap().trim());
    assert!(
        include_str!("../src/bindings.rs").contains(&stamp),
        "card.h has changed: run `cargo xtask enter uapi/generate-bindings.sh`"
    );
}

#[test]
fn layouts_and_numbers_match_the_c_compiler() {
    let mut source = String::from("#include <stddef.h>\n");
    let mut expect = |expression: &str, value: u64| {
        source += &format!("_Static_assert({expression} == {value}ULL, \"{expression}\");\n");
    };
    macro_rules! structs {
        ($($name:ident.$last:ident),*) => {$(
            let (name, last) = (stringify!($name), stringify!($last));
            expect(&format!("sizeof(struct {name})"), size_of::<$name>() as u64);
            expect(&format!("_Alignof(struct {name})"), align_of::<$name>() as u64);
            expect(&format!("offsetof(struct {name}, {last})"), offset_of!($name, $last) as u64);
        )*};
    }
    macro_rules! numbers {
        ($($name:ident),*) => {
            $(expect(stringify!($name), ioctl::$name.into());)*
            assert_eq!([$(ioctl::$name),*].len(), HEADER.matches("(CARD_IOC_MAGIC,").count());
        };
    }
    structs!(
        card_address.octets,
        card_failure.address,
        card_setup.failure,
        card_prefix.length,
        card_allowed.prefixes,
        card_keys.also,
        card_export.allowed,
        card_attach.reserved,
        card_server.failure,
        card_source.servers,
        card_attach_source.source,
        card_revision.failure,
        card_image.allowed,
        card_own_keys.reserved,
        card_remove.failure,
        card_tune.allowed,
        card_listen.failure,
        card_budget.reserved,
        card_rekey.reserved,
        card_status.allowed,
        card_member.serve_limit,
        card_latency.buckets,
        card_traffic.reserved,
        card_class_run.flags,
        card_classes.reserved,
        card_node.reserved
    );
    numbers!(
        CARD_IOC_NODE,
        CARD_IOC_STATUS,
        CARD_IOC_EXPORT,
        CARD_IOC_ATTACH,
        CARD_IOC_REMOVE,
        CARD_IOC_TUNE,
        CARD_IOC_MEMBER,
        CARD_IOC_TRAFFIC,
        CARD_IOC_LISTEN,
        CARD_IOC_REKEY,
        CARD_IOC_CLASSES,
        CARD_IOC_BUDGET,
        CARD_IOC_ATTACH_SOURCE,
        CARD_IOC_SOURCE,
        CARD_IOC_REVISION,
        CARD_IOC_ADD_REVISION,
        CARD_IOC_OPEN_REVISION,
        CARD_IOC_REMOVE_REVISION,
        CARD_IOC_SERVE_IMAGE,
        CARD_IOC_OWN_KEYS
    );
    expect("CARD_CACHE_DEFAULT", u64::MAX);

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("check.c");
    fs::write(&path, source).unwrap();
    // Padding would carry uninitialised bytes across the boundary.
    let mut cc = Command::new("cc");
    cc.args(["-fsyntax-only", "-Wpadded", "-Werror", "-include"]);
    let output = cc.arg(HEADER_PATH).arg(path).output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{complaints}");
}

#[test]
fn every_counter_has_its_name() {
    let names: Vec<_> = enumerators("CARD_COUNTER_")
        .map(str::to_lowercase)
        .collect();
    assert_eq!(names, COUNTER_NAMES);
}

#[test]
fn every_feature_has_its_name() {
    for (prefix, set) in [
        ("#define CARD_FEATURE_", Features::control as fn(u32) -> _),
        ("#define CARD_WIRE_", Features::wire),
    ] {
        let mut all = 0;
        for line in HEADER.lines().filter_map(|line| line.strip_prefix(prefix)) {
            let (name, shift) = line.split_once("(1U << ").unwrap();
            let bit = 1 << shift.split(')').next().unwrap().parse::<u32>().unwrap();
            let name = name.trim().to_lowercase().replace('_', "-");
            assert_eq!(set(bit).names(), [name]);
            all |= bit;
        }
        assert_eq!(set(0).lacks_known(), Some(set(all)));
        assert_eq!(set(1 << 31).names(), ["bit-31"]);
    }
}

#[test]
fn every_cause_has_its_variant() {
    let decode = |cause| {
        Cause::decode(&card_failure {
            cause,
            ..Default::default()
        })
    };
    assert_eq!(decode(CARD_CAUSE_NONE), None);
    assert_eq!(decode(999), Some(Cause::Unknown(999)));
    for (value, name) in (0..).zip(enumerators("CARD_CAUSE_")).skip(1) {
        let variant = format!("{:?}", decode(value).unwrap()).to_uppercase();
        assert_eq!(variant.split('(').next().unwrap(), name.replace('_', ""));
    }
}
