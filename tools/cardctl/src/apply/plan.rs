// SPDX-License-Identifier: GPL-2.0-only

//! The difference between the running node and a config.

use std::fmt;
use std::net::SocketAddr;

use card_uapi::bindings::CARD_DEFAULT_PORT;
use card_uapi::{Cause, Disk, IoTimeout, PolicyName};

use super::report::Entry;
use crate::config::Config;
use crate::driver::Driver;
use crate::error::Result;
use crate::notes::Note;
use crate::spec::{Attachment, Export, Spec, DEFAULT_LEASE};
use crate::sysfs::BlockDevice;
use crate::values::{cache_blocks, ANY_ADDRESS, BLOCK_BYTES};
use crate::{backing, group, identity, listen, output, remote, store};

/// The running node.
pub struct State {
    pub listener: SocketAddr,
    /// Oldest first. The last is the default.
    pub policies: Vec<PolicyName>,
    pub group: Option<u16>,
    /// The cache budget in bytes, unless it is the default.
    pub budget: Option<u64>,
    /// All but the revisions of the store, in which the config has no say.
    pub disks: Vec<Running>,
    pub has_images: bool,
}

#[derive(Clone)]
pub struct Running {
    pub disk: Disk,
    /// What would make it again.
    pub spec: Spec,
    /// Whether it goes without the operator: after its last unmount, or when its owner is done.
    pub is_transient: bool,
}

impl State {
    /// Without a driver, this is what a fresh one would say.
    pub fn read(driver: Option<&Driver>) -> Result<Self> {
        let Some(driver) = driver else {
            let listener = SocketAddr::new(ANY_ADDRESS, CARD_DEFAULT_PORT as u16);
            return Ok(Self {
                listener,
                policies: Vec::new(),
                group: group::current(),
                budget: None,
                disks: Vec::new(),
                has_images: false,
            });
        };
        let node = driver.node()?;
        let listener = node.listener();
        let running = |disk: Disk| {
            let note = Note::of(disk.raw.index);
            Running {
                is_transient: disk.autoclear() || note.owner.is_some(),
                spec: Spec::of(&disk, note, listener.port()),
                disk,
            }
        };
        let mut disks = driver.disks()?;
        disks.retain(|disk| !store::is_revision(disk));
        Ok(Self {
            listener,
            policies: node.policies(),
            budget: node
                .chosen_budget_blocks()
                .map(|blocks| blocks * BLOCK_BYTES),
            group: group::current(),
            disks: disks.into_iter().map(running).collect(),
            has_images: !driver.revisions()?.is_empty(),
        })
    }
}

/// A step that needs no other node.
pub enum Step {
    LoadKeys,
    Remove(Box<Running>),
    Listen { from: SocketAddr, to: SocketAddr },
    Group { from: Option<u16>, to: Option<u16> },
    Budget { from: Option<u64>, to: Option<u64> },
    Change(Box<Running>, Spec),
    Export(Export),
}

pub struct Plan {
    pub steps: Vec<Step>,
    /// The policy that is to become the default, if another is now.
    default_policy: Option<PolicyName>,
    pub attachments: Vec<Attachment>,
}

impl Plan {
    pub fn new(config: &Config, state: &State, same_keys: bool) -> Result<Self> {
        let (from, to) = (state.listener, config.node.listener(state.listener)?);
        let mut left: Vec<_> = state.disks.iter().collect();
        let (mut removals, mut changes) = (Vec::new(), Vec::new());
        let (mut exports, mut attachments) = (Vec::new(), Vec::new());
        for (_, spec) in &config.disks {
            let place = left
                .iter()
                .position(|running| running.answers_to(spec, to.port()));
            match place.map(|place| left.remove(place)) {
                // The listener moves only on a node without disks.
                Some(running) if from == to && running.can_become(spec) => {
                    if !running.differences(spec).is_empty() {
                        changes.push(Step::Change(running.clone().into(), spec.clone()));
                    }
                    continue;
                }
                replaced => removals.extend(replaced),
            }
            match spec {
                Spec::Export(export) => exports.push(Step::Export(export.clone())),
                Spec::Attach(attachment) if is_own_export(attachment, config, to.port()) => {}
                Spec::Attach(attachment) => attachments.push(attachment.clone()),
            }
        }
        removals.extend(left.into_iter().filter(|running| !running.is_transient));

        let mut steps = Vec::from_iter((!same_keys).then_some(Step::LoadKeys));
        steps.extend(
            removals
                .into_iter()
                .map(|running| Step::Remove(running.clone().into())),
        );
        steps.extend((from != to).then_some(Step::Listen { from, to }));
        let (from, to) = (state.group, config.node.group);
        steps.extend((from != to).then_some(Step::Group { from, to }));
        let (from, to) = (state.budget, config.node.cache_budget);
        let is_same = from.map(cache_blocks) == to.map(cache_blocks);
        steps.extend((!is_same).then_some(Step::Budget { from, to }));
        steps.extend(changes.into_iter().chain(exports));
        let default_policy = config
            .node
            .policy
            .clone()
            .filter(|policy| state.policies.last() != Some(policy));
        Ok(Self {
            steps,
            default_policy,
            attachments,
        })
    }

    /// One line for each thing to do.
    pub fn describe(&self, with_attachments: bool) -> Vec<String> {
        let entries = self.entries(with_attachments).into_iter();
        entries.map(|entry| entry.text).collect()
    }

