//! The SVG charts in docs/charts.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::figure;
use crate::measure::Spread;
use crate::plan::SWEEP_TASKS;
use crate::workload::Workload;

pub struct Bar {
    pub workload: String,
    pub peer: &'static str,
    pub ratio: Spread,
}

pub struct Panel {
    pub workload: Workload,
    pub names: Vec<&'static str>,
    /// For each count of tasks, each contender's passages a second.
    pub points: Vec<Vec<f64>>,
}

type Drawn = Result<(), Box<dyn Error>>;

const FONT: &str = "sans-serif";
const GRID: RGBColor = RGBColor(225, 225, 225);
/// From Okabe and Ito's palette for colour-blind readers. The first is ours.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
];

pub fn draw(folder: &Path, bars: &[Bar], tasks: &[Panel], threads: &[Panel]) -> Drawn {
    std::fs::create_dir_all(folder)?;
    headline(&folder.join("headline.svg"), bars)?;
    let tokio_title =
        "The paper's workload on 2 tokio workers (with 1 session, the peers' read locks)";
    sweep(&folder.join("tasks.svg"), tokio_title, "tasks", tasks)?;
    sweep(&folder.join("threads.svg"), "The paper's workload on threads", "threads", threads)?;
    println!("\nDrew the charts in {}", folder.display());
    Ok(())
}

/// Our throughput over tokio's lock, for every workload that has one.
fn headline(path: &Path, bars: &[Bar]) -> Drawn {
    let bars = Vec::from_iter(bars.iter().filter(|bar| bar.peer.starts_with("tokio")));
    let root = SVGBackend::new(path, (760, 90 + 28 * bars.len() as u32)).into_drawing_area();
    root.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&root)
        .caption("Throughput of async-gme over tokio's lock (median and quartiles)", (FONT, 19))
        .margin(10)
        .margin_left(230)
        .x_label_area_size(25)
        .build_cartesian_2d(-1.5..7.0, bars.len() as f64 - 0.5..-0.5)?;
    let text = |horizontal| TextStyle::from((FONT, 15)).pos(Pos::new(horizontal, VPos::Center));
    let bottom = bars.len() as f64 - 0.5;
    for power in -1..=6 {
        let (x, colour) = (f64::from(power), if power == 0 { BLACK } else { GRID });
        chart.draw_series(LineSeries::new([(x, -0.5), (x, bottom)], colour))?;
        let (left, top) = chart.backend_coord(&(x, bottom));
        root.draw_text(&format!("{}x", x.exp2()), &text(HPos::Center), (left, top + 14))?;
    }
    for (row, Bar { workload, peer, ratio }) in bars.iter().enumerate() {
        let y = row as f64;
        let [low, median, high] =
            [ratio.low, ratio.median, ratio.high].map(|it| it.log2().clamp(-1.5, 6.0));
        let colour = COLOURS[usize::from(median < 0.0)];
        chart.draw_series([Rectangle::new(
            [(0.0, y - 0.33), (median, y + 0.33)],
            colour.filled(),
        )])?;
        chart.draw_series(LineSeries::new([(low, y), (high, y)], BLACK.stroke_width(2)))?;
        let (right, middle) = chart.backend_coord(&(high.max(0.0), y));
        root.draw_text(
            &format!("{}x", figure(ratio.median)),
            &text(HPos::Left),
            (right + 6, middle),
        )?;
        root.draw_text(&format!("{workload}, vs {peer}"), &text(HPos::Right), (230, middle))?;
    }
    Ok(root.present()?)
}

/// Only 1, 2 and 5 of each decade, since the others would overlap.
fn log_label(value: &f64) -> String {
    let value = *value as f32;
    if format!("{value:e}").starts_with(['1', '2', '5']) {
        value.to_string()
    } else {
        String::new()
    }
}

fn sweep(path: &Path, title: &str, unit: &str, panels: &[Panel]) -> Drawn {
    let root = SVGBackend::new(path, (1100, 860)).into_drawing_area();
    root.fill(&WHITE)?;
    let (legend, grid) = root.titled(title, (FONT, 22))?.split_vertically(34);
    let names = panels.last().map_or(&[][..], |panel| &panel.names);
    for ((left, name), colour) in (70..).step_by(190).zip(names).zip(COLOURS) {
        legend.draw(&Rectangle::new([(left, 14), (left + 26, 20)], colour.filled()))?;
        legend.draw_text(name, &(FONT, 17).into(), (left + 32, 10))?;
    }

    // A brief round may see no passage, which a log scale has no place for.
    let speeds =
        panels.iter().flat_map(|panel| panel.points.iter().flatten().map(|it| it.max(1.0)));
    let (least, most) = speeds.fold((f64::MAX, 0.0), |(a, b), speed| (speed.min(a), speed.max(b)));
    for (area, panel) in grid.split_evenly((3, 4)).iter().zip(panels) {
        let Workload { sessions, skewed, .. } = panel.workload;
        let plural = if sessions == 1 { "" } else { "s" };
        let caption = format!("{sessions} session{plural}{}", if skewed { ", 90/10" } else { "" });
        let mut chart = ChartBuilder::on(area)
            .caption(caption, (FONT, 17))
            .margin(8)
            .x_label_area_size(36)
            .y_label_area_size(52)
            .build_cartesian_2d(
                0..SWEEP_TASKS.len() - 1,
                (0.7e-6 * least..1.4e-6 * most).log_scale(),
            )?;
        // Asked for no light lines at all, plotters never returns.
        (chart.configure_mesh().max_light_lines(1).light_line_style(TRANSPARENT))
            .bold_line_style(GRID)
            .label_style((FONT, 13))
            .x_label_formatter(&|at| SWEEP_TASKS[*at].to_string())
            .y_label_formatter(&log_label)
            .x_desc(unit)
            .y_desc("million passages a second")
            .draw()?;
        for (at, colour) in COLOURS.into_iter().enumerate().take(panel.names.len()).rev() {
            let line = panel.points.iter().map(|speeds| speeds[at].max(1.0) / 1e6).enumerate();
            chart.draw_series(LineSeries::new(
                line,
                colour.stroke_width(if at == 0 { 3 } else { 2 }),
            ))?;
        }
    }
    Ok(root.present()?)
}
