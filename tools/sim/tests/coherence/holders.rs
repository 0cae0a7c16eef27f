// SPDX-License-Identifier: GPL-2.0-only

//! A write invalidates at the holders of its blocks alone, and still reaches every copy.

use card_policies::hdc::Hdc;
use card_sim::{blocks, Cluster, Io, NodeNo, Pattern, Settings};
use coopcache::limits::{DEFAULT_LEASE, KEEPALIVE_INTERVAL, TRACKING_THRESHOLD};
use coopcache::policy::Table;
use coopcache::wire::Message;
use coopcache::{Counter, Features, Rule};

use crate::races::race;
use crate::{block, shared, A_MOMENT};

const NEW: Pattern = 2;

/// The disk node, the first block's home, a reader, a writer and a member that stands by.
type Nodes = [NodeNo; 5];

/// A cluster that counts as large. Under HDC, a reader gets a block through its home's cache.
fn start(mut settings: Settings) -> (Cluster, Nodes) {
    settings.options.policy = Some(Table::of::<Hdc>(0));
    settings.options.sizes.seats = 8;
    shared(settings)
}

/// Makes so many writes to cached blocks that all but the last have to invalidate everywhere.
fn write_often(cluster: &Cluster, [.., writer, _]: Nodes, writes: u32) {
    for _ in 0..writes {
        cluster.read(writer, block(9)).unwrap();
        cluster.write(writer, block(9), NEW).unwrap();
    }
    cluster.settle();
}

/// The disk node tracks holders, and knows that the home has the first block.
fn tracking(settings: Settings) -> (Cluster, Nodes) {
    let (cluster, nodes @ [_, home, ..]) = start(settings);
    write_often(&cluster, nodes, TRACKING_THRESHOLD + 1);
    cluster.read(home, block(0)).unwrap();
    (cluster, nodes)
}

/// Overwrites the first block, and returns the members that were told to drop it.
fn told_by_a_write(cluster: &Cluster, writer: NodeNo) -> Vec<NodeNo> {
    cluster.settle();
    cluster.take_messages();
    cluster.write(writer, block(0), NEW).unwrap();
    cluster.settle();
    let messages = cluster.take_messages().into_iter();
    let told = messages
        .filter(|sent| matches!(sent.message, Message::Invalidate(it) if it.extent == block(0)));
    let mut told = Vec::from_iter(told.map(|sent| sent.to));
    told.sort_by_key(|node| node.0);
    told
}

#[test]
fn only_those_who_have_had_the_block_are_told() {
    let (cluster, [server, home, reader, writer, _]) = tracking(Settings::default());
    cluster.read(reader, block(0)).unwrap();
    assert_eq!(cluster.counter(reader, Counter::PeerHits), 1);
    assert_eq!(told_by_a_write(&cluster, writer), [server, home, reader]);
    assert_eq!(told_by_a_write(&cluster, writer), []);
}

#[test]
fn a_member_that_is_left_out_does_not_delay_the_write_and_its_copies_stay_good() {
    let (cluster, [server, home, reader, writer, _]) = tracking(Settings::default());
    cluster.read(reader, block(1)).unwrap();
    cluster.hold(server, home);
    let write = cluster.submit(writer, Io::write(block(1), NEW));
    cluster.run_for(A_MOMENT);
    assert!(cluster.is_done(write));
    cluster.release(server, home);

    cluster.run_for(KEEPALIVE_INTERVAL + A_MOMENT);
    cluster.read(reader, block(0)).unwrap();
    assert_eq!(cluster.counter(reader, Counter::PeerHits), 1);
}

#[test]
fn all_are_told_of_a_block_that_was_handed_out_earlier_or_whose_record_is_lost() {
    let (cluster, nodes @ [_, home, _, writer, _]) = start(Settings::default());
    cluster.read(home, block(0)).unwrap();
    write_often(&cluster, nodes, TRACKING_THRESHOLD + 1);
    assert_eq!(told_by_a_write(&cluster, writer), nodes);

    let mut settings = Settings::default();
    settings.options.sizes.holder_records = 4;
    let (cluster, nodes) = tracking(settings);
    (1..3).for_each(|nth| _ = cluster.read(home, block(nth)).unwrap());
    assert_eq!(told_by_a_write(&cluster, writer), nodes);
}

#[test]
fn all_are_told_while_a_member_of_the_first_release_is_there() {
    let (cluster, nodes @ [server, home, _, writer, _]) = tracking(Settings::default());
    let old = cluster.add_node();
    cluster.set_features(old, Features::NONE);
    cluster.attach(old, server, false);
    cluster.wait_until(|| cluster.status(old).joined);
    write_often(&cluster, nodes, 2 * TRACKING_THRESHOLD + 2);
    cluster.read(home, block(0)).unwrap();
    assert_eq!(told_by_a_write(&cluster, writer).len(), nodes.len() + 1);
    assert_eq!(cluster.faults(old), []);
}

