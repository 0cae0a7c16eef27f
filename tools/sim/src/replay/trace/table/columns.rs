// SPDX-License-Identifier: GPL-2.0-only

//! The value of `--columns`, which says what a table's columns hold.

use std::str::FromStr;

use anyhow::{anyhow, ensure, Error, Result};

use super::super::SizeUnit;
use super::heading::{self, letters, Role, Unit};

/// A column whose place is known.
#[derive(Clone, Debug)]
pub(super) struct Column {
    pub(super) role: Role,
    pub(super) unit: Unit,
    /// The first column is 0.
    pub(super) place: usize,
}

/// A description of a table: its columns in order, as in `time:ms,-,op,offset:sectors,length`, or
/// some of them by their number or heading, as in `op=4,length=Amount`.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub(super) placed: Vec<Column>,
    /// The columns that are given by their headings.
    pub(super) headed: Vec<(Role, Unit, String)>,
    /// Whether it lists the columns in order, so that a header has no say.
    pub(super) is_list: bool,
}

impl FromStr for Columns {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut columns = Self::default();
        let mut roles = Vec::new();
        for (nth, item) in text.split(',').map(str::trim).enumerate() {
            let (name, place) = item.split_once('=').unzip();
            let (role, unit) = meaning(name.unwrap_or(item))?;
            ensure!(
                matches!(role, Role::Device | Role::Unused) || !roles.contains(&role),
                "two columns are the {}; write - for one",
                role.name()
            );
            roles.push(role);
            let place = match place.map(|it| (it, it.parse::<u16>())) {
                None => {
                    columns.is_list = true;
                    nth
                }
                Some((_, Ok(number))) => (usize::from(number).checked_sub(1))
                    .ok_or_else(|| anyhow!("there is no column 0; the first is 1"))?,
                Some((heading, Err(_))) => {
                    columns.headed.push((role, unit, heading.into()));
                    continue;
                }
            };
            columns.placed.push(Column { role, unit, place });
        }
        ensure!(
            !columns.is_list || roles.contains(&Role::Offset),
            "no column is the offset; list them all, or give each as NAME=COLUMN"
        );
        Ok(columns)
    }
}

/// What `NAME` or `NAME:UNIT` means.
fn meaning(item: &str) -> Result<(Role, Unit)> {
    let (name, unit) = item.split_once(':').unwrap_or((item, ""));
    let (role, implied) = match name {
        "" | "-" | "_" => (Role::Unused, Unit::Unstated),
        _ => heading::meaning(&letters(name.as_bytes())).ok_or_else(|| {
            anyhow!(
                "no column can be {name:?}; give time, client, device, op, offset, length, or - \
                 for one to skip"
            )
        })?,
    };
    let stated = heading::unit(role, unit).ok_or_else(|| {
        anyhow!(
            "the {} can't be in {unit:?}; write it like time:ms, offset:sectors, length:4K, or \
             op:0/1 for reads and writes",
            role.name()
        )
    })?;
    Ok(match if unit.is_empty() { implied } else { stated } {
        Unit::Blocks => (role, Unit::Size(SizeUnit::BLOCKS)),
        unit => (role, unit),
    })
}
