// SPDX-License-Identifier: GPL-2.0-only

//! The config file's sections and keys. The parser and card.conf(5) both go by this table.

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
        self.name
            .replace('-', "")
            .eq_ignore_ascii_case(&text.replace(['-', '_'], ""))
    }
}

pub const CACHE: Key = key(
    "cache",
    "SIZE",
    "The most memory for this node's cache of the disk, such as 64M or 2G. The default is a quarter of RAM.",
);
pub const IO_TIMEOUT: Key = key(
    "io-timeout",
    "TIME|off",
    "Fail a request that has waited this long. The default is 60s.",
);
pub const SERVER_PORT: Key = key(
    "port",
    "N",
    "The disk node's TCP port. The default is this node's own.",
);

pub const NODE: Kind = Kind {
    heading: "[node]",
    help: "What this node's disks have in common.",
    keys: &[
        key("listen", "ADDRESS|any", "The address on which this node listens. The default is any."),
        key("port", "N", "The TCP port on which this node listens. Without it the port stays as it is, at first 7440."),
        key("key-file", "PATH", "The file that holds the cluster key. The default is /etc/card/key."),
        key("policy", "NAME", "The caching policy to load for disks whose export names none, such as adaptive."),
    ],
};

pub const EXPORT: Kind = Kind {
    heading: "[export NAME]",
    help: "A disk that this node serves.",
    keys: &[
        key("path", "PATH", "The block device or raw image file. It is required."),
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
    help: "Another node's export that this node attaches. A disk that is only mounted needs no section: see mount.card(8).",
    keys: &[
        key("access", "read-only|read-write", "Whether this node asks to write. The default is read-only."),
        SERVER_PORT,
        key("policy", "NAME|none", "The caching policy on this node. The default is the export's."),
        CACHE,
        IO_TIMEOUT,
    ],
};

pub const KINDS: [Kind; 3] = [NODE, EXPORT, ATTACH];
