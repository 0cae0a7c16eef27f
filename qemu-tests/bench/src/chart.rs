// SPDX-License-Identifier: GPL-2.0-only

//! The ratios as an SVG chart: a bar to each median, a line over its range, a mark at its target.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::figures::{Measure, Row, Spread, Target};
use crate::record::Record;
use crate::table::number;

const WIDTH: u32 = 1040;
const LABEL_WIDTH: u32 = 520;
const ROW_HEIGHT: u32 = 22;
const HEAD_HEIGHT: u32 = 64;
const AXIS_HEIGHT: u32 = 30;
/// Longer bars are cut off here, so that the rest stay readable.
const LONGEST: f64 = 4.0;

const MET: RGBColor = RGBColor(0x56, 0xb4, 0xe9);
const MISSED: RGBColor = RGBColor(0xe6, 0x9f, 0x00);
const NO_TARGET: RGBColor = RGBColor(0xc8, 0xc8, 0xc8);

enum Line<'a> {
    Heading(&'a str),
    Bar(&'a Row),
}

pub fn draw(record: &Record) -> Result<String> {
    let (rates, costs) = (record.rows.iter())
        .filter(|row| row.against.is_some())
        .partition(|row| row.measure == Measure::Rate);
    let groups: [(_, Vec<_>); 2] = [
        ("Rates: longer is better", rates),
        ("Costs: shorter is better", costs),
    ];
    let mut lines = Vec::new();
    for (heading, rows) in groups {
        lines.extend((!rows.is_empty()).then_some(Line::Heading(heading)));
        lines.extend(rows.into_iter().map(Line::Bar));
    }
    let count = lines.len().max(1);
    let height = HEAD_HEIGHT + ROW_HEIGHT * count as u32 + AXIS_HEIGHT;
    let font = |side| TextStyle::from(("sans-serif", 15)).pos(Pos::new(side, VPos::Center));

    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        area.fill(&WHITE)?;
        let key = "Bar: median ratio. Line: range. Triangle: target. Blue: met. Orange: missed. Grey: no target.";
        area.draw_text(&record.machine, &font(HPos::Left), (12, 18))?;
        area.draw_text(key, &font(HPos::Left), (12, 40))?;
        let mut chart = ChartBuilder::on(&area)
            .margin_top(HEAD_HEIGHT)
            .margin_left(LABEL_WIDTH)
            .margin_right(60)
            .x_label_area_size(AXIS_HEIGHT)
            .build_cartesian_2d(0.0..LONGEST, 0.0..count as f64)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh()
            .max_light_lines(0)
            .label_style(("sans-serif", 15))
            .draw()?;

        let plot = chart.plotting_area();
        plot.draw(&PathElement::new([(1.0, 0.0), (1.0, count as f64)], BLACK))?;
        for (index, item) in lines.iter().enumerate() {
            let y = (count - index) as f64 - 0.5;
            let ((left, line), (right, _)) = (
                chart.backend_coord(&(0.0, y)),
                chart.backend_coord(&(LONGEST, y)),
            );
            let row = match item {
                Line::Bar(row) => row,
                Line::Heading(heading) => {
                    let bold = TextStyle::from(("sans-serif", 15, FontStyle::Bold))
                        .pos(Pos::new(HPos::Right, VPos::Center));
                    area.draw_text(heading, &bold, (left - 8, line))?;
                    continue;
                }
            };
            let Spread { median, min, max } = row.figure;
            let [bar, min, max] = [median, min, max].map(|x| x.min(LONGEST));
            let colour = row
                .met
                .map_or(NO_TARGET, |met| if met { MET } else { MISSED });
            plot.draw(&Rectangle::new(
                [(0.0, y - 0.35), (bar, y + 0.35)],
                colour.filled(),
            ))?;
            plot.draw(&PathElement::new([(min, y), (max, y)], BLACK))?;
            if let Some(Target::AtLeast(bound) | Target::AtMost(bound)) = row.target {
                plot.draw(&TriangleMarker::new((bound, y - 0.25), 5, BLACK.filled()))?;
            }
            area.draw_text(&label(row), &font(HPos::Right), (left - 8, line))?;
            area.draw_text(&number(median), &font(HPos::Left), (right + 8, line))?;
        }
        area.present()?;
    }
    Ok(svg)
}

fn label(row: &Row) -> String {
    let measure = match row.measure {
        Measure::Time => "time",
        Measure::Cpu => "CPU",
        Measure::Tail => "p99",
        Measure::DiskReads => "bytes",
        _ => "rate",
    };
    format!(
        "{}; {measure} ÷ {}",
        row.title,
        row.against.as_deref().unwrap_or_default()
    )
}
