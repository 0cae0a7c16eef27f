// SPDX-License-Identifier: GPL-2.0-only

//! A logarithmic axis with labels that don't run into each other.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

/// The share of an axis that stays empty at each end.
const MARGIN: f64 = 0.04;
/// The most labels on an axis of round values.
const MAX_LABELS: usize = 8;

pub(super) struct Axis {
    range: Range<f64>,
    /// In ascending order.
    labels: Vec<(f64, String)>,
}

impl Axis {
    /// Spans these values, which are positive and in ascending order.
    fn new(labels: Vec<(f64, String)>) -> Self {
        let (low, high) = (labels[0].0, labels[labels.len() - 1].0);
        let margin = (high / low).powf(MARGIN).max(1.001);
        Self {
            range: low / margin..high * margin,
            labels,
        }
    }

    /// Has those of the labels that fit side by side in `pixels`, at `letter` pixels a letter.
    pub(super) fn across(labels: Vec<(f64, String)>, pixels: i32, letter: i32) -> Self {
        let mut axis = Self::new(labels);
        let mut free_from = i32::MIN;
        for (value, text) in std::mem::take(&mut axis.labels) {
            let half_width = (text.chars().count() as i32 + 1) * letter / 2;
            let middle = axis.map(&value, (0, pixels));
            if middle - half_width >= free_from {
                free_from = middle + half_width;
                axis.labels.push((value, text));
            }
        }
        axis
    }

    /// Spans the positive `values` with round ones.
    pub(super) fn round(values: impl Iterator<Item = f64>, label: fn(f64) -> String) -> Self {
        let ends = values.map(|it| (it, it));
        let (low, high) = (ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))).unwrap_or((1.0, 1.0));
        let marks = |steps: &[f64]| {
            let decades = low.log10().floor() as i32 - 1..=high.log10().ceil() as i32 + 1;
            let all = decades.flat_map(|power| steps.iter().map(move |it| it * 10f64.powi(power)));
            let all = Vec::from_iter(all);
            // A value that is just past a mark lies in the margin.
            let first = all.partition_point(|&it| it <= low * 1.005) - 1;
            let last = all.partition_point(|&it| it < high / 1.005);
            all[first..=last.max(first + 1)].to_vec()
        };
        let finer = [
            &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0][..],
            &[1.0, 2.0, 5.0],
            &[1.0, 3.0],
        ];
        let fitting = finer
            .map(marks)
            .into_iter()
            .find(|it| it.len() <= MAX_LABELS);
        let marks = fitting.unwrap_or_else(|| marks(&[1.0]));
        Self::new(marks.into_iter().map(|it| (it, label(it))).collect())
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let share = (value / self.range.start).ln() / (self.range.end / self.range.start).ln();
        from + (share * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.labels.iter().map(|label| label.0).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let label = self.labels.iter().find(|label| label.0 == *value);
        label.map(|label| label.1.clone()).unwrap_or_default()
    }
}
