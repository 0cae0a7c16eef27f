// SPDX-License-Identifier: GPL-2.0-only

//! CCM.

use card_policies::ccm::{Ccm, BASIC};

use super::*;

const CCM: Table = Table::of::<Ccm>(0);
const BASIC_CCM: Table = Table::of::<Ccm>(BASIC);

#[test]
fn ccm_follows_a_chain_of_hints_to_the_master() {
    let (cluster, [server, home, a, b, c]) = start(CCM, 8);
    let block = homed_at(home, 0);
    assert_eq!(
        read(&cluster, a, block),
        ["Fetch 2>1", "Fetch 1>0", "Data 0>2"]
    );
    assert_eq!(cluster.status(server).cached_blocks, 0);
    // The master moves to a peer whose age is unknown, which answers with it. The home is not told.
    assert_eq!(evict(&cluster, a), ["Offer 2>4", "Notice 4>2"]);
    assert_eq!(
        read(&cluster, b, block),
        ["Fetch 3>1", "Fetch 1>2", "Fetch 2>4", "Data 4>3"]
    );
    // Another copy is dropped, and its hint leads straight to the master.
    assert_eq!(evict(&cluster, b), [""; 0]);
    assert_eq!(read(&cluster, b, block), ["Fetch 3>4", "Data 4>3"]);
    assert_eq!(cluster.status(c).cached_blocks, 1);
}

#[test]
fn ccm_evicts_a_master_last_unless_it_is_basic() {
    for (policy, master_stays) in [(CCM, true), (BASIC_CCM, false)] {
        let (cluster, [_, a, b]) = start(policy, 2);
        let [master, copy, third] = [0, 1, 2].map(|nth| homed_at(b, nth));
        for (node, block) in [(a, master), (b, copy), (a, copy), (a, third)] {
            read(&cluster, node, block);
        }
        assert_eq!(read(&cluster, a, master).is_empty(), master_stays);
    }
}

#[test]
fn ccm_drops_a_master_that_is_the_oldest_block_of_all() {
    let (cluster, [server, a]) = start(CCM, 1);
    let [oldest, younger, third] = [0, 1, 2].map(|nth| homed_at(a, nth));
    read(&cluster, a, oldest);
    read(&cluster, server, younger);
    read(&cluster, a, third);
    assert_eq!(cluster.counter(a, Counter::OffersSent), 1);
    assert_eq!(cluster.counter(server, Counter::OffersKept), 0);
}
