//! Draws figures over time as SVG. It takes no text from the stats.

use plotters::prelude::*;

const SIZE: (u32, u32) = (900, 240);
/// A peak is cut off at this multiple of the 95th percentile, as it would flatten all else.
const PEAK: f64 = 3.0;

pub struct Series {
    pub colour: [u8; 3],
    /// Seconds and values. `None` leaves a gap.
    pub points: Vec<(f64, Option<f64>)>,
}

/// With `is_stacked`, each series is an area on top of those before it. The `outages` are shaded.
pub fn chart(
    mut all: Vec<Series>,
    is_stacked: bool,
    unit: &str,
    outages: &[(f64, f64)],
) -> Option<String> {
    for upper in (1..all.len()).filter(|_| is_stacked) {
        let below = all[upper - 1].points.clone();
        all[upper]
            .points
            .iter_mut()
            .zip(below)
            .for_each(|(it, under)| it.1 = it.1.zip(under.1).map(|(a, b)| a + b));
    }
    let points = || all.iter().flat_map(|it| &it.points);
    let end = points().map(|it| it.0).reduce(f64::max)?;
    let mut values = Vec::from_iter(points().filter_map(|it| it.1));
    values.sort_by(f64::total_cmp);
    let (most, usual) = (*values.last()?, values[values.len() * 95 / 100]);
    let (mut svg, top) = (String::new(), 1.05 * most.min(PEAK * usual).max(1.0));
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut builder = ChartBuilder::on(&area);
        builder.margin(8).margin_right(24).x_label_area_size(40).y_label_area_size(64);
        let mut chart = builder.build_cartesian_2d(0.0..end.max(1.0), 0.0..top).ok()?;
        let plain = |value: &f64| nowcam_common::units::rounded(*value, 1).to_string();
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .y_labels(6)
            .label_style(("sans-serif", 15))
            .x_label_formatter(&plain)
            .y_label_formatter(&plain);
        mesh.x_desc("seconds").y_desc(unit).draw().ok()?;
        chart
            .draw_series(outages.iter().map(|it| {
                Rectangle::new([(it.0.max(0.0), 0.0), (it.1, top)], RED.mix(0.15).filled())
            }))
            .ok()?;
        for Series { colour: [red, green, blue], points } in all.iter().rev() {
            let colour = RGBColor(*red, *green, *blue);
            for run in points.split(|it| it.1.is_none()).filter(|it| !it.is_empty()) {
                let line = Vec::from_iter(run.iter().filter_map(|it| Some((it.0, it.1?.min(top)))));
                let outline = [&line[..], &[(run[run.len() - 1].0, 0.0), (run[0].0, 0.0)]].concat();
                match is_stacked {
                    true => chart.draw_series([Polygon::new(outline, colour.filled())]).ok()?,
                    false => {
                        chart.draw_series([PathElement::new(line, colour.stroke_width(2))]).ok()?
                    }
                };
            }
        }
    }
    Some(svg)
}
