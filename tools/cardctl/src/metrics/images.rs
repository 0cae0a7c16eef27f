// SPDX-License-Identifier: GPL-2.0-only

//! The series of sealed images: each disk's revision and servers, and the node's catalogue.

use card_uapi::{Disk, Revision, Seal};

use super::{labels, Page};
use crate::status::{ImageReport, ServerReport};

type Series<T> = (&'static str, &'static str, fn(&T) -> Option<u64>);

const PER_REVISION: [Series<Seal>; 2] = [
    ("revision", "The number of the disk's revision.", |seal| {
        Some(seal.number.into())
    }),
    (
        "current_revision",
        "The number of the revision that a new attachment would get.",
        |seal| Some(seal.current.into()),
    ),
];

const PER_SERVER: [Series<ServerReport>; 2] = [
    (
        "server_in_use",
        "Whether the disk is joined to this one of its servers.",
        |server| Some(server.in_use.into()),
    ),
    (
        "server_failed",
        "Whether the last try of this server has failed.",
        |server| Some(server.reason.is_some().into()),
    ),
];

const PER_IMAGE: [Series<ImageReport>; 3] = [
    (
        "image_current_revision",
        "The current revision of an image that this node serves.",
        |image| image.current.map(u64::from),
    ),
    ("image_revisions", "How many revisions it has.", |image| {
        Some(image.revisions as u64)
    }),
    (
        "image_members",
        "The clients of all its revisions.",
        |image| Some(image.members.into()),
    ),
];

pub(super) fn render<'a>(disks: impl Iterator<Item = &'a Disk>, catalogue: &[Revision]) -> String {
    let mut page = Page::default();
    let (mut seals, mut servers) = (Vec::new(), Vec::new());
    page.family("revision_info", "The hash of the disk's revision.");
    for (disk, seal) in disks.filter_map(|disk| Some((disk, disk.seal()?))) {
        let (labels, hash, checked) = (labels(disk), seal.digest, disk.is_checked());
        let more = format!("hash=\"{hash}\",checked=\"{checked}\"");
        page.sample("", &format!("{labels},{more}"), 1);
        let labelled = |it: ServerReport| (format!("{labels},server=\"{}\"", it.address), it);
        servers.extend(ServerReport::all(disk).into_iter().map(labelled));
        seals.push((labels, seal));
    }
    let images = ImageReport::all(catalogue).into_iter();
    let images = Vec::from_iter(images.map(|it| (format!("name=\"{}\"", it.name), it)));
    add(&mut page, &PER_REVISION, &seals);
    add(&mut page, &PER_SERVER, &servers);
    add(&mut page, &PER_IMAGE, &images);
    page.text
}

fn add<T>(page: &mut Page, families: &[Series<T>], rows: &[(String, T)]) {
    for (name, help, read) in families {
        page.family(name, help);
        for (labels, row) in rows {
            if let Some(value) = read(row) {
                page.sample("", labels, value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::released::replies;

    #[test]
    fn revisions_servers_and_images_have_series() {
        let [ordinary, ..] = replies::disks();
        let disks = [ordinary, replies::revision(1, 2), replies::revision(2, 2)];
        let text = render(disks.iter(), &replies::catalogue());
        let old = r#"{name="root",device="/dev/card21",revision="1""#;
        for line in [
            format!("card_current_revision{old}}} 2"),
            format!(r#"card_server_failed{old},server="192.0.2.1"}} 1"#),
            format!(r#"card_server_in_use{old},server="192.0.2.2"}} 1"#),
            r#"card_image_revisions{name="root"} 2"#.to_owned(),
        ] {
            assert!(text.lines().any(|each| each == line), "{line}");
        }
        assert!(!text.contains("data"));
    }
}
