// SPDX-License-Identifier: GPL-2.0-only

//! `cardctl attach`.

mod key_files;
mod legacy;
mod matching;
mod owned;
mod request;
mod store;

use std::fs::File;

use card_uapi::bindings::{CARD_FEATURE_OWN_KEYS, CARD_FEATURE_SEALED};
use card_uapi::{Cause, Disk, Name, PolicyName, Selector};

use crate::args::Global;
use crate::driver::{device_path, server_of, Driver};
use crate::error::{Error, Kind, Result};
use crate::naming::{self, Source};
use crate::notes::{self, Note};
use crate::remote::{self, Servers};
use crate::spec::{Attachment, Local};
use crate::values::{self, Connections, ServeLimit};
use crate::wait::Wait;
use crate::{explain, features, identity, output};
pub use key_files::KeyFiles;
pub use request::{whole_file, Request};

/// Attach another node's export or image, and print its device
///
/// The hosts, and all addresses of each, are tried in turn. A published image moves to the next
/// of them when its server fails. Without @REV it is attached at its current revision, and keeps
/// that. With @sha256:HEX every block is checked against the hash.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  cardctl attach node0:data
  cardctl attach node0,node1:root@3
  cardctl attach node0:scratch --read-write --cache 2G --wait 5m")]
pub struct Args {
    #[arg(value_name = "HOST:NAME", help = naming::SOURCE_HELP, value_parser = naming::source)]
    source: Source,

    /// Ask to write
    #[arg(long)]
    read_write: bool,

    /// The disk node's TCP port [default: this node's own]
    #[arg(long, value_parser = values::port)]
    port: Option<u16>,

    /// The caching policy on this node [default: the export's]
    #[arg(long, value_name = "P", value_parser = values::name::<16>)]
    policy: Option<PolicyName>,

    /// The most bytes a second to send to peers, such as 100M [default: unlimited]
    #[arg(long, value_name = "RATE|drain|unlimited", value_parser = values::serve_limit)]
    #[arg(allow_hyphen_values = true)]
    serve_limit: Option<ServeLimit>,

    /// How many TCP connections bring blocks from each member, from 1 to 16 [default: auto]
    #[arg(long, value_name = "N|auto", value_parser = values::connections)]
    #[arg(allow_hyphen_values = true)]
    connections: Option<Connections>,

    /// Go on trying while the host is unknown or away, or lacks the export or revision
    #[arg(long, value_name = "TIME|forever", value_parser = Wait::parse)]
    #[arg(num_args = 0..=1, default_missing_value = "forever")]
    wait: Option<Wait>,

    /// For programs that attach disks for others: share the disk if the node has it and the key
    /// opens it, or else show this name as its owner. The key never becomes the node's
    #[arg(long, value_name = "NAME", value_parser = values::name::<64>)]
    #[arg(conflicts_with = "read_write")]
    owner: Option<Name<64>>,

    #[command(flatten)]
    local: Local,
}

/// Who decides when a new disk goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Holder {
    /// The operator, with `detach` or the config.
    Operator,
    /// The driver, after the last unmount.
    Mounts,
    /// The program that `--owner` names.
    Owner,
}

pub fn run(args: Args, global: &Global) -> Result<()> {
    let attachment = Attachment {
        source: args.source,
        write: args.read_write,
        port: args.port,
        serve_limit: args.serve_limit.unwrap_or_default(),
        connections: args.connections.unwrap_or_default(),
        policy: args.policy,
        local: args.local,
    };
    if attachment.write && attachment.source.is_pinned() {
        let (cause, remedy) = ("a revision never changes", "leave out --read-write");
        return Err(attachment.failed(Error::new(Kind::Usage, cause, remedy)));
    }
    let key_files = KeyFiles::of(global)?;
    key_files.choose(&attachment.source.name, attachment.write)?;
    let driver = Driver::open()?;
    let wait = args.wait.unwrap_or_default();
    let disk = wait.retry(|| match &args.owner {
        Some(owner) => attachment.start_or_share(&driver, &key_files, owner.as_str()),
        None => attachment.start(&driver, &key_files, Holder::Operator),
    })?;
    if disk.is_export() && (args.local != Local::default() || attachment.policy.is_some()) {
        output::note(format!(
            "warning: this node exports {}, so the export's policy, --cache and --io-timeout apply",
            disk.name
        ));
    }
    output::print(device_path(disk.raw.index))
}

impl Attachment {
    /// Tries once to attach the disk. The disk node gets the device that it has for its export.
    pub fn start(&self, driver: &Driver, key_files: &KeyFiles, holder: Holder) -> Result<Disk> {
        let outcome = self.try_start(driver, key_files, holder);
        outcome.map_err(|error| self.failed(error))
    }

