// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl doctor`: looks, changes nothing, and gives each finding its remedy.

mod node;
mod servers;
#[cfg(test)]
mod tests;

use serde::Serialize;

use crate::args::Global;
use crate::attach::KeyFiles;
use crate::config::{self, Config};
use crate::driver::Driver;
use crate::error::{Error, Kind, Result};
use crate::store::Store;
use crate::{output, remote};
use servers::Named;

/// Check the kernel, modules, config, key, port and disks, and that the disk nodes answer
///
/// The disk nodes are those named here, in the config file and in /etc/fstab, and those of the
/// running disks. The exit status is that of the first error. Warnings leave it at 0.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl doctor
  cardctl doctor node0:data node1 --json
  cardctl doctor node0,node1:root@3")]
pub struct Args {
    /// More disk nodes to ask, or sources as `cardctl attach` takes them
    #[arg(value_name = "HOST[:NAME]", value_parser = Named::parse)]
    servers: Vec<Named>,

    /// Their TCP port [default: this node's own]
    #[arg(long, value_parser = crate::values::port)]
    port: Option<u16>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    findings: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    level: &'static str,
    text: String,
    remedy: Option<String>,
    #[serde(skip)]
    failure: Option<Kind>,
}

impl Report {
    fn add(
        &mut self,
        check: &'static str,
        level: &'static str,
        text: String,
        remedy: Option<String>,
    ) {
        self.findings.push(Finding {
            check,
            level,
            text,
            remedy,
            failure: None,
        });
    }

    fn ok(&mut self, check: &'static str, text: impl Into<String>) {
        self.add(check, "ok", text.into(), None);
    }

    fn warn(&mut self, check: &'static str, text: impl Into<String>, remedy: impl Into<String>) {
        self.add(check, "warning", text.into(), Some(remedy.into()));
    }

    fn fail(&mut self, check: &'static str, error: Error) {
        let (text, remedy, failure) = (error.cause, Some(error.remedy), Some(error.kind));
        self.findings.push(Finding {
            check,
            level: "error",
            text,
            remedy,
            failure,
        });
    }

    /// Notes a failure, and passes a success on.
    fn unless_failed<T>(&mut self, check: &'static str, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|error| self.fail(check, error)).ok()
    }
}

pub fn run(args: &Args, global: &Global) -> Result<()> {
    let mut report = Report::default();
    let driver = report.unless_failed("driver", Driver::if_loaded());
    if let Some(driver) = &driver {
        node::kernel(&mut report, driver.is_some());
        node::modules(&mut report, driver.as_ref())?;
    }
    let driver = driver.flatten();
    let disks = driver.as_ref().map_or(Ok(Vec::new()), Driver::disks)?;
    let settings = config::node_settings().unwrap_or_default();
    let listener = remote::listener(&settings);

    node::mount_helper(&mut report);
    let key_files = KeyFiles::under(&settings, global.key_file.clone());
    let has_key = key_files.has_only_own_keys()
        || node::key(&mut report, key_files.main(), driver.as_ref()).is_some();
    node::own_keys(&mut report, &key_files);
    let config = report.unless_failed("config", Config::read_default());
    if let Some(config) = &config {
        node::config(&mut report, config.as_ref(), global, driver.as_ref());
    }
    let catalogue = driver.as_ref().map_or(Ok(Vec::new()), Driver::revisions)?;
    let is_listening = !disks.is_empty() || catalogue.iter().any(|it| it.is_served);
    node::port(&mut report, listener, is_listening);
    node::images(&mut report, &Store::standard(), &catalogue);
    node::disks(&mut report, &disks);
    if let Some(driver) = &driver {
        let own = driver.node()?;
        node::driver_features(&mut report, &own);
        for disk in &disks {
            node::member_features(&mut report, &own, disk, &driver.members(disk)?);
        }
    }

    let named = args.servers.iter().flat_map(|named| &named.0);
    let named = named.map(|server| server.on_port(args.port));
    let servers = servers::gather(named, config.flatten().as_ref(), &disks, listener.port());
    match has_key {
        true => servers::ask(&mut report, &servers, listener, &key_files),
        false if servers.is_empty() => {}
        false => report.warn(
            "server",
            "no disk node can be asked without the key",
            "mend the key first",
        ),
    }
    conclude(&report, args.json)
}

fn conclude(report: &Report, json: bool) -> Result<()> {
    if json {
        output::json(report)?;
    } else {
        for Finding {
            check,
            level,
            text,
            remedy,
            ..
        } in &report.findings
        {
            output::print(format!("{level:<8} {check:<7} {}", output::escape(text)))?;
            if let Some(remedy) = remedy {
                output::print(format!("{:17}-> {}", "", output::escape(remedy)))?;
            }
        }
    }
    let failures: Vec<_> = report
        .findings
        .iter()
        .filter_map(|finding| finding.failure)
        .collect();
    failures.first().map_or(Ok(()), |&kind| {
        let cause = format!(
            "{} of {} checks failed",
            failures.len(),
            report.findings.len()
        );
        Err(Error::new(kind, cause, "start with the first"))
    })
}
