// SPDX-License-Identifier: GPL-2.0-only

//! The processor architectures that CARD is built for.

use std::fmt;
use std::str::FromStr;

/// An architecture. It displays as Debian names it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Arch {
    /// The host's.
    #[default]
    Amd64,
    /// Cross-compiled for, and emulated.
    Arm64,
}

impl Arch {
    /// The name that compilers and QEMU use.
    pub fn machine(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    /// The name of one of the binutils, such as `strip`, for this architecture's files.
    pub fn tool(self, name: &str) -> String {
        format!("{}-linux-gnu-{name}", self.machine())
    }
}

impl fmt::Display for Arch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        })
    }
}

impl FromStr for Arch {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "amd64" | "x86-64" | "x86_64" => Ok(Self::Amd64),
            "arm64" | "aarch64" => Ok(Self::Arm64),
            _ => Err("choose amd64 or arm64".into()),
        }
    }
}
