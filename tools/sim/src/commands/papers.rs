// SPDX-License-Identifier: GPL-2.0-only

//! `card-sim papers`: makes the papers' experiments again, and prints or publishes the tables.

use std::fs;
use std::io::{self, Write};
use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use card_sim::papers::{Page, Paper, Study, Table};
use clap::{Args, ValueEnum};
use tempfile::NamedTempFile;

use super::output::{self, cant_write, Files};
use super::{progress_bar, threads, worse};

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
        self.check_outputs()?;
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
        let printed = output::print(|out| self.print(out, &tables));
        let published = self.publish.as_ref().map_or(Ok(()), |path| {
            publish(path, &tables).with_context(|| cant_write(path))
        });
        worse(printed, published)
    }

    fn check_outputs(&self) -> Result<()> {
        let mut files = Files::default();
        // The study itself explains a folder or a trace that can't be read.
        for entry in fs::read_dir(&self.traces).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let stem = name.to_str().and_then(|it| it.split('.').next());
            if let (Some("web-nasa" | "arc-p6"), Ok(file)) = (stem, fs::metadata(entry.path())) {
                files.add_input(&file, "one of the traces");
            }
        }
        files.add_stdout()?;
        (self.publish.iter()).try_for_each(|path| files.add_output(path, "--publish"))
    }

    fn print(&self, out: &mut dyn Write, tables: &[Table]) -> io::Result<()> {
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
    ensure!(
        fs::metadata(path)?.is_file(),
        "it is no regular file; give the page's name"
    );
    let page = Page(fs::read_to_string(path)?);
    draft(&path.canonicalize()?, &page)?;
    (papers.iter()).try_for_each(|&paper| page.place_of(paper).map(drop))
}

/// Reads the page afresh, for it may have been edited since, and replaces it in one step.
fn publish(path: &Path, tables: &[Table]) -> Result<()> {
    let path = path.canonicalize()?;
    let mut page = Page(fs::read_to_string(&path)?);
    tables.iter().try_for_each(|table| page.fill(table))?;
    draft(&path, &page)?.persist(path)?;
    Ok(())
}

/// Writes `page` beside the file that it is to replace.
fn draft(path: &Path, page: &Page) -> Result<NamedTempFile> {
    let draft = NamedTempFile::new_in(path.parent().context("it is no file")?)?;
    fs::write(&draft, &page.0)?;
    fs::set_permissions(&draft, fs::metadata(path)?.permissions())?;
    Ok(draft)
}
