// SPDX-License-Identifier: GPL-2.0-only

//! A model of three nodes that change their key, in which the binary takes every step.
//!
//! The operator knows only what cardctl prints. At any moment they may pick any advice from any
//! node whose stated condition holds, follow it on any of the nodes, and break off. The test visits
//! every fleet that this can lead to, with three keys in play.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use tempfile::TempDir;

const KEYS: [&str; 3] = ["old", "new", "third"];

/// The text of each node's key file.
type Fleet = [String; 3];

#[derive(Clone)]
struct Outcome {
    file: String,
    succeeded: bool,
    said: String,
}

/// A step, and what the message asks of every node before it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Advice {
    step: String,
    condition: String,
}

/// Runs each step once for each key file, and remembers the outcome.
struct Model {
    folder: TempDir,
    /// The name whose own key changes, if it is not the cluster key.
    owner: Option<&'static str>,
    outcomes: BTreeMap<(String, String), Outcome>,
}

impl Model {
    fn new() -> Self {
        Self::of(None)
    }

    fn of(owner: Option<&'static str>) -> Self {
        let model = Self {
            folder: tempfile::tempdir().unwrap(),
            owner,
            outcomes: BTreeMap::new(),
        };
        for name in KEYS.into_iter().chain(["key", "keys/root"]) {
            let made = model.cardctl().args(["keygen", name]).output().unwrap();
            assert!(made.status.success());
        }
        model
    }

    fn cardctl(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cardctl"));
        command.current_dir(&self.folder);
        command
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    fn settled(&self, key: &str) -> Fleet {
        [(); 3].map(|()| self.read(key))
    }

    fn run(&mut self, file: &str, step: &str) -> Outcome {
        let case = (file.to_owned(), step.to_owned());
        if !self.outcomes.contains_key(&case) {
            let path = self
                .owner
                .map_or("key".into(), |name| format!("keys/{name}"));
            fs::write(self.folder.path().join(&path), file).unwrap();
            let mut command = self.cardctl();
            command.args(["key", "--key-file", "key"]);
            command.args(self.owner.iter().flat_map(|name| ["--for", name]));
            let output = command.args(step.split_whitespace()).output().unwrap();
            let outcome = Outcome {
                file: self.read(&path),
                succeeded: output.status.success(),
                said: String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
            };
            assert!(outcome.succeeded || outcome.file == file, "{step}");
            self.outcomes.insert(case.clone(), outcome);
        }
        self.outcomes[&case].clone()
    }

    /// The fingerprints that a node lists, the current one first.
    fn listed(&mut self, file: &str) -> Vec<String> {
        let said = self.run(file, "").said;
        let lines = said.lines().filter(|line| !line.contains('`'));
        lines.map(|line| line[10..].to_owned()).collect()
    }

    /// Whatever a node advises, when it is asked or after any step, whether taken or refused.
    fn advice(&mut self, file: &str) -> BTreeSet<Advice> {
        let mut steps = Vec::from(["", "switch", "retire", "retire --force"].map(String::from));
        for key in KEYS {
            let fingerprint = self.listed(&self.read(key)).remove(0);
            steps.extend([
                format!("add {key}"),
                format!("abandon --keep {fingerprint}"),
            ]);
        }
        let mut advice = BTreeSet::new();
        for step in steps {
            let said = self.run(file, &step).said;
            for clause in said.split([';', '\n']) {
                let Some((_, rest)) = clause.split_once("`cardctl key ") else {
                    continue;
                };
                let (step, rest) = rest.split_once('`').unwrap();
                // Advice that left the name out would change the cluster key.
                let suffix = self
                    .owner
                    .map_or(String::new(), |name| format!(" --for {name}"));
                let step = step.strip_suffix(&suffix).expect(clause);
                let condition = rest.split_once("once they all ").unwrap_or_default().1;
                advice.extend(KEYS.map(|key| Advice {
                    step: step.replace("FILE", key),
                    condition: condition.trim_end_matches('.').to_owned(),
                }));
            }
        }
        advice
    }

    fn holds(&mut self, condition: &str, fleet: &Fleet) -> bool {
        let words = Vec::from_iter(condition.split_whitespace());
        fleet.iter().all(|file| match words[..] {
            [] => true,
            ["list", key] => self.listed(file).iter().any(|listed| listed == key),
            ["show", key, "as", "current"] => self.listed(file)[0] == key,
            _ => panic!("the model does not know the condition {condition:?}"),
        })
    }

    /// Every fleet that the advice leads to, and the fleets that one piece of advice makes of it.
    fn explore(&mut self, heeds_conditions: bool) -> BTreeMap<Fleet, BTreeSet<Fleet>> {
        let (mut graph, mut advice) = (BTreeMap::new(), BTreeMap::new());
        let mut pending = vec![self.settled("old")];
        while let Some(fleet) = pending.pop() {
            if graph.contains_key(&fleet) {
                continue;
            }
            let mut all = BTreeSet::new();
            for file in &fleet {
                let known = advice.entry(file.clone());
                all.extend(known.or_insert_with(|| self.advice(file)).clone());
            }
            let mut next = BTreeSet::new();
            for Advice { step, condition } in all {
                if heeds_conditions && !self.holds(&condition, &fleet) {
                    continue;
                }
                let after = fleet.clone().map(|file| self.run(&file, &step).file);
                for file in &after {
                    assert_eq!(self.run(file, &step).file, *file, "{step}, repeated");
                }
                for nodes in 1..8 {
                    let pick = |n: usize| [&fleet, &after][nodes >> n & 1][n].clone();
                    let mut changed = [0, 1, 2].map(pick);
                    // The nodes are alike, so their order does not matter.
                    changed.sort();
                    next.insert(changed);
                }
            }
            pending.extend(next.iter().cloned());
            let is_split = !is_whole(&fleet);
            graph.insert(fleet, next);
            if is_split {
                break;
            }
        }
        graph
    }

    fn on_all(&mut self, fleet: &mut Fleet, step: &str) {
        for node in 0..fleet.len() {
            let outcome = self.run(&fleet[node], step);
            assert!(outcome.succeeded, "{step}: {}", outcome.said);
            fleet[node] = outcome.file;
            assert!(is_whole(fleet), "{step}: {fleet:#?}");
        }
    }
}

/// Whether every node accepts the key with which each dials, which is its file's first line.
fn is_whole(fleet: &Fleet) -> bool {
    let is_accepted = |key: &str| fleet.iter().all(|file| file.contains(key));
    fleet.iter().all(|file| is_accepted(&file[..64]))
}

#[test]
fn no_advised_step_splits_a_fleet_or_leads_to_a_dead_end() {
    let mut model = Model::new();
    let graph = model.explore(true);
    for fleet in graph.keys() {
        assert!(is_whole(fleet), "{fleet:#?}");
    }
    println!("{} fleets", graph.len());

    for key in KEYS {
        let mut leads_there = BTreeSet::from([model.settled(key)]);
        while leads_there.len() < graph.len() {
            let before = leads_there.len();
            for (fleet, next) in &graph {
                if !next.is_disjoint(&leads_there) {
                    leads_there.insert(fleet.clone());
                }
            }
            assert!(leads_there.len() > before, "a fleet cannot reach {key}");
        }
    }
}

#[test]
fn an_own_key_changes_by_the_same_advice_and_leaves_the_cluster_key_alone() {
    let mut model = Model::of(Some("root"));
    let cluster = model.read("key");
    let graph = model.explore(true);
    assert!(graph.keys().all(is_whole));
    assert!(KEYS
        .iter()
        .all(|key| graph.contains_key(&model.settled(key))));
    assert_eq!(model.read("key"), cluster);
}

#[test]
fn no_key_can_be_added_that_opens_something_else() {
    for (owner, other) in [(None, "keys/root"), (Some("root"), "key")] {
        let mut model = Model::of(owner);
        let made = model.cardctl().args(["keygen", "keys/data"]).output();
        assert!(made.unwrap().status.success());
        for other in [other, "keys/data"] {
            let refused = model.run(&model.read("old"), &format!("add {other}"));
            let expected = format!("cannot share a key with {other}");
            assert!(!refused.succeeded && refused.said.contains(&expected));
        }
    }
}

#[test]
fn an_own_key_is_made_once_and_can_be_removed() {
    let model = Model::new();
    let run = |line: &str| {
        let mut command = model.cardctl();
        command.args(["--key-file", "key"]).args(line.split(' '));
        let output = command.output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), said)
    };
    let path = model.folder.path().join("keys/data");
    for (line, status, text, exists) in [
        ("key --for data", 4, "`cardctl keygen --for data`", false),
        ("keygen --for ../data", 2, "../data", false),
        ("keygen file --for data", 2, "cannot be used", false),
        ("keygen --for data", 0, "wrote keys/data", true),
        ("keygen --for data", 6, "exists already", true),
        ("key --for data", 0, "current", true),
        ("key remove", 2, "--for", true),
        ("key remove --for data -n", 0, "would be", true),
        ("key remove --for data", 0, "is removed", false),
        (
            "key remove --for data --json",
            0,
            "\"changed\": false",
            false,
        ),
    ] {
        let (code, said) = run(line);
        assert!(code == status && said.contains(text), "{line}: {said}");
        assert_eq!(path.exists(), exists, "{line}");
    }
    fs::copy(model.folder.path().join("key"), path).unwrap();
    let (code, said) = run("export data absent");
    assert!(code == 4 && said.contains("cannot share a key"), "{said}");
}

