// SPDX-License-Identifier: GPL-2.0-only

//! The config file's sections and keys. The parser and card.conf(5) both go by this table.

use crate::spelling::{letters, nearest, plain};

pub struct Kind {
    pub heading: &'static str,
    pub help: &'static str,
    pub keys: &'static [Key],
}

pub struct Key {
    pub name: &'static str,
    pub value: &'static str,
    pub help: &'static str,
}

pub const fn key(name: &'static str, value: &'static str, help: &'static str) -> Key {
    Key { name, value, help }
}

impl Key {
    /// `io-timeout`, `io_timeout` and `IoTimeout` are one key.
    pub fn is_spelled(&self, text: &str) -> bool {
        letters(self.name).eq(letters(text))
    }
}

/// What other programs call our keys, in lower case and without `-` or `_`.
const OTHER_WORDS: &[(&str, &str)] = &[
    (
        "listen",
        "address bind bindaddress interface ip listenaddress",
    ),
    ("key-file", "key keypath secret"),
    ("group", "rack zone"),
    ("path", "backing dev device disk file image source"),
    ("sector-size", "blocksize bs sector"),
    ("access", "readonly readwrite ro rw sharedwrite writable"),
    ("allow", "allowed allowfrom clients hosts hostsallow"),
    ("id", "identity serial"),
    ("lease", "leasetime"),
    ("policy", "cachepolicy"),
    ("cache", "cachelimit cachesize"),
    ("io-timeout", "timeo timeout"),
    (
        "serve-limit",
        "bandwidth drain ratelimit serve serving uploadlimit",
    ),
    (
        "connections",
        "conns flows nconnect sockets streams subflows",
    ),
    ("fstype", "filesystem fs"),
];

/// The one of `keys` that an unknown key probably stands for.
pub fn meant(typed: &str, keys: &[Key]) -> Option<&'static str> {
    let (plain, mut names) = (plain(typed), keys.iter().map(|key| key.name));
    match OTHER_WORDS
        .iter()
        .find(|(_, words)| words.split(' ').any(|word| word == plain))
    {
        Some((ours, _)) => names.find(|name| name == ours),
        None => nearest(typed, names),
    }
}

pub const CACHE: Key = key(
    "cache",
    "SIZE",
    "The most memory for this node's cache of the disk, such as 64M, 2G or 10% of RAM. The default is the node's cache-budget.",
);
pub const IO_TIMEOUT: Key = key(
    "io-timeout",
    "TIME|off",
    "Fail a request that has waited this long. The default is 60s.",
);
pub const SERVE_LIMIT: Key = key(
    "serve-limit",
    "RATE|drain|unlimited",
    "The most bytes a second that this node sends to its peers, such as 100M. The disk node serves the rest. With drain, peers stop asking this node. The default is unlimited.",
);
pub const CONNECTIONS: Key = key(
    "connections",
    "N|auto",
    "How many TCP connections bring blocks from the disk node and from each peer, from 1 to 16. The default, auto, aims at one for each CPU, up to four, counted over all members.",
);
pub const SERVER_PORT: Key = key(
    "port",
    "N",
    "The disk node's TCP port. The default is this node's own.",
);

pub const OWN_POLICY: Key = key(
    "policy",
    "NAME|none",
    "The caching policy on this node. The default is the export's.",
);

pub const NODE: Kind = Kind {
    heading: "[node]",
    help: "What this node's disks have in common.",
    keys: &[
        key("listen", "ADDRESS|INTERFACE|NETWORK|HOST|any", "The address on which this node listens. An interface, a network or a host's name stands for this node's address there: the one in use, or else the first, with IPv4 before IPv6. The default is any."),
        key("port", "N", "The TCP port on which this node listens. Without it the port stays as it is, at first 7440."),
        key("key-file", "PATH", "The file that holds the cluster key. The default is /etc/card/key."),
        key("policy", "NAME", "The caching policy to load for disks whose export names none, such as adaptive."),
        key("group", "N", "This node's rack or zone, from 0 to 65535, for the policies adaptive and tiered. It overrides modprobe.d."),
        key("cache-budget", "SIZE", "The most memory for all of this node's caches together, such as 8G or 50% of RAM. The default is a quarter of RAM, or the sum of the disks' cache settings if that is more."),
    ],
};

pub const EXPORT: Kind = Kind {
    heading: "[export NAME]",
    help: "A disk that this node serves.",
    keys: &[
        key("path", "PATH", "The block device or raw image file. It is required."),
        key("format", "raw|auto", "raw exports an image's bytes as they are. The default, auto, refuses a container such as qcow2, a compressed file or an archive."),
        key("sector-size", "BYTES", "An image's sector size, from 512 to 4096. The default is the size that its partition table was made for, or 512."),
        key("access", "read-only|read-write|shared-write", "Who may write: nobody, which is the default; one node at a time; or many."),
        key("write-back", "yes|no", "Acknowledge writes from the disk's volatile cache, and pass flushes on. The default is no."),
        key("policy", "NAME|none", "The caching policy of all members. The default is each node's own."),
        key("lease", "TIME", "How long a dead member can hold writes up, from 1s to 60s. The default is 4s."),
        key("id", "TEXT", "What tells this disk from others of the same name. The default is its serial number or inode."),
        key("allow", "ADDRESS[/BITS],...|any", "The addresses that may attach it. The default is any that has the key."),
        CACHE,
        IO_TIMEOUT,
    ],
};

pub const ATTACH: Kind = Kind {
    heading: "[attach HOST:NAME]",
    help: "Another node's export or image that this node attaches. The full form is HOST[,HOST...]:NAME[@REV | @sha256:HEX], as for cardctl attach. A disk that is only mounted needs no section: see mount.card(8).",
    keys: &[
        key("access", "read-only|read-write", "Whether this node asks to write. The default is read-only."),
        SERVER_PORT,
        OWN_POLICY,
        SERVE_LIMIT,
        CONNECTIONS,
        CACHE,
        IO_TIMEOUT,
    ],
};

pub const KINDS: [Kind; 3] = [NODE, EXPORT, ATTACH];
