// SPDX-License-Identifier: GPL-2.0-only

//! The command line, as a user or a script sees it.

use std::fs::{self, File};
use std::process::{Command, Output};

use card_sim::replay::MAX_NODES;
use serde_json::{json, Value};
use tempfile::TempDir;

use crate::assert_near;

/// A folder with `trace.csv`, in which two clients read the same 8 blocks, the first twice.
pub fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    let text = "time_us,client,op,offset,length\n0,0,R,0,32768\n1,1,R,0,32768\n2,0,R,0,32768\n";
    fs::write(folder.path().join("trace.csv"), text).unwrap();
    folder
}

/// Runs the command in `folder`, with the trace as its standard input.
pub fn replay(folder: &TempDir, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_card-sim"));
    command.arg("replay").args(arguments.split(' '));
    command.stdin(File::open(folder.path().join("trace.csv")).unwrap());
    let mut output = command.current_dir(folder).output().unwrap();
    // On a busy host, any run may last long enough to report its progress.
    let lines = output.stderr.split_inclusive(|&byte| byte == b'\n');
    let others = lines.filter(|line| !line.starts_with(b"card-sim: replayed "));
    output.stderr = others.flatten().copied().collect();
    output
}

fn stdout(folder: &TempDir, arguments: &str) -> String {
    let output = replay(folder, arguments);
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    String::from_utf8(output.stdout).unwrap()
}

fn runs(folder: &TempDir, arguments: &str) -> Vec<Value> {
    let lines = stdout(folder, &format!("{arguments} --json"));
    lines.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn the_json_has_the_counts_and_the_bounds() {
    for trace in ["trace.csv", "-"] {
        let runs = runs(
            &folder(),
            &format!("{trace} --policy hscc --nodes 2 --cache-blocks 8"),
        );
        let [run] = &runs[..] else { panic!("{runs:?}") };
        let keys = [
            "block_reads",
            "local_hits",
            "peer_hits",
            "origin_reads",
            "disk_reads",
        ];
        assert_eq!(
            keys.map(|key| run[key].as_u64()),
            [24, 8, 8, 8, 8].map(Some)
        );
        assert!(run["messages"].as_u64() >= Some(5));
        assert!(run["mean_latency_us"].as_f64() > Some(50.0));
        let bounds = json!({
            "cache_blocks": 24, "references": 24, "pooled_lru_misses": 8, "belady_misses": 8,
        });
        assert_eq!(run["bounds"], bounds);
    }
}

#[test]
fn a_sweep_makes_every_combination_in_order() {
    let runs = runs(
        &folder(),
        "trace.csv --policy none,hdc --nodes 1,3 --cache 50%,20K -j 3",
    );
    let key = |run: &Value| {
        let pooled = &run["bounds"]["cache_blocks"];
        format!(
            "{} {} {} {pooled}",
            run["policy"], run["nodes"], run["cache_blocks"]
        )
    };
    let expected = ["1 2 4", "1 5 10", "3 1 4", "3 5 20"]
        .map(|cluster| ["none", "hdc"].map(|policy| format!("{policy:?} {cluster}")));
    assert_eq!(runs.iter().map(key).collect::<Vec<_>>(), expected.concat());
}

#[test]
fn the_tables_and_the_curves_show_each_policy() {
    let folder = folder();
    let arguments = "trace.csv --policy hdc,hscc --nodes 2 --cache-blocks 2,8";
    let text = stdout(&folder, &format!("{arguments} --per-node --svg curves.svg"));
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        words.contains("hscc 2 8 33.3% 33.3% 33.3% 66.7% 8 1.000 1.000"),
        "{text}"
    );
    assert_eq!(text.matches("link busy").count(), 4);

    let svg = fs::read_to_string(folder.path().join("curves.svg")).unwrap();
    for label in [
        "hdc",
        "hscc",
        "pooled LRU",
        "Belady",
        "no policy",
        "Cache of 2 + 1 nodes, blocks each",
        "Images that the disk node sends",
        "Time of the whole run",
    ] {
        assert!(svg.contains(label), "{label}");
    }
    assert_eq!(
        svg.matches("<circle").count(),
        4 * 4,
        "a dot for each run in each panel"
    );
}

#[test]
fn a_policy_without_a_module_is_labelled_everywhere() {
    let (folder, arguments) = (folder(), "trace.csv --policy hdc,best --cache-blocks 2,8");
    let text = stdout(&folder, &format!("{arguments} --per-node --svg curves.svg"));
    for label in [
        "\nbest* ",
        "\n* simulator only",
        "\nbest (simulator only), ",
        "\nhdc, ",
    ] {
        assert!(text.contains(label), "{label}: {text}");
    }
    let svg = fs::read_to_string(folder.path().join("curves.svg")).unwrap();
    assert!(svg.contains("best (simulator only)"));
    let flags = runs(&folder, arguments)
        .into_iter()
        .map(|run| run["simulator_only"].clone());
    assert_eq!(Vec::from_iter(flags), [false, true, false, true]);

    let all = runs(&folder, "trace.csv --policy all --cache 1M");
    assert!(all.iter().all(|run| run["simulator_only"] == false));
}

