// SPDX-License-Identifier: GPL-2.0-only

//! Clusters that run Kubernetes, with the plug-in from its own manifests.
//!
//! node0 is an ordinary guest, and the others run kubelet and containerd. The control plane runs in
//! the rack, where it needs no emulation.

mod programs;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{ensure, Context, Result};
use buildroot::Arch;
use serde_json::json;

use crate::{build_images, network, page, quote, wait_until};
use crate::{Cluster, Config, Disk, Flavor, Guest, Streams};

/// What kubelet, containerd and a few dozen pods need.
const MEMORY_MIB: u32 = 2048;
/// How long kubectl may take, and emulated nodes to come up.
const PATIENCE: Duration = Duration::from_secs(600);
const KUBECONFIG: &str = "kubeconfig";

const TEST_IMAGES: &str = "
    mkdir -p busybox/{bin,tmp}
    cp /usr/bin/busybox busybox/bin/
    for applet in $(busybox --list); do [ -e busybox/bin/$applet ] || ln -s busybox busybox/bin/$applet; done
    image localhost/busybox:latest busybox --config.cmd=sh
    image localhost/pause:latest busybox --config.cmd={sleep,infinity}
";

/// The programs and images of a Kubernetes cluster.
pub struct Kubernetes {
    programs: PathBuf,
    images: PathBuf,
}

impl Kubernetes {
    /// Fetches what the cache lacks, and builds the images in the file `images`.
    pub fn prepare(guest: &Guest, images: PathBuf) -> Result<Self> {
        ensure!(
            guest.kernel.flavor() != Flavor::Debug,
            "the debug kernel lacks what containers need: leave out --kernel"
        );
        ensure!(
            guest.kernel.arch() == Arch::Amd64,
            "the guests' Kubernetes is for amd64: leave out --arch"
        );
        build_images(&guest.root, Arch::Amd64, &images, TEST_IMAGES)?;
        let programs = programs::ensure(&guest.root)?;
        Ok(Self { programs, images })
    }

    /// Gives the nodes their disks, and enough memory.
    pub fn configure(&self, mut config: Config) -> Config {
        config.memory_mib = config.memory_mib.max(MEMORY_MIB);
        for node in 1..config.nodes {
            for image in [&self.programs.join("node.erofs"), &self.images] {
                config = config.disk_on(node, Disk::new(image).read_only());
            }
        }
        config
    }

    /// Starts Kubernetes and installs the plug-in. Returns when all nodes can run pods with volumes.
    ///
    /// `settings` are more arguments for the command that makes the plug-in's ConfigMap.
    pub fn start(&self, cluster: &Cluster, settings: &str) -> Result<()> {
        let (key, nodes) = (&cluster.record.key, cluster.nodes().count());
        let kubeconfig = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "card",
            "contexts": [{"name": "card", "context": {"cluster": "card", "user": "admin"}}],
            "users": [{"name": "admin", "user": {"token": key}}],
            "clusters": [{"name": "card", "cluster":
                {"server": "https://192.0.2.1:6443", "insecure-skip-tls-verify": true}}],
        });
        fs::write(cluster.file(KUBECONFIG), kubeconfig.to_string())?;
        fs::write(
            cluster.file("tokens"),
            format!("{key},admin,0,system:masters\n"),
        )?;
        let programs = cluster.root.inside(&self.programs.join("bin"))?;
        cluster.rack.sh(&format!(
            "{}; ln -s {} kubernetes\n{}",
            network::JOIN_RACK,
            quote(&programs.to_string_lossy()),
            include_str!("control-plane.sh")
        ))?;

        cluster.each(|node| {
            let index = node.index();
            let others = (1..nodes).filter(|&other| other != index);
            let route = |it| format!("ip route add 10.0.{it}.0/24 via {}\n", network::ipv4(it));
            let mut script = String::from_iter(others.map(route));
            if index > 0 {
                script += &format!("index={index}; echo '{kubeconfig}' >/etc/kubeconfig\n");
                script += include_str!("node.sh");
            }
            node.within(PATIENCE).run_at_each_boot(&script)
        })?;
        install(cluster, settings)
    }
}

/// Follows the manual, with this cluster's key and hosts.
fn install(cluster: &Cluster, settings: &str) -> Result<()> {
    let nodes = cluster.nodes().count();
    let names = String::from_iter((0..nodes).map(|it| format!("node{it},node{it}-v6,")));
    let steps = page::kubernetes("On your workstation")?
        .replace("/etc/card/key", "/tmp/key")
        .replace(
            "configmap card-csi",
            &format!("configmap card-csi {settings}"),
        )
        .replace("CARD_HOSTS=", &format!("CARD_HOSTS={names}2001:db8::/64,"));
    let key = &cluster.record.key;
    cluster.with_kubectl(&format!("echo {key} >/tmp/key; cd /src\n{steps}"))?;

    let ready = "kubectl -n kube-system get daemonset card-csi -o 'jsonpath={.status.numberReady}'";
    let waited = wait_until("the plug-in on every node", PATIENCE, || {
        Ok(cluster.with_kubectl(ready)? == (nodes - 1).to_string())
    });
    let state = || cluster.with_kubectl("kubectl get nodes; kubectl get events --all-namespaces");
    waited
        .with_context(|| state().unwrap_or_default())
        .map(drop)
}

impl Cluster {
    /// Runs a bash script that has `kubectl` for this cluster, and returns its trimmed output.
    pub fn with_kubectl(&self, script: &str) -> Result<String> {
        let script = format!("{}; set -e -o pipefail\n{script}", self.kubectl_setting()?);
        self.rack.output(&script, PATIENCE)
    }

    /// Runs kubectl in the host's folder `dir`, and returns its exit status.
    pub fn kubectl(&self, dir: &Path, arguments: &[String], streams: Streams<'_>) -> Result<u8> {
        let dir = Path::new("/host").join(dir.strip_prefix("/")?);
        let script = format!(
            "{}; cd {} && exec kubectl {}",
            self.kubectl_setting()?,
            quote(&dir.to_string_lossy()),
            shell_words::join(on_host(arguments))
        );
        self.rack.exec(&script, streams, None)
    }

    fn kubectl_setting(&self) -> Result<String> {
        ensure!(
            self.file(KUBECONFIG).exists(),
            "this cluster has no Kubernetes: bring it up with --kubernetes"
        );
        Ok(format!(
            "export KUBECONFIG=$PWD/{KUBECONFIG} PATH=$PWD/kubernetes:$PATH"
        ))
    }
}

/// Makes the absolute paths of manifests lead to the host's files, which the rack has in `/host`.
fn on_host(arguments: &[String]) -> Vec<String> {
    const OPTIONS: [&str; 4] = ["-f", "-k", "--filename", "--kustomize"];
    let own = arguments.iter().take_while(|it| *it != "--").count();
    let mut arguments = arguments.to_vec();
    for nth in 1..own {
        if OPTIONS.contains(&&*arguments[nth - 1]) && arguments[nth].starts_with('/') {
            arguments[nth].insert_str(0, "/host");
        }
    }
    arguments
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_kubectls_own_paths_are_the_hosts() {
        let words = shell_words::split("-f /a -f - -k b --raw /c -- tail -f /d").unwrap();
        let expected = "-f /host/a -f - -k b --raw /c -- tail -f /d";
        assert_eq!(on_host(&words).join(" "), expected);
    }
}
