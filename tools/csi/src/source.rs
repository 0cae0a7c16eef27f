// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! A volume's source, and the hosts that the administrator lets it name.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use tonic::{Result, Status};

/// Room for eight hosts of the longest name, an image's name and its hash.
const MAX_SOURCE_BYTES: usize = 2200;

/// A list of names, addresses and networks.
#[derive(Clone, Debug, Default)]
pub struct Hosts {
    names: Vec<String>,
    networks: Vec<IpNet>,
}

impl FromStr for Hosts {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let mut hosts = Self::default();
        let words = text.split(|c: char| c == ',' || c.is_whitespace());
        for word in words.filter(|word| !word.is_empty()) {
            match word.parse().ok().or(address(word).map(IpNet::from)) {
                Some(network) => hosts.networks.push(network),
                None if word.bytes().all(is_in_name) => hosts.names.push(word.to_owned()),
                None => {
                    return Err(format!(
                        "{word:?} is not a host; write a name, an address, or a network like \
                         192.0.2.0/24, with no quotes, port or wildcard"
                    ))
                }
            }
        }
        Ok(hosts)
    }
}

impl Hosts {
    /// A name is not looked up, because a pod's author may control what it resolves to.
    fn has(&self, host: &str) -> bool {
        match address(host) {
            Some(address) => self.networks.iter().any(|it| it.contains(&address)),
            None => self.names.iter().any(|it| it.eq_ignore_ascii_case(host)),
        }
    }
}

fn address(host: &str) -> Option<IpAddr> {
    let bare = host.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    let address: IpAddr = bare.unwrap_or(host).parse().ok()?;
    Some(address.to_canonical())
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-".contains(&byte)
}

/// `HOST[,HOST...]:NAME[@REV | @sha256:HEX]`, with listed hosts only. cardctl checks the rest.
#[derive(Debug)]
pub struct Source {
    pub text: String,
    pub name: String,
}

impl Source {
    pub fn parse(text: &str, allowed: &Hosts) -> Result<Self> {
        let is_known = |byte: u8| is_in_name(byte) || b":,@[]".contains(&byte);
        let is_plain = text.len() <= MAX_SOURCE_BYTES && text.bytes().all(is_known);
        let unpinned = text.split('@').next().unwrap_or(text);
        let is_whole = |(hosts, name): &(&str, &str)| {
            !hosts.is_empty() && !name.is_empty() && name.bytes().all(is_in_name)
        };
        let parts = unpinned.rsplit_once(':').filter(is_whole);
        let Some((hosts, name)) = parts.filter(|_| is_plain) else {
            return Err(Status::invalid_argument(format!(
                "{} is not a source; write HOST[,HOST...]:NAME[@REV | @sha256:HEX]",
                quote(text)
            )));
        };
        if let Some(host) = hosts.split(',').find(|host| !allowed.has(host)) {
            return Err(Status::permission_denied(format!(
                "volumes may not name the host {}; use a host as the administrator has written \
                 it in the plug-in's CARD_HOSTS, or have it added there",
                quote(host)
            )));
        }
        let (text, name) = (text.to_owned(), name.to_owned());
        Ok(Self { text, name })
    }
}

/// The start of a user's `text`, fit for a message.
pub fn quote(text: &str) -> String {
    format!("{:?}", String::from_iter(text.chars().take(100)))
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;

    fn parse(text: &str) -> Result<Source> {
        let hosts = "node0, Mirror.example\n192.0.2.0/25,2001:db8::1";
        Source::parse(text, &hosts.parse().unwrap())
    }

    #[test]
    fn listed_hosts_are_accepted() {
        for text in [
            "node0:data",
            "node0,mirror.example:data@3",
            "192.0.2.100,[2001:db8::1]:data@sha256:ab",
            "[::ffff:192.0.2.1]:data",
        ] {
            assert_eq!(parse(text).unwrap().name, "data", "{text}");
        }
    }

    #[test]
    fn every_host_must_be_listed() {
        for text in [
            "node1:data",
            "node0,node1:data",
            "node0,:data",
            "node0.other:data",
            "node0:7441:data",
            "192.0.2.128:data",
            "192.0.2.010:data",
            "3221225985:data",
            "[2001:db8::2]:data",
            "--key-file:data",
        ] {
            let code = parse(text).unwrap_err().code();
            assert_eq!(code, Code::PermissionDenied, "{text}");
        }
        assert!(Source::parse("node0:data", &Hosts::default()).is_err());
    }

    #[test]
    fn a_malformed_source_is_quoted_on_one_line() {
        let long = format!("node0:{}", "a".repeat(MAX_SOURCE_BYTES));
        for text in [
            "",
            "data",
            "node0:",
            "node0:a b",
            "node0:a\nb",
            "a@node0:b",
            &long,
        ] {
            let error = parse(text).unwrap_err();
            assert_eq!(error.code(), Code::InvalidArgument, "{text}");
            assert!(error.message().len() < 200 && !error.message().contains('\n'));
        }
    }

    #[test]
    fn a_list_has_no_ports_or_patterns() {
        for text in ["node0:7440", "*.example", "\"node0\"", "192.0.2.0/33"] {
            assert!(text.parse::<Hosts>().is_err(), "{text}");
        }
    }

    #[test]
    fn mutated_volume_sources() {
        let samples = ["node0:a", "node0,[::1]:b@2", "node0:c@sha256:00"];
        let allowed = "node0 ::1".parse().unwrap();
        card_mutate::texts(&samples, |text| {
            let _ = text.parse::<Hosts>();
            Source::parse(text, &allowed).is_ok_and(|source| {
                let unpinned = text.split('@').next().unwrap();
                let hosts = unpinned.strip_suffix(&format!(":{}", source.name)).unwrap();
                for host in hosts.split(',') {
                    let is_loopback = address(host).is_some_and(|it| it.is_loopback());
                    assert!(is_loopback || host.eq_ignore_ascii_case("node0"));
                }
                true
            })
        });
    }
}
