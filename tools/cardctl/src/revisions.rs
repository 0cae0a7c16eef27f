// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl revisions`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use card_uapi::{ExportName, ListedRevision, Selector};
use serde::Serialize;

use crate::args::Global;
use crate::error::{Error, Kind, Result};
use crate::key::own;
use crate::naming::{self, Source};
use crate::remote::{self, Servers};
use crate::store::catalogue::{Catalogue, Kernel};
use crate::store::{Folder, Record, Store};
use crate::values::{self, Parsed};
use crate::{config, output};

/// The table names this many members of a revision, and counts the rest.
const SHOWN_MEMBERS: usize = 4;
/// The last second of the year 9999, which is the last that can be printed.
const LAST_SECOND: u64 = 253_402_300_799;

/// List the revisions of an image, on this node or on another
///
/// On the disk node, this also shows which nodes have each revision attached.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl revisions
  cardctl revisions root
  cardctl revisions node0:root --json")]
pub struct Args {
    /// The image [default: all of this node's]
    #[arg(value_name = "[HOST:]NAME", value_parser = image)]
    image: Option<Image>,

    /// The other node's TCP port [default: this node's own]
    #[arg(long, value_parser = values::port, requires = "image")]
    port: Option<u16>,

    /// Read this folder, such as a backup [default: /var/lib/card/images]
    #[arg(long, value_name = "FOLDER", conflicts_with = "port")]
    store: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Debug)]
enum Image {
    Local(ExportName),
    Remote(Source),
}

fn image(text: &str) -> Parsed<Image> {
    match text {
        _ if text.contains('@') => Err("write the image's name without a revision".into()),
        _ if text.contains(':') => naming::source(text).map(Image::Remote),
        _ => values::name(text).map(Image::Local),
    }
}

#[derive(Serialize)]
struct Report {
    name: String,
    current: Option<u32>,
    /// Only the node itself knows.
    mirror_of: Option<String>,
    revisions: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    revision: u32,
    hash: String,
    size_bytes: u64,
    sector_size: u32,
    published: String,
    profile: Option<String>,
    served: bool,
    member_count: u32,
    /// Their addresses, which only the disk node knows.
    members: Option<Vec<String>>,
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let report = match &args.image {
        Some(Image::Remote(source)) => of_remote(source, args.port, global)
            .map_err(|error| error.during(format!("list the revisions of {source}")))?,
        Some(Image::Local(name)) => {
            let folder = Store::at(args.store.as_deref())?.folder(name);
            of_local(&folder, &folder.read_existing()?, kernel(args).as_ref())?
        }
        None => return all(args),
    };
    match args.json {
        true => output::json(&report),
        false => output::print(table(&[report])),
    }
}

/// A user who may not ask the driver still gets what the store says.
fn kernel(args: &Args) -> Option<Kernel> {
    let kernel = Kernel::if_loaded().ok().flatten();
    kernel.filter(|_| args.store.is_none())
}

/// A damaged record fails the command, but only once the others are listed.
fn all(args: &Args) -> Result<()> {
    let (kernel, mut images, mut outcome) = (kernel(args), Vec::new(), Ok(()));
    for folder in Store::at(args.store.as_deref())?.folders()? {
        match folder.read() {
            Ok(record) if record.is_vacant() => {}
            Ok(record) => images.push(of_local(&folder, &record, kernel.as_ref())?),
            Err(error) if outcome.is_ok() => outcome = Err(error),
            Err(error) => output::note(error),
        }
    }
    match (args.json, &images[..]) {
        (true, _) => output::json(&BTreeMap::from([("images", images)]))?,
        (_, []) => output::chat("This node has no images. `cardctl publish` makes one.")?,
        _ => output::print(table(&images))?,
    }
    outcome
}

