// SPDX-License-Identifier: GPL-2.0-only

use super::keys::KINDS;
use super::*;

const EVERYTHING: &str = r#"[node]
listen = 2001:db8::1
port = 7441
key-file = /etc/card/other key
policy = hscc
group = 7
cache-budget = 3G

[export data]
path = "/srv/disk #1\n.img"
format = raw
sector-size = 4096
access = shared-write
write-back = yes
lease = 1500ms
id = a=b#c
allow = 192.0.2.0/24, 2001:db8::7
policy = none
cache = 1536M
io-timeout = off

[attach [2001:db8::2]:data]
access = read-write
port = 7440
serve-limit = 100M
connections = 8
policy = hdc
cache = 0
io-timeout = 5m"#;

fn reprint(bytes: impl AsRef<[u8]>) -> std::result::Result<String, String> {
    let config = sources(bytes.as_ref()).parse_strictly(parse::file);
    config
        .map(|config| config.to_string())
        .map_err(|error| error.to_string())
}

fn sources(bytes: &[u8]) -> Sources {
    Sources(vec![("f".into(), bytes.to_vec())])
}

#[test]
fn every_key_is_read_printed_and_documented() {
    assert_eq!(reprint(EVERYTHING).unwrap(), EVERYTHING);
    let manual = include_str!("../../../../docs/configuration.md");
    for (kind, section) in KINDS.iter().zip(EVERYTHING.split("\n\n")) {
        let start = format!("| `{}` |", kind.heading);
        let row = manual.lines().find(|row| row.starts_with(&start)).unwrap();
        for name in kind.keys.iter().map(|key| key.name) {
            assert!(section.contains(&format!("\n{name} = ")), "{name}");
            assert!(row.contains(&format!("`{name}`")), "{name}");
        }
    }
}

#[test]
fn a_file_survives_editors() {
    let windows = format!("\u{feff}{}\r\n", EVERYTHING.replace('\n', "\r\n"));
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files: [Vec<u8>; 8] = [
        windows.clone().into(),
        utf16(&windows),
        utf16(EVERYTHING),
        EVERYTHING.replace('\n', "\r").into(),
        EVERYTHING
            .replace(" = ", "\t=\t")
            .replace('\n', " \n\t")
            .into(),
        EVERYTHING
            .replace(" = ", "=")
            .replace('\n', " # it's \"so\" = [\n; more\n")
            .into(),
        EVERYTHING
            .replace("io-timeout", "IoTimeout")
            .replace("[export data", "[ Export 'data' ")
            .into(),
        [b"# caf\xe9\n", EVERYTHING.as_bytes()].concat(),
    ];
    for file in files {
        assert_eq!(
            reprint(&file).as_deref(),
            Ok(EVERYTHING),
            "{}",
            file.escape_ascii()
        );
    }
}

