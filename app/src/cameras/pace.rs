//! Notices a camera that gives fewer pictures than it has promised.

use std::collections::VecDeque;

use nowcam_common::note::SlowCamera;
use nowcam_common::units::Time;

/// The rate is that of the median of so many intervals, which a pause or a lost picture does not move.
const INTERVALS: usize = 15;
/// A camera is slow below this share of its rate.
const SLOW_SHARE: f64 = 0.8;

#[derive(Default)]
pub struct Pace(VecDeque<Time>);

impl Pace {
    pub fn on_picture(&mut self, captured: Time, promised: Option<f64>) -> Option<SlowCamera> {
        self.0.truncate(INTERVALS);
        self.0.push_front(captured);
        self.0.get(INTERVALS)?;
        let mut intervals: [_; INTERVALS] = std::array::from_fn(|it| self.0[it] - self.0[it + 1]);
        let given = intervals.select_nth_unstable(INTERVALS / 2).1.as_secs().recip();
        let [given, promised] = [given, promised?].map(|it| it.round().max(1.0) as u8);
        (f64::from(given) < SLOW_SHARE * f64::from(promised))
            .then_some(SlowCamera { given, promised })
    }
}

#[cfg(test)]
mod tests {
    use nowcam_common::units::Span;

    use super::*;

    #[test]
    fn a_halved_rate_is_slow_and_a_pause_is_not() {
        let (mut pace, mut now) = (Pace::default(), Time::ZERO);
        let mut after = |ms| {
            now += Span::ms(ms);
            pace.on_picture(now, Some(30.0))
        };
        assert!((0..60).all(|count| after(if count == 30 { 2000 } else { 33 }).is_none()));
        assert_eq!([67; 10].map(&mut after)[9], Some(SlowCamera { given: 15, promised: 30 }));
    }
}
