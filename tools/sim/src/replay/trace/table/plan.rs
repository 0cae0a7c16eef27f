// SPDX-License-Identifier: GPL-2.0-only

//! Works out a table's columns from its header, from `--columns`, or from the shape of a row.

use anyhow::{bail, ensure, Context, Result};
use card_text::quote;

use super::super::{Format, Options, SizeUnit};
use super::columns::{Column, Columns};
use super::fields::Fields;
use super::heading::{letters, meaning, Role, Unit, OWN};
use super::published::{Layout, LAYOUTS};

/// How a table is to be read.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) columns: Vec<Column>,
    /// The letters of each heading, if the table has a header.
    pub(super) header: Vec<String>,
    /// The published table that this one is, or resembles.
    pub(super) layout: Option<&'static Layout>,
    pub(super) warnings: Vec<String>,
}

impl Plan {
    pub(super) fn column(&self, role: Role) -> Option<&Column> {
        self.columns.iter().find(|it| it.role == role)
    }

    /// The fields that a row needs.
    pub(super) fn width(&self) -> usize {
        let ends = self.columns.iter().map(|it| it.place + 1);
        ends.max().unwrap_or_default().max(self.header.len())
    }

    /// The plan for a table without a header, if `columns` gives all the places.
    pub(super) fn of_columns(columns: &Columns) -> Option<Self> {
        let plan = Self {
            columns: columns.placed.clone(),
            ..Self::default()
        };
        (columns.headed.is_empty() && plan.column(Role::Offset).is_some()).then_some(plan)
    }

    /// The plan for a published table. Its units are in doubt unless `--format` names it.
    pub(super) fn of_layout(layout: &'static Layout, options: &Options) -> Self {
        let is_certain = options.format == Some(layout.format) || layout.is_spaced;
        let mut columns = layout.columns.placed.clone();
        for column in &mut columns {
            column.unit = match (column.role, column.unit.clone()) {
                (Role::Offset | Role::Length, Unit::Unstated) if is_certain => {
                    Unit::Size(SizeUnit::BYTES)
                }
                (_, Unit::Size(unit)) if !is_certain => Unit::Presumed(unit),
                (_, unit) => unit,
            };
        }
        Self {
            columns,
            layout: Some(layout),
            ..Self::default()
        }
    }

    /// The plan that `fields` give, if they are a header.
    pub(super) fn of_header(fields: &Fields, options: &Options) -> Result<Option<Self>> {
        let header = Vec::from_iter((0..fields.len()).map(|nth| letters(fields.get(nth))));
        let given = options.columns.clone().unwrap_or_default();
        if !is_header(fields, &header, &given) {
            return Ok(None);
        }
        let is_named = |it: &&Layout| options.format == Some(it.format) && !it.is_spaced;
        let has_header = |it: &&Layout| it.header.split(' ').eq(&header[..fields.width()]);
        let layout = (LAYOUTS.iter().find(is_named)).or_else(|| LAYOUTS.iter().find(has_header));
        let mut plan = layout.map_or_else(Self::default, |it| Self::of_layout(it, options));
        plan.header = header;
        plan.obey(given)?;
        if layout.is_none() {
            plan.follow_headings(fields)?;
        }
        plan.check(options)?;
        Ok(Some(plan))
    }

    /// Takes the columns that `--columns` gives.
    fn obey(&mut self, given: Columns) -> Result<()> {
        let mut columns = given.placed;
        for (role, unit, heading) in given.headed {
            let place = place_of(&self.header, &heading)
                .with_context(|| format!("the header has no column {heading:?}; mend --columns"))?;
            columns.push(Column { role, unit, place });
        }
        for column in &mut columns {
            let (number, width) = (column.place + 1, self.header.len());
            let heading = self.header.get(column.place).with_context(|| {
                format!("there is no column {number}, for the header has {width}; mend --columns")
            })?;
            let known = self.columns.iter().find(|it| it.place == column.place);
            let known = known.map(|it| (it.role, it.unit.clone()));
            if let Some((role, unit)) = known.or_else(|| meaning(heading)) {
                if role == column.role && column.unit == Unit::Unstated {
                    column.unit = unit;
                }
            }
        }
        let is_replaced =
            |old: &Column| (columns.iter()).any(|it| it.role == old.role || it.place == old.place);
        self.columns.retain(|it| !is_replaced(it));
        self.columns.extend(columns);
        Ok(())
    }

