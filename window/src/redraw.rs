//! Decides when to redraw. A redraw that is under way would hold up the large camera's next picture,
//! so while that camera is live, the tiles and the telemetry wait for its pictures.

use nowcam_common::units::{Span, Time};

/// With no large picture for this long, the rest no longer waits for one.
const PATIENCE: Span = Span::ms(100);
/// The rest is then drawn at most this often.
const INTERVAL: Span = Span::ms(25);

pub struct Redraw {
    is_urgent: bool,
    is_wanted: bool,
    not_before: Time,
}

impl Default for Redraw {
    fn default() -> Self {
        Self { is_urgent: false, is_wanted: false, not_before: Time::LONG_AGO }
    }
}

impl Redraw {
    pub fn on_large_picture(&mut self, at: Time) {
        (self.is_urgent, self.not_before) = (true, at + PATIENCE);
    }

    pub fn at_once(&mut self) {
        self.is_urgent = true;
    }

    pub fn soon(&mut self) {
        self.is_wanted = true;
    }

    /// If this gives `true`, the caller must draw.
    pub fn take_if_due(&mut self, now: Time) -> bool {
        let is_due = self.is_urgent || self.is_wanted && now >= self.not_before;
        if is_due {
            *self = Self { not_before: self.not_before.max(now + INTERVAL), ..Self::default() };
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tiles_cause_no_redraw_while_the_large_camera_is_live_and_go_on_when_it_freezes() {
        let (mut redraw, mut drawn) = (Redraw::default(), Vec::new());
        for ms in 0..260 {
            let now = Time::ZERO + Span::ms(ms);
            if ms % 33 == 0 && ms < 100 {
                redraw.on_large_picture(now);
            }
            redraw.soon();
            drawn.extend(redraw.take_if_due(now).then_some(ms));
        }
        assert_eq!(drawn, [0, 33, 66, 99, 199, 224, 249]);
        assert!(!redraw.take_if_due(Time::ZERO + Span::ms(261)));
        redraw.at_once();
        assert!(redraw.take_if_due(Time::ZERO + Span::ms(261)));
        assert!(!redraw.take_if_due(Time::ZERO + Span::secs(9)));
    }
}
