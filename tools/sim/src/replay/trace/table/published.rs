// SPDX-License-Identifier: GPL-2.0-only

//! The tables of the public block traces and of biosnoop, which often come without a header.

use std::ops::Range;
use std::sync::LazyLock;

use super::super::Format;
use super::Columns;

/// The layout of a published table.
pub(super) struct Layout {
    pub(super) format: Format,
    /// The names that its publisher gives the columns.
    pub(super) header: &'static str,
    /// The same, as `--columns` would describe them.
    pub(super) description: &'static str,
    pub(super) columns: Columns,
    /// Whether white space parts the fields.
    pub(super) is_spaced: bool,
    /// Whether a row may have further fields.
    pub(super) is_open: bool,
    /// The times in the published files, or none if those are fractions that start near 0.
    /// A table with other times may only look like this one.
    pub(super) times: Option<Range<f64>>,
}

pub(super) static LAYOUTS: LazyLock<[Layout; 7]> = LazyLock::new(|| {
    let layout = |format, header, description: &'static str, times| Layout {
        format,
        header,
        description,
        columns: description.parse().expect("the description is well formed"),
        is_spaced: matches!(format, Format::Fiu | Format::Biosnoop),
        is_open: matches!(format, Format::Spc | Format::Fiu | Format::Biosnoop),
        times,
    };
    [
        // Each host has disks of its own.
        layout(
            Format::Msr,
            "timestamp hostname disknumber type offset size responsetime",
            "time:filetime,client,device,op,offset,length,-,device=2",
            Some(1e17..2e17),
        ),
        layout(
            Format::Spc,
            "asu lba size opcode timestamp",
            "device,offset:sectors,length,op,time:s",
            None,
        ),
        layout(
            Format::Alibaba,
            "deviceid opcode offset length timestamp",
            "device,op,offset,length,time:us",
            Some(1e15..2e15),
        ),
        // Its rows are five bare numbers, so only their date, October 2018, tells it from others.
        layout(
            Format::Tencent,
            "timestamp offset size iotype volumeid",
            "time:s,offset:sectors,length:sectors,op:0/1,device",
            Some(1.538e9..1.541e9),
        ),
        layout(
            Format::Systor,
            "timestamp response iotype lun offset size",
            "time:s,-,op,device,offset,length",
            Some(1e9..2e9),
        ),
        layout(
            Format::Fiu,
            "ts pid process lba size op major minor md5",
            "time:ns,pid,process,offset:sectors,length:sectors,op,device,device,-",
            Some(0.0..f64::MAX),
        ),
        layout(
            Format::Biosnoop,
            "times comm pid disk t sector bytes latms",
            "time:s,process,pid,device,op,offset:sectors,length:bytes,-",
            None,
        ),
    ]
});
