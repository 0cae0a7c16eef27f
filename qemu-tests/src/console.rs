// SPDX-License-Identifier: GPL-2.0-only

//! Finding the kernel's complaints in a console log.

/// How a report begins. Drivers say "WARNING:" in mid-line about harmless things.
const OPENINGS: &[&str] = &["WARNING:", "BUG", "INFO:", "Oops", "UBSAN:"];
/// What gives a report away anywhere in a line.
const PHRASES: &[&str] = &[
    "[ cut here ]",
    " BUG",
    "Kernel panic",
    "general protection fault",
    "rust_kernel: panicked",
    "rcu: INFO:",
    "invoked oom-killer",
    "new suspected memory leaks",
    "Kernel memory leak detector disabled",
];
/// What only shows that the host was slow.
const HARMLESS: &[&str] = &["INFO: NMI handler"];

/// The first line of `console` that belongs to a warning, a crash, a hang or a checker's report.
///
/// It passes over the lines in `excused`, whose timestamps tell them from later ones.
pub(crate) fn first_report<'a>(console: &'a str, excused: &str) -> Option<&'a str> {
    console.lines().find(|line| {
        let message = line
            .split_once("] ")
            .map_or(*line, |(_time, message)| message);
        let opens = |opening: &&str| message.trim_start().starts_with(opening);
        (OPENINGS.iter().any(opens) || PHRASES.iter().any(|phrase| line.contains(phrase)))
            && !HARMLESS.iter().any(opens)
            && !excused.lines().any(|known| known == *line)
    })
}

/// Escapes the control characters in a guest's text, other than line ends and tabs.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for character in String::from_utf8_lossy(bytes).chars() {
        match character {
            '\r' => {}
            '\n' | '\t' => text.push(character),
            _ if character.is_control() => text.extend(character.escape_default()),
            _ => text.push(character),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_are_told_from_chatter() {
        let chatter = "[    0.2] RETBleed: WARNING: Spectre v2 mitigation leaves CPU vulnerable\n\
                       [    5.0] card: loading out-of-tree module taints kernel.\n\
                       [    5.1] XFS (vda): DEBUG build\n\
                       [    6.0] I/O error, dev card0, sector 8 op 0x0:(READ)\n";
        assert_eq!(first_report(chatter, ""), None);
        for report in [
            "WARNING: possible circular locking dependency detected",
            "BUG: KASAN: slab-use-after-free in f+0x1/0x2",
            "BUG kmalloc-64 (Not tainted): Poison overwritten",
            "watchdog: BUG: soft lockup - CPU#0 stuck for 61s!",
            "kernel BUG at rust/helpers/bug.c:7!",
            "card: card0 (data): BUG: a write ended twice",
            "INFO: task fio:99 blocked for more than 120 seconds.",
            "INFO: trying to register non-static key.",
            "rcu: INFO: rcu_preempt detected stalls on CPUs/tasks:",
            "fio invoked oom-killer: gfp_mask=0x140cca",
            "kmemleak: 2 new suspected memory leaks (see /sys/kernel/debug/kmemleak)",
        ] {
            let line = format!("[    9.0] {report}");
            assert_eq!(
                first_report(&format!("{chatter}{line}\n"), ""),
                Some(line.as_str())
            );
        }
    }

    #[test]
    fn an_excuse_covers_one_line() {
        let [first, second] = [1, 2].map(|time| format!("[ {time}.0] card: card0 (data): BUG: x"));
        assert_eq!(first_report(&first, &first), None);
        let both = format!("{first}\n{second}\n");
        assert_eq!(first_report(&both, &first), Some(second.as_str()));
    }
}
