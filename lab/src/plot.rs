//! Line plots as SVG.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::Error;

const PANEL_SIZE: (u32, u32) = (520, 260);
/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];
const GREY: RGBColor = RGBColor(160, 160, 160);
/// A series with more points is thinned to the minimum and maximum of each run of points.
const MAX_POINTS: usize = 600;

pub struct Panel {
    title: String,
    units: (&'static str, &'static str),
    series: Vec<Series>,
}

pub struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    reference: bool,
}

impl Series {
    pub fn new(name: impl Into<String>, points: Vec<(f64, f64)>) -> Self {
        Self { name: name.into(), points, reference: false }
    }

    /// A baseline that the other series are compared with. It is drawn in grey.
    pub fn reference(name: impl Into<String>, points: Vec<(f64, f64)>) -> Self {
        Self { reference: true, ..Self::new(name, points) }
    }

    fn thinned(&self) -> Vec<(f64, f64)> {
        if self.points.len() <= MAX_POINTS {
            return self.points.clone();
        }
        let extremes = |stretch: &[(f64, f64)]| {
            let values = stretch.iter().map(|point| point.1);
            [values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max)]
                .map(|value| (stretch[0].0, value))
        };
        self.points.chunks(self.points.len().div_ceil(MAX_POINTS / 2)).flat_map(extremes).collect()
    }
}

impl Panel {
    pub fn new(
        title: impl Into<String>,
        x_unit: &'static str,
        y_unit: &'static str,
        series: Vec<Series>,
    ) -> Self {
        Self { title: title.into(), units: (x_unit, y_unit), series }
    }

    fn draw(
        &self,
        area: &DrawingArea<SVGBackend<'_>, Shift>,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let points = self.series.iter().flat_map(|series| &series.points);
        let left = points.clone().map(|point| point.0).fold(f64::MAX, f64::min);
        let (right, top) = points
            .fold((left + 1e-3, 1.0), |(right, top), point| (point.0.max(right), point.1.max(top)));
        // If all values are far above zero, the y axis starts near the minimum, so that changes are
        // visible.
        let least = self
            .series
            .iter()
            .flat_map(|series| &series.points)
            .map(|point| point.1)
            .fold(top, f64::min);
        let bottom = if least > top / 2.0 { (least * 0.9).floor() } else { 0.0 };
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, ("sans-serif", 17))
            .margin(10)
            .x_label_area_size(34)
            .y_label_area_size(52)
            // The room above is for the legend.
            .build_cartesian_2d(left..right, bottom..top + (top - bottom) * 0.35)?;
        let plain = |value: &f64| format!("{}", (value * 1000.0).round() / 1000.0);
        (chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 14)))
        .x_label_formatter(&plain)
        .y_label_formatter(&plain)
        .y_labels(6)
        .x_desc(self.units.0)
        .y_desc(self.units.1)
        .draw()?;
        let mut colours = COLOURS.into_iter().cycle();
        for series in &self.series {
            let colour = if series.reference { GREY } else { colours.next().unwrap_or(GREY) };
            let drawn =
                chart.draw_series(LineSeries::new(series.thinned(), colour.stroke_width(2)))?;
            if !series.name.is_empty() {
                drawn.label(&series.name).legend(move |(x, y)| {
                    PathElement::new([(x, y), (x + 16, y)], colour.stroke_width(3))
                });
            }
        }
        let mut legend = chart.configure_series_labels();
        Ok(legend
            .position(SeriesLabelPosition::UpperRight)
            .margin(2)
            .label_font(("sans-serif", 14))
            .draw()?)
    }
}

/// Draws the panels in rows of two.
pub fn write(path: &Path, panels: &[Panel]) -> Result<(), Error> {
    let (rows, columns) = (panels.len().div_ceil(2), panels.len().min(2));
    let draw = || {
        let sheet =
            SVGBackend::new(path, (PANEL_SIZE.0 * columns as u32, PANEL_SIZE.1 * rows as u32))
                .into_drawing_area();
        sheet.fill(&WHITE)?;
        panels
            .iter()
            .zip(sheet.split_evenly((rows, columns)))
            .try_for_each(|(panel, area)| panel.draw(&area))?;
        Ok::<(), Box<dyn std::error::Error>>(sheet.present()?)
    };
    draw().map_err(|error| Error::Write(path.into(), error.to_string()))
}
