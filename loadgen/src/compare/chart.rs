//! The headline figures as an SVG bar chart: a panel a figure, a bar a server.

use super::summary::{Row, Summary};
use crate::figures::Better;
use crate::table;

const COLUMNS: usize = 2;
const MARGIN: usize = 16;
const PANEL_WIDTH: usize = 460;
const HEADING_HEIGHT: usize = 40;
const BAR_PITCH: usize = 20;
/// A panel's room for the servers' names, and for the longest bar beside them.
const NAME_WIDTH: f64 = 110.0;
const BAR_WIDTH: f64 = 260.0;

pub fn draw(summary: &Summary) -> String {
    let is_headline = |row: &&Row| row.case.headline().contains(row.metric);
    let rows: Vec<_> = summary.rows.iter().filter(is_headline).collect();
    let panel_height = HEADING_HEIGHT + summary.servers.len() * BAR_PITCH + MARGIN;
    let width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
    let height = 3 * MARGIN + rows.len().div_ceil(COLUMNS) * panel_height;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         viewBox='0 0 {width} {height}' font-family='sans-serif' font-size='12' fill='#1f2328'>\n\
         <rect width='{width}' height='{height}' fill='#fff'/>\n"
    );
    for (index, row) in rows.iter().enumerate() {
        let x = MARGIN + index % COLUMNS * PANEL_WIDTH;
        let y = MARGIN + index / COLUMNS * panel_height;
        svg +=
            &format!("<g transform='translate({x} {y})'>\n{}</g>\n", panel(row, &summary.servers));
    }
    svg + &format!(
        "<text x='{MARGIN}' y='{}' fill='#59636e'>Bars are medians, lines the range of the runs. \
         Lead: {} against the best of the others.</text>\n</svg>\n",
        height - MARGIN,
        escape(&summary.servers[0])
    )
}

fn panel(row: &Row, servers: &[String]) -> String {
    let direction = if row.metric.better == Some(Better::Higher) { "higher" } else { "lower" };
    let lead = row.standing().map(|standing| format!(", lead {:.2}x", standing.lead));
    let mut svg = format!(
        "<text y='14' font-size='14' font-weight='bold'>{}</text>\n\
         <text y='31' fill='#59636e'>{} ({direction} is better){}</text>\n",
        row.case.about,
        row.metric.label,
        lead.unwrap_or_default()
    );
    let longest = row.samples.iter().flatten().map(|sample| sample.max).fold(1e-9, f64::max);
    let x = |value: f64| NAME_WIDTH + value / longest * BAR_WIDTH;
    for (index, (name, sample)) in servers.iter().zip(&row.samples).enumerate() {
        let top = HEADING_HEIGHT + index * BAR_PITCH;
        let (middle, baseline) = (top + 8, top + 12);
        svg += &format!("<text y='{baseline}'>{}</text>\n", escape(name));
        let Some(sample) = sample else {
            svg += &format!("<text x='{NAME_WIDTH}' y='{baseline}'>no figure</text>\n");
            continue;
        };
        svg += &format!(
            "<rect x='{NAME_WIDTH}' y='{top}' width='{:.1}' height='16' fill='{}'/>\n\
             <path d='M{:.1} {middle}H{:.1}' stroke='#1f2328'/>\n\
             <text x='{:.1}' y='{baseline}'>{}</text>\n",
            x(sample.median) - NAME_WIDTH,
            if index == 0 { "#2f81f7" } else { "#afb8c1" },
            x(sample.min),
            x(sample.max),
            x(sample.max) + 6.0,
            table::number(sample.median)
        );
    }
    svg
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
