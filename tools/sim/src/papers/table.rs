// SPDX-License-Identifier: GPL-2.0-only

//! A comparison as Markdown or JSON, and the page that shows it.

use std::fmt;
use std::ops::Range;

use anyhow::{Context, Result};
use comfy_table::{presets, CellAlignment};
use serde_json::Value;

use super::Paper;

/// A paper's figures beside ours. It is displayed as Markdown.
pub struct Table {
    /// The paper.
    pub paper: Paper,
    /// An object for each run, with the figures in full.
    pub figures: Vec<Value>,
    /// What was played.
    pub(super) caption: String,
    pub(super) headings: Vec<String>,
    pub(super) rows: Vec<Vec<String>>,
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = comfy_table::Table::new();
        table.load_preset(presets::ASCII_MARKDOWN);
        table.set_header(&self.headings).add_rows(&self.rows);
        for column in table.column_iter_mut().skip(1) {
            column.set_cell_alignment(CellAlignment::Right);
        }
        for (nth, line) in table.lines().enumerate() {
            match nth {
                1 => writeln!(f, "{}", line.replace("-|", ":|").replacen(":|", "-|", 1)),
                _ => writeln!(f, "{line}"),
            }?;
        }
        write!(f, "\n{}", self.caption)
    }
}

/// Markdown in which each paper's table stands between `<!-- NAME -->` and `<!-- /NAME -->`.
pub struct Page(pub String);

impl Page {
    /// Where the paper's table stands.
    pub fn place_of(&self, paper: Paper) -> Result<Range<usize>> {
        let [open, close] = ["", "/"].map(|slash| format!("<!-- {slash}{} -->", paper.name()));
        let start = self.0.find(&open).map(|mark| mark + open.len());
        let place = start.and_then(|start| Some(start..start + self.0[start..].find(&close)?));
        place.with_context(|| format!("it has no place for a table; add {open} and then {close}"))
    }

    /// Puts the table in its place.
    pub fn fill(&mut self, table: &Table) -> Result<()> {
        let place = self.place_of(table.paper)?;
        self.0.replace_range(place, &format!("\n{table}\n"));
        Ok(())
    }
}

/// A figure that a paper may not have given.
pub(super) fn or_blank(figure: Option<f64>, show: impl Fn(f64) -> String) -> String {
    figure.map(show).unwrap_or_default()
}

pub(super) fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}