#[test]
fn the_options_shape_the_cluster_and_the_counting() {
    let arguments = "trace.csv --policy base --nodes 4 --cache 400% --origin-cache 0 --groups 2 \
                     --idle 1 --warm-up 40%";
    let run = &runs(&folder(), arguments)[0];
    let reads = (0..5).map(|node| run["per_node"][node]["block_reads"].clone());
    assert_eq!(Vec::from_iter(reads), [0, 0, 8, 0, 8]);
    let keys = ["cache_blocks", "requests", "local_hits", "disk_reads"];
    assert_eq!(keys.map(|key| run[key].clone()), [8, 2, 8, 8]);
    let bounds = json!({
        "cache_blocks": 32, "references": 16, "pooled_lru_misses": 0, "belady_misses": 0,
    });
    assert_eq!(run["bounds"], bounds);
    let text = stdout(&folder(), arguments);
    assert!(
        text.contains("cooperation  crossed") && text.contains("p90"),
        "{text}"
    );
}

#[test]
fn a_storm_is_its_saved_trace_made_by_everyone() {
    let (folder, cluster) = (folder(), "--policy hdc --nodes 3 --cache 1M");
    let storm = runs(
        &folder,
        &format!("storm:size=1M {cluster} --save-trace image.csv"),
    );
    assert_eq!(storm[0]["block_reads"], 3 * 256);
    assert_eq!(
        storm,
        runs(&folder, &format!("image.csv {cluster} --everyone"))
    );
}

#[test]
fn the_curves_are_logarithmic_and_in_the_unit_of_the_option() {
    for (sizes, labels) in [
        ("25%,100%,400%", ["25", "400", "% of the footprint"]),
        ("96K,384K,1536K", ["96K", "1.5M", "nodes, each"]),
    ] {
        let folder = folder();
        let arguments = format!("storm:size=1M --policy hdc --nodes 3 --cache {sizes}");
        stdout(&folder, &format!("{arguments} --svg curves.svg"));
        let svg = fs::read_to_string(folder.path().join("curves.svg")).unwrap();
        for label in labels {
            assert!(svg.contains(&format!("{label}\n</text>")), "{label}");
        }
        let dots = svg.split("<circle cx=\"").skip(1).take(3);
        let x =
            Vec::from_iter(dots.map(|it| it.split('"').next().unwrap().parse::<i32>().unwrap()));
        assert!(x[0] < x[1] && (x[0] + x[2] - 2 * x[1]).abs() <= 2, "{x:?}");
    }
}

#[test]
fn the_gain_is_over_the_same_run_without_a_policy() {
    let (folder, storm) = (folder(), "storm:size=2M --nodes 4,8 --cache 2M --policy");
    let plain = runs(&folder, &format!("{storm} none"));
    for (run, plain) in runs(&folder, &format!("{storm} adaptive"))
        .iter()
        .zip(&plain)
    {
        let latency = |run: &Value| run["mean_latency_us"].as_f64().unwrap();
        assert_near(run["gain"].as_f64().unwrap(), latency(plain) / latency(run));
        assert_eq!(run["no_policy"]["elapsed_us"], plain["elapsed_us"]);
        assert_near(
            plain["origin_images_sent"].as_f64().unwrap(),
            run["nodes"].as_f64().unwrap(),
        );
        assert!((0.5..2.0).contains(&run["peer_images_sent"].as_f64().unwrap()));
    }
    let text = stdout(&folder, &format!("{storm} adaptive"));
    for words in [
        " gain\n",
        "\nNo policy, 8 + 1 nodes: mean ",
        "add --stagger",
    ] {
        assert!(text.contains(words), "{words}: {text}");
    }
    assert!(!stdout(&folder, &format!("{storm} adaptive --no-gain")).contains("gain"));
}

#[test]
fn a_scaled_run_says_so_everywhere() {
    let (folder, storm) = (
        folder(),
        "storm:size=4M --policy none --nodes 40 --cache 1M,2M",
    );
    let scaled = format!("{storm} --scale 4 --svg curves.svg");
    assert_eq!(
        runs(&folder, &scaled)[0]["scaled"],
        json!({"parts": 4.0, "nodes": 32})
    );
    let notice = "estimates from 1/4 of the data on 32 nodes";
    assert!(stdout(&folder, &scaled).contains(notice));
    let svg = fs::read_to_string(folder.path().join("curves.svg")).unwrap();
    assert!(svg.contains(notice));
    assert!(!stdout(&folder, storm).contains("estimates"));
}

