// SPDX-License-Identifier: GPL-2.0-only

//! A sweep as SVG curves on logarithmic axes, over the cache size or the node count.

mod axis;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::units::{self, short};
use super::{Bounds, CacheSize, Report, Setup};
use axis::Axis;

const PANEL: (u32, u32) = (520, 320);
/// The room for a panel's labels on its left and below it, and its margin.
const LABELS: (u32, u32) = (84, 52);
const MARGIN: u32 = 14;
const FONT: (&str, u32) = ("sans-serif", 18);
/// The pixels that a letter takes at most, on average, and those of a line of text.
const LETTER: i32 = 8;
const LINE: i32 = 24;

/// Okabe and Ito's palette, whose colours the colour-blind can tell apart, and some darker ones.
const COLOURS: [RGBColor; 12] = [
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xf0, 0xe4, 0x42),
    RGBColor(0x33, 0x22, 0x88),
    RGBColor(0x88, 0x22, 0x55),
    RGBColor(0x99, 0x99, 0x33),
    RGBColor(0x11, 0x55, 0x22),
    RGBColor(0x66, 0x33, 0x00),
];
const RED: RGBColor = RGBColor(0xb0, 0x10, 0x20);
const GREY: RGBColor = RGBColor(0x90, 0x90, 0x90);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

struct Curve {
    name: String,
    colour: RGBColor,
    /// A yardstick is dashed, and a policy has a dot for each run.
    is_yardstick: bool,
    points: Vec<(f64, f64)>,
}

/// A figure of a run, if it has one.
type Figure = fn(&Report) -> Option<f64>;

/// What a panel shows.
struct Measure {
    name: &'static str,
    label: fn(f64) -> String,
    figure: Figure,
    yardsticks: &'static [(&'static str, RGBColor, Figure)],
}

const NO_POLICY: &str = "no policy";

const MEASURES: [Measure; 4] = [
    Measure {
        name: "Disk reads, share of blocks read",
        label: |percent| short(percent) + "%",
        figure: |it| Some(percent(it.disk_reads, it.block_reads)),
        yardsticks: &[
            (NO_POLICY, RED, |it| {
                Some(percent(it.no_policy?.disk_reads, it.block_reads))
            }),
            ("pooled LRU", BLACK, |it| {
                bound(it, |it| it.pooled_lru_misses)
            }),
            ("Belady", GREY, |it| bound(it, |it| it.belady_misses)),
        ],
    },
    Measure {
        name: "Images that the disk node sends",
        label: short,
        figure: |it| Some(it.origin_images_sent),
        yardsticks: &[(NO_POLICY, RED, |it| Some(it.no_policy?.origin_images_sent))],
    },
    Measure {
        name: "Mean read latency",
        label: time,
        figure: |it| Some(it.mean_latency_us),
        yardsticks: &[(NO_POLICY, RED, |it| Some(it.no_policy?.mean_latency_us))],
    },
    Measure {
        name: "Time of the whole run",
        label: time,
        figure: |it| Some(it.elapsed_us),
        yardsticks: &[(NO_POLICY, RED, |it| Some(it.no_policy?.elapsed_us))],
    },
];

/// The runs that share four panels, and what they are drawn over.
struct Sheet<'a> {
    runs: Vec<&'a Report>,
    x_name: String,
    x: fn(&Report) -> u64,
    x_label: fn(&Report) -> String,
}

/// Whether these runs give a curve more than one point.
pub fn has_curves(setups: &[Setup]) -> bool {
    let cluster = |setup: &Setup| (setup.nodes, setup.cache_blocks);
    setups
        .windows(2)
        .any(|pair| cluster(&pair[0]) != cluster(&pair[1]))
}

/// Draws four panels for each node count, over the cache size, below the lines of a title.
///
/// If each node count was run with one size, draws them over the node count instead.
pub fn draw(title: &[String], reports: &[Report]) -> Result<String> {
    let sheets = sheets(reports);
    let width = 2 * PANEL.0;
    let title = Vec::from_iter(title.iter().flat_map(|line| wrap(line, width as i32)));
    let named = sheets[0].curves(&MEASURES[0]);
    let places = legend_places(&named, title.len() as i32, width as i32);
    let head_height = (places[places.len() - 1].1 + LINE / 2) as u32;

    let mut svg = String::new();
    {
        let size = (width, head_height + 2 * PANEL.1 * sheets.len() as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        let (head, body) = area.split_vertically(head_height);
        for (line, nth) in title.iter().zip(0..) {
            head.draw_text(line, &FONT.into(), (MARGIN as i32, LINE / 2 + nth * LINE))?;
        }
        for (curve, place) in named.iter().zip(places) {
            draw_key(&head, curve, place)?;
        }
        let panels = body.split_evenly((2 * sheets.len(), 2));
        for (sheet, panels) in sheets.iter().zip(panels.chunks(MEASURES.len())) {
            for (measure, panel) in MEASURES.iter().zip(panels) {
                sheet.plot(panel, measure)?;
            }
        }
        area.present()?;
    }
    Ok(svg)
}

fn sheets(reports: &[Report]) -> Vec<Sheet<'_>> {
    let clusters = BTreeSet::from_iter(reports.iter().map(|it| (it.nodes, it.cache_blocks)));
    let node_counts = BTreeSet::from_iter(reports.iter().map(|it| it.nodes));
    if clusters.len() == node_counts.len() {
        return vec![Sheet {
            runs: reports.iter().collect(),
            x_name: "Client nodes".into(),
            x: |it| it.nodes as u64,
            x_label: |it| it.nodes.to_string(),
        }];
    }
    let first = reports[0].asked;
    let is_mixed = (reports.iter()).any(|it| discriminant(&it.asked) != discriminant(&first));
    let (unit, x_label): (_, fn(&Report) -> String) = match first {
        CacheSize::Blocks(_) if !is_mixed => ("blocks each", |it| it.cache_blocks.to_string()),
        CacheSize::Percent(_) if !is_mixed => ("% of the footprint", |it| match it.asked {
            CacheSize::Percent(percent) => percent.to_string(),
            _ => String::new(),
        }),
        _ => ("each", |it| units::size(it.cache_blocks)),
    };
    let sheet = |nodes| Sheet {
        runs: reports.iter().filter(|it| it.nodes == nodes).collect(),
        x_name: format!("Cache of {nodes} + 1 nodes, {unit}"),
        x: |it| it.cache_blocks,
        x_label,
    };
    node_counts.into_iter().map(sheet).collect()
}