fn of_local(folder: &Folder, record: &Record, kernel: Option<&Kernel>) -> Result<Report> {
    let listed = kernel.map(|it| it.list(&folder.name)).transpose()?;
    let listed = BTreeMap::from_iter(listed.iter().flatten().map(|it| (it.digest, it)));
    let addresses = |index| {
        let driver = &kernel?.driver;
        let members = driver.members(&driver.disk(index).ok()?).ok()?;
        let others = members.iter().filter(|it| !it.is_self);
        Some(others.map(|it| it.address.ip().to_string()).collect())
    };
    let rows = record.revisions.iter().map(|revision| {
        let listed = listed.get(&revision.data.hash);
        let index = listed.and_then(|it| it.index);
        Row {
            revision: revision.number,
            hash: revision.data.hash.to_string(),
            size_bytes: revision.data.size_bytes,
            sector_size: revision.sector_size,
            published: time(revision.published),
            profile: revision.profile.map(|it| it.hash.to_string()),
            served: listed.is_some_and(|it| it.is_served),
            member_count: listed.map_or(0, |it| it.members),
            members: Some(index.and_then(addresses).unwrap_or_default()),
        }
    });
    Ok(Report {
        name: folder.name.to_string(),
        current: record.current,
        mirror_of: record.mirror.as_ref().map(|it| it.source.to_string()),
        revisions: rows.collect(),
    })
}

/// The first host that has the image answers, as it would for an attachment.
fn of_remote(source: &Source, port: Option<u16>, global: &Global) -> Result<Report> {
    let key = own::keys_for(&source.name, global, false)?.keys.dial;
    let listener = remote::listener(&config::node_settings().unwrap_or_default());
    let servers = Servers::resolve(&source.hosts, port.unwrap_or(listener.port()))?;
    let answers = servers.revisions(&source.name, listener.ip(), &key);
    let answers = answers
        .into_iter()
        .map(|(_, answer)| answer.and_then(numbered));
    let listed = answers.reduce(|first, next| first.or_else(|error| next.or(Err(error))));
    let listed = listed.unwrap_or_else(|| Err(remote::unknown(&source.host_list())))?;
    let rows = listed.iter().map(|it| Row {
        revision: it.seal.number,
        hash: it.seal.digest.to_string(),
        size_bytes: it.bytes(),
        sector_size: it.sector_bytes,
        published: time(it.published),
        profile: it.seal.profile.map(|hash| hash.to_string()),
        served: true,
        member_count: it.members,
        members: None,
    });
    let current = listed.iter().find(|it| it.seal.is(Selector::Current));
    Ok(Report {
        name: source.name.to_string(),
        current: current.map(|it| it.seal.number),
        mirror_of: None,
        revisions: rows.collect(),
    })
}

fn numbered(mut listed: Vec<ListedRevision>) -> Result<Vec<ListedRevision>> {
    listed.retain(|it| it.seal.number != 0);
    match listed.is_empty() {
        true => Err(not_an_image()),
        false => Ok(listed),
    }
}

pub fn not_an_image() -> Error {
    Error::new(
        Kind::Usage,
        "it is an ordinary export, which has no revisions",
        "serve it there with `cardctl publish` in place of `cardctl export`",
    )
}

fn time(seconds: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

fn table(images: &[Report]) -> String {
    let rows = images.iter().flat_map(|image| {
        image.revisions.iter().map(move |row| {
            let states = [
                (image.current == Some(row.revision), "current"),
                (!row.served, "not served"),
                (row.profile.is_some(), "profile"),
            ];
            let states = states.iter().filter(|(holds, _)| *holds);
            let states = Vec::from_iter(states.map(|(_, word)| *word)).join(", ");
            [
                format!("{}@{}", image.name, row.revision),
                Some(states)
                    .filter(|it| !it.is_empty())
                    .unwrap_or("-".into()),
                output::size(row.size_bytes),
                row.published.clone(),
                row.hash.clone(),
                members(row),
            ]
        })
    });
    let mut text = output::table("REVISION\tSTATE\tSIZE\tPUBLISHED\tHASH\tMEMBERS", rows);
    for image in images {
        if let Some(source) = &image.mirror_of {
            text += &format!("\n{} is a mirror of {source}.", image.name);
        }
    }
    text
}

fn members(row: &Row) -> String {
    match row.members.as_deref() {
        None | Some([]) => row.member_count.to_string(),
        Some(all) if all.len() <= SHOWN_MEMBERS => all.join(" "),
        Some(all) => format!(
            "{} and {} more",
            all[..SHOWN_MEMBERS].join(" "),
            all.len() - SHOWN_MEMBERS
        ),
    }
}