    pub fn failed(&self, error: Error) -> Error {
        error.during(format!("attach {}", self.source))
    }

    /// Keeps those who may share this disk from finding it half attached.
    pub fn lock(&self) -> Option<File> {
        let mut shared = self.source.clone();
        shared.hosts.truncate(1);
        shared.revision = Selector::Current;
        notes::lock(&hex::encode(identity::digest(&shared.to_string())))
    }

    fn try_start(&self, driver: &Driver, key_files: &KeyFiles, holder: Holder) -> Result<Disk> {
        driver.check_namespace()?;
        let (source, node) = (&self.source, driver.node()?);
        features::require(&node, u32::from(!source.is_plain()) * CARD_FEATURE_SEALED)
            .map_err(|error| error.during("use several hosts or a revision"))?;
        if let Some(policy) = &self.policy {
            driver.load_policy(policy)?;
        }
        driver.can_limit_serving(self.serve_limit)?;
        driver.can_choose_connections(self.connections)?;
        let servers = Servers::resolve(&source.hosts, self.port.unwrap_or(node.listener().port()))?;

        let stored = self.own_revision(driver, &servers.addresses)?;
        if self.write && (stored.is_some() || source.is_pinned()) {
            return Err(explain::cause(Cause::ReadOnly, None));
        }
        // The store's own device is not checked, and closes when it is idle. That suits only a
        // mount without a hash. For all else the node joins its own image, which takes the hash.
        let is_by_hash = matches!(source.revision, Selector::Digest(_));
        let reads_store = holder == Holder::Mounts && !is_by_hash;
        if let Some(stored) = stored.as_ref().filter(|_| reads_store) {
            self.warn_of_client_settings();
            return driver.open_revision(stored);
        }
        let chosen = key_files.choose(&source.name, self.write)?;
        let mut request = Request {
            servers: &servers.addresses,
            name: &source.name,
            revision: stored.map_or(source.revision, |it| Selector::Digest(it.digest)),
            keys: &chosen.keys,
            own_keys: chosen.own || holder == Holder::Owner,
            local: self.local,
            write: self.write,
            autoclear: holder != Holder::Operator,
            whole_file: false,
        };
        let may_stand_apart = key_files.named.is_some() && node.has(CARD_FEATURE_OWN_KEYS);
        let outcome = match request.send(driver) {
            Err(error) if error.refusal == Some(Cause::KeyInUse) && may_stand_apart => {
                request.own_keys = true;
                request.send(driver)
            }
            outcome => outcome,
        };
        match outcome {
            Ok(index) => self.settle(driver, driver.disk(index)?, &servers),
            Err(error) if error.refusal == Some(Cause::OwnExport) => self.own_export(driver),
            Err(error) => Err(with_unknown_hosts(error, &servers)),
        }
    }

    /// The disk stays attached, whatever goes wrong with its policy.
    fn settle(&self, driver: &Driver, disk: Disk, servers: &Servers) -> Result<Disk> {
        let source = &self.source;
        Note {
            host: source.is_plain().then(|| source.hosts[0].clone()),
            source: Some(source.to_string()),
            ..Note::default()
        }
        .keep(disk.raw.index);
        driver.set_connections(&disk, self.connections)?;
        driver.set_serve_limit(&disk, self.serve_limit)?;
        let outcome = match (&self.policy, disk.named_policy()) {
            (Some(own), _) => driver.set_policy(&disk, Some(own)),
            (None, Some(named)) => driver.load_policy(&named),
            (None, None) => Ok(()),
        };
        if let Err(error) = outcome {
            output::note(format!(
                "warning: {source} runs without its policy: {error}"
            ));
        }
        for warning in servers.warnings() {
            output::note(format!("warning: {source}: {warning}"));
        }
        if source.hosts.len() > 1 && disk.seal().is_none() {
            output::note(format!(
                "warning: {} is not a published image, so it stays with {} and uses no mirror",
                source.name,
                server_of(&disk).ip()
            ));
        }
        Ok(disk)
    }
}

/// Adds the hosts that were not even tried to a failure of the others. They may be known later.
fn with_unknown_hosts(mut error: Error, servers: &Servers) -> Error {
    let is_ours = matches!(
        error.refusal,
        None | Some(
            Cause::NameInUse(_)
                | Cause::TooManyDisks
                | Cause::KeyInUse
                | Cause::Listen(_)
                | Cause::ReadOnly
        )
    );
    for host in servers.unknown.iter().filter(|_| !is_ours) {
        error.cause += &format!(", and {}", remote::unknown(host).cause);
        error.may_pass = true;
    }
    error
}
