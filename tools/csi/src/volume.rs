// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! What a pod asks for. Its author is not trusted, so whatever is not known is refused.

use std::num::NonZeroU8;
use std::path::PathBuf;

use tonic::{Result, Status};

use crate::file_system::FileSystem;
use crate::messages::{MountVolume, NodePublishVolumeRequest, READER_ONLY};
use crate::source::{quote, Hosts, Source};

/// The starts of the attributes that Kubernetes adds.
const RESERVED: [&str; 2] = ["csi.storage.k8s.io/", "storage.kubernetes.io/"];
const NAMESPACE: &str = "csi.storage.k8s.io/pod.namespace";
const INLINE: &str = "csi.storage.k8s.io/ephemeral";
/// The mount options that change nothing.
const IMPLIED: [&str; 6] = ["ro", "nosuid", "nodev", "noatime", "relatime", "norecovery"];

pub struct Volume {
    pub target: PathBuf,
    /// The pod's, which kubelet fills in.
    pub namespace: String,
    pub source: Source,
    /// The text of its key file, if it names a Secret.
    pub key: Option<String>,
    pub partition: Option<NonZeroU8>,
    pub warm: bool,
    /// `None` for a raw block device.
    pub mount: Option<MountOptions>,
}

pub struct MountOptions {
    /// The file system that the disk must have.
    pub file_system: Option<&'static FileSystem>,
    pub noexec: bool,
}

fn invalid<T>(message: impl Into<String>) -> Result<T> {
    Err(Status::invalid_argument(message))
}

/// Checks the two fields that each call on a volume has.
pub fn target(volume_id: &str, target_path: &str) -> Result<PathBuf> {
    match (volume_id, target_path.starts_with('/')) {
        ("", _) => invalid("the request has no volume_id"),
        (_, false) => invalid("the request has no absolute target_path"),
        _ => Ok(target_path.into()),
    }
}

impl Volume {
    pub fn parse(request: &NodePublishVolumeRequest, hosts: &Hosts) -> Result<Self> {
        let target = target(&request.volume_id, &request.target_path)?;
        let capability = request.volume_capability.as_ref();
        let Some(capability) = capability.filter(|it| it.block.is_some() != it.mount.is_some())
        else {
            return invalid("the request has no volume_capability for either a block or a mount");
        };

        let attributes = &request.volume_context;
        let (mut source, mut partition, mut warm) = (None, None, false);
        for (name, value) in attributes {
            let bad = |remedy: &str| invalid(format!("{name} is {}; write {remedy}", quote(value)));
            match name.as_str() {
                "source" => source = Some(Source::parse(value, hosts)?),
                "partition" => match value.parse() {
                    Ok(number) => partition = Some(number),
                    Err(_) => return bad("a number from \"1\" to \"255\""),
                },
                "warm" => match value.to_lowercase().parse() {
                    Ok(wanted) => warm = wanted,
                    Err(_) => return bad("\"true\" or \"false\""),
                },
                _ if RESERVED.iter().any(|start| name.starts_with(start)) => {}
                _ => {
                    return invalid(format!(
                        "the attribute {} is unknown; write only source, partition and warm",
                        quote(name)
                    ))
                }
            }
        }
        let Some(source) = source else {
            return invalid("the volume has no source; add one like node0:data to its attributes");
        };

        // kubelet calls every inline volume a writer.
        let mode = capability.access_mode.as_ref().map_or(0, |it| it.mode);
        let is_inline = attributes.get(INLINE).is_some_and(|it| it == "true");
        if !(request.readonly || is_inline || READER_ONLY.contains(&mode)) {
            return Err(Status::failed_precondition(
                "a CARD volume cannot be written; give it the access mode ReadOnlyMany",
            ));
        }

        let key = request.secrets.get("key").cloned();
        if key.is_none() && !request.secrets.is_empty() {
            return invalid(
                "the Secret has no entry named key; make it with --from-file=key=KEY_FILE",
            );
        }
        let mount = capability.mount.as_ref().map(MountOptions::parse);
        Ok(Self {
            target,
            namespace: attributes.get(NAMESPACE).cloned().unwrap_or_default(),
            source,
            key,
            partition,
            warm,
            mount: mount.transpose()?,
        })
    }
}

