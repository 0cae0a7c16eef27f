// SPDX-License-Identifier: GPL-2.0-only

//! The class file: a line for each class, with its name, its files and its treatment.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use glob::{MatchOptions, Pattern};

use super::treatment::Treatment;
use crate::error::{Error, Kind, Result};
use crate::input::{self, each_line, malformed, Complaint};

const MAX_CLASSES: usize = 256;

/// The settings that did best in each of the experiments in chapter 5 of Olaru's dissertation.
pub const PRESETS: [(&str, &str); 3] = [
    ("webstone", include_str!("presets/webstone")),
    ("webstone-discard", include_str!("presets/webstone-discard")),
    ("webstone-tail", include_str!("presets/webstone-tail")),
];

#[derive(Debug, PartialEq)]
pub struct Class {
    pub name: String,
    pub treatment: Treatment,
    sizes: Option<Range<u64>>,
    /// A file must match one of these, if there are any.
    paths: Vec<Pattern>,
}

impl Class {
    /// Whether a file belongs. `path` starts with a slash, at the folder that is being mapped.
    pub fn takes(&self, path: &str, size: u64) -> bool {
        let options = MatchOptions {
            require_literal_separator: true,
            ..MatchOptions::new()
        };
        let matches = |pattern: &Pattern| pattern.matches_with(path, options);
        self.sizes.as_ref().is_none_or(|it| it.contains(&size))
            && (self.paths.is_empty() || self.paths.iter().any(matches))
    }

    pub fn has_patterns(&self) -> bool {
        !self.paths.is_empty()
    }

    fn parse(line: &[u8]) -> std::result::Result<Self, Complaint> {
        let line = std::str::from_utf8(line).map_err(|_| "it is not UTF-8; save it as that")?;
        // A line that was copied from a web page may have no-break spaces.
        let words = shell_words::split(&line.replace('\u{a0}', " "))
            .map_err(|_| "a quote is left open; close it")?;
        let Some((name, words)) = words.split_first().filter(|(name, _)| {
            card_uapi::ExportName::new(name).is_some()
                && Treatment::parse([name.as_bytes()]).is_err()
        }) else {
            return Err("the class has no name; start the line with one, like small".into());
        };
        let (mut sizes, mut paths, mut treatment) = (None, Vec::new(), Vec::new());
        for word in words {
            match word.split_once('=') {
                Some((key, range)) if key.eq_ignore_ascii_case("size") => {
                    if sizes.replace(parse_sizes(range)?).is_some() {
                        return Err("size is given twice; keep one".into());
                    }
                }
                Some((key, path)) if key.eq_ignore_ascii_case("path") => {
                    paths.push(parse_pattern(path)?);
                }
                None if !["size", "path"].contains(&word.as_str()) => {
                    treatment.push(word.as_bytes());
                }
                _ => {
                    return Err(format!(
                        "{word:?} picks no files; write size=FROM..BELOW or path=PATTERN, with no spaces"
                    ))
                }
            }
        }
        Ok(Self {
            name: name.clone(),
            treatment: Treatment::parse(treatment)?,
            sizes,
            paths,
        })
    }
}

fn parse_sizes(text: &str) -> std::result::Result<Range<u64>, Complaint> {
    let bound = |text: &str, open| match text {
        "" => Some(open),
        _ => card_text::size(text),
    };
    let range = text.split_once("..");
    range
        .and_then(|(from, below)| Some(bound(from, 0)?..bound(below, u64::MAX)?))
        .filter(|range| !range.is_empty())
        .ok_or_else(|| {
            format!("{text:?} is no range of sizes; write one like 1K..10K, ..1K or 1M..")
        })
}

/// A pattern with no slash is for a file's name, and one that ends in a slash for a whole folder.
fn parse_pattern(text: &str) -> std::result::Result<Pattern, Complaint> {
    // These would be taken letter for letter, and match nothing.
    let in_braces = |(_, rest): (&str, &str)| rest.contains(',') && rest.contains('}');
    if [",*", ",/", ";*", "|*"]
        .iter()
        .any(|list| text.contains(list))
        || text.split_once('{').is_some_and(in_braces)
    {
        return Err(format!(
            "{text:?} is a list; give each pattern its own path=, as in path=*.css path=*.js"
        ));
    }
    let start = match text.contains('/') {
        true => "/",
        false => "/**/",
    };
    let end = if text.ends_with('/') { "**" } else { "" };
    let middle = text.trim_start_matches("./").trim_start_matches('/');
    let pattern = Pattern::new(&format!("{start}{middle}{end}"));
    pattern.ok().filter(|_| !text.is_empty()).ok_or_else(|| {
        format!("{text:?} is no pattern; write one like *.jpg, /video/ or /docs/**/*.pdf")
    })
}

/// The classes of a preset, or else of the file of that name.
pub fn read(source: &Path) -> Result<Vec<Class>> {
    match PRESETS.iter().find(|(name, _)| source.as_os_str() == *name) {
        Some((_, text)) => parse(source, text.as_bytes()),
        None if source != Path::new("-") && matches!(source.try_exists(), Ok(false)) => {
            Err(Error::new(
                Kind::NotFound,
                format!("{} is neither a file nor a preset", source.display()),
                format!(
                    "name a class file, or one of {}",
                    PRESETS.map(|(name, _)| name).join(", ")
                ),
            ))
        }
        None => parse(source, input::open(source)?),
    }
}

