// SPDX-License-Identifier: GPL-2.0-only

//! Tables with a request in each row: CSV, the public block traces, and what biosnoop prints.

mod cells;
mod clock;
mod columns;
mod fields;
mod heading;
mod plan;
mod published;
mod sizes;

use anyhow::{bail, ensure, Result};
use card_text::quote;

use super::events::{is_device, Kind, Remarks};
use super::parse::{Findings, Line, Names, Parser};
use super::{Format, Options, Request, Row, SizeUnit, TimeUnit};
use clock::Clock;
use fields::Fields;
use heading::{letters, Role, Unit};
use plan::Plan;
use published::Layout;
use sizes::Sizes;

pub use columns::Columns;

pub(super) struct Table {
    fields: Fields,
    plan: Plan,
    /// The most fields that a row may fill.
    max_width: usize,
    /// The place of the process's name, if white space parts the fields.
    process: Option<usize>,
    /// How many fields the columns after that name have moved in this row.
    shift: isize,
    /// The layout that was assumed from the shape of the first row, and whether that is typical.
    guess: Option<(&'static Layout, bool)>,
    clock: Clock,
    needs_times: bool,
    offsets: Sizes,
    lengths: Sizes,
    /// Whether the clients are numbers rather than names. The first row decides.
    has_numbered_clients: Option<bool>,
    clients: Names,
    devices: Names,
    device: Vec<u8>,
    remarks: Remarks,
    rows: u64,
}

impl Table {
    /// A parser, if `line` is a table's header or its first row.
    pub(super) fn recognise(line: &[u8], options: &Options) -> Result<Option<Self>> {
        let given = options.columns.as_ref();
        if given.is_none_or(|it| !it.is_list || !it.headed.is_empty()) {
            // The unit in `TIME (ms)` is no column of its own.
            let header = String::from_utf8_lossy(line).replace(" (", "(");
            for fields in Fields::readings(header.as_bytes()) {
                if let Some(plan) = Plan::of_header(&fields, options)? {
                    return Self::new(fields, plan, options).map(Some);
                }
            }
        }
        let Some(given) = given else {
            return Self::recognise_published(line, options);
        };
        for fields in Fields::readings(line) {
            if let Some(plan) = Plan::of_columns(given).filter(|it| it.width() <= fields.len()) {
                let mut table = Self::new(fields, plan, options)?;
                table.align();
                if table.has_number(Role::Offset) {
                    return Ok(Some(table));
                }
            }
        }
        Ok(None)
    }

    fn recognise_published(line: &[u8], options: &Options) -> Result<Option<Self>> {
        for mut fields in Fields::readings(line).filter(|it| it.numbers() >= 3) {
            for layout in Plan::layouts(options) {
                let (width, wanted) = (fields.width(), layout.header.split(' ').count());
                let has_width = width == wanted || (width > wanted && layout.is_open);
                if !has_width || layout.is_spaced != fields.is_spaced() {
                    continue;
                }
                let mut table = Self::new(fields, Plan::of_layout(layout, options), options)?;
                table.align();
                let time = String::from_utf8_lossy(table.field(Role::Time)).replace(',', ".");
                // blkparse's lines start with a device, such as 8,0.
                let is_event = layout.is_spaced && is_device(table.field(Role::Time));
                let has_time = !is_event && time.starts_with(|it: char| it.is_ascii_digit());
                // Tencent's op is a digit, which tells its rows from those of an SPC trace.
                let has_op = layout.format != Format::Tencent || table.has_number(Role::Op);
                if has_time && has_op && table.is_request() {
                    let is_typical = match &layout.times {
                        Some(times) => time.parse().is_ok_and(|it| times.contains(&it)),
                        None => time.contains('.'),
                    };
                    let is_named = options.format == Some(layout.format);
                    table.guess = (!is_named).then_some((layout, is_typical));
                    return Ok(Some(table));
                }
                fields = table.fields;
            }
        }
        Ok(None)
    }