impl MountOptions {
    fn parse(mount: &MountVolume) -> Result<Self> {
        let mut noexec = false;
        for option in mount.mount_flags.iter().flat_map(|list| list.split(',')) {
            match option {
                "noexec" => noexec = true,
                _ if IMPLIED.contains(&option) => {}
                _ => {
                    return invalid(format!(
                        "the mount option {} is not supported; write only noexec",
                        quote(option)
                    ))
                }
            }
        }
        let named = Some(mount.fs_type.as_str()).filter(|name| !name.is_empty());
        let file_system = named.map(FileSystem::named).transpose()?;
        Ok(Self {
            file_system,
            noexec,
        })
    }
}

#[cfg(test)]
pub mod tests {
    use tonic::Code;

    use super::*;
    use crate::messages::{AccessMode, VolumeCapability};

    type Request = NodePublishVolumeRequest;

    /// For a ReadOnlyMany file system.
    pub fn request(target: &str) -> Request {
        Request {
            volume_id: "id".into(),
            target_path: target.into(),
            volume_capability: Some(VolumeCapability {
                mount: Some(MountVolume::default()),
                access_mode: Some(AccessMode { mode: 3 }),
                block: None,
            }),
            volume_context: [("source".into(), "node0:data".into())].into(),
            ..Request::default()
        }
    }

    fn parse(change: impl FnOnce(&mut Request)) -> Result<Volume> {
        let mut request = request("/target");
        change(&mut request);
        Volume::parse(&request, &"node0".parse().unwrap())
    }

    fn set(request: &mut Request, name: &str, value: &str) {
        request.volume_context.insert(name.into(), value.into());
    }

    fn capability(request: &mut Request) -> &mut VolumeCapability {
        request.volume_capability.as_mut().unwrap()
    }

    fn mount(request: &mut Request) -> &mut MountVolume {
        capability(request).mount.as_mut().unwrap()
    }

    #[test]
    fn attributes_and_options_are_read() {
        let volume = parse(|request| {
            set(request, "partition", "2");
            set(request, "warm", "True");
            set(request, "csi.storage.k8s.io/pod.name", "reader");
            mount(request).mount_flags = vec!["ro,noexec".into()];
            mount(request).fs_type = "ext3".into();
        });
        let volume = volume.unwrap();
        assert_eq!((volume.partition, volume.warm), (NonZeroU8::new(2), true));
        let options = volume.mount.unwrap();
        assert!(options.noexec && options.file_system.unwrap().name == "ext4");
    }

    #[test]
    fn each_mistake_is_named() {
        type Change = fn(&mut Request);
        let cases: [(Change, &str); 11] = [
            (|it| it.volume_id.clear(), "no volume_id"),
            (|it| it.target_path = "a".into(), "no absolute target_path"),
            (|it| it.volume_capability = None, "no volume_capability"),
            (|it| capability(it).block = Some(()), "either"),
            (|it| it.volume_context.clear(), "no source"),
            (|it| set(it, "policy", "x"), "\"policy\" is unknown"),
            (|it| set(it, "partition", "../0"), "from \"1\""),
            (|it| set(it, "warm", "yes"), "warm is \"yes\""),
            (|it| mount(it).mount_flags = vec!["suid".into()], "\"suid\""),
            (|it| mount(it).fs_type = "nfs".into(), "\"nfs\""),
            (
                |it| it.secrets = [("k".into(), "x".into())].into(),
                "no entry",
            ),
        ];
        for (change, words) in cases {
            let error = parse(change).err().unwrap();
            assert_eq!(error.code(), Code::InvalidArgument);
            assert!(error.message().contains(words), "{error}");
        }
    }

    #[test]
    fn a_persistent_volume_must_not_ask_to_write() {
        let writer = |also: fn(&mut Request)| {
            parse(|request| {
                capability(request).access_mode = Some(AccessMode { mode: 1 });
                also(request);
            })
        };
        let code = writer(|_| ()).err().map(|error| error.code());
        assert_eq!(code, Some(Code::FailedPrecondition));
        assert!(writer(|it| it.readonly = true).is_ok());
        assert!(writer(|it| set(it, INLINE, "true")).is_ok());
    }
}
