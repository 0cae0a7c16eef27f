// SPDX-License-Identifier: GPL-2.0-only

//! What configuration management, monitoring and the shell get from cardctl without a driver.

use std::fs::{self, File};
use std::io::read_to_string;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::{json, Value};
use tempfile::{tempdir, TempDir};

/// Runs a bash script in `folder`, with the binary in its PATH.
fn bash(folder: &TempDir, script: &str) -> Output {
    let binary = Path::new(env!("CARGO_BIN_EXE_cardctl"));
    let mut bash = Command::new("bash");
    bash.current_dir(folder);
    bash.args(["-c", &format!("PATH=$0:$PATH; {script}")]);
    bash.arg(binary.parent().unwrap()).output().unwrap()
}

fn stdout(folder: &TempDir, script: &str) -> String {
    let output = bash(folder, script);
    assert!(output.status.success(), "{script}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn report(folder: &TempDir, line: &str) -> Value {
    let script = format!("cardctl --key-file key {line} --json");
    stdout(folder, &script).parse().unwrap()
}

#[test]
fn each_key_step_says_whether_it_changes_anything() {
    let folder = tempdir().unwrap();
    stdout(&folder, "cardctl keygen key && cardctl keygen new");
    let [old, new] = ["key", "new"].map(|name| {
        let shown = stdout(&folder, &format!("cardctl key --key-file {name}"));
        shown.split_whitespace().nth(1).unwrap().to_owned()
    });
    let inode = || folder.path().join("key").metadata().unwrap().ino();
    for (step, current, second) in [
        ("add new", &old, Some(("next", &new))),
        ("switch", &new, Some(("previous", &old))),
        ("abandon", &old, Some(("abandoned", &new))),
        ("retire", &old, None),
    ] {
        let expected = |changed: bool, dry_run: bool| {
            let mut report = json!({
                "changed": changed, "dry_run": dry_run, "current": current,
                "next": null, "previous": null, "abandoned": null,
            });
            if let Some((field, key)) = second {
                report[field] = json!(key);
            }
            report
        };
        let run = |words: &str| report(&folder, &format!("key {words}"));
        assert_eq!(run(&format!("{step} --dry-run")), expected(true, true));
        assert_eq!(run(step), expected(true, false));
        let written = inode();
        assert_eq!(run(&format!("{step} --dry-run")), expected(false, true));
        for idle in [step, "load", ""] {
            assert_eq!(run(idle), expected(false, false), "{idle}");
            assert_eq!(inode(), written, "{idle}");
        }
    }
}

#[test]
fn a_dry_run_of_apply_says_what_would_change() {
    let folder = tempdir().unwrap();
    stdout(
        &folder,
        r#"cardctl keygen key && truncate -s 1M image && : >empty && echo nonsense >bad &&
        printf '%s\n' '[export data]' "path = $PWD/image" '[attach 127.0.0.1:far]' >conf"#,
    );
    let step = |action, disk| {
        let text = format!("{action} {disk}");
        json!({"action": action, "disk": disk, "device": null, "text": text})
    };
    let steps = [step("export", "data"), step("attach", "127.0.0.1:far")];
    for (arguments, steps) in [
        ("conf", &steps[..]),
        ("conf --no-attach", &steps[..1]),
        ("empty", &[]),
    ] {
        assert_eq!(
            report(&folder, &format!("apply --dry-run {arguments}")),
            json!({"changed": !steps.is_empty(), "dry_run": true, "steps": steps})
        );
    }
    let failed = bash(&folder, "cardctl apply --dry-run --json bad");
    assert_eq!((failed.status.code(), failed.stdout), (Some(8), vec![]));
}

#[test]
fn metrics_without_a_driver_say_so() {
    let folder = tempdir().unwrap();
    let printed = bash(&folder, "cardctl metrics");
    assert_eq!(printed.status.code(), Some(3));
    let page = String::from_utf8(printed.stdout).unwrap();
    assert!(
        page.ends_with("# TYPE card_up gauge\ncard_up 0\n"),
        "{page}"
    );

    let path = folder.path().join("card.prom");
    fs::write(&path, "card_up 1\n").unwrap();
    let reader = File::open(&path).unwrap();
    let written = bash(&folder, "umask 077; cardctl metrics --output card.prom");
    assert_eq!((written.status.code(), written.stdout), (Some(3), vec![]));
    assert_eq!(fs::read_to_string(&path).unwrap(), page);
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o644);
    assert_eq!(read_to_string(reader).unwrap(), "card_up 1\n");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);

    for (path, status, cause) in [(".", 2, "not a regular file"), ("no/a.prom", 5, "folder")] {
        let failed = bash(&folder, &format!("cardctl metrics --output {path}"));
        assert_eq!(failed.status.code(), Some(status));
        assert!(String::from_utf8(failed.stderr).unwrap().contains(cause));
    }
}

#[test]
fn the_installed_timer_writes_the_metrics() {
    let folder = tempdir().unwrap();
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../scripts/install-tools.sh"
    );
    let written = stdout(
        &folder,
        &format!(
            r#"set -e
            mkdir built; ln -s "$0/cardctl" built; ln -s /bin/true built/card-sim
            DESTDIR=$PWD/root PREFIX=/usr {} built
            test -s root/usr/share/card/alerts.yml
            cd root/usr/lib/systemd/system
            grep -qx 'ExecStart=/usr/bin/cardctl mirror --follow' card-mirror.service
            grep -q WantedBy=timers.target card-metrics.timer
            setting() {{ sed -n "s/^$1=//p" card-metrics.service; }}
            export "$(setting Environment | sed 's,/.*/,,')"
            eval "../../..$(setting ExecStart | sed s,^/usr,,)" || test $? = "$(setting SuccessExitStatus)"
            tail -n 1 card.prom"#,
            shell_words::quote(script)
        ),
    );
    assert_eq!(written, "card_up 0\n");
}

/// `cargo xtask lint` tries zsh and fish too, and a scenario tries the names of running disks.
#[test]
fn bash_completes_values_and_keeps_files_for_paths() {
    let folder = tempdir().unwrap();
    stdout(&folder, "cardctl generate share && touch a-file");
    for (words, expected) in [
        ("export data image --policy a", "adaptive"),
        ("attach node0 : data --policy h", "hdc hscc"),
        ("--key-file set set --all --policy = no", "none"),
        ("set data --policy d", "default direct"),
        ("export data image --policy d", "direct"),
        ("set data --io-timeout ''", "off"),
        ("set data --io-timeout =", "off"),
        ("set data --cache ''", ""),
        ("detach a", ""),
        ("classes clear a", ""),
        ("classes preset webstone-t", "webstone-tail"),
        ("set data --pol", "--policy"),
        ("attach node0 : data --wait --pol", "--policy"),
        ("warm data --profile a", "a-file"),
        ("record data --output a", "a-file"),
        ("record a", ""),
        ("key ab", "abandon"),
        ("key --key-file a", "a-file"),
    ] {
        let script = format!(
            r#". share/bash-completion/completions/cardctl
            COMP_WORDS=(cardctl {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _cardctl cardctl "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
            echo "${{COMPREPLY[*]}}""#
        );
        assert_eq!(stdout(&folder, &script).trim_end(), expected, "{words}");
    }
}
