// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl list`.

use card_uapi::Listed;
use serde::Serialize;

use crate::args::Global;
use crate::error::Result;
use crate::values::{self, access_word};
use crate::{config, output, remote};

/// Show the exports of another node that this node may attach
///
/// This needs the key, but not the driver. A node without disks does not listen.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl list node0
  cardctl list 192.0.2.1 --port 7441 --json")]
pub struct Args {
    /// The disk node's name or address
    #[arg(value_parser = values::lone_host)]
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
}

impl From<Listed> for Row {
    fn from(export: Listed) -> Self {
        Self {
            name: export.name.to_string(),
            size_bytes: export.bytes,
            access: access_word(export.access),
            policy: output::policy(export.policy),
            named_policy: export.named_policy.map(|name| name.to_string()),
            members: export.members,
        }
    }
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let keys = global.keys()?;
    let own = remote::listener(&config::node_settings().unwrap_or_default());
    let listed = remote::list(
        &args.host,
        args.port.unwrap_or(own.port()),
        own.ip(),
        &keys.dial,
    );
    let listed = listed.map_err(|error| error.during(format!("list {}", args.host)))?;
    let exports: Vec<_> = listed.into_iter().map(Row::from).collect();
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
        ]
    });
    output::print(output::table("NAME\tSIZE\tMODE\tPOLICY\tMEMBERS", rows))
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
        let exports = modes.map(export).map(Row::from).into();
        released::assert_json("list.json", &Report { exports });
    }
}
