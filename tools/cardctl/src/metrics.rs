// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl metrics`. Names of disks and policies need no escaping in a label.

mod images;
mod members;

use std::fmt::{Display, Write};
use std::fs::{self, Permissions};
use std::io::{self, Write as _};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use card_uapi::{Disk, Latency, Node, State, Traffic, COUNTER_NAMES};
use tempfile::NamedTempFile;

use crate::driver::{counter, device_path, role_of, Driver};
use crate::error::{Error, Kind, Result};
use crate::output;
use crate::values::{access_word, BLOCK_BYTES};

/// Print the counters and latencies in Prometheus's text format
///
/// If the driver cannot be asked, the only series is `card_up 0`, and the command fails.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl metrics
  cardctl metrics --output /var/lib/prometheus/node-exporter/card.prom")]
pub struct Args {
    /// Replace this file in one step, for node_exporter's textfile collector
    #[arg(long, short, value_name = "PATH")]
    output: Option<PathBuf>,
}

type Reading = fn(&Disk, &Traffic) -> u64;

const PER_DISK: [(&str, &str, Reading); 11] = [
    (
        "connected",
        "Whether this node is a member of the export.",
        |disk, _| (disk.state() == State::Connected).into(),
    ),
    ("size_bytes", "The disk's size.", |disk, _| disk.bytes()),
    (
        "members",
        "All members, the disk node included.",
        |disk, _| disk.raw.members.into(),
    ),
    (
        "members_cooperating",
        "The members that run this node's policy.",
        |disk, _| disk.raw.cooperating.into(),
    ),
    (
        "members_suspected",
        "The members that this node avoids.",
        |disk, _| disk.raw.suspected.into(),
    ),
    (
        "cached_bytes",
        "What this node's cache holds.",
        |disk, _| disk.raw.cached_blocks * BLOCK_BYTES,
    ),
    (
        "cache_limit_bytes",
        "The most that it may hold.",
        |disk, _| disk.raw.cache_blocks * BLOCK_BYTES,
    ),
    (
        "index_bytes",
        "The memory of the cache's index.",
        |disk, _| disk.raw.index_bytes,
    ),
    ("epoch", "The number of the member list.", |disk, _| {
        disk.raw.epoch
    }),
    (
        "sent_bytes_total",
        "The frames sent to other nodes.",
        |_, traffic| traffic.bytes_sent,
    ),
    (
        "received_bytes_total",
        "The frames received from other nodes.",
        |_, traffic| traffic.bytes_received,
    ),
];

type Count = fn(&Disk) -> Option<u32>;

/// A disk to which one of these does not apply has no series.
const CONNECTIONS: [(&str, &str, Count); 2] = [
    (
        "connections",
        "The connections that are to bring blocks from each member, if a number has been chosen.",
        Disk::connections,
    ),
    (
        "open_connections",
        "The connections that bring this client's blocks from the disk node.",
        Disk::open_connections,
    ),
];

pub fn run(args: &Args) -> Result<()> {
    let page = Driver::open().and_then(|driver| {
        let disks = driver.with_traffic(driver.disks()?)?;
        let (node, mut lists) = (driver.node()?, Vec::new());
        for (disk, _) in &disks {
            lists.push((disk, driver.members(disk)?));
        }
        let images = images::render(disks.iter().map(|(disk, _)| disk), &driver.revisions()?);
        Ok(render(&node, &disks) + &members::render(&node, &lists) + &images)
    });
    let down = Page::new(false).text;
    let text = page.as_ref().unwrap_or(&down);
    match &args.output {
        Some(path) => replace(path, text)?,
        None => output::print(text.trim_end())?,
    }
    page.map(drop)
}

/// The collector runs as another user, and must never see half a page.
fn replace(path: &Path, text: &str) -> Result<()> {
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        let cause = format!("{} is not a regular file", path.display());
        let remedy = "name a file whose name ends in .prom";
        return Err(Error::new(Kind::Usage, cause, remedy));
    }
    let write = || -> io::Result<()> {
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
        // tempfile's own errors would name a file that the user has never heard of.
        let mut file = NamedTempFile::new_in(folder).map_err(|error| error.kind())?;
        file.as_file_mut().write_all(text.as_bytes())?;
        file.as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        file.persist(&path)?;
        Ok(())
    };
    write().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Error::new(
            Kind::NotFound,
            format!("the folder of {} does not exist", path.display()),
            "install node_exporter, or name a file in its textfile folder",
        ),
        _ => Error::file("write", path)(error),
    })
}

