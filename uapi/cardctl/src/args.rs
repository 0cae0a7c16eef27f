// SPDX-License-Identifier: GPL-2.0-only

//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use card_uapi::{Access, ExportName, IoTimeout, Keys, PolicyName, Setup};
use clap::builder::NonEmptyStringValueParser;
use clap::error::{ContextKind, ContextValue};
use clap::{value_parser, Parser, Subcommand};

use crate::error::{Error, Kind};
use crate::values::{self, Source, Target};

/// Export, attach and inspect CARD disks. Without a command, show the status.
#[derive(Debug, Parser)]
#[command(version)]
pub struct Args {
    /// The file that holds the cluster key
    #[arg(long, global = true, value_name = "PATH")]
    #[arg(default_value = "/etc/card/key", display_order = 100)]
    pub key_file: PathBuf,

    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Serve a block device or an image file, and print this node's own device for it
    Export(Export),

    /// Attach another node's export, and print its device
    Attach(Attach),

    /// Remove an attached disk
    Detach {
        /// The disk's name, or its /dev/cardN
        #[arg(value_name = "NAME|DEVICE", value_parser = values::target)]
        disk: Target,

        /// Fail its I/O and remove it even if it is in use
        #[arg(long)]
        force: bool,
    },

    /// Stop serving a disk
    Unexport {
        /// The export's name
        #[arg(value_name = "NAME", value_parser = values::target)]
        disk: Target,

        /// Stop even if it is in use or other nodes have it attached
        #[arg(long)]
        force: bool,
    },

    /// Change a setting of a running disk on this node
    Set {
        /// The disk's name, or its /dev/cardN
        #[arg(value_name = "NAME|DEVICE", value_parser = values::target)]
        disk: Target,

        /// Fail a request that has waited this long
        #[arg(long, value_name = "TIME|off", value_parser = values::io_timeout)]
        #[arg(allow_hyphen_values = true)]
        io_timeout: IoTimeout,
    },

    /// Make the export of an image file take the file's present size
    Resize {
        /// The export's name
        #[arg(value_name = "NAME", value_parser = values::target)]
        disk: Target,
    },

    /// Show this node's disks
    Status {
        /// Print every field and counter as JSON
        #[arg(long)]
        json: bool,
    },

    /// Make a cluster key, to be copied to every node
    Keygen {
        /// Where to put it [default: the key file]
        path: Option<PathBuf>,

        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
}

#[derive(Debug, clap::Args)]
pub struct Export {
    /// The name by which other nodes attach it
    #[arg(value_parser = values::name::<64>)]
    pub name: ExportName,

    /// A block device or a raw image file
    pub path: PathBuf,

    /// Let one node at a time write
    #[arg(long, group = "writable")]
    read_write: bool,

    /// Let many nodes write at once, for cluster file systems and O_DIRECT users
    #[arg(long, group = "writable")]
    shared_write: bool,

    /// Acknowledge writes from the disk's volatile cache, and pass flushes on
    #[arg(long)]
    pub write_back: bool,

    /// The caching policy, such as hscc, hdc or none [default: the one each node loaded last]
    #[arg(long, value_name = "P", value_parser = values::name::<16>)]
    pub policy: Option<PolicyName>,

    /// How long a dead member can hold writes up, from 1s to 60s [default: 4s]
    #[arg(long, value_name = "TIME", value_parser = values::lease)]
    #[arg(allow_hyphen_values = true)]
    pub lease: Option<Duration>,

    /// What tells this disk from others of the same name [default: its serial number or inode]
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new())]
    pub id: Option<String>,

    #[command(flatten)]
    pub local: Local,
}

impl Export {
    pub fn access(&self) -> Access {
        match (self.read_write, self.shared_write) {
            (true, _) => Access::OneWriter,
            (_, true) => Access::SharedWrite,
            _ => Access::ReadOnly,
        }
    }
}

#[derive(Debug, clap::Args)]
pub struct Attach {
    /// The disk node and its export. An IPv6 address goes in brackets
    #[arg(value_name = "HOST:NAME", value_parser = values::source)]
    pub source: Source,

    /// Ask to write
    #[arg(long)]
    pub read_write: bool,

    /// The disk node's TCP port [default: this node's own]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub port: Option<u16>,

    #[command(flatten)]
    pub local: Local,
}

/// The settings that each node chooses for itself.
#[derive(Debug, clap::Args)]
pub struct Local {
    /// The most memory for cached blocks, such as 64M or 2G [default: a quarter of RAM]
    #[arg(long, value_name = "SIZE", value_parser = values::cache_size)]
    #[arg(allow_hyphen_values = true)]
    pub cache: Option<u64>,

    /// Fail a request that has waited this long [default: 60s]
    #[arg(long, value_name = "TIME|off", value_parser = values::io_timeout)]
    #[arg(allow_hyphen_values = true)]
    pub io_timeout: Option<IoTimeout>,
}

impl Local {
    pub fn setup<'a>(&self, name: &'a ExportName, keys: &'a Keys) -> Setup<'a> {
        Setup {
            name,
            keys,
            cache_bytes: self.cache,
            io_timeout: self.io_timeout,
        }
    }
}

/// Puts clap's complaint and its tips on one line.
pub fn usage_error(error: &clap::Error) -> Error {
    let text = error.to_string();
    let text = text.strip_prefix("error: ").unwrap_or(&text);
    let paragraphs: Vec<_> = text
        .split("\n\n")
        .take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"))
        .map(|part| part.lines().map(str::trim).collect::<Vec<_>>().join(" "))
        .collect();
    let remedy = match error.get(ContextKind::Usage) {
        Some(ContextValue::StyledStr(usage)) => usage.to_string().replacen("Usage", "usage", 1),
        _ => "see `cardctl --help`".to_owned(),
    };
    Error::new(Kind::Usage, paragraphs.join("; "), remedy)
}
