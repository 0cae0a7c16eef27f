// SPDX-License-Identifier: GPL-2.0-only

//! How users name a disk: one of this node, or one that other nodes serve.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;

use card_uapi::{Digest, ExportName, Selector, MAX_SERVERS};

use crate::values::{name, Parsed};

/// What follows the `@` after an image's name: a revision's number, or its hash.
pub fn revision(text: &str) -> Parsed<Selector> {
    let is_all = |test: fn(&u8) -> bool| !text.is_empty() && text.as_bytes().iter().all(test);
    match card_uapi::parse_digest(text) {
        // To the driver, zeros stand for no hash.
        Some(digest) if digest == Digest::default() => {
            Err("no revision has a hash of zeros".into())
        }
        Some(digest) => Ok(Selector::Digest(digest)),
        None if text.starts_with("sha256") || text.len() > 10 && is_all(u8::is_ascii_hexdigit) => {
            Err(
                "write a hash as sha256: and all 64 digits, as `cardctl revisions` prints it"
                    .into(),
            )
        }
        None => match text.parse() {
            Ok(number @ 1..) if is_all(u8::is_ascii_digit) => Ok(Selector::Number(number)),
            _ => Err("write a revision's number, from 1, or its hash as sha256:HEX".into()),
        },
    }
}

/// `NAME[@REV | @sha256:HEX]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pinned {
    pub name: ExportName,
    pub revision: Selector,
}

impl fmt::Display for Pinned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.revision {
            Selector::Current => self.name.fmt(f),
            Selector::Number(number) => write!(f, "{}@{number}", self.name),
            Selector::Digest(digest) => write!(f, "{}@{digest}", self.name),
        }
    }
}

pub fn pinned(text: &str) -> Parsed<Pinned> {
    let (image, pin) = text.split_once('@').unzip();
    Ok(Pinned {
        name: name(image.unwrap_or(text))?,
        revision: pin.map_or(Ok(Selector::Current), revision)?,
    })
}

pub const SOURCE_HELP: &str = "The disk node and its export, or in full \
    HOST[,HOST...]:NAME[@REV | @sha256:HEX]. An IPv6 address goes in brackets";

/// An export or image of other nodes: `HOST[,HOST...]:NAME[@REV | @sha256:HEX]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// Names or addresses, without brackets. There is at least one.
    pub hosts: Vec<String>,
    pub name: ExportName,
    pub revision: Selector,
}

impl Source {
    /// Whether it has one host and no revision, which is all that an older driver takes.
    pub fn is_plain(&self) -> bool {
        self.hosts.len() == 1 && !self.is_pinned()
    }

    pub fn is_pinned(&self) -> bool {
        self.revision != Selector::Current
    }

    /// The hosts as they are typed.
    pub fn host_list(&self) -> String {
        let spell = |host: &String| match host.contains(':') {
            true => format!("[{host}]"),
            false => host.clone(),
        };
        Vec::from_iter(self.hosts.iter().map(spell)).join(",")
    }

    pub fn pinned(&self) -> Pinned {
        let (name, revision) = (self.name.clone(), self.revision);
        Pinned { name, revision }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host_list(), self.pinned())
    }
}

pub fn source(text: &str) -> Parsed<Source> {
    let before_pin = text.split('@').next().unwrap_or(text);
    let (list, _) = before_pin
        .rsplit_once(':')
        .filter(|(list, export)| !list.is_empty() && !export.ends_with(']'))
        .ok_or("name the disk node and its export, as in node0:data")?;
    let parts = Vec::from_iter(list.split(','));
    let repeats_name = |part: &&str| !part.ends_with(']') && part.matches(':').count() == 1;
    if parts[..parts.len() - 1].iter().any(repeats_name) {
        return Err("write the name once, as in node0,node1:data, and a port with --port".into());
    }
    let hosts: Vec<_> = parts.into_iter().map(host).collect::<Parsed<_>>()?;
    if hosts.len() > MAX_SERVERS {
        return Err(format!("write at most {MAX_SERVERS} hosts"));
    }
    let Pinned { name, revision } = pinned(&text[list.len() + 1..])?;
    Ok(Source {
        hosts,
        name,
        revision,
    })
}

/// A name or an address. Returns it without brackets.
fn host(text: &str) -> Parsed<String> {
    let odd = |c: char| c.is_whitespace() || c.is_control() || matches!(c, ',' | '@');
    match text.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
        Some(address) if address.parse::<Ipv6Addr>().is_ok() => Ok(address.to_owned()),
        Some(_) => Err("the brackets must hold an IPv6 address, without a zone".into()),
        None if text.contains([':', '[', ']']) => {
            Err("write an IPv6 address as [ADDRESS]:NAME, and a port with --port".into())
        }
        None if text.is_empty() || text.contains(odd) => {
            Err("write a host's name or address".into())
        }
        None => Ok(text.to_owned()),
    }
}