#[derive(Default)]
struct Page {
    text: String,
    family: String,
}

impl Page {
    fn new(is_up: bool) -> Self {
        let mut page = Self::default();
        page.gauge("up", "Whether the driver answers.", is_up.into());
        page
    }

    /// Adds a family of one series, which has no labels.
    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help);
        let _ = writeln!(self.text, "{} {value}", self.family);
    }

    /// Starts a family, whose name says what kind it is.
    fn family(&mut self, name: &str, help: &str) {
        let kind = match name.rsplit('_').next() {
            Some("total") => "counter",
            _ if name.ends_with("duration_seconds") => "histogram",
            _ => "gauge",
        };
        self.family = format!("card_{name}");
        let _ = writeln!(
            self.text,
            "# HELP card_{name} {help}\n# TYPE card_{name} {kind}"
        );
    }

    fn sample(&mut self, suffix: &str, labels: &str, value: impl Display) {
        let _ = writeln!(self.text, "{}{suffix}{{{labels}}} {value}", self.family);
    }

    /// The requests that ended at once count as the fastest.
    fn histogram(&mut self, labels: &str, latency: &Latency) {
        let mut below = latency.untimed;
        for (bucket, count) in latency.buckets.iter().enumerate() {
            below += count;
            let bound =
                Latency::bound(bucket).map_or("+Inf".into(), |time| time.as_secs_f64().to_string());
            self.sample("_bucket", &format!("{labels},le=\"{bound}\""), below);
        }
        self.sample("_sum", labels, latency.total.as_secs_f64());
        self.sample("_count", labels, below);
    }
}

/// A device's number passes from one revision to another, so a revision has a label of its own.
fn labels(disk: &Disk) -> String {
    let (name, device) = (&disk.name, device_path(disk.raw.index));
    let revision = disk
        .seal()
        .map(|seal| format!(",revision=\"{}\"", seal.number));
    format!("name=\"{name}\",device=\"{device}\"") + &revision.unwrap_or_default()
}

