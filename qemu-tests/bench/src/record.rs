// SPDX-License-Identifier: GPL-2.0-only

//! The results without their single runs. Every table and chart is made from a record, and
//! docs/performance.json holds the published one.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::figures::{Outcome, Row};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    /// The guests and the host that the figures were measured on.
    pub machine: String,
    /// The names of the cases that ran.
    pub cases: Vec<String>,
    pub rows: Vec<Row>,
    pub medians: Vec<Medians>,
    pub notes: Vec<Note>,
}

/// The medians of one contestant's runs of one job.
#[derive(Serialize, Deserialize)]
pub struct Medians {
    pub case: String,
    pub job: String,
    pub contestant: String,
    pub runs: usize,
    pub ios_per_second: f64,
    pub cpu_us_per_io: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub p99_us: Option<f64>,
}

/// A finding of a case that fits no table.
#[derive(Serialize, Deserialize)]
pub struct Note {
    pub case: String,
    pub text: String,
}

impl Record {
    pub fn of(outcomes: Vec<Outcome>) -> Self {
        let machines = BTreeSet::from_iter(outcomes.iter().map(|each| each.machine.as_str()));
        let mut record = Self {
            machine: Vec::from_iter(machines).join(" / "),
            ..Self::default()
        };
        for Outcome { case, findings, .. } in outcomes {
            let medians = findings.series.iter().map(|series| Medians {
                case: case.clone(),
                job: series.job.clone(),
                contestant: series.contestant.clone(),
                runs: series.runs.len(),
                ios_per_second: series.rate(),
                cpu_us_per_io: series.cpu_us_per_io(),
                p99_us: series.p99_us(),
            });
            let notes = findings.notes.into_iter().map(|text| Note {
                case: case.clone(),
                text,
            });
            record.rows.extend(findings.rows.into_iter().map(|row| Row {
                case: case.clone(),
                ..row
            }));
            record.medians.extend(medians);
            record.notes.extend(notes);
            record.cases.push(case);
        }
        record
    }

    /// Adds the cases of `older` that this record lacks, and puts all in the order of `names`.
    pub fn completed_from(mut self, older: Self, names: &[&str]) -> Self {
        let is_absent = |case: &String| !self.cases.contains(case);
        let cases = Vec::from_iter(older.cases.into_iter().filter(is_absent));
        if !cases.is_empty() && !self.machine.contains(&older.machine) {
            self.machine = format!("{} / {}", self.machine, older.machine);
        }
        let place = |case: &str| names.iter().position(|&name| name == case);
        (self.rows).extend(older.rows.into_iter().filter(|it| cases.contains(&it.case)));
        self.rows.sort_by_key(|it| place(&it.case));
        (self.medians).extend(
            older
                .medians
                .into_iter()
                .filter(|it| cases.contains(&it.case)),
        );
        self.medians.sort_by_key(|it| place(&it.case));
        (self.notes).extend(
            older
                .notes
                .into_iter()
                .filter(|it| cases.contains(&it.case)),
        );
        self.notes.sort_by_key(|it| place(&it.case));
        self.cases.extend(cases);
        self.cases.sort_by_key(|case| place(case));
        self
    }

    /// Returns the record as JSON with one entry on each line, so that people can grep and diff it.
    pub fn to_json(&self) -> Result<String> {
        let fields = [
            format!("\"machine\": {}", serde_json::to_string(&self.machine)?),
            format!("\"cases\": {}", serde_json::to_string(&self.cases)?),
            format!("\"rows\": {}", one_per_line(&self.rows)?),
            format!("\"medians\": {}", one_per_line(&self.medians)?),
            format!("\"notes\": {}", one_per_line(&self.notes)?),
        ];
        Ok(format!("{{\n  {}\n}}\n", fields.join(",\n  ")))
    }
}

fn one_per_line(entries: &[impl Serialize]) -> Result<String> {
    let lines = entries.iter().map(serde_json::to_string);
    let lines = lines.collect::<Result<Vec<_>, _>>()?;
    Ok(format!("[\n    {}\n  ]", lines.join(",\n    ")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::figures::{Findings, Run, Series};

    #[test]
    fn newer_cases_replace_older_ones_and_the_rest_stay() {
        let record = |cases: &[&str], text: &str| {
            let outcome = |&case: &&str| Outcome {
                case: case.into(),
                machine: "a host".into(),
                emulated: true,
                findings: Findings {
                    notes: vec![text.into()],
                    ..Findings::default()
                },
            };
            Record::of(cases.iter().map(outcome).collect())
        };
        let names = ["a", "b", "c"];
        let merged = record(&["b"], "new").completed_from(record(&names, "old"), &names);
        let texts = Vec::from_iter(merged.notes.iter().map(|note| note.text.as_str()));
        assert_eq!(texts, ["old", "new", "old"]);
        assert_eq!(merged.cases, names);
        assert_eq!(merged.machine, "a host");
    }

    #[test]
    fn a_record_keeps_the_medians_of_a_case_through_json() -> Result<()> {
        let run = |ios| Run {
            ios,
            seconds: 2.0,
            cpu_seconds: 1.0,
            p99_us: None,
        };
        let series = Series {
            runs: vec![run(100), run(800), run(200)],
            ..Series::new("CARD", "read")
        };
        let outcome = Outcome {
            case: "remote".into(),
            machine: "a host".into(),
            emulated: true,
            findings: Findings {
                series: vec![series],
                notes: vec!["a \"note\"".into()],
                ..Findings::default()
            },
        };
        let record: Record = serde_json::from_str(&Record::of(vec![outcome]).to_json()?)?;
        let medians = &record.medians[0];
        assert_eq!(record.machine, "a host");
        assert_eq!(record.cases, ["remote"]);
        assert_eq!(record.notes[0].text, "a \"note\"");
        assert_eq!(
            (medians.runs, medians.ios_per_second, medians.cpu_us_per_io),
            (3, 100.0, 5000.0)
        );
        Ok(())
    }
}