#[test]
fn reports_end_once_they_have_cost_more_than_they_save() {
    let (cluster, nodes @ [_, home, reader, ..]) = tracking(Settings::default());
    cluster.read(home, blocks(64..128)).unwrap();
    (0..64).for_each(|nth| _ = cluster.read(reader, block(nth)).unwrap());
    assert_eq!(cluster.counter(reader, Counter::PeerHits), 64);
    let messages = cluster.take_messages().into_iter();
    let reports = messages.filter(|sent| matches!(sent.message, Message::Passed(_)));
    let saved = (TRACKING_THRESHOLD as usize + 1) * nodes.len();
    assert!((saved..saved + 2).contains(&reports.count()));
}

#[test]
fn a_copy_that_a_peer_has_passed_on() {
    race(Rule::PassesAreReported, NEW, |settings| {
        let (cluster, [_, _, reader, writer, _]) = tracking(settings);
        cluster.read(reader, block(0)).unwrap();
        cluster.write(writer, block(0), NEW).unwrap();
        (cluster, reader)
    });
}

/// The reader has the block from the home, whose report is held up, and a write is under way.
fn with_late_report(settings: Settings, then: impl Fn(&Cluster, Nodes)) -> (Cluster, NodeNo) {
    let (cluster, nodes @ [server, home, reader, writer, _]) = tracking(settings);
    cluster.hold(home, server);
    cluster.read(reader, block(0)).unwrap();
    let write = cluster.submit(writer, Io::write(block(0), NEW));
    cluster.run_for(A_MOMENT);
    then(&cluster, nodes);
    cluster.wait(write).unwrap();
    (cluster, reader)
}

#[test]
fn a_report_that_the_write_overtakes() {
    race(Rule::RecallRepeats, NEW, |settings| {
        with_late_report(settings, |cluster, [server, home, ..]| {
            cluster.release(home, server)
        })
    });
}

#[test]
fn a_report_that_outlasts_its_senders_lease() {
    race(Rule::SilenceEndsTracking, NEW, |settings| {
        with_late_report(settings, |cluster, _| cluster.run_for(DEFAULT_LEASE))
    });
}

#[test]
fn a_report_that_is_lost_with_its_link() {
    race(Rule::SilenceEndsTracking, NEW, |settings| {
        with_late_report(settings, |cluster, [server, home, ..]| {
            cluster.reset(server, home);
            cluster.reset(home, server);
        })
    });
}

/// Under HSCC, the home sends each reader to the one before.
#[test]
fn a_copy_that_is_passed_on_by_a_member_which_has_yet_to_hear_of_tracking() {
    race(Rule::TrackingAwaitsMembers, NEW, |mut settings| {
        settings.options.sizes.seats = 8;
        let (cluster, nodes @ [server, _, reader, writer, deaf]) = shared(settings);
        write_often(&cluster, nodes, TRACKING_THRESHOLD);
        cluster.read(writer, blocks(0..1)).unwrap();
        cluster.hold(server, deaf);
        let write = cluster.submit(writer, Io::write(blocks(0..1), NEW));
        cluster.run_for(A_MOMENT);
        for node in [writer, deaf, reader] {
            cluster.read(node, block(0)).unwrap();
        }
        cluster.release(server, deaf);
        cluster.wait(write).unwrap();
        cluster.write(writer, block(0), NEW).unwrap();
        (cluster, reader)
    });
}

#[test]
fn a_newcomer_knows_how_to_report_by_the_time_of_its_welcome() {
    let (cluster, [server, ..]) = tracking(Settings::default());
    let newcomer = cluster.add_node();
    cluster.attach(newcomer, server, false);
    cluster.wait_until(|| cluster.status(newcomer).joined);
    let got = cluster.take_messages().into_iter();
    let got = got.filter(|sent| sent.to == newcomer).map(|it| it.message);
    let early = got.take_while(|it| !matches!(it, Message::Welcome(_)));
    let early = Vec::from_iter(early);
    assert!(matches!(early[..], [.., Message::Cell(_), Message::Track(it)] if it.on));
}

#[test]
fn a_member_that_is_only_being_brought_up_to_date_delays_no_write() {
    let (cluster, [server, home, reader, writer, _]) = tracking(Settings::default());
    cluster.write(writer, block(0), NEW).unwrap();
    cluster.hold(server, reader);
    cluster.run_for(KEEPALIVE_INTERVAL + A_MOMENT);
    cluster.read(home, block(0)).unwrap();
    let write = cluster.submit(writer, Io::write(block(0), NEW + 1));
    cluster.run_for(A_MOMENT);
    assert!(cluster.is_done(write));
}
