// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The health probes and the metrics.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::routing::get;
use axum::Router;
use tokio::sync::Mutex;

use crate::grpc::Plugin;
use crate::mounts::Mount;

pub fn routes(plugin: Arc<Plugin>, socket: PathBuf) -> Router {
    let (registered, turn) = (plugin.clone(), Arc::new(Mutex::new(())));
    let is_alive = move || async move { verdict(socket.exists(), "the socket has been removed") };
    let is_ready = move || async move {
        let is_registered = registered.is_registered.load(Relaxed);
        verdict(is_registered, "kubelet has not registered the plug-in")
    };
    // Anyone may ask, so only one cardctl runs at a time.
    let metrics = move || async move {
        let turn = turn.lock_owned().await;
        let text = tokio::task::spawn_blocking(move || (metrics(&plugin), turn).0);
        text.await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    };
    Router::new()
        .route("/healthz", get(is_alive))
        .route("/readyz", get(is_ready))
        .route("/metrics", get(metrics))
}

fn verdict(is_well: bool, complaint: &'static str) -> (StatusCode, &'static str) {
    match is_well {
        true => (StatusCode::OK, "ok"),
        false => (StatusCode::SERVICE_UNAVAILABLE, complaint),
    }
}

/// The plug-in's own series, and then the driver's.
pub fn metrics(plugin: &Plugin) -> String {
    let header = |name: &str, kind: &str, help: &str| {
        format!("# HELP card_csi_{name} {help}\n# TYPE card_csi_{name} {kind}\ncard_csi_{name}")
    };
    let gauge = |name, help, value: usize| format!("{} {value}\n", header(name, "gauge", help));
    let mounts = Mount::all().map_or(0, |all| all.len());
    let mut text = gauge("mounts", "The mounts of card disks for pods.", mounts);
    let lingering = plugin.node.lingering();
    text += &gauge("lingering_disks", "The disks that no pod uses.", lingering);

    let mut start = header("calls_total", "counter", "The calls from kubelet.");
    for ((method, code), count) in plugin.calls.lock().as_deref().into_iter().flatten() {
        text += &format!("{start}{{method=\"{method}\",code=\"{code}\"}} {count}\n");
        start = "card_csi_calls_total".into();
    }
    text + &plugin.node.cardctl.metrics()
}
