// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl budget`.

use card_uapi::bindings::CARD_FEATURE_BUDGET;

use crate::driver::{device_path, Driver};
use crate::error::Result;
use crate::output::{self, blocks};
use crate::values::{self, Parsed};
use crate::{explain, features};

/// Show or set the most memory for all of this node's caches together
///
/// The disks share it according to their use. The default is a quarter of RAM, or the sum of the
/// disks' --cache settings if that is more. To keep a setting, put it in card.conf(5).
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl budget
  cardctl budget 50%
  cardctl budget default")]
pub struct Args {
    /// A size such as 8G, or a share of RAM
    #[arg(value_name = "SIZE|default", value_parser = choice, allow_hyphen_values = true)]
    size: Option<Choice>,
}

#[derive(Clone, Copy, Debug)]
struct Choice(Option<u64>);

fn choice(text: &str) -> Parsed<Choice> {
    let size = (text != "default").then(|| values::cache_size(text));
    size.transpose().map(Choice)
}

pub fn run(args: &Args) -> Result<()> {
    let driver = Driver::open()?;
    if let Some(Choice(bytes)) = args.size {
        return set(&driver, bytes);
    }
    let node = driver.node()?;
    features::require(&node, CARD_FEATURE_BUDGET)?;
    let origin = node.chosen_budget_blocks().map_or(", by default", |_| "");
    let mut text = format!(
        "The cache budget is {}{origin}.",
        blocks(node.raw.budget_blocks)
    );
    let disks = driver.disks()?;
    if !disks.is_empty() {
        let rows = disks.iter().map(|disk| {
            [
                device_path(disk.raw.index),
                disk.name.to_string(),
                blocks(disk.raw.cached_blocks),
                blocks(disk.quota_blocks()),
                blocks(disk.raw.cache_blocks),
            ]
        });
        text += "\n\n";
        text += &output::table("DEVICE\tNAME\tCACHED\tQUOTA\tLIMIT", rows);
    }
    output::print(text)
}

pub fn set(driver: &Driver, bytes: Option<u64>) -> Result<()> {
    features::require(&driver.node()?, CARD_FEATURE_BUDGET)?;
    driver.control.set_budget(bytes).map_err(explain::refusal)
}
