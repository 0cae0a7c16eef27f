// SPDX-License-Identifier: GPL-2.0-only

//! `cargo xtask bench-pods`: the time from creating pods until the last has read a model's last
//! byte, with a CARD volume and with an init container that downloads the model from nginx.

use std::time::Instant;

use anyhow::ensure;
use qemu_tests::{Guest, GuestOptions};
use serde_json::{json, Value};

use super::pod::{inline, spec};
use super::*;

const MODEL_MIB: u64 = 32;
/// The rate at which node0 sends, to either kind of pod.
const LINK_MBIT: u32 = 20;

/// What is timed, and on which nodes. The last case follows on the one before it.
const CASES: [(&str, &[usize]); 3] = [
    ("One pod", &[1]),
    ("Three pods on three nodes", &[1, 2, 3]),
    ("Those three pods, replaced", &[1, 2, 3]),
];

const NGINX: &str = "user root; events {} http {
    sendfile on; access_log off; server { listen 80; root /tmp/www; }
    client_body_temp_path /run/nginx; proxy_temp_path /run/nginx; fastcgi_temp_path /run/nginx;
    uwsgi_temp_path /run/nginx; scgi_temp_path /run/nginx;
}";

#[derive(clap::Args)]
pub struct Options {
    /// How often to time each case with each kind of pod
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let guest = Guest::prepare(&GuestOptions::default())?;
    let rounds = Lab::run(&guest, "bench-pods", 1, |lab| {
        start(lab, "")?;
        let [server] = lab.nodes();
        server.write("/run/nginx.conf", NGINX)?;
        server.sh(&format!(
            "mkdir /tmp/www; nginx -e /run/nginx.log -c /run/nginx.conf
            tc qdisc add dev eth0 root tbf rate {LINK_MBIT}mbit burst 128k latency 100ms"
        ))?;
        let rounds = (0..options.rounds).map(|nth| round(lab, nth));
        rounds.collect::<Result<Vec<_>>>()
    })?;

    println!("A model of {MODEL_MIB} MiB behind a link of {LINK_MBIT} Mbit/s, on {guest}\n");
    println!("| Case | CARD | nginx | nginx over CARD |\n|---|---|---|---|");
    for (nth, (case, _)) in CASES.iter().enumerate() {
        let column = |of: fn([f64; 2]) -> f64| {
            let mut values = Vec::from_iter(rounds.iter().map(|round| of(round[nth])));
            values.sort_by(f64::total_cmp);
            [0, values.len() / 2, values.len() - 1].map(|at| values[at])
        };
        let ([_, card, _], [_, nginx, _]) = (column(|it| it[0]), column(|it| it[1]));
        let [least, ratio, most] = column(|[card, nginx]| nginx / card);
        println!("| {case} | {card:.1} s | {nginx:.1} s | {ratio:.2} ({least:.2} to {most:.2}) |");
    }
    Ok(ExitCode::SUCCESS)
}

/// Returns the seconds that each case takes with CARD and with nginx. They take turns to go first.
fn round(lab: &Lab, round: u8) -> Result<Vec<[f64; 2]>> {
    let [server] = lab.nodes();
    let (mut times, mut name, mut model) = (Vec::new(), String::new(), String::new());
    for (nth, (case, nodes)) in CASES.into_iter().enumerate() {
        if nth + 1 < CASES.len() {
            name = format!("model{round}-{nth}");
            model = publish(lab, &name, MODEL_MIB * KIB, EROFS)?;
            server.put(&lab.path("files/model"), "/tmp/www/")?;
        }
        let volume = inline(json!({"source": format!("node0:{name}")}));
        let (specs, mut seconds) = ([spec(volume, false), downloading(server)], [0.0; 2]);
        for kind in [round % 2, 1 - round % 2].map(usize::from) {
            seconds[kind] = time(lab, nodes, &specs[kind], &model)?;
        }
        eprintln!("{case}: {seconds:.1?} s");
        times.push(seconds);
    }
    // The store is in node0's memory.
    server.sh(&format!(
        "for nth in 0 1; do cardctl unpublish --force model{round}-$nth; done"
    ))?;
    Ok(times)
}

/// A pod that first downloads the model into a folder in its node's memory.
fn downloading(server: Node) -> Value {
    let mut pod = spec(
        json!({"name": "data", "emptyDir": {"medium": "Memory"}}),
        false,
    );
    let mut download = pod["containers"][0].clone();
    download["name"] = "download".into();
    let url = format!("http://{}/model", server.ipv4());
    download["command"] = json!(["wget", "-q", "-P", "/data", url]);
    pod["initContainers"] = json!([download]);
    pod
}

fn time(lab: &Lab, nodes: &[usize], spec: &Value, model: &str) -> Result<f64> {
    let began = Instant::now();
    let create = |&node| Pod::create(lab, &format!("timed{node}"), node, spec.clone());
    for pod in nodes.iter().map(create).collect::<Result<Vec<_>>>()? {
        ensure!(pod.digest()? == model, "a pod has read other bytes");
    }
    let seconds = began.elapsed().as_secs_f64();
    kubectl(lab, "delete pods --all")?;
    Ok(seconds)
}
