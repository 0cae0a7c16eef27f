// SPDX-License-Identifier: GPL-2.0-only

//! Two-tier lookup as a kernel module.

#[path = "../module.rs"]
mod module;
pub mod tiered;

use coopcache::policy::Table;
use kernel::prelude::*;

module::module_policy! {
    table: table(),
    name: "card_tiered",
    description: "Two-tier lookup across racks or zones for CARD",
    license: "GPL",
    params: {
        group: u16 {
            default: 0,
            description: "This node's rack or zone, from 0 to 65535 (default 0)",
        },
        scheme: u32 {
            default: 0,
            description: "0 Summary-Query (default), 1 SummaryMaster-Query, 2 Query-Summary, 3 flat queries, 4 flat digests",
        },
    },
}

fn table() -> Result<Table> {
    let number = module::parameter::<u32>(module_parameters::scheme.value());
    let Some(scheme) = tiered::Scheme::numbered(number.into()) else {
        pr_err!("scheme={number} is no scheme: give one from 0 to 4, as modinfo lists them\n");
        return Err(EINVAL);
    };
    let group = module::parameter::<u16>(module_parameters::group.value());
    Ok(scheme.table().in_group(group))
}
