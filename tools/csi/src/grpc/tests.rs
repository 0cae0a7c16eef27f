// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! Calls through gRPC, with a script in place of cardctl. Mounts need the scenarios in QEMU.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use serde_json::json;
use tempfile::TempDir;

use super::*;
use crate::cardctl::Cardctl;
use crate::volume::tests::request;

const PUBLISH: &str = "/csi.v1.Node/NodePublishVolume";
const UNPUBLISH: &str = "/csi.v1.Node/NodeUnpublishVolume";
const LINGER: Duration = Duration::from_secs(600);

/// It notes its arguments, and runs the test's script. A script that this process had just
/// written could not be executed while another test forks.
const CARDCTL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/grpc/cardctl.sh");

struct Stage {
    folder: TempDir,
    plugin: Arc<Plugin>,
}

impl Stage {
    fn new(script: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("script"), script).unwrap();
        std::os::unix::fs::symlink(CARDCTL, path("cardctl")).unwrap();
        let cardctl = Cardctl {
            program: path("cardctl"),
            port: None,
            key_file: path("key"),
        };
        let node = Node::new(cardctl, LINGER);
        let plugin = Arc::new(Plugin::new("node1".into(), "node0".parse().unwrap(), node));
        Self { folder, plugin }
    }

    async fn call<Q, A>(&self, path: &'static str, request: Q) -> Result<A>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let mut client = tonic::client::Grpc::new(routes(&self.plugin));
        let (request, path) = (tonic::Request::new(request), path.parse().unwrap());
        let answer = client.unary(request, path, ProstCodec::default()).await;
        answer.map(Response::into_inner)
    }

    async fn publish(&self, key: Option<&str>) -> Status {
        let mut request = request(&self.path("target"));
        request
            .secrets
            .extend(key.map(|it| ("key".into(), it.into())));
        self.call::<_, ()>(PUBLISH, request).await.unwrap_err()
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().into()
    }

    /// The devices that a sweep at `now` detaches.
    fn detached_at(&self, now: Instant) -> Vec<String> {
        fs::write(self.path("calls"), "").unwrap();
        self.plugin.node.sweep(now);
        let calls = fs::read_to_string(self.path("calls")).unwrap();
        let devices = calls.lines().filter_map(|it| it.strip_prefix("detach "));
        devices.map(str::to_owned).collect()
    }
}

#[tokio::test]
async fn a_controllers_calls_are_unimplemented() {
    let stage = Stage::new("");
    let answer = stage.call::<_, ()>("/csi.v1.Controller/CreateVolume", ());
    assert_eq!(answer.await.unwrap_err().code(), Code::Unimplemented);
}

#[tokio::test]
async fn cardctls_failures_keep_their_words_and_are_counted() {
    for (status, code) in [
        (1, Code::Internal),
        (2, Code::InvalidArgument),
        (3, Code::FailedPrecondition),
        (4, Code::PermissionDenied),
        (5, Code::NotFound),
        (6, Code::ResourceExhausted),
        (7, Code::Unavailable),
    ] {
        let stage = Stage::new(&format!("echo \"cardctl: $5 is bad\" >&2; exit {status}"));
        let error = stage.publish(Some("x")).await;
        assert_eq!(error.code(), code);
        assert!(error.message().starts_with("the volume's Secret is bad"));
        let series = format!("calls_total{{method=\"NodePublishVolume\",code=\"{code:?}\"}} 1\n");
        assert!(crate::http::metrics(&stage.plugin).contains(&series));
    }
}

#[tokio::test]
async fn the_key_is_the_volumes_or_the_plugins_and_leaves_no_file() {
    let stage = Stage::new("cp -p \"$5\" seen; echo \"$5\" >path; exit 5");
    let read = |name| fs::read_to_string(stage.path(name)).unwrap();
    let error = stage.publish(None).await;
    assert!(error.message().contains("nodePublishSecretRef"), "{error}");

    fs::write(stage.path("key"), "default").unwrap();
    for (key, seen) in [(None, "default"), (Some("own"), "own")] {
        assert_eq!(stage.publish(key).await.code(), Code::NotFound);
        assert_eq!(read("seen"), seen);
        let mode = fs::metadata(stage.path("seen")).unwrap().permissions();
        assert_eq!(mode.mode() & 0o077, 0);
        assert!(fs::metadata(read("path").trim()).is_err());
    }
}

#[tokio::test]
async fn a_second_call_on_a_target_is_aborted() {
    let stage = Stage::new("touch begun; until [ -e go ]; do sleep 0.01; done; exit 7");
    let unpublish = || {
        let (volume_id, target_path) = ("id".into(), stage.path("target"));
        let request = NodeUnpublishVolumeRequest {
            volume_id,
            target_path,
        };
        stage.call::<_, ()>(UNPUBLISH, request)
    };
    let meanwhile = async {
        while fs::metadata(stage.path("begun")).is_err() {
            tokio::task::yield_now().await;
        }
        let answer = unpublish().await;
        fs::write(stage.path("go"), "").unwrap();
        answer.unwrap_err()
    };
    let (first, second) = tokio::join!(stage.publish(Some("x")), meanwhile);
    assert_eq!(first.code(), Code::Unavailable);
    assert_eq!(second.code(), Code::Aborted);
    unpublish().await.unwrap();
}

const DISKS: &str = r#"echo '{"disks": [
        {"name": "a", "device": "/dev/card90", "state": "connected", "owner": "csi.card"},
        {"name": "b", "device": "/dev/card91", "state": "refused", "owner": "csi.card"},
        {"name": "c", "device": "/dev/card92", "state": "refused", "owner": null}]}'"#;

#[test]
fn only_the_plugins_own_disks_go_and_only_after_lingering() {
    let (stage, start) = (Stage::new(DISKS), Instant::now());
    assert_eq!(stage.detached_at(start), ["/dev/card91"]);
    assert_eq!(stage.detached_at(start + LINGER / 2), ["/dev/card91"]);
    assert_eq!(stage.plugin.node.lingering(), 1);
    let both = ["/dev/card90", "/dev/card91"];
    assert_eq!(stage.detached_at(start + LINGER), both);
    assert_eq!(stage.plugin.node.lingering(), 0);
}

#[test]
fn a_full_node_gives_up_the_disk_that_has_lingered_longest() {
    let (stage, start) = (Stage::new("cat disks"), Instant::now());
    let sweep_with = |devices: std::ops::Range<u32>, now| {
        let disk = |nth| {
            let device = format!("/dev/card{nth}");
            json!({"name": "a", "device": device, "state": "connected", "owner": NAME})
        };
        let disks = json!({"disks": Vec::from_iter(devices.map(disk))});
        fs::write(stage.path("disks"), disks.to_string()).unwrap();
        stage.detached_at(now)
    };
    assert!(sweep_with(163..164, start).is_empty());
    assert!(sweep_with(101..164, start + LINGER / 4).is_empty());
    assert_eq!(sweep_with(100..164, start + LINGER / 2), ["/dev/card163"]);
}
