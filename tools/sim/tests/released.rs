// SPDX-License-Identifier: GPL-2.0-only

//! Holds card-sim's flags and JSON, and what members compute alike, to release f1d2e68.
//!
//! The files in `released/` come from that release's code, and must never be edited. Each of their
//! lines must still be true, and a later release may add more.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

use card_policies::adaptive::Adaptive;
use card_policies::ccm::Ccm;
use card_policies::hdc::Hdc;
use card_policies::hscc::Hscc;
use card_policies::tiered::Scheme;
use card_sim::{blocks, terms, Cluster, NodeNo, Settings};
use coopcache::limits::{STRIPE_BLOCKS, STRIPE_SECTORS, SUMMARY_PERIOD, TICK};
use coopcache::policy::Table;
use coopcache::wire::Message;
use coopcache::Access;
use serde_json::Value;

type Lines = BTreeSet<String>;

fn assert_lines(name: &str, ours: &Lines) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released");
    let released = fs::read_to_string(folder.join(name)).unwrap();
    let gone = Vec::from_iter(released.lines().filter(|&line| !ours.contains(line)));
    assert!(gone.is_empty(), "{name} has lost {gone:#?}");
}

fn card_sim(folder: &Path, arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_card-sim"));
    command.current_dir(folder).args(arguments.split(' '));
    let output = command.output().unwrap();
    assert!(output.status.success(), "{arguments}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_released_flags_stay() {
    let mut lines = Lines::new();
    for command in ["check", "replay", "papers"] {
        let help = card_sim(Path::new("."), &format!("{command} -h"));
        let entries = help.lines().map(str::trim);
        for entry in entries.filter(|entry| entry.starts_with(['-', '<', '['])) {
            let (syntax, text) = entry.split_once("  ").unwrap_or((entry, ""));
            let value = if syntax.contains(" <") { " VALUE" } else { "" };
            let words = syntax.split([' ', ',']);
            for flag in words.filter(|word| word.starts_with('-')) {
                lines.insert(format!("{command} {flag}{value}"));
            }
            let choices = text.split_once("[possible values: ").unzip().1;
            let choices = choices.and_then(|rest| rest.split(']').next());
            for choice in choices.into_iter().flat_map(|list| list.split(", ")) {
                let flag = syntax.split(' ').next().unwrap();
                lines.insert(format!("{command} {flag} accepts {choice}"));
            }
        }
    }
    assert_lines("flags.txt", &lines);
}

/// Adds a line with the place and the type of each value in `json`.
fn describe(place: &str, json: &Value, lines: &mut Lines) {
    let kind = match json {
        Value::Object(fields) => {
            for (key, value) in fields {
                describe(&format!("{place}.{key}"), value, lines);
            }
            "object"
        }
        Value::Array(values) => {
            for value in values {
                describe(&format!("{place}[]"), value, lines);
            }
            "array"
        }
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Bool(_) => "boolean",
        Value::Null => "null",
    };
    lines.insert(format!("{place} {kind}"));
}

#[test]
fn the_released_json_fields_stay() {
    let folder = tempfile::tempdir().unwrap();
    let replay = "replay zipf:size=1M,io=8K,requests=150,clients=50 --policy hscc --cache 50%";
    let mut lines = Lines::new();
    for arguments in [
        format!("{replay} --save-trace web-nasa.csv"),
        format!("{replay} --save-trace arc-p6.csv --groups 2 --kill 3:50% --depth 2"),
        "papers --traces .".into(),
    ] {
        for run in card_sim(folder.path(), &format!("{arguments} --json")).lines() {
            let run: Value = run.parse().unwrap();
            describe(run["paper"].as_str().unwrap_or("replay"), &run, &mut lines);
        }
    }
    assert_lines("json.txt", &lines);
}

/// A disk node and its clients, with these caches. They join in order, so ids follow their places.
fn cluster_of(policy: Table, cache_blocks: &[u64]) -> (Cluster, Vec<NodeNo>) {
    let mut settings = Settings::with_policy(policy);
    settings.options.sizes.shards = 1;
    let cluster = Cluster::new(settings);
    let mut terms = terms(Access::ReadOnly);
    terms.geometry.sectors = 1024 * STRIPE_SECTORS;
    let mut nodes = Vec::new();
    for &size in cache_blocks {
        let node = cluster.add_node();
        cluster.configure(node, |options| options.cache_blocks = size);
        match nodes.first() {
            None => cluster.export(node, terms),
            Some(&server) => cluster.attach(node, server, false),
        }
        cluster.wait_until(|| cluster.status(node).joined);
        nodes.push(node);
    }
    cluster.run_for(3 * TICK);
    (cluster, nodes)
}

/// Members of two releases that disagreed on homes would miss each other's blocks.
#[test]
fn blocks_have_their_released_homes() {
    let mut lines = Lines::new();
    // Adaptive's pieces grow with the largest cache, from 8 blocks to a stripe.
    for (policy, unit) in [
        (Table::of::<Adaptive>(0), 64),
        (Table::of::<Adaptive>(0), 1024),
        (Table::of::<Adaptive>(0), 4096),
        (Table::of::<Hscc>(0), 64),
        (Table::of::<Hdc>(0), 64),
        (Table::of::<Ccm>(0), 64),
    ] {
        let (cluster, nodes) = cluster_of(policy, &[unit, 2 * unit, unit, 3 * unit, unit]);
        let reader = nodes[4];
        let mut homes = String::new();
        for block in (0..128).map(|nth| nth * 24) {
            cluster.take_messages();
            cluster.read(reader, blocks(block..block + 1)).unwrap();
            let mut sent = cluster.take_messages().into_iter();
            let asked = sent.find(|it| it.from == reader && it.fetch().is_some());
            let (to, fetch) = asked.map(|it| (it.to, it.fetch().unwrap())).unwrap();
            // Only a fetch for a deputy, which stands in for the disk node, is inclusive.
            let is_for_deputy = policy.name.as_str() == "adaptive" && !fetch.exclusive;
            let home = if is_for_deputy { nodes[0] } else { to };
            homes += &cluster.status(home).id.0.to_string();
        }
        lines.insert(format!("{} {unit} {homes}", policy.name));
    }
    assert_lines("homes.txt", &lines);
}

/// A member tests the bits of another's summary, so both must put a block in the same ones.
#[test]
fn a_summary_has_its_released_bits() {
    let (cluster, nodes) = cluster_of(Scheme::Digests.table(), &[4096; 3]);
    for first in (0..48).map(|nth| nth * (5 * STRIPE_BLOCKS + 1)) {
        cluster.read(nodes[1], blocks(first..first + 8)).unwrap();
    }
    cluster.run_for(SUMMARY_PERIOD + 5 * TICK);
    let mut latest = BTreeMap::new();
    for sent in cluster.take_messages() {
        match sent.message {
            Message::Summary(it) if sent.from == nodes[1] => {
                latest.insert((it.part, it.line), it);
            }
            _ => {}
        }
    }
    let lines = latest.values().map(|it| {
        let (part, line) = ((it.part, it.parts), (it.line, it.lines));
        let bits = it.bits.map(|byte| format!("{byte:02x}")).concat();
        format!("part {part:?} line {line:?} {bits}")
    });
    assert_lines("summary.txt", &lines.collect());
}