    /// `fields` holds the header, or else the first row.
    fn new(fields: Fields, plan: Plan, options: &Options) -> Result<Self> {
        let unit = |role| {
            plan.column(role)
                .map_or(Unit::Unstated, |it| it.unit.clone())
        };
        let sizes = |role, given: Option<_>| Sizes::new(given.map_or(unit(role), Unit::Size));
        let offsets = sizes(Role::Offset, options.offset_unit);
        ensure!(
            plan.column(Role::Length).is_some() || offsets.unit() != SizeUnit::BYTES,
            "no column is the length; name one in --columns, or give --offset-unit to read one \
             block of that size in each row"
        );
        let time_unit = match unit(Role::Time) {
            Unit::Time(unit) => Some(unit),
            _ => None,
        };
        let keeps_dates = plan.layout.is_none() && time_unit == Some(TimeUnit::MICROS);
        let process = plan.column(Role::Process).filter(|_| fields.is_spaced());
        Ok(Self {
            max_width: match plan.layout {
                Some(layout) if layout.is_open && plan.header.is_empty() => usize::MAX,
                _ => fields.len(),
            },
            process: process.map(|it| it.place),
            shift: 0,
            guess: None,
            clock: Clock::new(
                options.time_unit.or(time_unit),
                fields.delimiter == b';',
                keeps_dates,
            ),
            needs_times: options.needs_times,
            offsets,
            lengths: sizes(Role::Length, options.length_unit),
            has_numbered_clients: None,
            clients: Names::default(),
            devices: Names::default(),
            device: Vec::new(),
            remarks: Remarks::default(),
            rows: 0,
            fields,
            plan,
        })
    }

    /// Where the column at `place` stands in this row.
    fn shifted(&self, place: usize) -> usize {
        match self.process {
            Some(process) if place > process => place.saturating_add_signed(self.shift),
            _ => place,
        }
    }

    /// The row's field in this role, which is empty if the table has no such column.
    fn field(&self, role: Role) -> &[u8] {
        let column = self.plan.column(role);
        column.map_or(&[], |it| self.fields.get(self.shifted(it.place)))
    }

    fn has_number(&self, role: Role) -> bool {
        cells::whole("", self.field(role), false).is_ok()
    }

    fn kind(&self) -> Option<Kind> {
        let Some(column) = self.plan.column(Role::Op) else {
            return Some(Kind::Read);
        };
        match self.field(Role::Op) {
            // SYSTOR leaves the op blank where it saw no reply.
            [] if self
                .plan
                .layout
                .is_some_and(|it| it.format == Format::Systor) =>
            {
                self.has_number(Role::Length).then_some(Kind::Other)
            }
            field => cells::op(field, &column.unit),
        }
    }

    /// Whether a tracing tool has printed the sector -1, as it does for a flush or a command.
    fn has_no_range(&self) -> bool {
        self.process.is_some()
            && matches!(self.field(Role::Offset), b"-1" | b"18446744073709551615")
    }

    fn is_request(&self) -> bool {
        self.kind().is_some()
            && (self.has_no_range() || self.has_number(Role::Offset))
            && (self.plan.column(Role::Length).is_none() || self.has_number(Role::Length))
    }

    /// Finds the columns after a process's name, which may have several words.
    /// biosnoop may also leave that name and the disk's blank.
    fn align(&mut self) {
        if self.process.is_some() {
            let surplus = self.fields.len() as isize - self.plan.width() as isize;
            for shift in (-2..=surplus).rev() {
                self.shift = shift;
                if self.is_request() {
                    return;
                }
            }
            self.shift = surplus.max(0);
        }
    }

    /// Whether the row is empty, or is the header, which comes again where files were joined.
    fn is_filler(&self) -> bool {
        let (header, fields) = (&self.plan.header, &self.fields);
        let mut places = self.plan.columns.iter().map(|it| it.place);
        fields.width() == 0 || places.all(|it| header.get(it) == Some(&letters(fields.get(it))))
    }

    fn check_width(&self, is_understood: bool) -> Result<()> {
        let (len, width) = (self.fields.len(), self.plan.width());
        let has_header = !self.plan.header.is_empty();
        let source = if has_header { "header" } else { "table" };
        // A spreadsheet may drop the empty fields at the end of a row.
        let may_be_short = is_understood && has_header && !self.fields.is_spaced();
        ensure!(
            may_be_short || len >= width.saturating_add_signed(self.shift),
            "it has {len} of the {source}'s {width} fields"
        );
        ensure!(
            !is_understood || self.process.is_some() || self.fields.width() <= self.max_width,
            "it has {len} fields, but the {source} has {}",
            self.max_width
        );
        Ok(())
    }

    fn time_us(&mut self) -> Result<u64> {
        let Some(column) = self.plan.column(Role::Time) else {
            return Ok(self.rows);
        };
        let name = match column.unit {
            Unit::Time(TimeUnit::MICROS) => "time_us",
            _ => "time",
        };
        let place = self.shifted(column.place);
        self.clock.read(name, self.fields.get(place))
    }

    fn client(&mut self) -> Result<u64> {
        let Some(column) = self.plan.column(Role::Client) else {
            return Ok(0);
        };
        let field = self.fields.get(self.shifted(column.place));
        let is_name = matches!(field, [first, ..] if !b"#-".contains(first));
        if is_name && self.has_numbered_clients == Some(false) {
            return Ok(self.clients.number(field).into());
        }
        let number = cells::whole("client", field, false);
        if is_name && !*self.has_numbered_clients.get_or_insert(number.is_ok()) {
            return Ok(self.clients.number(field).into());
        }
        number
    }

