// SPDX-License-Identifier: GPL-2.0-only

//! The options of `card-sim replay` that make its cost model.

use card_sim::replay::{Cost, Groups, Preset};
use clap::{value_parser, Args};

use super::values::{group_hop, micros, rate};

#[derive(Args)]
#[command(next_help_heading = "Cost model")]
pub struct Hardware {
    /// The preset that the options below change
    #[arg(
        long,
        value_name = "PRESET",
        default_value = "nvme",
        ignore_case = true
    )]
    cost: Preset,
    /// Each node's link, in Gbit/s
    #[arg(long, value_name = "RATE", value_parser = rate)]
    link_gbit: Option<f64>,
    /// The disk node's link, if it differs
    #[arg(long, value_name = "RATE", value_parser = rate)]
    origin_link_gbit: Option<f64>,
    /// A message's way from one node to another
    #[arg(long, value_name = "US", value_parser = micros)]
    hop_us: Option<f64>,
    /// The receiver's CPU time for a message
    #[arg(long, value_name = "US", value_parser = micros)]
    message_us: Option<f64>,
    /// Copying a block to or from the application
    #[arg(long, value_name = "US", value_parser = micros)]
    copy_us: Option<f64>,
    /// The disk's access time
    #[arg(long, value_name = "US", value_parser = micros)]
    disk_us: Option<f64>,
    /// The disk's transfer rate, in MB/s
    #[arg(long, value_name = "RATE", value_parser = rate)]
    disk_mbyte: Option<f64>,
    /// The operations that the disk works on at once
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    disk_depth: Option<u16>,

    /// Split the clients into racks or zones. The disk node is in the first
    #[arg(long, value_name = "N", help_heading = "Groups")]
    groups: Option<usize>,
    /// Put the disk node in a group of its own instead
    #[arg(long, help_heading = "Groups", requires = "groups")]
    origin_apart: bool,
    /// Don't tell the policies their nodes' groups
    #[arg(long, help_heading = "Groups", requires = "groups")]
    hide_groups: bool,
    /// What a message takes longer from one group to another
    #[arg(long, value_name = "US", value_parser = group_hop, default_value_t = 500.0)]
    #[arg(help_heading = "Groups", requires = "groups")]
    group_hop_us: f64,
    /// Each group's one link to the others, in Gbit/s
    #[arg(long, value_name = "RATE", value_parser = rate, default_value_t = 10.0)]
    #[arg(help_heading = "Groups", requires = "groups")]
    group_gbit: f64,
}

impl Hardware {
    pub fn cost(&self) -> Cost {
        let preset = self.cost.cost();
        let disk_us = self.disk_us.unwrap_or(preset.disk_us);
        let origin_link_gbit = self.origin_link_gbit.or(self.link_gbit);
        Cost {
            copy_us: self.copy_us.unwrap_or(preset.copy_us),
            hop_us: self.hop_us.unwrap_or(preset.hop_us),
            message_us: self.message_us.unwrap_or(preset.message_us),
            link_gbit: self.link_gbit.unwrap_or(preset.link_gbit),
            origin_link_gbit: origin_link_gbit.unwrap_or(preset.origin_link_gbit),
            disk_us,
            sequential_us: disk_us * (preset.sequential_us / preset.disk_us),
            disk_mbyte: self.disk_mbyte.unwrap_or(preset.disk_mbyte),
            disk_depth: self.disk_depth.unwrap_or(preset.disk_depth),
            queues: preset.queues,
        }
    }

    pub fn groups(&self) -> Option<Groups> {
        self.groups.map(|count| Groups {
            count,
            origin_apart: self.origin_apart,
            hidden: self.hide_groups,
            hop_us: self.group_hop_us,
            gbit: self.group_gbit,
        })
    }

    /// The model in a few words.
    pub fn name(&self) -> String {
        let mut name = format!("{:?} costs", self.cost).to_lowercase();
        if self.cost() != self.cost.cost() {
            name.insert_str(0, "changed ");
        }
        if let Some(count @ 2..) = self.groups {
            name += &format!(", {count} groups {} µs apart", self.group_hop_us);
        }
        if self.hide_groups {
            name += ", hidden from the policies";
        }
        name
    }
}
