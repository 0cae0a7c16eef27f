// SPDX-License-Identifier: GPL-2.0-only

//! The names of exports and policies.

use std::fmt;

use crate::bindings::{CARD_NAME_SIZE, CARD_POLICY_SIZE};

/// 1 to `N - 1` letters, digits, `.`, `_` or `-`, of which the first is a letter or digit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name<const N: usize>(String);

/// The name of an export.
pub type ExportName = Name<{ CARD_NAME_SIZE as usize }>;

/// The name of a policy.
pub type PolicyName = Name<{ CARD_POLICY_SIZE as usize }>;

impl<const N: usize> Name<N> {
    /// Checks `text`.
    pub fn new(text: &str) -> Option<Self> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
        let valid = text.len() < N
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(allowed);
        valid.then(|| Self(text.to_owned()))
    }

    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn from_padded(padded: &[u8; N]) -> Option<Self> {
        Self::new(std::str::from_utf8(padded).ok()?.trim_end_matches('\0'))
    }

    pub(crate) fn padded(&self) -> [u8; N] {
        std::array::from_fn(|i| self.0.as_bytes().get(i).copied().unwrap_or(0))
    }
}

impl<const N: usize> fmt::Display for Name<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
