// SPDX-License-Identifier: GPL-2.0-only

//! Rolling back, removing and `--keep`.

use super::*;

fn with_revisions<const N: usize>() -> (Node, [Revision; N]) {
    let node = Node::new();
    let revisions = std::array::from_fn(|nth| node.publish(&image(nth as u8 + 1, 2), ""));
    (node, revisions)
}

#[test]
fn a_rollback_goes_back_and_forth_and_outlasts_a_reboot() {
    let (mut node, [_, two, _]) = with_revisions();
    assert_eq!(node.roll_back(None), Ok(two));
    node.reboot().unwrap();
    assert_eq!(node.state(), "2 of 1 2 3");
    node.roll_back(None).unwrap();
    refused(node.roll_back(None), Kind::NotFound, "no revision before");
    refused(
        node.roll_back(Some(4)),
        Kind::NotFound,
        "cardctl revisions data",
    );
    assert_eq!(node.state(), "1 of 1 2 3");
    node.roll_back(Some(3)).unwrap();
    assert_eq!(node.state(), "3 of 1 2 3");

    let empty = Node::new();
    refused(empty.roll_back(None), Kind::NotFound, "has no image data");
    assert!(!empty.folder.path.exists());
}

#[test]
fn keep_spares_the_current_one_and_those_in_use_and_is_remembered() {
    let (node, [one, ..]) = with_revisions::<3>();
    node.driver.set_members(one, 1);
    node.publish(&image(4, 2), "--keep 2");
    assert_eq!(node.state(), "4 of 1 3 4");
    node.driver.set_members(one, 0);
    node.publish(&image(5, 2), "");
    assert_eq!(node.state(), "5 of 4 5");
    node.publish(&image(6, 2), "--keep all");
    assert_eq!(node.state(), "6 of 4 5 6");
    node.publish(&image(4, 2), "--keep 1");
    assert_eq!(node.state(), "4 of 4");
}

#[test]
fn what_is_in_use_is_removed_only_by_force() {
    let (node, [one, two, _]) = with_revisions();
    node.driver.set_members(one, 1);
    node.driver.set_members(two, 1);
    for number in [Some(1), None] {
        refused(
            node.unpublish(number, false),
            Kind::Busy,
            "in use .. --force",
        );
    }
    refused(
        node.unpublish(Some(3), true),
        Kind::Busy,
        "the current revision",
    );
    assert_eq!(node.state(), "3 of 1 2 3");
    node.unpublish(Some(1), true).unwrap();
    assert_eq!(node.state(), "3 of 2 3");
    node.unpublish(None, true).unwrap();
    assert_eq!(node.state(), "0 of");
}

#[test]
fn no_number_is_used_twice() {
    let (node, _) = with_revisions::<2>();
    node.roll_back(None).unwrap();
    node.unpublish(Some(2), false).unwrap();
    assert_eq!(node.publish(&image(2, 2), "").number, 3);
    node.unpublish(None, false).unwrap();
    assert_eq!(node.publish(&image(1, 2), "").number, 4);
}

#[test]
fn settings_stay_until_they_are_given_anew() {
    let mut node = Node::new();
    let served = |node: &Node| {
        let settings = node.driver.inner().settings.clone().unwrap();
        let policy = settings.policy().unwrap().to_string();
        (policy, settings.allow().len(), settings.local().cache)
    };
    node.publish(&image(1, 1), "");
    assert_eq!(served(&node), ("adaptive".into(), 0, None));
    node.publish(
        &image(1, 1),
        "--policy hscc --allow 192.0.2.0/24,::1 --cache 0",
    );
    node.publish(&image(2, 1), "");
    node.reboot().unwrap();
    assert_eq!(served(&node), ("hscc".into(), 2, Some(0)));
    node.publish(&image(2, 1), "--policy default --allow any");
    assert_eq!(served(&node), ("adaptive".into(), 0, Some(0)));
}

#[test]
fn what_the_driver_refuses_leaves_the_image_as_it_was() {
    for call in ["add", "serve"] {
        let node = Node::new();
        for (seed, before) in [(1, "0 of"), (2, "1 of 1")] {
            node.driver.inner().refuses = Some(call);
            let outcome = node.run_publish(&node.write("image", image(seed, 2)));
            refused(outcome, Kind::Busy, "the limit");
            assert_eq!(node.state(), before, "{call}");
            node.publish(&image(seed, 2), "");
        }
    }
}
