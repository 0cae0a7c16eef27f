// SPDX-License-Identifier: GPL-2.0-only

//! The kernels that can be chosen, and where Debian's archive has them.

use std::fmt;
use std::str::FromStr;

use crate::root::SUITE;
use crate::Arch;

/// The kernel series whose Rust interfaces the driver is written against.
pub(crate) const SERIES: &str = "7.3";
/// The oldest series that it also builds for.
pub(crate) const OLDEST_SERIES: &str = "7.2";
const TESTING_SUITE: &str = "forky";

/// Which kernel to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flavor {
    /// Debian's binary for virtual machines, unmodified.
    #[default]
    Stock,
    /// Built here with KASAN, lockdep, kmemleak and fault injection.
    Debug,
    /// Debian's binary of the oldest series that is supported.
    Oldest,
    /// Debian's binary for any machine.
    Generic,
    /// Debian's binary with `PREEMPT_RT`.
    RealTime,
    /// The newest in Debian's testing suite, which has other compilers.
    Testing,
}

impl Flavor {
    const NAMES: [(Self, &str); 6] = [
        (Self::Stock, "stock"),
        (Self::Debug, "debug"),
        (Self::Oldest, OLDEST_SERIES),
        (Self::Generic, "generic"),
        (Self::RealTime, "rt"),
        (Self::Testing, "testing"),
    ];

    /// Whether the build root has a tree to build any module against. For the other kernels, DKMS
    /// builds the checkout's modules in a system of their own.
    pub fn has_tree(self, arch: Arch) -> bool {
        arch == Arch::Amd64 && matches!(self, Self::Stock | Self::Debug | Self::Oldest)
    }

    pub(crate) fn name(self, arch: Arch) -> String {
        match arch {
            Arch::Amd64 => self.to_string(),
            Arch::Arm64 => format!("{self}-{arch}"),
        }
    }

    /// The suite, the series unless any will do, and Debian's name for the flavour.
    pub(crate) fn in_archive(self, arch: Arch) -> (&'static str, &'static str, String) {
        let (suite, series, prefix) = match self {
            Self::Stock | Self::Debug => (SUITE, SERIES, "cloud-"),
            Self::Oldest => (SUITE, OLDEST_SERIES, "cloud-"),
            Self::Generic => (SUITE, SERIES, ""),
            Self::RealTime => (SUITE, SERIES, "rt-"),
            Self::Testing => (TESTING_SUITE, "", "cloud-"),
        };
        (suite, series, format!("{prefix}{arch}"))
    }
}

impl fmt::Display for Flavor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names = Self::NAMES.iter().filter(|(flavor, _)| flavor == self);
        names.try_for_each(|(_, name)| f.write_str(name))
    }
}

impl FromStr for Flavor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::NAMES.into_iter().find(|(_, name)| *name == text);
        let names = || Self::NAMES.map(|(_, name)| name).join(", ");
        found
            .map(|(flavor, _)| flavor)
            .ok_or_else(|| format!("choose among {}", names()))
    }
}
