// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim papers`: makes the papers' experiments again, and prints or publishes the tables.

use std::fs;
use std::io::{self, Write};
use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use card_sim::papers::{Page, Paper, Study, Table};
use clap::{Args, ValueEnum};
use tempfile::NamedTempFile;

use super::{cant_write, progress_bar, threads};

const EXAMPLES: &str = "\
Examples:
  card-sim papers --traces ~/traces
  card-sim papers ccm --traces ~/traces --json
  card-sim papers --traces ~/traces --publish docs/papers.md";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Papers {
    /// The papers [default: all]
    #[arg(value_name = "PAPER", ignore_case = true)]
    papers: Vec<Paper>,
    /// The folder with the traces web-nasa.* and arc-p6.*. If one is missing, you are told where to
    /// get it
    #[arg(long, value_name = "DIR")]
    traces: PathBuf,
    /// Also put each table into this page, between <!-- PAPER --> and <!-- /PAPER -->
    #[arg(long, value_name = "FILE")]
    publish: Option<PathBuf>,
    /// Print each run as a JSON object, one a line
    #[arg(long)]
    json: bool,
    /// The number of threads [default: one for each core]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
}

impl Papers {
    pub fn run(&self) -> Result<()> {
        let mut papers = Paper::value_variants().to_vec();
        papers.retain(|paper| self.papers.is_empty() || self.papers.contains(paper));
        if let Some(path) = &self.publish {
            check_page(path, &papers).with_context(|| cant_write(path))?;
        }
        let plan = |&paper| Study::plan(paper, &self.traces, threads(self.jobs));
        let studies: Vec<_> = papers.iter().map(plan).collect::<Result<_>>()?;

        let work = studies.iter().map(Study::work).sum::<Result<_>>()?;
        let bar = progress_bar(Some(work), "{msg} {wide_bar} {percent}% {eta}");
        let mut tables = Vec::new();
        for (paper, study) in papers.iter().zip(studies) {
            bar.set_message(paper.name());
            tables.push(study.run(&|requests| bar.inc(requests))?);
        }
        drop(bar);

        // A page that can't be written does not cost the figures, nor a closed pipe the page.
        let printed = self.print(&tables);
        if let Some(path) = &self.publish {
            publish(path, &tables).with_context(|| cant_write(path))?;
        }
        Ok(printed?)
    }

    fn print(&self, tables: &[Table]) -> io::Result<()> {
        let mut out = io::stdout().lock();
        for table in tables {
            if self.json {
                (table.figures.iter()).try_for_each(|run| writeln!(out, "{run}"))?;
            } else {
                writeln!(out, "## {}\n\n{table}\n", table.paper.name())?;
            }
        }
        Ok(())
    }
}

/// Catches a bad page before the work is done.
fn check_page(path: &Path, papers: &[Paper]) -> Result<()> {
    let page = Page(fs::read_to_string(path)?);
    (papers.iter()).try_for_each(|&paper| page.place_of(paper).map(drop))
}

/// Reads the page afresh, for it may have been edited since, and replaces it in one step.
fn publish(path: &Path, tables: &[Table]) -> Result<()> {
    let path = path.canonicalize()?;
    let mut page = Page(fs::read_to_string(&path)?);
    tables.iter().try_for_each(|table| page.fill(table))?;
    let draft = NamedTempFile::new_in(path.parent().context("it is no file")?)?;
    fs::write(&draft, page.0)?;
    fs::set_permissions(&draft, fs::metadata(&path)?.permissions())?;
    draft.persist(path)?;
    Ok(())
}
