// SPDX-License-Identifier: GPL-2.0-only

//! The words that say how a class is cached.

use std::fmt;

use card_uapi::bindings as c;

/// Each flag, and the words that clear and set it.
const WORDS: [(u32, Option<&str>, &str); 4] = [
    (c::CARD_CLASS_DIRECT, Some("cooperate"), "direct"),
    (c::CARD_CLASS_DROP, Some("save"), "drop"),
    (
        c::CARD_CLASS_DISCARD_CACHE,
        Some("exclusive"),
        "discard-cache",
    ),
    (c::CARD_CLASS_REPLICATED, None, "replicated"),
];

/// `CARD_CLASS_*` flags. With none, a class is cached as HSCC would.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Treatment(pub u32);

impl Treatment {
    /// The error says what is wrong and what to write instead.
    pub fn parse<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Result<Self, String> {
        let (mut flags, mut decided) = (0, 0);
        for word in words {
            let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
            let found = WORDS
                .iter()
                .find(|(_, off, on)| is(on) || off.is_some_and(is));
            let Some(&(flag, _, on)) = found else {
                return Err(format!(
                    "{} is no treatment; write cooperate or direct, save or drop, \
                     exclusive or discard-cache, or replicated",
                    card_text::quote(word)
                ));
            };
            if decided & flag != 0 {
                let word = card_text::quote(word);
                return Err(format!("{word} repeats or contradicts a word; keep one"));
            }
            decided |= flag;
            flags |= if is(on) { flag } else { 0 };
        }
        Ok(Self(flags))
    }

    pub fn is_replicated(self) -> bool {
        self.0 & c::CARD_CLASS_REPLICATED != 0
    }
}

impl fmt::Display for Treatment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = WORDS
            .iter()
            .filter_map(|&(flag, off, on)| match self.0 & flag {
                0 => off,
                _ => Some(on),
            });
        f.write_str(&Vec::from_iter(words).join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_treatment_reads_back() {
        for treatment in (0..16).map(Treatment) {
            let text = treatment.to_string().to_uppercase();
            let words = text.split(' ').map(str::as_bytes);
            assert_eq!(Treatment::parse(words), Ok(treatment));
        }
    }
}
