//! The figures, the delay's stacked bar and the graph of the last minute.

use std::collections::VecDeque;

use nowcam_app::Figures;
use nowcam_common::stages::Stage;
use sdl2::rect::{Point, Rect};

use crate::colours::{Colour, DARK, WHITE};
use crate::painter::Painter;
use crate::text::wrapped;

const SECONDS: usize = 60;
/// The panel's width, in heights of its text.
const WIDTH: u32 = 27;
const DELAY_INK: Colour = [255, 200, 90, 255];
const RATE_INK: Colour = [110, 190, 255, 255];
/// A stage of fewer milliseconds is in the bar, but has no label.
const LABELLED_MS: f64 = 0.5;

#[derive(Clone, Default, PartialEq)]
pub struct FiguresPanel {
    newest: Figures,
    /// Each second's delay in milliseconds, and rate in kbit/s.
    history: VecDeque<[Option<f64>; 2]>,
}

impl FiguresPanel {
    pub fn add(&mut self, figures: Figures) {
        self.history.truncate(SECONDS - 1);
        self.history.push_front([figures.stages.map(|it| it.total().as_ms()), Some(figures.kbps)]);
        self.newest = figures;
    }

    /// Draws from the window's top left corner, and returns how far down it has come.
    pub fn paint(&self, painter: &mut Painter<'_, '_>, room: Rect) -> Result<i32, String> {
        let mut top = painter.lines(&self.newest.lines, (WHITE, DARK), room, 0)?;
        if self.history.iter().any(|it| it[0].is_some()) {
            let width = (WIDTH * painter.text_height).min(room.width());
            top = self.stages(painter, Rect::new(0, top, width, room.height()))?;
            top = self.graph(painter, Rect::new(0, top, width, 4 * painter.text_height))?;
        }
        painter.lines(
            &Vec::from_iter(self.newest.advice.iter().flat_map(|it| wrapped(it))),
            (WHITE, DARK),
            room,
            top,
        )
    }

    fn stages(&self, painter: &mut Painter<'_, '_>, room: Rect) -> Result<i32, String> {
        let Some(stages) = self.newest.stages else { return Ok(room.y) };
        let (height, total) = (painter.text_height, stages.total().as_ms().max(0.1));
        let (mut sum, mut last) = (0.0, Rect::new(-1, room.y + height as i32, 1, 1));
        for stage in Stage::ALL {
            let (ms, (_, words, [red, green, blue])) = (stages[stage].as_ms(), stage.looks());
            let [left, right] = [sum, sum + ms].map(|it| (f64::from(room.w) * it / total) as i32);
            sum += ms;
            if right > left {
                painter.fill(
                    &[Rect::new(left, room.y, (right - left) as u32, height)],
                    [red, green, blue, 255],
                )?;
            }
            let after_last = |it: Rect| match last.right() + it.w <= room.w {
                true => it.right_shifted(last.right()).bottom_shifted(last.y),
                false => it.bottom_shifted(last.bottom()),
            };
            if ms >= LABELLED_MS {
                last = painter.label(
                    &format!("{words} {ms:.0}"),
                    height,
                    (WHITE, [red, green, blue, 255]),
                    room,
                    after_last,
                )?;
            }
        }
        Ok(last.bottom())
    }

    fn graph(&self, painter: &mut Painter<'_, '_>, area: Rect) -> Result<i32, String> {
        painter.fill(&[area], DARK)?;
        let mut last =
            painter.label("last minute:", painter.text_height, (WHITE, DARK), area, |it| {
                it.bottom_shifted(area.bottom())
            })?;
        for (index, (words, unit, ink)) in
            [("delay", "ms", DELAY_INK), ("rate", "kbit/s", RATE_INK)].into_iter().enumerate()
        {
            let values = Vec::from_iter(self.history.iter().map(|it| it[index]).enumerate());
            let most = values.iter().filter_map(|it| it.1).fold(1.0, f64::max);
            // The two get different heights, so that steady ones do not cover each other.
            let full = f64::from(area.h) * [0.9, 0.6][index];
            let point = |(age, value): &(usize, Option<f64>)| {
                let x = area.right() - 1 - (area.w - 1) * *age as i32 / (SECONDS - 1) as i32;
                Point::new(x, area.bottom() - 1 - (value.unwrap_or(0.0) / most * full) as i32)
            };
            for run in values.split(|it| it.1.is_none()).filter(|it| it.len() > 1) {
                painter.line(&Vec::from_iter(run.iter().map(point)), ink)?;
            }
            let place = |it: Rect| it.right_shifted(last.right()).bottom_shifted(last.y);
            last = painter.label(
                &format!("{words} up to {most:.0} {unit}"),
                painter.text_height,
                (ink, DARK),
                area,
                place,
            )?;
        }
        Ok(last.bottom())
    }
}