    fn device(&mut self) -> Result<u32> {
        let is_digits = |role| self.field(role).iter().all(u8::is_ascii_digit);
        // Where biosnoop leaves the disk blank, the process's number stands in its place.
        let is_blank = self.process.is_some() && !is_digits(Role::Pid) && is_digits(Role::Device);
        // The published tables number their devices, though MSR's hosts have names.
        let has_numbers = self.plan.layout.is_some_and(|it| !it.is_spaced);
        let host = self.plan.column(Role::Client).map(|it| it.place);
        self.device.clear();
        for column in &self.plan.columns {
            if column.role != Role::Device || is_blank {
                continue;
            }
            let field = self.fields.get(self.shifted(column.place));
            if has_numbers && host != Some(column.place) {
                let number = cells::whole("device", field, false)?;
                self.device.extend(number.to_ne_bytes());
            } else {
                self.device.extend(field.iter().chain(b"\0"));
            }
        }
        Ok(self.devices.number(&self.device))
    }

    fn request(&mut self) -> Result<Line> {
        let kind = self.kind();
        self.check_width(kind.is_some())?;
        let write = match kind {
            Some(Kind::Other) => return Ok(Line::Ignored),
            Some(_) if self.has_no_range() => return Ok(Line::Ignored),
            Some(kind) => kind == Kind::Write,
            None if self.field(Role::Op).is_empty() => bail!("the op is missing"),
            None => bail!(
                "the op is {}; write R or W, or name the values for a read and a write, as in \
                 --columns op:0/1={}",
                quote(self.field(Role::Op)),
                self.plan.column(Role::Op).map_or(0, |it| it.place + 1)
            ),
        };
        let (time_us, client) = (self.time_us()?, self.client()?);
        let offset = cells::whole("offset", self.field(Role::Offset), true)?;
        let length = match self.plan.column(Role::Length) {
            Some(_) => {
                (self.lengths).bytes(cells::whole("length", self.field(Role::Length), true)?)
            }
            None => self.offsets.unit().bytes,
        };
        let object = self.device()?;
        self.rows += 1;
        Ok(Line::Request(Row {
            object,
            whole: false,
            request: Request {
                time_us,
                client,
                write,
                offset: self.offsets.bytes(offset),
                length,
            },
        }))
    }
}

impl Parser for Table {
    fn parse(&mut self, line: &[u8]) -> Result<Line> {
        // A terminal shows the key that has ended a tracing tool.
        let line = line.strip_prefix(b"^C").unwrap_or(line);
        self.fields.split(line)?;
        self.align();
        self.request().or_else(|error| {
            let is_remark = self.fields.is_spaced() && self.remarks.take(line);
            (is_remark || self.is_filler())
                .then_some(Line::Other)
                .ok_or(error)
        })
    }

    fn starts_with_header(&self) -> bool {
        !self.plan.header.is_empty()
    }

    fn allows_above(&self, line: &[u8]) -> bool {
        let mut fields = Fields::new(self.fields.delimiter);
        if self.starts_with_header() {
            return true;
        }
        // It may be a damaged row, or a header that says something else than the guess.
        let is_row = fields.split(line).is_err()
            || line.first().is_some_and(u8::is_ascii_digit)
            || fields.numbers() * 2 >= self.plan.width();
        let is_header = !fields.is_spaced() && fields.width() == self.fields.width();
        !(is_row || (is_header && self.guess.is_some()))
    }

    fn if_empty(&self) -> &'static str {
        match self.starts_with_header() {
            true => "it has a header, but no read or write",
            false => "it has no read or write",
        }
    }

    fn finish(self: Box<Self>) -> Findings {
        let mut warnings = self.plan.warnings;
        // A column in which nearly each row has a new value does not name devices.
        let has_devices = self.rows < 8 || self.devices.len() as u64 * 4 <= self.rows * 3;
        if let Some((layout, _)) = self.guess.filter(|it| !(it.1 && has_devices)) {
            warnings.push(format!(
                "it has no header, and was read as {}; give --format {} if that is right, or else \
                 --columns",
                layout.description,
                layout.format.name()
            ));
        }
        warnings.extend(sizes::warnings(&self.offsets, &self.lengths));
        warnings.extend(self.clock.warning().filter(|_| self.needs_times));
        warnings.extend(self.remarks.warning());
        Findings {
            warnings,
            ignored_rows: 0,
        }
    }
}
