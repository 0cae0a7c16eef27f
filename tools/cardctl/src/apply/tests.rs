// SPDX-License-Identifier: GPL-2.0-only

//! Plans for attachments. An export's needs a block device, and is tested in the guests.

use std::fs;
use std::net::IpAddr;

use card_uapi::bindings::*;
use card_uapi::{Disk, ExportName, PolicyName};

use super::plan::Running;
use super::*;
use crate::notes::Note;
use crate::spec::Spec;

/// A disk from 192.0.2.1, which was called `server` when it was attached.
fn attached(name: &str, flags: u32) -> Running {
    let raw = card_status {
        flags,
        server: IpAddr::from([192, 0, 2, 1]).into(),
        port: 7440,
        io_timeout_ms: 60_000,
        cache_blocks: crate::values::memory_blocks() / 4,
        ..Default::default()
    };
    let disk = Disk {
        name: ExportName::new(name).unwrap(),
        source: Default::default(),
        raw,
    };
    let note = Note {
        host: Some("server".into()),
        ..Note::default()
    };
    Running {
        is_transient: disk.autoclear(),
        spec: Spec::of(&disk, note, 7440),
        disk,
    }
}

fn plan(text: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let state = State {
        policies: vec![PolicyName::new("hscc").unwrap()],
        group: None,
        budget: None,
        disks: vec![
            attached("data", 0),
            attached("mounted", CARD_DISK_AUTOCLEAR),
        ],
        ..State::read(None).unwrap()
    };
    let plan = Plan::new(&Config::read(file.path()).unwrap(), &state, true).unwrap();
    plan.describe(true).join("; ")
}

#[test]
fn only_the_difference_is_planned() {
    for (text, expected) in [
        ("[attach server:data]", ""),
        (
            "[node]\npolicy=hscc\nport=7440\n[attach 192.0.2.1:data]\nio-timeout=1m",
            "",
        ),
        ("", "detach server:data"),
        ("[attach server:data]\nserve-limit=unlimited", ""),
        (
            "[attach server:data]\nserve-limit=drain",
            "change server:data (serve-limit)",
        ),
        ("[attach server:data]\nconnections=auto", ""),
        (
            "[attach server:data]\nconnections=4",
            "change server:data (connections)",
        ),
        ("[node]\ngroup=2\n[attach server:data]", "join group 2"),
        (
            "[attach server:data]\ncache=4K\npolicy=hdc",
            "change server:data (policy, cache)",
        ),
        (
            "[attach server:data]\naccess=read-write",
            "detach server:data; attach server:data",
        ),
        (
            "[attach server:data]\nport=9",
            "detach server:data; attach server:data",
        ),
        (
            "[attach 192.0.2.2:data]",
            "detach server:data; attach 192.0.2.2:data",
        ),
        (
            "[attach server:data]\n[attach server:mounted]",
            "change server:mounted (keep after unmount)",
        ),
        ("[node]\npolicy=hdc\n[attach server:data]", "default to hdc"),
        (
            "[node]\nlisten=127.0.0.1\n[attach server:data]",
            "detach server:data; listen on 127.0.0.1:7440; attach server:data",
        ),
        (
            "[attach server:data]\n[export own]\npath=/a\n[attach 127.0.0.1:own]",
            "export own",
        ),
    ] {
        assert_eq!(plan(text), expected, "{text}");
    }
}
