// SPDX-License-Identifier: GPL-2.0-only

//! Finds the word that the user probably meant.

/// The closest of `words`, if it is at most a slip or two from `typed`. Case, `-` and `_` do not count.
pub fn nearest<'a>(typed: &str, words: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = plain(typed);
    let if_near = |word: &'a str| {
        let len = letters(word).count();
        let allowed = match len {
            0..=2 => 0,
            3..=6 => 1,
            _ => 2,
        };
        let is_alike = typed.len().abs_diff(len) <= allowed;
        let slips = is_alike.then(|| strsim::osa_distance(&typed, &plain(word)))?;
        (slips <= allowed).then_some((slips, word))
    };
    let near = words.into_iter().filter_map(if_near);
    near.min_by_key(|&(slips, _)| slips).map(|(_, word)| word)
}

/// The end of a remedy that offers `word`, or nothing.
pub fn offer(word: Option<&str>) -> String {
    word.map_or(String::new(), |word| format!("; did you mean {word}?"))
}

/// The bytes of `word` that count.
pub fn letters(word: &str) -> impl Iterator<Item = u8> + '_ {
    let kept = word.bytes().filter(|byte| !matches!(byte, b'-' | b'_'));
    kept.map(|byte| byte.to_ascii_lowercase())
}

pub fn plain(word: &str) -> String {
    word.replace(['-', '_'], "").to_lowercase()
}