pub fn parse(path: &Path, text: impl Read) -> Result<Vec<Class>> {
    let mut classes: Vec<Class> = Vec::new();
    each_line(path, text, |line| {
        let class = Class::parse(line)?;
        if classes.iter().any(|other| other.name == class.name) {
            return Err(format!("{} is defined twice; rename one", class.name));
        }
        if classes.len() == MAX_CLASSES {
            return Err(format!("there are over {MAX_CLASSES} classes; join some"));
        }
        classes.push(class);
        Ok(())
    })?;
    if classes.is_empty() {
        let complaint = "it defines no class; `cardctl classes preset webstone` shows an example";
        return Err(malformed(path, complaint));
    }
    Ok(classes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::released;

    fn classes(text: &str) -> Result<Vec<Class>> {
        parse(Path::new("f"), text.as_bytes())
    }

    fn class_of<'a>(classes: &'a [Class], path: &str, size: u64) -> Option<&'a str> {
        let class = classes.iter().find(|class| class.takes(path, size))?;
        Some(&class.name)
    }

    #[test]
    fn the_presets_split_files_as_webstone_does() {
        for (name, _) in PRESETS {
            let classes = read(Path::new(name)).unwrap();
            let sizes = [0, 1023, 1024, 10239, 10240, 102_399, 102_400, 1 << 50];
            let found = sizes.map(|size| &class_of(&classes, "/a", size).unwrap()[5..]);
            assert_eq!(found, ["0", "0", "1", "1", "2", "2", "3", "3"]);
        }
    }

    #[test]
    fn patterns_pick_names_folders_and_paths() {
        let classes = classes(
            "big path=*.jpg size=1M..\nimage path=*.jpg path=*.png\n\
             film 'path=/old films/' direct\ntop path=/*.html\ndeep path=docs/**/*.pdf\n\
             here path=./logs/",
        )
        .unwrap();
        for (path, size, class) in [
            ("/a/b.jpg", 2 << 20, Some("big")),
            ("/b.jpg", 1, Some("image")),
            ("/a/.b.png", 1, Some("image")),
            ("/old films/a/b", 1, Some("film")),
            ("/index.html", 1, Some("top")),
            ("/a/index.html", 1, None),
            ("/docs/a.pdf", 1, Some("deep")),
            ("/a/docs/a.pdf", 1, None),
            ("/logs/a", 1, Some("here")),
        ] {
            assert_eq!(class_of(&classes, path, size), class, "{path}");
        }
    }

    #[test]
    fn the_way_a_file_was_saved_does_not_matter() {
        let saved = "\u{feff}#a comment\r\n\r\n\ta\tSize=..1k\u{a0}Direct  # another\r\nb\r\n";
        assert_eq!(
            classes(saved).unwrap(),
            classes("a size=..1K direct\nb").unwrap()
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, complaint) in [
            ("a drop", "a is defined twice"),
            ("size=1K.. drop", "has no name"),
            ("direct drop", "has no name"),
            ("b size=10K..1K", "no range of sizes"),
            ("b size=1K", "no range of sizes"),
            ("b size = 1K..", "with no spaces"),
            ("b owner=www", "picks no files"),
            ("b path=a**b", "no pattern"),
            ("b path=*.css,*.js", "is a list"),
            ("b path=*.{css,js}", "is a list"),
            ("b path='a", "left open"),
            ("b save drop", "contradicts"),
            ("b pin", "is no treatment"),
        ] {
            let error = classes(&format!("a\n{line}")).unwrap_err().to_string();
            assert!(
                error.starts_with("f: line 2: ") && error.contains(complaint),
                "{error}"
            );
        }
        assert!(classes("# none").is_err());
    }

    #[test]
    fn a_released_class_file_has_the_same_meaning() {
        let classes = read(&released::path("site.classes")).unwrap();
        let flags = Vec::from_iter(classes.iter().map(|class| class.treatment.0));
        assert_eq!(flags, [0b1010, 0b0001, 0, 0, 0b0110, 0b0101]);
        for (path, size, class) in [
            ("/a/b.css", 1 << 30, Some("styles")),
            ("/b.js", 0, Some("styles")),
            ("/logs/a/b", 0, Some("logs")),
            ("/old docs/a/b.pdf", 0, Some("papers")),
            ("/video/a", 102_399, Some("small")),
            ("/video/a", 102_400, Some("films")),
            ("/a/video/a", 102_400, None),
            ("/video/a", 1 << 30, Some("large")),
        ] {
            assert_eq!(class_of(&classes, path, size), class, "{path}");
        }
    }

    #[test]
    fn mutated_class_files() {
        let samples = [
            "a size=1K..2M drop\nb direct",
            "a path=*.[c-h] # b",
            "a 'path=/b c/**/?' save",
        ];
        card_mutate::files(&samples, |input, rng| {
            parse(Path::new(""), input).is_ok_and(|classes| {
                let size = rng.u64(..u64::MAX) >> rng.u32(..64);
                for class in classes {
                    let takes_all = class.sizes.is_none() && !class.has_patterns();
                    assert!(class.takes("/b c/d.c", size) || !takes_all);
                }
                true
            })
        });
    }
}