    pub(super) fn entries(&self, with_attachments: bool) -> Vec<Entry> {
        let attachments = self.attachments.iter().filter(|_| with_attachments);
        (self.steps.iter().map(Step::entry))
            .chain(self.default_policy.iter().map(Entry::default_policy))
            .chain(attachments.map(Entry::attach))
            .collect()
    }
}

/// The disk node has a device for its export already, so its file may have the others' section too.
fn is_own_export(attachment: &Attachment, config: &Config, port: u16) -> bool {
    let is_named =
        |spec: &Spec| matches!(spec, Spec::Export(export) if export.name == attachment.source.name);
    config.disks.iter().any(|(_, spec)| is_named(spec))
        && attachment.port.unwrap_or(port) == port
        && (attachment.source.hosts.iter())
            .flat_map(|host| remote::resolve(host, port))
            .any(|server| remote::is_own(server.ip()))
}

impl Running {
    /// Whether `wanted` is about this disk, on a node that is to listen on `own_port`.
    fn answers_to(&self, wanted: &Spec, own_port: u16) -> bool {
        match (&self.spec, wanted) {
            (Spec::Export(now), Spec::Export(wanted)) => now.name == wanted.name,
            (Spec::Attach(now), Spec::Attach(wanted)) => {
                wanted.is_met_by(&self.disk, &now.source, own_port)
            }
            _ => false,
        }
    }

    /// Whether all that the driver can't change in place is as wanted.
    fn can_become(&self, wanted: &Spec) -> bool {
        match (&self.spec, wanted) {
            (Spec::Export(now), Spec::Export(wanted)) => {
                let lease = |export: &Export| export.lease.unwrap_or(DEFAULT_LEASE).as_millis();
                let same_identity = match &wanted.id {
                    Some(text) => identity::given(text).bytes == self.disk.raw.identity,
                    None => now.id.is_none(),
                };
                let sector_size = BlockDevice::card(self.disk.raw.index).sector_size();
                let has_failed = matches!(
                    self.disk.cause(),
                    Some(Cause::BackingGone | Cause::BackingChanged)
                );
                same_identity
                    && !has_failed
                    && wanted
                        .sector_size
                        .is_none_or(|size| Some(size) == sector_size)
                    && (now.access, now.write_back, lease(now))
                        == (wanted.access, wanted.write_back, lease(wanted))
                    && backing::is_behind(&wanted.path, &self.disk)
            }
            (Spec::Attach(now), Spec::Attach(wanted)) => now.write == wanted.write,
            _ => false,
        }
    }

    /// What is to change in place.
    pub fn differences(&self, wanted: &Spec) -> Vec<Setting> {
        let milliseconds = |timeout| match timeout {
            IoTimeout::Never => None,
            IoTimeout::After(time) => Some(time.as_millis()),
        };
        let (disk, local) = (&self.disk, wanted.local());
        let timeout = local.io_timeout_for(disk);
        let all = [
            (Setting::Keep, disk.autoclear()),
            (Setting::Policy, self.spec.policy() != wanted.policy()),
            (Setting::Cache, !local.has_cache_of(disk)),
            (
                Setting::IoTimeout,
                milliseconds(disk.io_timeout()) != milliseconds(timeout),
            ),
            (
                Setting::ServeLimit,
                self.spec.serve_limit() != wanted.serve_limit(),
            ),
            (
                Setting::Connections,
                self.spec.connections() != wanted.connections(),
            ),
            (Setting::Allow, self.spec.allow() != wanted.allow()),
        ];
        all.into_iter()
            .filter_map(|(setting, differs)| differs.then_some(setting))
            .collect()
    }
}

/// What the driver can change in a running disk.
#[derive(Clone, Copy)]
pub enum Setting {
    /// A mount has attached the disk, and the file wants it for good.
    Keep,
    Policy,
    Cache,
    IoTimeout,
    ServeLimit,
    Connections,
    Allow,
}

impl Setting {
    fn word(self) -> &'static str {
        match self {
            Self::Keep => "keep after unmount",
            Self::Policy => "policy",
            Self::Cache => "cache",
            Self::IoTimeout => "io-timeout",
            Self::ServeLimit => "serve-limit",
            Self::Connections => "connections",
            Self::Allow => "allow",
        }
    }
}

impl Step {
    pub(super) fn entry(&self) -> Entry {
        let subject = |spec: &Spec| match spec {
            Spec::Export(export) => export.name.to_string(),
            Spec::Attach(attachment) => attachment.source.to_string(),
        };
        match self {
            Self::LoadKeys => Entry::load_keys(),
            Self::Remove(running) if running.disk.is_export() => {
                Entry::of_disk("unexport", &running.disk.name)
            }
            Self::Remove(running) => Entry::of_disk("detach", subject(&running.spec)),
            Self::Listen { to, .. } => {
                Entry::new("listen", format!("listen on {}", listen::describe(*to)))
            }
            Self::Group { to, .. } => match to {
                Some(group) => Entry::new("group", format!("join group {group}")),
                None => Entry::new("group", "leave the group".into()),
            },
            Self::Budget { to, .. } => {
                let size = to.map_or("the default".into(), output::size);
                Entry::new("cache-budget", format!("set the cache budget to {size}"))
            }
            Self::Change(running, wanted) => {
                let words: Vec<_> = running
                    .differences(wanted)
                    .into_iter()
                    .map(Setting::word)
                    .collect();
                let mut entry = Entry::of_disk("change", subject(wanted));
                entry.text += &format!(" ({})", words.join(", "));
                entry
            }
            Self::Export(export) => Entry::of_disk("export", &export.name),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.entry().text)
    }
}
