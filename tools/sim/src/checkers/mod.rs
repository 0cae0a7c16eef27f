// SPDX-License-Identifier: GPL-2.0-only

//! The judges of a run. Each stands apart, and sees only the history and the cluster's outside.

pub mod bounds;
pub mod content;
pub mod durability;
pub mod linearizability;
pub mod progress;

mod timeline;

use std::fmt;

use crate::Cluster;

/// Who has found a violation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checker {
    /// See [`linearizability`].
    Linearizability,
    /// See [`durability`].
    Durability,
    /// See [`content`].
    Content,
    /// See [`bounds`].
    Bounds,
    /// See [`progress`].
    Progress,
    /// The protocol panicked, or broke its contract with the host.
    Panic,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Who found it.
    pub checker: Checker,
    /// What happened.
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.checker, self.detail)
    }
}

impl std::error::Error for Violation {}

/// A checker's finding.
pub type Verdict = Result<(), Violation>;

/// Returns a violation from the enclosing function unless the condition holds.
macro_rules! require {
    ($checker:ident, $holds:expr, $($detail:tt)*) => {
        if !$holds {
            return Err($crate::checkers::Violation {
                checker: $crate::checkers::Checker::$checker,
                detail: format!($($detail)*),
            });
        }
    };
}
use require;

/// Runs the checkers that hold at any point of any story.
pub fn verify(cluster: &Cluster) -> Verdict {
    let history = cluster.history();
    durability::check(&history)?;
    linearizability::check(&history)?;
    content::check(&history)?;
    bounds::memory(cluster)
}
