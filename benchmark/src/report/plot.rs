//! Draws a figure as SVG: panels of points with error bars, under one title and one legend.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::axis::Axis;
use crate::results::{Estimate, Mode};

const WIDTH: u32 = 960;
const PANEL_HEIGHT: u32 = 300;
const TITLE_HEIGHT: i32 = 58;
const LEGEND_ROW: i32 = 22;
const FONT: &str = "sans-serif";

/// Colours that stay apart under colour blindness, and shapes that do in grey.
const STYLES: [(RGBColor, &[(i32, i32)]); 7] = [
    (RGBColor(60, 60, 60), &[(-5, -5), (5, -5), (5, 5), (-5, 5)]),
    (
        RGBColor(0, 114, 178),
        &[
            (-2, -4),
            (2, -4),
            (4, -2),
            (4, 2),
            (2, 4),
            (-2, 4),
            (-4, 2),
            (-4, -2),
        ],
    ),
    (RGBColor(213, 94, 0), &[(0, -5), (5, 4), (-5, 4)]),
    (RGBColor(0, 158, 115), &[(0, -5), (5, 0), (0, 5), (-5, 0)]),
    (RGBColor(204, 121, 167), &[(0, 5), (5, -4), (-5, -4)]),
    (RGBColor(200, 150, 0), &[(-4, -5), (5, 0), (-4, 5)]),
    (RGBColor(86, 180, 233), &[(4, -5), (-5, 0), (4, 5)]),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(crate) struct Series {
    pub name: String,
    /// Picks the colour and the shape.
    pub style: usize,
    pub is_dashed: bool,
    pub points: Vec<[Estimate; 2]>,
}

pub(crate) struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

pub(crate) struct Figure {
    /// The start of its file's name.
    pub name: &'static str,
    pub title: &'static str,
    pub mode: Mode,
    /// One line on the method.
    pub note: String,
    pub panels: Vec<Panel>,
}

impl Figure {
    pub(crate) fn svg(&self) -> Result<String> {
        let columns = match self.panels.len() {
            0 | 1 => 1,
            2 | 4 => 2,
            _ => 3,
        };
        let rows = self.panels.len().div_ceil(columns).max(1);
        let legend = self.legend();
        let head = legend
            .last()
            .map_or(TITLE_HEIGHT, |&(_, (_, y))| y + LEGEND_ROW / 2) as u32;
        let mut svg = String::new();
        {
            let root =
                SVGBackend::with_string(&mut svg, (WIDTH, head + rows as u32 * PANEL_HEIGHT))
                    .into_drawing_area();
            root.fill(&WHITE)?;
            let title = format!("{} ({})", self.title, self.mode);
            root.draw_text(&title, &(FONT, 22, FontStyle::Bold).into(), (14, 10))?;
            root.draw_text(
                &self.note,
                &(FONT, 15).into_font().color(&RGBColor(80, 80, 80)),
                (14, 35),
            )?;
            for (series, (x, y)) in legend {
                mark(&root, (x + 5, y), series.style)?;
                root.draw_text(&series.name, &(FONT, 16).into(), (x + 16, y - 5))?;
            }
            for (panel, area) in self
                .panels
                .iter()
                .zip(root.split_vertically(head).1.split_evenly((rows, columns)))
            {
                panel.draw(&root, &area)?;
            }
            root.present()?;
        }
        Ok(svg)
    }

    /// One series of each name, with the place of its entry.
    fn legend(&self) -> Vec<(&Series, (i32, i32))> {
        let (mut entries, mut x, mut y) = (
            Vec::<(&Series, _)>::new(),
            14,
            TITLE_HEIGHT + LEGEND_ROW / 2,
        );
        for series in self.panels.iter().flat_map(|panel| &panel.series) {
            if entries.iter().any(|(listed, _)| listed.name == series.name) {
                continue;
            }
            let width = 38 + 7 * series.name.chars().count().min(200) as i32;
            if x + width > WIDTH as i32 {
                (x, y) = (14, y + LEGEND_ROW);
            }
            entries.push((series, (x, y)));
            x += width;
        }
        entries
    }
}

impl Panel {
    fn draw(&self, root: &Area<'_>, area: &Area<'_>) -> Result<()> {
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, (FONT, 17, FontStyle::Bold))
            .margin(8)
            .margin_right(22)
            .x_label_area_size(42)
            .y_label_area_size(56)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        chart
            .configure_mesh()
            .x_desc(self.x.title)
            .y_desc(self.y.title)
            .x_label_formatter(&|&value| self.x.label(value))
            .y_label_formatter(&|&value| self.y.label(value))
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .bold_line_style(RGBColor(228, 228, 228))
            .draw()?;
        for series in &self.series {
            let colour = STYLES[series.style % STYLES.len()].0;
            let at = |x, y| chart.backend_coord(&(x, y));
            let centres: Vec<_> = series
                .points
                .iter()
                .map(|[x, y]| at(x.mean, y.mean))
                .collect();
            let stroke = colour.stroke_width(2);
            if series.is_dashed {
                root.draw(&DashedPathElement::new(centres.clone(), 7, 5, stroke))?;
            } else if !self.x.has_categories {
                root.draw(&PathElement::new(centres.clone(), stroke))?;
            }
            for ([x, y], centre) in series.points.iter().zip(centres) {
                error_bar(root, x.ends().map(|end| at(end, y.mean)), (0, 3), colour)?;
                error_bar(root, y.ends().map(|end| at(x.mean, end)), (3, 0), colour)?;
                mark(root, centre, series.style)?;
            }
        }
        Ok(())
    }
}

fn error_bar(
    root: &Area<'_>,
    [from, to]: [(i32, i32); 2],
    (dx, dy): (i32, i32),
    colour: RGBColor,
) -> Result<()> {
    if from != to {
        let cap = |(x, y)| [(x, y), (x - dx, y - dy), (x + dx, y + dy), (x, y)];
        root.draw(&PathElement::new([cap(from), cap(to)].concat(), colour))?;
    }
    Ok(())
}

fn mark(root: &Area<'_>, (x, y): (i32, i32), style: usize) -> Result<()> {
    let (colour, corners) = STYLES[style % STYLES.len()];
    let corners: Vec<_> = corners.iter().map(|(dx, dy)| (x + dx, y + dy)).collect();
    Ok(root.draw(&Polygon::new(corners, colour.filled()))?)
}
