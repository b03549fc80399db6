//! What the window writes over the picture.

use nowcam_common::codec::USUAL_FPS;
use nowcam_common::units::{Span, Time};
use nowcam_media::Picture;

use crate::frame::Frame;

/// Nobody may steer by a picture that only looks live.
const FROZEN: Span = Span::ms(500);
const LAGGING: Span = Span::secs(1);
const RED: [u8; 3] = [70, 98, 216];
const DARK: [u8; 3] = [24, 128, 128];

#[derive(Default, PartialEq)]
pub struct Overlay {
    alarm: Option<String>,
    /// The picture is dimmed too.
    frozen: bool,
    notes: Vec<String>,
}

impl Overlay {
    pub fn new(now: Time, shown: Option<&Frame>, mut notes: Vec<String>) -> Self {
        let Some(shown) = shown else {
            notes.push("waiting for a picture".into());
            return Self { notes, ..Self::default() };
        };
        // A source of two pictures a second, or fewer, is allowed its usual gap.
        let usual_gap = Span::from_secs(1.2 / shown.nominal.1.unwrap_or(USUAL_FPS));
        let (still, delay) = (now - shown.shown, shown.delay.unwrap_or_default());
        let frozen = still >= FROZEN.max(usual_gap);
        let alarm = match () {
            () if frozen => Some(format!("NOT LIVE: {:.1} s old", (still + delay).as_secs())),
            () if delay >= LAGGING => Some(format!("DELAYED by {:.1} s", delay.as_secs())),
            () => None,
        };
        Self { alarm, frozen, notes }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn draw(&self, picture: &mut Picture) {
        let size = picture.size();
        if self.frozen {
            picture.planes_mut()[0].0.iter_mut().for_each(|luma| *luma = *luma / 2 + 8);
        }
        let scale = (size.width / 420).max(1);
        self.notes
            .iter()
            .fold(0, |top, note| top + picture.label(0, top, scale, note, DARK).height);
        if let Some(alarm) = &self.alarm {
            let scale = (size.width / 210).max(1);
            let area = Picture::label_size(scale, alarm);
            let (left, top) = (
                size.width.saturating_sub(area.width) / 2,
                size.height.saturating_sub(area.height) / 2,
            );
            picture.label(left, top, scale, alarm, RED);
        }
    }
}

#[cfg(test)]
mod tests {
    use nowcam_common::units::Size;

    use super::*;

    #[test]
    fn half_a_second_without_a_picture_raises_the_alarm_with_its_age() {
        let picture = Picture::black(Size::new(64, 64)).into();
        let shown = Frame {
            picture,
            nominal: (None, Some(30.0)),
            shown: Time::ZERO,
            number: 0,
            timestamp: Span::ZERO,
            damaged: false,
            delay: Some(Span::ms(100)),
        };
        let alarm = |ms| Overlay::new(Time::ZERO + Span::ms(ms), Some(&shown), Vec::new()).alarm;
        assert_eq!(alarm(499), None);
        assert_eq!(alarm(500).unwrap(), "NOT LIVE: 0.6 s old");
    }
}
