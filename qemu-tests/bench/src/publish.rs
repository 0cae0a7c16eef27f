// SPDX-License-Identifier: GPL-2.0-only

//! Putting results into docs/performance.md, so that nobody copies a figure by hand.

use std::fs;

use anyhow::{Context, Result};
use buildroot::{checkout, write_atomically};

use crate::figures::Outcome;
use crate::{cases, chart, table};

/// Rewrites the page's generated parts and its chart.
pub fn publish(outcomes: &[Outcome]) -> Result<()> {
    let file = checkout().join("docs/performance.md");
    let page = fs::read_to_string(&file).with_context(|| format!("cannot read {file:?}"))?;
    let mut ratios = format!(
        "![The ratios of the table below, as bars](performance.svg)\n\n{}",
        table::ratios(outcomes)
    );
    let names = cases::ALL.iter().map(|case| case.name);
    let absent: Vec<_> = names
        .filter(|name| outcomes.iter().all(|each| each.case != *name))
        .collect();
    if !absent.is_empty() {
        ratios += &format!(
            "\n\nCases that are not in this record: `{}`.",
            absent.join("`, `")
        );
    }
    let page = fill(&page, "ratios", &ratios)?;
    let rates = format!(
        "## Every contestant's medians\n\n{}",
        table::rates(outcomes)
    );
    let page = fill(&page, "rates", &rates)?;
    write_atomically(&file, &page)?;
    write_atomically(&file.with_extension("svg"), &chart::draw(outcomes)?)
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
