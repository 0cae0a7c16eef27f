// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask kubernetes`: pods on node1 to node3 read the images that node0 publishes.

mod faults;
mod pod;
pub mod timing;
mod volumes;

use std::process::ExitCode;
use std::time::Duration;

use qemu_tests::runner::{self, Group};
use qemu_tests::{scenarios, wait_until, Config, Kubernetes, Lab, Node, Result};

use crate::kit::*;
use pod::Pod;

/// How long emulated nodes may take to start or end their pods.
const POD_PATIENCE: Duration = Duration::from_secs(600);
/// Long enough for a pod to be replaced.
const LINGER: &str = "20s";

const GROUP: Group = Group {
    boot,
    clear,
    scenarios: scenarios![
        volumes::pods_on_three_nodes_cost_the_disk_node_one_copy,
        volumes::new_pods_get_the_new_revision_and_old_ones_keep_theirs,
        volumes::persistent_volumes_give_each_file_system_or_a_raw_device,
        volumes::each_mistake_shows_in_the_pods_events,
        faults::pods_outlast_the_plugin_kubelet_and_the_disk_node,
        faults::a_deployment_rolls_to_a_new_revision_and_off_a_drained_node,
        faults::fifty_pods_come_and_go,
    ],
};

pub fn run(options: &runner::Options) -> Result<ExitCode> {
    runner::run(&[GROUP], options)
}

fn boot(lab: &Lab) -> Result<()> {
    start(lab, &format!("--from-literal=CARD_LINGER={LINGER}"))
}

fn start(lab: &Lab, settings: &str) -> Result<()> {
    let kubernetes = Kubernetes::prepare(lab.guest(), lab.path("images.tar"))?;
    let cluster = lab.cluster(kubernetes.configure(Config::nodes(4)))?;
    kubernetes.start(cluster, settings)
}

/// Deletes the pods, after which the plug-in must remove every mount and disk.
fn clear(lab: &Lab) -> Result<()> {
    kubectl(lab, "delete deployments,jobs,pods,pvc,secrets --all")?;
    kubectl(lab, "delete pv --all")?;
    lab.booted().each(|node| {
        if !node.is_on() {
            node.boot()?;
        }
        node.sh("modprobe card_adaptive")?;
        wait_until("the disks to go", POD_PATIENCE, || {
            Ok(disks(node)?.is_empty())
        })?;
        let left = node.sh("grep -e ' /dev/card' -e ' /card[0-9]' /proc/1/mountinfo || true")?;
        assert_eq!(left, "", "left on {node}");
        node.interim_verdict()
    })?;
    let unpublish = format!(
        "shopt -s nullglob; cd {STORE}/images || exit 0
        for image in *; do cardctl unpublish --force $image; rm -r $image; done"
    );
    lab.booted().on_all(&unpublish).map(drop)
}

fn kubectl(lab: &Lab, arguments: &str) -> Result<String> {
    lab.booted().with_kubectl(&format!("kubectl {arguments}"))
}

/// The devices that are attached on `node`.
fn disks(node: Node) -> Result<Vec<String>> {
    let all = &json(node, "status")?["disks"];
    let attached = column(all, "device").into_iter().zip(column(all, "role"));
    Ok(attached
        .filter_map(|(device, role)| (role == "attach").then_some(device))
        .collect())
}

/// Publishes an image whose file `model` has `kib` random KiB, and returns that file's MD5.
///
/// `mkfs` makes `image` from the folder `files`.
fn publish(lab: &Lab, name: &str, kib: u64, mkfs: &str) -> Result<String> {
    let digest = lab.host(&format!(
        "mkdir -p files; rm -f image; head -c {kib}K /dev/urandom >files/model
        {{ {mkfs}; }} >/dev/null; tar --create --sparse --file=image.tar image
        md5sum <files/model"
    ))?;
    let [server] = lab.nodes();
    server.put(&lab.path("image.tar"), "/tmp/")?;
    server.sh(&format!(
        "cd /tmp; tar -xf image.tar; cardctl publish {name} image; rm image*"
    ))?;
    Ok(digest)
}

/// All revisions get one UUID.
const EXT4: &str =
    "mke2fs -qt ext4 -b 4096 -U 11111111-1111-1111-1111-111111111111 -d files image 8M";
const EROFS: &str = "mkfs.erofs --quiet image files";