fn render(node: &Node, disks: &[(Disk, Traffic)]) -> String {
    let mut page = Page::new(true);
    let help = "The node's keys: 0 without disks, 2 while the key changes, otherwise 1.";
    page.gauge("keys", help, node.raw.key_count.into());
    if let Some(blocks) = node.budget_blocks() {
        let help = "The most that all of the node's caches together may hold.";
        page.gauge("cache_budget_bytes", help, blocks * BLOCK_BYTES);
    }
    page.family(
        "closed_connections_total",
        "The connections that this node has closed, by their fault.",
    );
    for (reason, count) in [
        ("wrong_key", node.raw.wrong_keys),
        ("wrong_version", node.raw.wrong_versions),
        ("bad_frame", node.raw.bad_frames),
        ("stranger", node.raw.strangers_dropped),
    ] {
        page.sample("", &format!("reason=\"{reason}\""), count);
    }

    page.family("disk_info", "What each disk is.");
    for (disk, _) in disks {
        let role = role_of(disk);
        let (access, policy) = (access_word(disk.access()), output::policy(disk.policy()));
        let more = format!("role=\"{role}\",access=\"{access}\",policy=\"{policy}\"");
        page.sample("", &format!("{},{more}", labels(disk)), 1);
    }
    for (name, help, read) in PER_DISK {
        page.family(name, help);
        for (disk, traffic) in disks {
            page.sample("", &labels(disk), read(disk, traffic));
        }
    }
    for (name, help, read) in CONNECTIONS {
        page.family(name, help);
        for (disk, _) in disks {
            if let Some(count) = read(disk) {
                page.sample("", &labels(disk), count);
            }
        }
    }
    for name in COUNTER_NAMES {
        let unit = match name {
            "disk_flushes" | "deferred" | "io_errors" => "requests",
            "reconnects" | "failovers" => "times",
            _ => "blocks of 4 KiB",
        };
        page.family(
            &format!("{name}_total"),
            &format!("The status counter {name}, in {unit}."),
        );
        for (disk, _) in disks {
            page.sample("", &labels(disk), counter(disk, name));
        }
    }
    page.family(
        "request_duration_seconds",
        "How long this node's successful requests took.",
    );
    for (disk, traffic) in disks {
        for (operation, latency) in [("read", &traffic.reads), ("write", &traffic.writes)] {
            page.histogram(&format!("{},op=\"{operation}\"", labels(disk)), latency);
        }
    }
    page.text
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::time::Duration;

    use card_uapi::bindings::{card_status, CARD_DISK_CONNECTIONS};
    use card_uapi::ExportName;

    use super::*;
    use crate::released::{self, replies};

    #[test]
    fn series_are_unique_and_buckets_add_up() {
        let disk = |index| Disk {
            name: ExportName::new("data").unwrap(),
            source: Default::default(),
            raw: card_status {
                index,
                counters: [7; 48],
                ..Default::default()
            },
        };
        let mut traffic = Traffic::default();
        traffic.reads.untimed = 5;
        traffic.reads.buckets[3] = 2;
        traffic.reads.total = Duration::from_micros(12);
        let node = Node {
            raw: Default::default(),
        };
        let text = render(&node, &[(disk(0), traffic), (disk(1), Traffic::default())]);

        let (mut family, mut seen) = ("", HashSet::new());
        for line in text.lines().filter(|line| !line.starts_with("# HELP")) {
            let (series, value) = line.rsplit_once(' ').unwrap();
            assert!(seen.insert(series), "{line}");
            match series.strip_prefix("# TYPE ") {
                Some(name) => family = name,
                None => assert!(
                    series.starts_with(family) && value.parse::<f64>().is_ok(),
                    "{line}"
                ),
            }
        }
        let reads = r#"{name="data",device="/dev/card0",op="read""#;
        for line in [
            r#"card_peer_hits_total{name="data",device="/dev/card1"} 7"#.to_owned(),
            format!(r#"card_request_duration_seconds_bucket{reads},le="0.000004"}} 5"#),
            format!(r#"card_request_duration_seconds_bucket{reads},le="0.000008"}} 7"#),
            format!(r#"card_request_duration_seconds_bucket{reads},le="+Inf"}} 7"#),
            format!("card_request_duration_seconds_sum{reads}}} 0.000012"),
        ] {
            assert!(text.lines().any(|each| each == line), "{line}");
        }
    }

    #[test]
    fn only_the_connections_that_are_known_have_series() {
        let [export, mut client, _] = replies::disks();
        client.raw.flags |= CARD_DISK_CONNECTIONS;
        (client.raw.connections, client.raw.open_connections) = (4, 3);
        let disks = [export, client].map(|disk| (disk, replies::traffic()));
        let text = render(&replies::node(), &disks);
        let series = text.lines().filter(|line| line.contains("connections{"));
        assert_eq!(
            Vec::from_iter(series),
            [
                r#"card_connections{name="root",device="/dev/card12"} 4"#,
                r#"card_open_connections{name="root",device="/dev/card12"} 3"#,
            ]
        );
    }

    #[test]
    fn the_alerts_use_only_series_that_exist() {
        let [disk, ..] = replies::disks();
        let text = render(&replies::node(), &[(disk, replies::traffic())])
            + &members::render(&replies::node(), &[])
            + &images::render([].iter(), &[]);
        let rules = include_str!("../../../scripts/system/alerts.yml");
        let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
        let used = Vec::from_iter(words.filter(|word| word.starts_with("card_")));
        assert!(used.contains(&"card_up") && text.contains("\ncard_up 1\n"));
        for name in used {
            assert!(text.contains(&format!("# TYPE {name} ")), "{name}");
        }
    }

    #[test]
    fn the_released_series_stay() {
        let [disk, ..] = replies::disks();
        let text = render(&replies::node(), &[(disk, replies::traffic())]);
        released::assert_lines("metrics.txt", &text);
    }
}
