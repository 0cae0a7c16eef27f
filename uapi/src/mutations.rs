// SPDX-License-Identifier: GPL-2.0-only

//! Mutated replies of the driver, of which a later release may send any.

use std::net::IpAddr;

use card_mutate::{records, take};

use crate::bindings::{card_address, card_member, card_node, card_status};
use crate::{Disk, ExportName, Member, Node, PolicyName, Prefix};

fn number(record: &mut &[u8]) -> u32 {
    u32::from_le_bytes(take(record))
}

#[test]
fn mutated_driver_replies() {
    let sample = |address: &str, numbers: [u32; 5]| {
        let address = card_address::from(address.parse::<IpAddr>().unwrap());
        let policy = PolicyName::new("hscc").unwrap().padded();
        let numbers = numbers.map(u32::to_le_bytes).concat();
        [&numbers[..], &address.octets, &policy, b"data"].concat()
    };
    let samples = [
        sample("192.0.2.0", [1, 1, 24, 1, 111]),
        sample("fd00::", [!0, 2, 8, 15, 7440]),
    ];
    records(&samples, |mut input, _| {
        let [flags, count, length, cause, detail] = [(); 5].map(|()| number(&mut input));
        let (address, policy) = (
            card_address {
                octets: take(&mut input),
            },
            take(&mut input),
        );

        let mut node = card_node {
            address,
            port: detail,
            policy_count: count,
            ..Default::default()
        };
        node.policies[0] = policy;
        let node = Node { raw: node };
        let member = Member::decode(&card_member {
            flags,
            address,
            port: detail,
            policy,
            ..Default::default()
        });
        assert_eq!(member.address, node.listener());
        assert_eq!(
            node.policies().first(),
            member.policy.as_ref().filter(|_| count > 0)
        );
        assert!(member.policy.is_none_or(|it| it.padded() == policy));

        let mut raw = card_status {
            flags,
            name: take(&mut input),
            ..Default::default()
        };
        (raw.failure.cause, raw.failure.detail, raw.failure.address) = (cause, detail, address);
        raw.allowed.count = count;
        (
            raw.allowed.prefixes[0].address,
            raw.allowed.prefixes[0].length,
        ) = (address, length);
        Disk::decode(raw).is_some_and(|disk| {
            assert_eq!(ExportName::padded(&disk.name), raw.name);
            assert!(cause != 0 || disk.cause().is_none());
            std::hint::black_box(disk.cause());
            let allowed = disk.allowed();
            assert_eq!(
                Prefix::decode_all(&Prefix::encode_all(&allowed).unwrap()),
                allowed
            );
            true
        })
    });
}
