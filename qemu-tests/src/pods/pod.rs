// SPDX-License-Identifier: GPL-2.0-only

//! A pod that prints the MD5 of the model on its volume, and then waits.

use qemu_tests::{quote, wait_until, Lab, Result};
use serde_json::{json, Value};

use super::{kubectl, POD_PATIENCE};

/// Where a pod has its volume.
const MODEL: &str = "/data/model";

pub struct Pod<'a> {
    lab: &'a Lab<'a>,
    name: String,
}

/// An inline volume with these attributes.
pub fn inline(attributes: Value) -> Value {
    json!({"name": "data", "csi": {"driver": "csi.card", "readOnly": true, "volumeAttributes": attributes}})
}

pub fn apply(lab: &Lab, object: &Value) -> Result<()> {
    kubectl(
        lab,
        &format!("apply -f - <<<{}", quote(&object.to_string())),
    )
    .map(drop)
}

/// A pod's specification. With `is_raw`, the model is the volume's device.
pub fn spec(volume: Value, is_raw: bool) -> Value {
    let mut container = json!({
        "name": "reader", "image": "localhost/busybox", "imagePullPolicy": "Never",
        "command": ["sh", "-c", format!("md5sum <{MODEL} && exec sleep infinity")],
    });
    match is_raw {
        true => container["volumeDevices"] = json!([{"name": "data", "devicePath": MODEL}]),
        false => container["volumeMounts"] = json!([{"name": "data", "mountPath": "/data"}]),
    }
    json!({
        "terminationGracePeriodSeconds": 1, "automountServiceAccountToken": false,
        "containers": [container], "volumes": [volume],
    })
}

impl<'a> Pod<'a> {
    /// Creates a pod with an inline volume of `source`.
    pub fn reading(lab: &'a Lab, name: &str, node: usize, source: &str) -> Result<Self> {
        Self::create(
            lab,
            name,
            node,
            spec(inline(json!({"source": source})), false),
        )
    }

    pub fn create(lab: &'a Lab, name: &str, node: usize, mut spec: Value) -> Result<Self> {
        spec["nodeName"] = format!("node{node}").into();
        let metadata = json!({"name": name});
        apply(
            lab,
            &json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}),
        )?;
        let name = name.to_owned();
        Ok(Self { lab, name })
    }

    /// Those that are not being deleted.
    pub fn all(lab: &'a Lab) -> Result<Vec<Self>> {
        let pods: Value = serde_json::from_str(&kubectl(lab, "get pods -o json")?)?;
        let all = pods["items"].as_array().into_iter().flatten();
        let living = all.filter(|it| it["metadata"]["deletionTimestamp"].is_null());
        let names = living.filter_map(|it| it["metadata"]["name"].as_str().map(str::to_owned));
        Ok(names.map(|name| Self { lab, name }).collect())
    }

    /// Waits for what it read when it started.
    pub fn digest(&self) -> Result<String> {
        let mut log = String::new();
        self.until("its model", || {
            log = self.kubectl("logs", "").unwrap_or_default();
            Ok(!log.is_empty())
        })?;
        Ok(log)
    }

    /// Reads the model again, past the page cache.
    pub fn digest_now(&self) -> Result<String> {
        self.sh(&format!(
            "dd if={MODEL} iflag=direct bs=64K status=none | md5sum"
        ))
    }

    pub fn sh(&self, script: &str) -> Result<String> {
        self.kubectl("exec", &format!("-- sh -ec {}", quote(script)))
    }

    /// Waits until its description has all the `phrases`. It must not have started.
    pub fn is_refused(&self, phrases: &[&str]) -> Result<()> {
        self.until(&format!("{phrases:?}"), || {
            let description = self.kubectl("describe", "")?;
            anyhow::ensure!(!description.contains("Started container"), "it has started");
            Ok(phrases.iter().all(|phrase| description.contains(phrase)))
        })
    }

    /// One of its fields, such as `.spec.nodeName`.
    pub fn field(&self, path: &str) -> Result<String> {
        self.kubectl("get", &format!("-o 'jsonpath={{{path}}}'"))
    }

    pub fn delete(self) -> Result<()> {
        self.kubectl("delete", "").map(drop)
    }

    fn until(&self, what: &str, condition: impl FnMut() -> Result<bool>) -> Result<()> {
        let waited = wait_until(what, POD_PATIENCE, condition).map(drop);
        waited.map_err(|error| error.context(self.kubectl("describe", "").unwrap_or_default()))
    }

    fn kubectl(&self, verb: &str, rest: &str) -> Result<String> {
        kubectl(self.lab, &format!("{verb} pod/{} {rest}", self.name))
    }
}
