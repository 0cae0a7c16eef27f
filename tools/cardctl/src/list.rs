// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl list`.

use card_uapi::{Listed, Seal};
use serde::Serialize;

use crate::args::Global;
use crate::attach::KeyFiles;
use crate::error::Result;
use crate::naming;
use crate::remote::Offer;
use crate::values::{self, access_word};
use crate::{config, output, parallel, remote};

/// Show the exports and images of another node that this node may attach
///
/// An image is shown at its current revision. This needs the cluster key or an image's own key, but
/// not the driver. A node without disks does not listen.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl list node0
  cardctl list 192.0.2.1 --port 7441 --json")]
pub struct Args {
    /// The disk node's name or address
    #[arg(value_parser = naming::lone_host)]
    host: String,

    /// Its TCP port [default: this node's own]
    #[arg(long, value_parser = values::port)]
    port: Option<u16>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    exports: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    size_bytes: u64,
    access: &'static str,
    policy: String,
    named_policy: Option<String>,
    members: u32,
    revision: Option<u32>,
    hash: Option<String>,
}

impl Row {
    fn new(export: Listed, current: Option<Seal>) -> Self {
        Self {
            name: export.name.to_string(),
            size_bytes: export.bytes,
            access: access_word(export.access),
            policy: output::policy(export.policy),
            named_policy: export.named_policy.map(|name| name.to_string()),
            members: export.members,
            revision: current.map(|seal| seal.number),
            hash: current.map(|seal| seal.digest.to_string()),
        }
    }
}

/// An image that goes meanwhile is shown without its revision.
fn row(offer: &Offer) -> Row {
    let revisions = offer.revisions().unwrap_or_default();
    let current = revisions.iter().map(|it| it.seal).find(Seal::is_current);
    Row::new(offer.listed.clone(), current)
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let key_files = KeyFiles::of(global)?;
    let own = remote::listener(&config::node_settings().unwrap_or_default());
    let port = args.port.unwrap_or(own.port());
    let offers = Offer::all(&args.host, port, own.ip(), &key_files);
    let offers = offers.map_err(|error| error.during(format!("list {}", args.host)))?;
    let batches = offers.chunks(remote::AT_ONCE);
    let exports = Vec::from_iter(batches.flat_map(|some| parallel::map(some, row)));
    if args.json {
        return output::json(&Report { exports });
    }
    if exports.is_empty() {
        output::note(format!("{} exports nothing to this node", args.host));
        return Ok(());
    }
    let rows = exports.into_iter().map(|row| {
        [
            row.name,
            output::size(row.size_bytes),
            row.access.into(),
            row.policy,
            row.members.to_string(),
            row.revision.map_or("-".into(), |it| it.to_string()),
        ]
    });
    output::print(output::table(
        "NAME\tSIZE\tMODE\tPOLICY\tMEMBERS\tREVISION",
        rows,
    ))
}

#[cfg(test)]
mod tests {
    use card_uapi::{Access, PolicyName};

    use super::*;
    use crate::released;

    #[test]
    fn the_released_json_stays() {
        let export = |(access, policy)| Listed {
            name: card_uapi::ExportName::new("data").unwrap(),
            bytes: 1 << 30,
            access,
            named_policy: PolicyName::new(policy),
            policy: PolicyName::new(policy),
            members: 3,
        };
        let modes = [
            (Access::ReadOnly, ""),
            (Access::OneWriter, "hdc"),
            (Access::SharedWrite, "hscc"),
        ];
        let exports = modes.map(export).map(|it| Row::new(it, None)).into();
        released::assert_json("list.json", &Report { exports });
    }
}