    /// Gives the remaining columns the roles that their headings name.
    fn follow_headings(&mut self, fields: &Fields) -> Result<()> {
        let given = self.columns.len();
        let is_own = |place: &usize| OWN.contains(&self.header[*place].as_str());
        let is_free = |place: &usize| self.columns.iter().all(|it| it.place != *place);
        let (own, others): (Vec<_>, Vec<_>) = fields.filled().filter(is_free).partition(is_own);
        let has_all_own = OWN.iter().all(|own| self.header.iter().any(|it| it == own));
        let (mut unknown, mut passed_over) = (Vec::new(), Vec::new());

        for &place in own.iter().chain(&others) {
            let name = quote(fields.get(place));
            // biosnoop calls the op T.
            let is_op = self.header[place] == "t" && self.header.iter().any(|it| it == "comm");
            let Some((role, unit)) = meaning(if is_op { "op" } else { &self.header[place] }) else {
                unknown.push(name);
                continue;
            };
            let rival = self.columns.iter().position(|it| it.role == role);
            match (role, rival.map(|nth| (nth, self.columns[nth].place))) {
                (Role::Process | Role::Pid | Role::Unused, Some(_)) => {}
                (_, Some((nth, _))) if nth < given => {}
                // The replay's own five columns describe one disk, whatever stands beside them.
                (Role::Device, _) if has_all_own => passed_over.push(name),
                (Role::Device, _) | (_, None) => self.columns.push(Column { role, unit, place }),
                (_, Some((_, first))) if self.header[first] == self.header[place] => {
                    ensure!(
                        has_all_own && !own.contains(&place),
                        "two columns are called {}; remove one",
                        String::from_utf8_lossy(fields.get(first))
                    );
                }
                (_, Some(_)) if has_all_own => {}
                (_, Some((_, first))) if own.contains(&first) => passed_over.push(name),
                (_, Some((_, first))) => bail!(
                    "both {} and {name} could be the {role}; give --columns {role}={} or {role}={}",
                    quote(fields.get(first)),
                    first + 1,
                    place + 1,
                    role = role.name()
                ),
            }
        }

        // A column that seems to be left out may only have an unusual name.
        let lacks = |role| self.column(role).is_none();
        if given == 0 && (lacks(Role::Time) || lacks(Role::Client)) {
            passed_over.extend(unknown);
        }
        if !passed_over.is_empty() {
            self.warnings.push(format!(
                "the replay does not use {}; give --columns NAME=HEADING, where NAME is time, \
                 client, device, op, offset, length, or skip",
                passed_over.join(" or ")
            ));
        }
        // iosnoop calls its sectors blocks.
        if fields.is_spaced() && self.column(Role::Process).is_some() {
            for column in self.columns.iter_mut().filter(|it| it.unit == Unit::Blocks) {
                column.unit = Unit::Size(SizeUnit::SECTORS);
            }
        }
        Ok(())
    }

    /// Checks that a header has given the columns that a request needs.
    fn check(&mut self, options: &Options) -> Result<()> {
        let lacks = |role| self.column(role).is_none();
        let is_biosnoop = self.header.iter().any(|it| it == "latms") && !lacks(Role::Process);
        ensure!(
            !(is_biosnoop && lacks(Role::Offset) && lacks(Role::Length)),
            "it has no sectors or sizes, which bpftrace's biosnoop.bt does not print; record with \
             the biosnoop of bcc or libbpf-tools, or with blktrace"
        );
        let needed = match options.columns {
            Some(_) => &[Role::Offset][..],
            None => &[Role::Offset, Role::Length, Role::Op],
        };
        if let Some(role) = needed.iter().find(|&&it| lacks(it)) {
            bail!(
                "the header has no column {role}; name the columns time_us,client,op,offset,length, \
                 or describe them with --columns, as in --columns {}",
                match role {
                    Role::Op => "op=HEADING, or list them without an op if all are reads".into(),
                    _ => format!("{}=HEADING", role.name()),
                },
                role = role.name()
            );
        }
        if lacks(Role::Op) {
            let text = "no column is the op, so all requests are reads; give --columns op=HEADING";
            self.warnings.push(text.into());
        }
        Ok(())
    }

    /// The published tables that a file may be, given `--format`.
    pub(super) fn layouts(options: &Options) -> impl Iterator<Item = &'static Layout> {
        let format = options.format.filter(|&it| it != Format::Csv);
        (LAYOUTS.iter()).filter(move |layout| format.is_none_or(|it| it == layout.format))
    }
}

fn place_of(header: &[String], heading: &str) -> Option<usize> {
    let wanted = letters(heading.as_bytes());
    header.iter().position(|it| !it.is_empty() && *it == wanted)
}

/// Tells a header from a title or a row. A title has words too, so spaces need more evidence.
fn is_header(fields: &Fields, header: &[String], given: &Columns) -> bool {
    let own = OWN.iter().filter(|own| header.iter().any(|it| it == *own));
    if own.count() >= 2 && !fields.is_spaced() {
        return true;
    }
    let mut headings = given.headed.iter().map(|(.., heading)| heading);
    if !given.headed.is_empty() && headings.all(|it| place_of(header, it).is_some()) {
        return true;
    }
    let filled = fields.filled().count();
    if filled < 2 || fields.numbers() > 0 {
        return false;
    }
    let roles = Vec::from_iter(header.iter().filter_map(|it| Some(meaning(it)?.0)));
    let has_range = roles.contains(&Role::Offset) && roles.contains(&Role::Length);
    (has_range && !fields.is_spaced()) || (roles.len() >= 3 && roles.len() * 2 > filled)
}