#[test]
fn some_nodes_may_have_no_cache_or_another_size() {
    let arguments =
        "storm:size=1M --policy adaptive --nodes 5 --cache 300% --node-cache 1-2:0,5:2M";
    let run = &runs(&folder(), arguments)[0];
    let nodes = run["per_node"].as_array().unwrap();
    let sizes = nodes.iter().map(|node| node["cache_blocks"].clone());
    assert_eq!(Vec::from_iter(sizes), [256, 0, 0, 256, 256, 512]);
    assert_eq!(run["bounds"]["cache_blocks"], 1280);
    let serves = |node: &Value| node["bytes_sent"].as_u64() > Some(64 << 10);
    assert!(!serves(&nodes[1]) && !serves(&nodes[2]) && serves(&nodes[5]));
}

#[test]
fn a_crowd_gets_a_cache_where_the_default_shares_would_be_empty() {
    let runs = runs(&folder(), "storm:size=256K --policy adaptive --nodes 20");
    assert_eq!(
        Vec::from_iter(runs.iter().map(|it| it["cache_blocks"].clone())),
        [256]
    );
}

#[test]
fn the_timer_fails_the_requests_that_outlast_it() {
    let folder = folder();
    for workload in [
        "storm:size=1M,io=16K",
        "zipf:size=1M,requests=200,writes=50",
    ] {
        // The last of the 160 requests in flight waits 80 s for the disk.
        let slow = format!(
            "{workload} --policy hdc --nodes 5 --cache 64K --depth 32 --disk-us 5e5 --disk-depth 1"
        );
        let run = |timer| runs(&folder, &format!("{slow} --io-timeout {timer}")).remove(0);
        let (short, long, off) = (run("2s"), run("1h"), run("off"));
        assert!(short["failed_requests"].as_u64() > Some(0) && short["gain"].is_null());
        assert!(short["latency_us"]["max"].as_f64() < Some(2.2e6));
        assert!(long["failed_requests"] == 0 && off["failed_requests"].is_null());
        assert_eq!(long["gain"], off["gain"]);
    }
    let text = stdout(
        &folder,
        "storm:size=1M,io=4K --policy none --cache 4K --depth 32 --disk-us 1e6 --disk-depth 1",
    );
    assert!(text.contains("add --io-timeout 60s"), "{text}");
}

#[test]
fn a_mistake_gets_its_reason_and_no_output() {
    let node_range = format!("give 1 to {MAX_NODES} nodes");
    let cases = [
        ("missing.csv", "missing.csv: expected a file"),
        (". --nodes 1", "directory"),
        (
            "trace.csv --policy lru",
            "there is no policy \"lru\"; give none, ",
        ),
        ("trace.csv --nodes 0", &node_range),
        ("trace.csv --nodes 18446744073709551615", &node_range),
        ("trace.csv --cache 1%", "would hold 0 blocks"),
        ("trace.csv --cache lots", "such as 64M"),
        (
            "trace.csv --cache 1M --kill 9:50%",
            "node 9 is not a client",
        ),
        (
            "trace.csv --cache 1M --nodes 1 --slow 1:1ms",
            "give 2 nodes or more",
        ),
        (
            "trace.csv --cache 1M --groups 9",
            "8 clients can't form 9 groups",
        ),
        ("trace.csv --cache 1M --groups 0", "give 1 to 8"),
        ("trace.csv --cache 1M --groups 3 --idle 2", "at most 1 idle"),
        (
            "trace.csv --groups 2 --group-hop-us 1e6",
            "from 0 to 400000",
        ),
        ("trace.csv --cache 1M --warm-up 100%", "less than 100%"),
        ("trace.csv --warm-up 3", "such as 50%"),
        ("trace.csv --cache 1M --origin-cache 2T", "give it at most"),
        (
            "trace.csv --cache 1M --policy best --depth 2",
            "give it --pace serial",
        ),
        ("trace.csv --depth 2 --pace timed", "only the parallel pace"),
        ("trace.csv --node-cache 5-3:1M", "such as 3:1G or 1-50:0"),
        ("trace.csv --node-cache 7-9:0", "node 9 is not a client"),
        (
            "trace.csv --node-cache 1-3:0,3:1M",
            "node 3 has two cache sizes",
        ),
        ("trace.csv --node-cache 1:2T", "give it at most"),
        (
            "trace.csv --node-cache 1:0 --policy best",
            "drop --node-cache",
        ),
        ("trace.csv --io-timeout 1ms", "from 100ms to 30d"),
        ("trace.csv --scale 0", "give auto, off, or a number"),
        ("trace.csv --scale 2", "too small for 2 parts"),
        ("storm --scale 8 --cache 4K", "give a lower scale"),
        ("trace.csv --link-gbit 0", "at least 0.001"),
        (
            "trace.csv --cache 1M --svg a.svg",
            "a curve needs two points",
        ),
        ("trace.csv --svg nowhere/a.svg", "its folder does not exist"),
        ("trace.csv --save-trace ./trace.csv", "it is the trace"),
    ];
    for (arguments, reason) in cases {
        let output = replay(&folder(), arguments);
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            error.lines().next().is_some_and(|it| it.contains(reason)),
            "{arguments}: {error}"
        );
        assert!(
            !output.status.success() && output.stdout.is_empty(),
            "{arguments}"
        );
    }
}
