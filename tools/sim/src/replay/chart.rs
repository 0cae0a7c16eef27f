// SPDX-License-Identifier: GPL-2.0-only

//! A sweep as SVG curves: the disk reads and the latency, over the cache size or the node count.

use std::collections::BTreeSet;

use anyhow::Result;
use coopcache::limits::BLOCK_BYTES;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::{Report, Setup};

const PANEL: (u32, u32) = (480, 340);
const HEAD_HEIGHT: u32 = 76;
const FONT: (&str, u32) = ("sans-serif", 16);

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
const GREY: RGBColor = RGBColor(0x90, 0x90, 0x90);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

struct Curve {
    name: String,
    colour: RGBColor,
    /// A bound is dashed, and a policy has a dot for each run.
    is_bound: bool,
    points: Vec<(f64, f64)>,
}

/// Whether these runs give a curve more than one point.
pub fn has_curves(setups: &[Setup]) -> bool {
    let cluster = |setup: &Setup| (setup.nodes, setup.cache_blocks);
    setups
        .windows(2)
        .any(|pair| cluster(&pair[0]) != cluster(&pair[1]))
}

/// Draws a pair of panels for each node count, over the cache size.
///
/// If each node count was run with one size, draws one pair over the node count instead.
pub fn draw(title: &str, reports: &[Report]) -> Result<String> {
    let clusters: BTreeSet<_> = reports
        .iter()
        .map(|it| (it.nodes, it.cache_blocks))
        .collect();
    let node_counts: BTreeSet<_> = reports.iter().map(|it| it.nodes).collect();
    let over_nodes = clusters.len() == node_counts.len();
    let rows: Vec<_> = if over_nodes {
        vec![None]
    } else {
        node_counts.into_iter().map(Some).collect()
    };

    let mut svg = String::new();
    {
        let size = (2 * PANEL.0, HEAD_HEIGHT + PANEL.1 * rows.len() as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        let (head, body) = area.split_vertically(HEAD_HEIGHT);
        let panels = body.split_evenly((rows.len(), 2));
        for (row, (nodes, panels)) in rows.into_iter().zip(panels.chunks(2)).enumerate() {
            let chosen = |report: &&Report| nodes.is_none_or(|nodes| report.nodes == nodes);
            let runs: Vec<_> = reports.iter().filter(chosen).collect();
            let (x_name, x): (_, fn(&Report) -> f64) = match nodes {
                Some(nodes) => (format!("Cache of {nodes} + 1 nodes, MiB"), pooled_mebibytes),
                None => ("Client nodes".into(), |it| it.nodes as f64),
            };
            let mut misses = policies(&runs, |it| (x(it), percent(it.disk_reads, it.block_reads)));
            misses.extend(bounds(&runs, x));
            let latencies = policies(&runs, |it| (x(it), it.mean_latency_us));
            plot(&panels[0], &x_name, "Disk reads, % of blocks read", &misses)?;
            plot(&panels[1], &x_name, "Mean read latency, µs", &latencies)?;
            if row == 0 {
                legend(&head, title, &misses)?;
            }
        }
        area.present()?;
    }
    Ok(svg)
}

fn pooled_mebibytes(report: &Report) -> f64 {
    let blocks = report.nodes as u64 * report.cache_blocks + report.origin_cache_blocks;
    blocks as f64 * BLOCK_BYTES as f64 / f64::from(1 << 20)
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

fn sorted(points: impl Iterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
    let mut points: Vec<_> = points.collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    points.dedup();
    points
}

fn policies(runs: &[&Report], point: impl Fn(&Report) -> (f64, f64)) -> Vec<Curve> {
    let mut curves: Vec<Curve> = Vec::new();
    for name in runs.iter().map(|run| run.label()) {
        if curves.iter().all(|curve| curve.name != name) {
            let own = runs.iter().filter(|run| run.label() == name);
            let points = sorted(own.map(|run| point(run)));
            curves.push(Curve {
                name,
                colour: COLOURS[curves.len() % COLOURS.len()],
                is_bound: false,
                points,
            });
        }
    }
    curves
}

/// The bounds count writes too, so they are drawn only for a trace without any.
fn bounds(runs: &[&Report], x: fn(&Report) -> f64) -> impl Iterator<Item = Curve> {
    let curve = |name: &str, colour, misses: fn(super::Bounds) -> u64| Curve {
        name: name.into(),
        colour,
        is_bound: true,
        points: sorted(runs.iter().filter_map(|run| {
            let bounds = run.bounds.filter(|_| run.block_writes == 0)?;
            Some((x(run), percent(misses(bounds), bounds.references)))
        })),
    };
    let curves = [
        curve("pooled LRU", BLACK, |it| it.pooled_lru_misses),
        curve("Belady", GREY, |it| it.belady_misses),
    ];
    curves.into_iter().filter(|curve| !curve.points.is_empty())
}

fn plot(area: &Area, x_name: &str, y_name: &str, curves: &[Curve]) -> Result<()> {
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let end = |greatest: f64| greatest.max(1e-3) * 1.05;
    let width = end(points().map(|point| point.0).fold(0.0, f64::max));
    let height = end(points().map(|point| point.1).fold(0.0, f64::max));
    let mut chart = ChartBuilder::on(area)
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(68)
        .build_cartesian_2d(0.0..width, 0.0..height)?;
    let label = |value: &f64| ((value * 1e4).round() / 1e4).to_string();
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_labels(7)
        .y_labels(7)
        .x_label_formatter(&label)
        .y_label_formatter(&label)
        .x_desc(x_name)
        .y_desc(y_name)
        .label_style(FONT)
        .draw()?;
    for curve in curves {
        let (points, line) = (curve.points.iter().copied(), curve.colour.stroke_width(2));
        if curve.is_bound {
            chart.draw_series(DashedLineSeries::new(points, 6, 4, line))?;
        } else {
            chart.draw_series(LineSeries::new(points, line.filled()).point_size(3))?;
        }
    }
    Ok(())
}

fn legend(area: &Area, title: &str, curves: &[Curve]) -> Result<()> {
    let font = TextStyle::from(FONT);
    area.draw_text(title, &font, (16, 10))?;
    let (mut x, mut y) = (16, 42);
    for curve in curves {
        let width = 40 + 7 * curve.name.len() as i32;
        if x + width > 2 * PANEL.0 as i32 {
            (x, y) = (16, y + 20);
        }
        let strokes: &[_] = if curve.is_bound {
            &[(0, 7), (11, 18)]
        } else {
            &[(0, 18)]
        };
        for (start, end) in strokes {
            let ends = [(x + start, y), (x + end, y)];
            area.draw(&PathElement::new(ends, curve.colour.stroke_width(3)))?;
        }
        area.draw_text(&curve.name, &font, (x + 23, y - 6))?;
        x += width;
    }
    Ok(())
}
