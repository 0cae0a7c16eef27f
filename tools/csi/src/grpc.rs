// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The calls that kubelet makes. One socket serves both the registration and CSI.
//!
//! There is no staging, because each pod resolves its source for itself.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use axum::body::Body;
use axum::extract::Request;
use axum::routing::post;
use axum::Router;
use prost::Message;
use tonic::server::Grpc;
use tonic::{Code, Response, Result, Status};
use tonic_prost::ProstCodec;

use crate::messages::{GetPluginInfoResponse, NodeGetInfoResponse, PluginInfo, RegistrationStatus};
use crate::messages::{NodePublishVolumeRequest, NodeUnpublishVolumeRequest};
use crate::node::Node;
use crate::source::Hosts;
use crate::volume::{self, Volume};
use crate::NAME;

pub struct Plugin {
    node_name: String,
    hosts: Hosts,
    pub node: Node,
    pub is_registered: AtomicBool,
    /// How many calls of each method have ended with each code.
    pub calls: Mutex<BTreeMap<(&'static str, String), u64>>,
}

pub fn routes(plugin: &Arc<Plugin>) -> Router {
    let nothing = |_: &Plugin, ()| Ok(());
    let routes = [
        route(
            plugin,
            "/pluginregistration.Registration/GetInfo",
            Plugin::registration,
        ),
        route(
            plugin,
            "/pluginregistration.Registration/NotifyRegistrationStatus",
            Plugin::registered,
        ),
        route(plugin, "/csi.v1.Identity/GetPluginInfo", Plugin::identity),
        route(plugin, "/csi.v1.Identity/GetPluginCapabilities", nothing),
        route(plugin, "/csi.v1.Identity/Probe", nothing),
        route(plugin, "/csi.v1.Node/NodeGetCapabilities", nothing),
        route(plugin, "/csi.v1.Node/NodeGetInfo", Plugin::node_info),
        route(plugin, "/csi.v1.Node/NodePublishVolume", Plugin::publish),
        route(
            plugin,
            "/csi.v1.Node/NodeUnpublishVolume",
            Plugin::unpublish,
        ),
    ];
    let unknown =
        || async { Status::unimplemented("csi.card lacks this call").into_http::<Body>() };
    (routes.into_iter()).fold(Router::new().fallback(unknown), Router::merge)
}

/// Runs `method` on a thread that may block, and to its end even if the caller gives up.
fn route<Q, A>(
    plugin: &Arc<Plugin>,
    path: &'static str,
    method: fn(&Plugin, Q) -> Result<A>,
) -> Router
where
    Q: Message + Default + 'static,
    A: Message + 'static,
{
    let plugin = plugin.clone();
    let service = tower::service_fn(move |request: tonic::Request<Q>| {
        let plugin = plugin.clone();
        let call = tokio::task::spawn_blocking(move || {
            let answer = method(&plugin, request.into_inner());
            plugin.record(path, answer.as_ref().err());
            answer.map(Response::new)
        });
        async { (call.await).unwrap_or_else(|error| Err(Status::internal(error.to_string()))) }
    });
    let handler = |request: Request| async {
        let mut grpc = Grpc::new(ProstCodec::<A, Q>::default());
        grpc.unary(service, request).await
    };
    Router::new().route(path, post(handler))
}

impl Plugin {
    pub fn new(node_name: String, hosts: Hosts, node: Node) -> Self {
        Self {
            node_name,
            hosts,
            node,
            is_registered: AtomicBool::new(false),
            calls: Mutex::default(),
        }
    }

    fn record(&self, path: &'static str, error: Option<&Status>) {
        let method = path.rsplit('/').next().unwrap_or(path);
        if let Some(error) = error {
            eprintln!("{method} failed: {}", error.message());
        }
        let code = format!("{:?}", error.map_or(Code::Ok, Status::code));
        if let Ok(mut calls) = self.calls.lock() {
            *calls.entry((method, code)).or_default() += 1;
        }
    }

    fn registration(&self, (): ()) -> Result<PluginInfo> {
        Ok(PluginInfo {
            r#type: "CSIPlugin".into(),
            name: NAME.into(),
            supported_versions: vec!["1.0.0".into()],
        })
    }

    fn registered(&self, status: RegistrationStatus) -> Result<()> {
        self.is_registered.store(status.plugin_registered, Relaxed);
        match status.plugin_registered {
            true => eprintln!("kubelet has registered {NAME}"),
            false => eprintln!("kubelet has refused {NAME}: {}", status.error),
        }
        Ok(())
    }

    fn identity(&self, (): ()) -> Result<GetPluginInfoResponse> {
        Ok(GetPluginInfoResponse {
            name: NAME.into(),
            vendor_version: env!("CARGO_PKG_VERSION").into(),
        })
    }

    fn node_info(&self, (): ()) -> Result<NodeGetInfoResponse> {
        let node_id = self.node_name.clone();
        Ok(NodeGetInfoResponse { node_id })
    }

    fn publish(&self, request: NodePublishVolumeRequest) -> Result<()> {
        self.node.publish(&Volume::parse(&request, &self.hosts)?)
    }

    fn unpublish(&self, request: NodeUnpublishVolumeRequest) -> Result<()> {
        (self.node).unpublish(&volume::target(&request.volume_id, &request.target_path)?)
    }
}

#[cfg(test)]
mod tests;