#[test]
fn the_shipped_file_asks_for_nothing_until_it_is_uncommented() {
    let shipped = include_str!("../../card.conf");
    assert_eq!(reprint(shipped).unwrap(), "[node]");
    let example = shipped[shipped.find("#[").unwrap()..].replace('#', "");
    assert_eq!(reprint(&example).unwrap(), example.trim_end());
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (text, expected) in [
        ("cache = 1G", "f:1: this setting is in no section"),
        ("[node]\nlisten", "f:2: this is neither"),
        ("[node]\nlisten # a = b", "f:2: this is neither"),
        ("[node]\n\0", "f:2: it has a NUL byte"),
        ("\n[node", "f:2: the section's heading"),
        ("[attach h:a]\nconnections = 17", "f:2: bad connections"),
        ("[disk a]", "f:1: unknown section 'disk'"),
        ("[node a]", "f:1: [node] takes no name"),
        ("[node]\n[NODE]", "f:2: duplicate [node], first on line 1"),
        (
            "[node]\nkey = 00",
            "f:2: unknown key 'key'; [node] takes listen, port,",
        ),
        (
            "[node]\nport = 1\n\nPort = 1",
            "f:4: duplicate key 'port', first on line 2",
        ),
        ("[node]\nport = # none", "f:2: port has no value"),
        ("[node]\nport = 65536", "f:2: bad port '65536'"),
        ("[node]\nlisten = 192.0.2.1:7440", "f:2: bad listen"),
        ("[node]\npolicy = none", "f:2: bad policy"),
        ("[export]", "f:1: bad name '' for [export]"),
        ("[export my disk]", "f:1: bad name 'my disk'"),
        ("[export a]", "f:1: the export has no path"),
        ("[export a]\npath = a.img", "f:2: bad path 'a.img'"),
        ("[export a]\npath = \"/a", "f:2: the quotes"),
        ("[export a]\npath = '/a' b", "f:2: the quotes"),
        ("[export a]\npath = /\u{fffd}", "f:2: this is not UTF-8"),
        (
            "[export a]\npath = /a\nwrite-back = yes",
            "f:3: bad write-back 'yes'; it needs",
        ),
        ("[export a]\npath = /a\nallow = ,", "f:3: bad allow"),
        (
            "[export a]\npath = /a\nallow = 192.0.2.7/24",
            "f:3: bad allow",
        ),
        (
            "[export a]\npath = /a\n[export a]\npath = /b",
            "f:3: duplicate [export a], first on line 1",
        ),
        ("[attach a]", "f:1: bad name 'a' for [attach]"),
        ("[attach h:a]\n[attach H:a]", "f:2: duplicate"),
        ("[attach h:a@1]\n[attach h,i:a@1]", "f:2: duplicate"),
        ("[attach h:a@0]", "f:1: bad name 'h:a@0'"),
        ("[attach h:a@1]\naccess = read-write", "f:2: bad access"),
        (
            "[attach h:a]\ncache = 1,5G",
            "f:2: bad cache '1,5G'; write a size",
        ),
        ("[attach h:a]\naccess = shared-write", "f:2: bad access"),
    ] {
        let said = reprint(text).unwrap_err();
        assert!(said.starts_with(expected), "{text:?}: {said}");
    }
    let many: Vec<_> = (0..65)
        .map(|number| format!("[attach h:d{number}]"))
        .collect();
    assert!(reprint(many.join("\n"))
        .unwrap_err()
        .starts_with("f:65: a node has at most 64"));
}

#[test]
fn the_node_settings_outlast_a_mistake_in_a_disk() {
    let read = |bytes| sources(bytes).parse_strictly(parse::node_only);
    let config = read(b"[export a]\ncache = x\n[node]\nport = 9").unwrap();
    assert_eq!(config.node.port, Some(9));
    assert!(read(b"[nod]\nlisten = 192.0.2.1").is_err());
}

#[test]
fn a_heading_is_quoted_where_it_would_start_a_comment() {
    let text = "[node]\n\n[attach \";a:b\"]";
    assert_eq!(reprint(text).unwrap(), text);
}

/// A form feed stands between a file and its drop-in.
#[test]
fn mutated_configs() {
    let samples = [
        "[node]\nlisten=::1\nport=7",
        "[node]\npolicy=1G",
        "[node]\ngroup=7\x0c[node]\npolicy=hdc",
        "[node]\nkey-file='/a #' ;b",
        "[export a]\npath=\"/\\n\"\nid=b",
        "[export a]\npath=/b\nlease=1.5s",
        "[export a]\npath=/b\nallow=::/8",
        "[export a]\npath=/b\nformat=raw",
        "[attach a:b]\ncache=1G",
        "[attach a,[::1]:b@2]\n[attach a:b]",
        "[attach a:b]\naccess=read-write",
        "[attach [::1]:b]\nio_timeout=5m",
        "[attach 'a:b']\x0c[attach c:d]",
    ];
    let read = |text: &[u8]| {
        let (mut config, mut findings) = Default::default();
        for file in text.splitn(2, |&byte| byte == 0xc) {
            parse::file(Path::new(""), file, &mut config, &mut findings);
        }
        slips::of_config(&config, &mut findings);
        (findings.errors() == 0).then_some(config)
    };
    card_mutate::files(&samples, |input, _| {
        read(input).is_some_and(|config| {
            let text = config.to_string();
            let again = read(text.as_bytes()).expect(&text);
            assert_eq!(again.node, config.node);
            assert_eq!(again.to_string(), text);
            true
        })
    });
}
