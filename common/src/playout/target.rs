//! Runs an algorithm on a live stream, whose sender's clock is not ours.
//!
//! A transit time is arrival less capture, and so holds the unknown difference of the clocks. The
//! target holds it too: media is to be played at its capture time plus the target.

use super::quality::Impairment;
use super::sorted::Sorted;
use super::{Algorithm, Mode, Tuning};
use crate::units::{Span, Time};
use crate::window::{RecentMax, RecentMin};

/// Short enough that clocks 1000 ppm apart move the least transit time by only 10 ms.
const BASE_WINDOW: Span = Span::secs(10);
/// The models were fitted to delays below this. Above it, or when no packet has been in time for
/// a while, losing speech is worse than hearing it late, and the target follows the network.
const MODEL_RANGE: Span = Span::ms(400);
const ALL_LATE: Span = Span::ms(400);
const RECENT: Span = Span::secs(2);
/// An algorithm chooses for the next packet, while a live delay has to last through a talk spurt.
/// So the greatest choice within this time holds.
const HOLD: Span = Span::ms(1500);
/// Some algorithms take minutes to forget congestion. They get this much above the recent delays.
const MAX_SPARE: Span = Span::ms(250);
/// Sound waits for this share of the last pictures, and their decoding, but only so long.
const PICTURES: usize = 90;
const PICTURE_SHARE: f64 = 0.93;
const DECODING: Span = Span::ms(5);
const MAX_WAIT_FOR_PICTURES: Span = Span::ms(200);

pub struct Target {
    mode: Mode,
    algorithm: Box<dyn Algorithm>,
    base: RecentMin,
    recent: RecentMax,
    last_in_time: Time,
    following_until: Time,
    /// The algorithm's choice.
    chosen: RecentMax,
    pictures: Sorted,
    last_picture: Time,
    half_rtt: Span,
    last_captured: Time,
    /// How much sound the recent packets have held.
    packet_time: RecentMax,
}

impl Target {
    pub fn new(mode: Mode, codec: Impairment, tuning: Tuning) -> Self {
        Self {
            mode,
            algorithm: mode.algorithm(codec, tuning),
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

    /// Notes how much sound the next packet holds. Packets in a pause are short, and are not noted.
    pub fn set_packet_time(&mut self, now: Time, length: Span) {
        self.packet_time.push(now, length);
    }

    /// Takes a packet that holds `length` of media from `captured` on. Returns whether it met the
    /// delay that was chosen before it came.
    ///
    /// The time that a packet took to fill is not the network's. It is kept from the algorithm and
    /// added to its choice, so that a change of the packets' length is followed at once.
    pub fn observe(&mut self, now: Time, captured: Time, length: Span, min_rtt: Span) -> bool {
        let in_time = self.get(now).is_none_or(|target| now - captured <= target);
        let (transit, gap) = (now - captured - length, captured - self.last_captured);
        self.last_captured = self.last_captured.max(captured);
        let (base, recent) = (self.base.push(now, transit), self.recent.push(now, transit));
        if self.chosen.get().is_none_or(|chosen| transit <= chosen) {
            self.last_in_time = now;
        }
        // The models want one-way delay: the transit above its least, plus half a round trip.
        self.half_rtt = min_rtt * 0.5;
        let buffer = match self.mode {
            Mode::Fixed(ms) => Span::from_ms(ms),
            _ => {
                self.algorithm.observe_after((transit - base + self.half_rtt).as_ms(), gap);
                (Span::from_ms(self.algorithm.playout_ms()) - self.half_rtt)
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

    /// The one-way delay, as the models count it, of playing at this offset from capture.
    pub fn one_way(&self, offset: Span) -> Option<Span> {
        let packet_time = self.packet_time.get().unwrap_or_default();
        Some((offset - packet_time - self.base.get()? + self.half_rtt).max(Span::ZERO))
    }
}
