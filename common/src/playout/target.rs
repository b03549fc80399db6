//! Runs a playout algorithm on a live stream, where the sender's clock is not synchronised to ours.
//!
//! A transit time is arrival time minus capture time, so it includes the unknown offset between the
//! two clocks. The target includes that offset too: media is to be played at its capture time plus
//! the target.

use super::history::{BASE_WINDOW, History, Observation};
use super::quality::Impairment;
use super::sorted::Sorted;
use super::{Mode, Tuning};
use crate::units::{Span, Time};
use crate::window::{RecentMax, RecentMin};

/// The quality models were fitted to delays below this. Above it, or when no packet has been in
/// time for `ALL_LATE`, losing speech is worse than hearing it late. The target then rises to the
/// maximum transit time within `RECENT`.
const MODEL_RANGE: Span = Span::ms(400);
const ALL_LATE: Span = Span::ms(400);
const RECENT: Span = Span::secs(2);
/// An algorithm chooses a delay for the next packet only, but a live delay has to last through a
/// talk spurt. So the maximum of its choices within this window is used.
const HOLD: Span = Span::ms(1500);
/// The chosen delay may exceed the recent maximum delay by at most this, because some algorithms
/// take minutes to forget congestion.
const MAX_SPARE: Span = Span::ms(250);
/// For lip sync, audio is delayed until `PICTURE_SHARE` of the last `PICTURES` pictures would have
/// arrived and been decoded. That adds at most `MAX_WAIT_FOR_PICTURES` to its delay.
const PICTURES: usize = 90;
const PICTURE_SHARE: f64 = 0.93;
const DECODING: Span = Span::ms(5);
const MAX_WAIT_FOR_PICTURES: Span = Span::ms(200);

pub struct Target {
    mode: Mode,
    history: History,
    base: RecentMin,
    recent: RecentMax,
    last_in_time: Time,
    following_until: Time,
    /// The recent choices of delay, as transit times.
    chosen: RecentMax,
    pictures: Sorted,
    last_picture: Time,
    half_rtt: Span,
    last_captured: Time,
    /// The maximum duration of audio in a recent packet (the packetization time).
    packet_time: RecentMax,
}

impl Target {
    pub fn new(mode: Mode, codec: Impairment, tuning: Tuning) -> Self {
        Self {
            mode,
            history: History::new(mode.algorithm(codec, tuning)),
            base: RecentMin::new(BASE_WINDOW),
            recent: RecentMax::new(RECENT),
            last_in_time: Time::LONG_AGO,
            following_until: Time::LONG_AGO,
            chosen: RecentMax::new(HOLD),
            pictures: Sorted::new(PICTURES),
            last_picture: Time::LONG_AGO,
            half_rtt: Span::ZERO,
            last_captured: Time::LONG_AGO,
            packet_time: RecentMax::new(HOLD),
        }
    }

    /// Records the duration of the audio in the next packet. The caller leaves out the short
    /// packets that are sent during a pause.
    pub fn set_packet_time(&mut self, now: Time, length: Span) {
        self.packet_time.push(now, length);
    }

    /// Records a packet that holds `length` of media, starting at capture time `captured`. Returns
    /// whether it arrived in time for the previous target.
    ///
    /// The packetization time is not network delay. It is subtracted before the algorithm sees the
    /// delay and added to the result, so that the target follows a change of packet length at once.
    pub fn observe(&mut self, now: Time, captured: Time, length: Span, min_rtt: Span) -> bool {
        let in_time = self.get(now).is_none_or(|target| now - captured <= target);
        let (transit, gap) = (now - captured - length, captured - self.last_captured);
        self.last_captured = self.last_captured.max(captured);
        let (base, recent) = (self.base.push(now, transit), self.recent.push(now, transit));
        if self.chosen.get().is_none_or(|chosen| transit <= chosen) {
            self.last_in_time = now;
        }
        self.half_rtt = min_rtt * 0.5;
        let buffer = match self.mode {
            Mode::Fixed(ms) => Span::from_ms(ms),
            _ => {
                // To `auto` every millisecond costs the same, and its histogram is finest near zero.
                let half_rtt = if self.mode.holds_pictures() { self.half_rtt } else { Span::ZERO };
                self.history
                    .observe(Observation { at: now, transit, base, gap }, half_rtt)
                    .clamp(Span::ZERO, recent - base + MAX_SPARE)
            }
        };
        self.chosen.push(now, base + buffer);
        if transit - base > MODEL_RANGE || now - self.last_in_time > ALL_LATE {
            self.following_until = now + RECENT;
        }
        in_time
    }

    /// Takes the transit time of a picture that is to be shown in step with the sound.
    pub fn observe_picture(&mut self, now: Time, transit: Span) {
        self.pictures.push(transit.as_ms());
        self.last_picture = now;
    }

    pub fn get(&self, now: Time) -> Option<Span> {
        let packet_time = self.packet_time.get().unwrap_or_default();
        let chosen = self.chosen.get()? + packet_time;
        let network = self.recent.get().filter(|_| now < self.following_until);
        let network = network.map(|transit| transit + packet_time);
        let pictures =
            self.pictures.quantile(PICTURE_SHARE).filter(|_| now - self.last_picture < RECENT);
        let pictures =
            pictures.map(|ms| (Span::from_ms(ms) + DECODING).min(chosen + MAX_WAIT_FOR_PICTURES));
        [Some(chosen), network, pictures].into_iter().flatten().max()
    }

    /// Converts an offset from capture to playout into the one-way delay that the quality models
    /// use.
    pub fn one_way(&self, offset: Span) -> Option<Span> {
        let packet_time = self.packet_time.get().unwrap_or_default();
        Some((offset - packet_time - self.base.get()? + self.half_rtt).max(Span::ZERO))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn once_the_minimum_has_followed_a_lasting_rise_no_more_than_the_rise_is_added() {
        let modes = [Mode::Auto, Mode::EMos, Mode::ExpAvg, Mode::Window, Mode::LossControl(99.0)];
        for (mode, rise) in modes.into_iter().flat_map(|it| [(it, 10), (it, 150), (it, 1500)]) {
            let mut target = Target::new(mode, Impairment::HUANG, Tuning::default());
            let mut before = Span::ZERO;
            for ms in (0..70_000).step_by(20) {
                let from = |start| Span::ms(if ms >= start { rise } else { 0 });
                let captured = Time::ZERO + Span::ms(ms);
                let now = captured + Span::ms(40 + ms / 20 % 5) + from(20_000);
                target.observe(now, captured, Span::ZERO, Span::ms(80) + from(50_000));
                let delay = target.get(now).unwrap();
                if ms < 20_000 {
                    before = delay;
                } else if ms > 32_000 {
                    let excess = (delay - before).as_ms() - rise as f64;
                    // E-MOS chooses no less than 77 ms, which a longer round trip uses up.
                    let least = if mode == Mode::EMos { -40.0 } else { -3.0 };
                    assert!((least..3.0).contains(&excess), "{mode} {rise} {ms}: {excess}");
                }
            }
        }
    }
}