impl Sheet<'_> {
    /// A logarithmic axis has no place for 0, so such a run gets no point.
    fn points(&self, figure: impl Fn(&Report) -> Option<f64>) -> Vec<(f64, f64)> {
        let points = (self.runs.iter()).filter_map(|it| Some(((self.x)(it), figure(it)?)));
        let points = BTreeMap::from_iter(points.filter(|point| point.1 > 0.0));
        points.into_iter().map(|(x, y)| (x as f64, y)).collect()
    }

    fn curves(&self, measure: &Measure) -> Vec<Curve> {
        let mut curves: Vec<Curve> = Vec::new();
        for name in self.runs.iter().map(|run| run.label()) {
            if curves.iter().all(|curve| curve.name != name) {
                curves.push(Curve {
                    points: self.points(|it| (measure.figure)(it).filter(|_| it.label() == name)),
                    name,
                    colour: COLOURS[curves.len() % COLOURS.len()],
                    is_yardstick: false,
                });
            }
        }
        let has_none = self.runs.iter().any(|it| it.has_no_policy());
        for &(name, colour, figure) in measure.yardsticks {
            let points = self.points(figure);
            if !(points.is_empty() || name == NO_POLICY && has_none) {
                curves.push(Curve {
                    name: name.into(),
                    colour,
                    is_yardstick: true,
                    points,
                });
            }
        }
        curves
    }

    fn plot(&self, area: &Area, measure: &Measure) -> Result<()> {
        let curves = self.curves(measure);
        let labels = (self.runs.iter()).map(|it| ((self.x)(it), (self.x_label)(it)));
        let labels = BTreeMap::from_iter(labels).into_iter();
        let labels = labels.map(|(x, label)| (x as f64, label)).collect();
        let pixels = (PANEL.0 - LABELS.0 - 2 * MARGIN) as i32;
        let values = curves.iter().flat_map(|it| &it.points).map(|point| point.1);
        let mut chart = ChartBuilder::on(area)
            .margin(MARGIN)
            .y_label_area_size(LABELS.0)
            .x_label_area_size(LABELS.1)
            .build_cartesian_2d(
                Axis::across(labels, pixels, LETTER),
                Axis::round(values, measure.label),
            )?;
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .x_desc(&self.x_name)
            .y_desc(measure.name)
            .label_style(FONT)
            .draw()?;
        // The yardsticks go beneath the policies.
        for curve in curves.into_iter().rev() {
            let line = curve.colour.stroke_width(2);
            if curve.is_yardstick {
                chart.draw_series(DashedLineSeries::new(curve.points, 6, 4, line))?;
            } else {
                chart.draw_series(LineSeries::new(curve.points, line.filled()).point_size(3))?;
            }
        }
        Ok(())
    }
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

fn time(micros: f64) -> String {
    let (value, unit) = units::time(micros);
    format!("{} {unit}", short(value))
}

fn bound(run: &Report, misses: fn(Bounds) -> u64) -> Option<f64> {
    let bounds = run.fair_bounds()?;
    Some(percent(misses(bounds), bounds.references))
}

/// Breaks `text` between its words into lines that fit `width`.
fn wrap(text: &str, width: i32) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if (line.len() + word.len()) as i32 * LETTER < width => {
                *line += &format!(" {word}");
            }
            _ => lines.push(word.into()),
        }
    }
    lines
}

/// Where each curve's key starts, below so many lines.
fn legend_places(curves: &[Curve], lines: i32, width: i32) -> Vec<(i32, i32)> {
    let (mut x, mut y) = (MARGIN as i32, (lines + 1) * LINE);
    let place = |curve: &Curve| {
        let length = 40 + LETTER * curve.name.len() as i32;
        if x + length > width {
            (x, y) = (MARGIN as i32, y + LINE);
        }
        x += length;
        (x - length, y)
    };
    curves.iter().map(place).collect()
}

fn draw_key(area: &Area, curve: &Curve, (x, y): (i32, i32)) -> Result<()> {
    let strokes: &[_] = if curve.is_yardstick {
        &[(0, 7), (11, 18)]
    } else {
        &[(0, 18)]
    };
    for (start, end) in strokes {
        let ends = [(x + start, y), (x + end, y)];
        area.draw(&PathElement::new(ends, curve.colour.stroke_width(3)))?;
    }
    Ok(area.draw_text(&curve.name, &FONT.into(), (x + 23, y - 6))?)
}