#[test]
fn the_model_finds_a_split_if_the_conditions_are_ignored() {
    assert!(!Model::new().explore(false).keys().all(is_whole));
}

#[test]
fn giving_up_ends_with_the_old_key_from_every_stage() {
    let mut model = Model::new();
    let (old, new) = (model.read("old"), model.read("new"));
    // These are the files that release f1d2e68 writes too.
    let stages = [
        old.clone(),
        format!("{old}next {new}"),
        format!("{new}previous {old}"),
        new.clone(),
    ];
    let keep = format!("abandon --keep {}", model.listed(&old)[0]);
    let fleets = (0..64).map(|n: usize| [n % 4, n / 4 % 4, n / 16].map(|n| stages[n].clone()));
    for start in fleets.filter(is_whole) {
        let mut fleet = start.clone();
        for file in fleet.iter_mut().filter(|file| **file == new) {
            let refused = model.run(file, &keep);
            assert!(!refused.succeeded && refused.said.contains("key add FILE"));
            *file = model.run(file, "add old").file;
        }
        model.on_all(&mut fleet, &keep);
        if !start.contains(&new) {
            let mut unnamed = start.clone();
            model.on_all(&mut unnamed, "abandon");
            assert_eq!(unnamed, fleet);
        }
        model.on_all(&mut fleet, "retire");
        assert_eq!(fleet, model.settled("old"));
    }
}

#[test]
fn retire_force_never_drops_the_old_key() {
    let mut model = Model::new();
    let old = model.read("old");
    let added = model.run(&old, "add new").file;
    let switched = model.run(&added, "switch").file;
    let abandoned = model.run(&switched, "abandon").file;
    for file in [added, switched, abandoned] {
        let Outcome { file, said, .. } = model.run(&file, "retire --force");
        assert!(file.contains(&old), "{said}");
    }
}