/// A host that no `:NAME` follows, so that an IPv6 address needs no brackets.
pub fn lone_host(text: &str) -> Parsed<String> {
    match text.parse::<Ipv6Addr>() {
        Ok(_) => Ok(text.to_owned()),
        Err(_) => host(text)
            .map_err(|_| "write a host's name or address alone, and a port with --port".into()),
    }
}

/// A disk of this node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Name(ExportName),
    /// A name with a revision's number or hash.
    Revision(Pinned),
    /// `/dev/cardN`, or a link to it.
    Device(PathBuf),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Revision(pinned) => pinned.fmt(f),
            Self::Device(path) => path.display().fmt(f),
        }
    }
}

pub fn target(text: &str) -> Parsed<Target> {
    if text.contains('/') {
        Ok(Target::Device(text.into()))
    } else if text.split('@').next().is_some_and(|it| it.contains(':')) {
        Err("give the disk's name without its host, or its /dev/cardN".into())
    } else if text.contains('@') {
        pinned(text).map(Target::Revision)
    } else {
        name(text).map(Target::Name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::allowed;

    #[test]
    fn sources() {
        for (text, host) in [
            ("node0:data", "node0"),
            ("192.0.2.1:data", "192.0.2.1"),
            ("[2001:db8::1]:data", "2001:db8::1"),
        ] {
            let source = source(text).unwrap();
            assert_eq!((&*source.hosts[0], source.name.as_str()), (host, "data"));
            assert_eq!(source.to_string(), text);
        }
        for (text, remedy) in [
            ("data", "node0:data"),
            (":data", "node0:data"),
            ("[2001:db8::1]", "node0:data"),
            ("node0:", "a name has"),
            ("node0:/data", "a name has"),
            ("2001:db8::1:data", "[ADDRESS]:NAME"),
            ("node0:7440:data", "--port"),
            ("[fe80::1%eth0]:data", "without a zone"),
            ("node0,:data", "a host's name"),
            ("node0, node1:data", "a host's name"),
            ("node0:data,node1:data", "node0,node1:data"),
            ("a,b,c,d,e,f,g,h,i:data", "at most 8 hosts"),
            ("root@node0:data", "node0:data"),
            ("node0:data@", "from 1"),
            ("node0:data@0", "from 1"),
            ("node0:data@+1", "from 1"),
            ("node0:data@latest", "from 1"),
            ("node0:data@4294967296", "from 1"),
            ("node0:data@sha256:12ab", "all 64 digits"),
            ("node0:data@0123456789abcdef", "all 64 digits"),
            (&format!("node0:data@{}", Digest::default()), "zeros"),
        ] {
            assert!(source(text).unwrap_err().contains(remedy), "{text}");
        }
    }

    #[test]
    fn sources_with_mirrors_and_revisions() {
        let digest = Digest([0xab; 32]);
        for (pin, revision) in [
            (String::new(), Selector::Current),
            ("@12".into(), Selector::Number(12)),
            (format!("@{digest}"), Selector::Digest(digest)),
        ] {
            let text = format!("node0,[fd00::1],192.0.2.1:data{pin}");
            let source = source(&text).unwrap();
            assert_eq!(source.hosts, ["node0", "fd00::1", "192.0.2.1"]);
            assert_eq!((source.name.as_str(), source.revision), ("data", revision));
            assert_eq!(source.to_string(), text);
        }
    }

    /// A value that is accepted is printed so that it reads back the same.
    fn reads_back<T: fmt::Display + fmt::Debug + PartialEq>(
        text: &str,
        parse: fn(&str) -> Parsed<T>,
    ) -> bool {
        parse(text)
            .inspect(|it| assert_eq!(parse(&it.to_string()).as_ref(), Ok(it)))
            .is_ok()
    }

    #[test]
    fn mutated_addresses() {
        let samples = [
            "node0:data",
            "[fd00::1]:a",
            "node0,[::1],192.0.2.1:root@12",
            "a,b:c@sha256:000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f",
            "root@3",
            "192.0.2.0/24, ::1",
            "::ffff:1.2.3.4",
            "0.0.0.0/32",
            "::/128",
            "eth0.7",
            "any",
        ];
        card_mutate::texts(&samples, |text| {
            let list = allowed(text).map(|list| list.0);
            for prefix in list.iter().flatten() {
                assert_eq!(prefix.to_string().parse().as_ref(), Ok(prefix));
            }
            reads_back(text, source)
                | reads_back(text, lone_host)
                | reads_back(text, target)
                | reads_back(text, pinned)
                | reads_back(text, str::parse::<crate::listen::Listen>)
                | list.is_ok()
        });
    }
}
