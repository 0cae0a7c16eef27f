// SPDX-License-Identifier: GPL-2.0-only

//! Writes the results into the README and docs/performance.md, so that nobody copies a figure by
//! hand.

use std::fs;

use anyhow::{Context, Result};
use buildroot::{checkout, write_atomically};

use crate::record::Record;
use crate::{cases, chart, excerpts, table};

const RECORD: &str = "docs/performance.json";
const PAGE: &str = "docs/performance.md";
const CHART: &str = "docs/performance.svg";
const README: &str = "README.md";

/// Reads the record that the docs show.
pub fn published() -> Result<Record> {
    serde_json::from_str(&read(RECORD)?).with_context(|| format!("cannot parse {RECORD}"))
}

/// Makes `record` the published one, and rewrites all that is generated from it.
pub fn publish(record: &Record) -> Result<()> {
    for (file, text) in render(record)? {
        write_atomically(&checkout().join(file), &text)?;
    }
    Ok(())
}

/// Returns each file that shows the record, with the text that it must have.
fn render(record: &Record) -> Result<[(&'static str, String); 4]> {
    let blocks = [
        ("ratios", ratios(record)),
        ("dissertation", excerpts::dissertation(record)),
        ("web", excerpts::web_servers(record)),
        ("coverage", coverage(record)),
    ];
    let headlines = [("headlines", excerpts::headlines(record))];
    Ok([
        (RECORD, record.to_json()?),
        (CHART, chart::draw(record)?),
        (PAGE, fill_all(PAGE, &blocks)?),
        (README, fill_all(README, &headlines)?),
    ])
}

fn ratios(record: &Record) -> String {
    format!(
        "![The ratios of the table below, as bars](performance.svg)\n\n{}",
        table::ratios(record)
    )
}

fn coverage(record: &Record) -> String {
    let names = cases::ALL.iter().map(|case| case.name);
    let absent = Vec::from_iter(names.filter(|name| record.cases.iter().all(|ran| ran != name)));
    match absent.is_empty() {
        true => "The results above cover every case.".into(),
        false => format!(
            "The results above lack these cases: `{}`.",
            absent.join("`, `")
        ),
    }
}

fn read(file: &str) -> Result<String> {
    let path = checkout().join(file);
    fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))
}

fn fill_all(file: &str, blocks: &[(&str, String)]) -> Result<String> {
    (blocks.iter())
        .try_fold(read(file)?, |page, (name, text)| fill(&page, name, text))
        .with_context(|| format!("cannot rewrite {file}"))
}

/// Replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->`.
fn fill(page: &str, name: &str, text: &str) -> Result<String> {
    let (open, close) = (format!("<!-- {name} -->"), format!("<!-- /{name} -->"));
    let parts = page
        .split_once(&open)
        .and_then(|(before, rest)| Some((before, rest.split_once(&close)?.1)));
    let (before, after) =
        parts.with_context(|| format!("the page lacks {open} or {close}: put it back"))?;
    Ok(format!("{before}{open}\n{text}\n\n{close}{after}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_docs_show_the_published_results() -> Result<()> {
        for (file, expected) in render(&published()?)? {
            let actual = read(file)?;
            let mut lines = actual.lines().zip(expected.lines());
            assert!(
                actual == expected,
                "{file} differs from what {RECORD} gives: run `cargo xtask bench --republish`\n{:#?}",
                lines.find(|(actual, expected)| actual != expected)
            );
        }
        Ok(())
    }

    #[test]
    fn the_published_results_have_every_figure_that_the_docs_quote() -> Result<()> {
        let record = published()?;
        for excerpt in [
            excerpts::headlines,
            excerpts::dissertation,
            excerpts::web_servers,
        ] {
            let (full, empty) = (excerpt(&record), excerpt(&Record::default()));
            assert!(!full.contains(excerpts::NOT_MEASURED), "{full}");
            assert!(empty.contains(excerpts::NOT_MEASURED), "{empty}");
        }
        Ok(())
    }

    #[test]
    fn only_the_marked_part_changes() -> Result<()> {
        let page = "a\n<!-- x -->old<!-- /x -->\nb";
        assert_eq!(
            fill(page, "x", "new")?,
            "a\n<!-- x -->\nnew\n\n<!-- /x -->\nb"
        );
        assert!(fill(page, "y", "new").is_err());
        Ok(())
    }
}
