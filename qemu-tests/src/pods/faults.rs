// SPDX-License-Identifier: GPL-2.0-only

//! Pods amid restarts, updates and failures.

use serde_json::{json, Value};

use super::pod::{apply, inline, spec};
use super::*;

pub fn pods_outlast_the_plugin_kubelet_and_the_disk_node(lab: &Lab) -> Result<()> {
    const MIRRORED: &str = "node0,node1:data";
    let [server, mirror, node] = lab.nodes();
    let model = publish(lab, "data", 1024, EXT4)?;
    mirror.sh("cardctl mirror node0:data")?;
    let pod = Pod::reading(lab, "early", 2, MIRRORED)?;
    assert_eq!(pod.digest()?, model);
    let attached = disks(node)?;

    // An upgrade replaces the plug-in's pods in the same way.
    for verb in ["restart", "status"] {
        kubectl(
            lab,
            &format!("-n kube-system rollout {verb} daemonset card-csi"),
        )?;
    }
    node.sh("pkill -KILL -x card-csi; pkill -KILL -x kubelet")?;
    server.kill()?;
    node.sh("cardctl drop-cache --all")?;
    for (name, node) in [("late", 2), ("on-the-mirror", 1)] {
        assert_eq!(Pod::reading(lab, name, node, MIRRORED)?.digest()?, model);
    }
    assert_eq!(pod.digest_now()?, model);
    assert_eq!(pod.field(".status.containerStatuses[0].restartCount")?, "0");
    assert_eq!(disks(node)?, attached);

    let metrics = node.sh("wget -qO- http://localhost:7441/metrics")?;
    for series in ["card_csi_mounts 2\n", "card_up 1\n"] {
        assert!(metrics.contains(series), "{metrics}");
    }
    Ok(())
}

fn deploy(lab: &Lab, replicas: usize) -> Result<()> {
    let labels = json!({"app": "readers"});
    let pod = spec(inline(json!({"source": "node0:data"})), false);
    let spec = json!({
        "replicas": replicas, "selector": {"matchLabels": labels},
        "template": {"metadata": {"labels": labels}, "spec": pod},
    });
    let metadata = json!({"name": "readers"});
    apply(
        lab,
        &json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec}),
    )
}

/// Waits for the deployment, whose pods must all have read `model`.
fn rolled_out<'a>(lab: &'a Lab, replicas: usize, model: &str) -> Result<Vec<Pod<'a>>> {
    wait_until("the rollout", POD_PATIENCE * 2, || {
        let status = kubectl(lab, "rollout status deployment readers --watch=false")?;
        Ok(status.contains("successfully rolled out"))
    })?;
    let pods = Pod::all(lab)?;
    assert_eq!(pods.len(), replicas);
    for pod in &pods {
        assert_eq!(pod.digest()?, model);
    }
    Ok(pods)
}

pub fn a_deployment_rolls_to_a_new_revision_and_off_a_drained_node(lab: &Lab) -> Result<()> {
    let first = publish(lab, "data", 256, EXT4)?;
    deploy(lab, 3)?;
    rolled_out(lab, 3, &first)?;
    let second = publish(lab, "data", 256, EXT4)?;
    kubectl(lab, "rollout restart deployment readers")?;
    let drained = rolled_out(lab, 3, &second)?[0].field(".spec.nodeName")?;

    kubectl(lab, &format!("drain {drained} --ignore-daemonsets"))?;
    for pod in rolled_out(lab, 3, &second)? {
        assert_ne!(pod.field(".spec.nodeName")?, drained);
    }
    let node = lab
        .booted()
        .node(drained.trim_start_matches("node").parse()?);
    wait_until("its disks to go", PATIENCE, || Ok(disks(node)?.is_empty()))?;
    kubectl(lab, &format!("uncordon {drained}")).map(drop)
}

/// Six run at a time. Emulated nodes that start dozens of containers at once finish none in time.
pub fn fifty_pods_come_and_go(lab: &Lab) -> Result<()> {
    let model = publish(lab, "data", 64, EXT4)?;
    let mut pod = spec(inline(json!({"source": "node0:data"})), false);
    pod["restartPolicy"] = "Never".into();
    pod["containers"][0]["command"][2] = format!("md5sum </data/model | grep -x '{model}'").into();
    let spec = json!({
        "completions": 50, "parallelism": 6, "backoffLimit": 0, "template": {"spec": pod},
    });
    let metadata = json!({"name": "readers"});
    apply(
        lab,
        &json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}),
    )?;
    wait_until("fifty pods", POD_PATIENCE * 3, || {
        let job: Value = kubectl(lab, "get job readers -o json")?.parse()?;
        if !job["status"]["failed"].is_null() {
            let failed = "get pods --field-selector=status.phase=Failed -o yaml";
            anyhow::bail!("a pod has failed: {}", kubectl(lab, failed)?);
        }
        Ok(job["status"]["succeeded"] == 50)
    })?;
    for node in lab.booted().nodes().skip(1) {
        assert!(disks(node)?.len() <= 1, "on {node}");
    }
    Ok(())
}
