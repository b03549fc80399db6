//! The playout buffer (jitter buffer) for audio. The audio output pulls samples from it, and it
//! steers its delay towards a target. A frame's "place" is its position in the stream, which is its
//! RTP timestamp as a length of time.

use std::collections::{BTreeMap, VecDeque};

use super::resync::{Resync, State};
use super::splice::Splicer;
use crate::codec::{Level, SoundFrame};
use crate::units::{Span, Time};

/// The maximum number of buffered frames, which is 20 s of audio or more.
const MAX_FRAMES: usize = 2048;
/// Packet loss concealment runs in steps of this length, so that a late packet can be played as
/// soon as it arrives.
const STEP: Span = Span::ms(2);
/// During a pause in speech, the delay is corrected to within this of the target.
const PAUSE_TOLERANCE: Span = Span::ms(3);
/// Time stretching starts when the delay is more than `STRETCH_START` from the target, and stops
/// when it is within `STRETCH_END`.
const STRETCH_START: Span = Span::ms(9);
const STRETCH_END: Span = Span::ms(5);
/// Speech normally pauses within this time, and the delay can be corrected in the pause. So a
/// shorter talk spurt is stretched only when the delay is more than `FAR_OFF` from the target.
const MAX_SPURT: Span = Span::secs(2);
const FAR_OFF: Span = Span::ms(80);
/// How much audio is played between two stretches: normally, and when the delay is far from the
/// target. These change the playback speed by about 5 % and 25 %.
const STRETCH_SPACING: (Span, Span) = (Span::ms(150), Span::ms(35));
/// If the delay exceeds the target by more than this, stretching would take too long, so audio is
/// skipped instead.
const HOPELESS: Span = Span::ms(400);
/// A frame that is this far behind the play position means that the stream has restarted.
const RESTART: Span = Span::secs(3);
/// If the sender gives no audio levels, a frame counts as silent when it is more than this many
/// decibels below full scale.
const SILENT_ATTENUATION: f64 = 55.0;

pub trait Decode {
    /// Decodes one frame. Returns no samples if the frame cannot be decoded.
    fn decode(&mut self, data: &[u8]) -> Vec<f32>;
}

pub struct Player<D> {
    decoder: D,
    rate: u32,
    /// The buffered frames, keyed by their position in the stream.
    frames: BTreeMap<Span, SoundFrame>,
    /// The stream position at the end of the last frame that was taken from `frames`.
    cursor: Option<Span>,
    current: Option<Block>,
    target: Span,
    /// The current play time minus capture time, and when that was measured.
    offset: Option<(Span, Time)>,
    resync: Resync,
    splicer: Splicer,
    spurt: Span,
    since_stretch: Span,
    stretching: bool,
    /// The last frame was silent, so the sender may be leaving out the next ones (DTX).
    in_pause: bool,
    /// The number of upcoming samples to drop in order to shorten the delay.
    cut: usize,
    pub totals: PlayerTotals,
}

/// The player's statistics since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlayerTotals {
    pub played: Span,
    /// Audio that was discarded because playout had already passed its position.
    pub late: Span,
    /// Audio, other than silence, that was dropped to catch up.
    pub skipped: Span,
    /// Missing audio that was concealed. The sender's DTX pauses do not count.
    pub concealed: Span,
    pub stretches: u64,
}

/// A decoded frame, or what is left of it.
struct Block {
    captured: Time,
    silent: bool,
    /// The block is not contiguous with the audio before it.
    after_gap: bool,
    samples: VecDeque<f32>,
}

impl<D: Decode> Player<D> {
    pub fn new(decoder: D, rate: u32) -> Self {
        Self {
            decoder,
            rate,
            frames: BTreeMap::new(),
            cursor: None,
            current: None,
            target: Span::ZERO,
            offset: None,
            resync: Resync::default(),
            splicer: Splicer::new(rate),
            spurt: Span::ZERO,
            since_stretch: Span::ZERO,
            stretching: false,
            in_pause: false,
            cut: 0,
            totals: PlayerTotals::default(),
        }
    }

    /// Buffers a frame at stream position `place`. `target` is the wanted time from capture to
    /// playout, and applies to all frames from now on.
    pub fn push(&mut self, place: Span, frame: SoundFrame, target: Span) {
        self.target = target;
        match self.cursor.map(|cursor| cursor - place) {
            Some(behind) if behind > RESTART => self.restart(),
            Some(behind) if behind > frame.duration * 0.5 => {
                return self.totals.late += frame.duration;
            }
            _ => {}
        }
        self.frames.insert(place, frame);
        if self.frames.len() > MAX_FRAMES {
            self.frames.pop_first();
        }
    }

    /// Discards the buffered frames, for when their positions and capture times are no longer
    /// valid.
    pub fn restart(&mut self) {
        self.frames.clear();
        (self.cursor, self.current, self.offset) = (None, None, None);
        self.resync.interrupt();
    }

    /// Fills `out` with the sound that starts at `now`.
    pub fn pull(&mut self, now: Time, out: &mut [f32]) {
        // A frame that starts near the end of `out` must already be here now, so the length of
        // `out` is added to the target.
        let target = self.target + self.span(out.len());
        while self.splicer.output.len() < out.len() {
            self.advance(now + self.span(self.splicer.output.len()), target);
        }
        let length = out.len();
        out.iter_mut().zip(self.splicer.output.drain(..length)).for_each(|(to, from)| *to = from);
    }

    /// The current delay from capture to playout. `None` if nothing has been played for a second.
    pub fn offset(&self, now: Time) -> Option<Span> {
        self.offset.filter(|(_, at)| now - *at < Span::secs(1)).map(|(offset, _)| offset)
    }

    pub fn waiting_frames(&self) -> usize {
        self.frames.len()
    }

    /// Takes one step of playout: it produces output that will play at `at`, or consumes input.
    fn advance(&mut self, at: Time, target: Span) {
        let Some(mut block) = self.current.take().or_else(|| self.next_block(at, target)) else {
            return self.conceal();
        };
        let error = at - block.captured - target;
        let state = self.resync.approach(block.silent, error < -PAUSE_TOLERANCE);
        if state != State::Play {
            self.spurt = Span::ZERO;
        }
        match state {
            State::Init | State::Smooth => {
                self.splicer.conceal(self.samples((-error).min(STEP)));
                self.current = Some(block);
                return;
            }
            State::Skip if error > PAUSE_TOLERANCE => {
                self.cut_out(self.samples(error).min(block.samples.len()))
            }
            State::Play if error > HOPELESS => {
                self.totals.skipped += self.span(block.samples.len());
                self.cut_out(block.samples.len());
                self.skip_to(at - target);
            }
            State::Play if !block.after_gap => self.stretch(error),
            State::Play | State::Skip => {}
        }
        self.resync.pass(block.silent);
        let cut = self.cut.min(block.samples.len());
        self.cut -= cut;
        let length = self.span(block.samples.len() - cut);
        self.splicer.play(&block.samples.make_contiguous()[cut..]);
        if length > Span::ZERO {
            self.offset = Some((at - block.captured - self.span(cut), at));
        }
        for sum in [&mut self.spurt, &mut self.since_stretch, &mut self.totals.played] {
            *sum += length;
        }
    }

    /// Decodes the next buffered frame, unless there is still time to wait for a missing earlier
    /// one. While the buffer is empty the play position does not advance, so delayed audio is
    /// played late instead of being discarded.
    fn next_block(&mut self, at: Time, target: Span) -> Option<Block> {
        let (&place, frame) = self.frames.first_key_value()?;
        let after_gap = self.cursor.is_none_or(|cursor| place - cursor > frame.duration * 0.5);
        let in_spurt = self.offset.filter(|_| self.resync.state() == State::Play);
        let due = frame.captured + in_spurt.map_or(target, |(offset, _)| offset.min(target));
        if after_gap && at < due - STEP * 0.5 {
            return None;
        }
        let frame = self.frames.remove(&place)?;
        self.cursor = Some(place + frame.duration);
        let mut samples = self.decoder.decode(&frame.data);
        if after_gap {
            self.splicer.break_here();
        }
        if samples.is_empty() {
            self.splicer.conceal(self.samples(frame.duration));
            return None;
        }
        let silent = frame.level.map_or_else(
            || Level::attenuation_of(&samples) > SILENT_ATTENUATION,
            |level| !level.voice,
        );
        self.in_pause = silent;
        self.splicer.background.follow(frame.level);
        samples.truncate(self.samples(frame.duration * 2.0));
        Some(Block { captured: frame.captured, silent, after_gap, samples: samples.into() })
    }

    fn conceal(&mut self) {
        self.splicer.conceal(self.samples(STEP));
        if self.splicer.has_faded_out() {
            self.resync.interrupt();
        }
        if self.cursor.is_some() && !self.in_pause {
            self.totals.concealed += STEP;
        }
    }

    /// Corrects the delay by repeating or dropping one pitch period. This is for audio that has no
    /// pauses in which to correct it.
    fn stretch(&mut self, error: Span) {
        let far_off = error.abs() > FAR_OFF;
        self.stretching = error.abs() > if self.stretching { STRETCH_END } else { STRETCH_START };
        let spacing = if far_off { STRETCH_SPACING.1 } else { STRETCH_SPACING.0 };
        if !self.stretching || self.since_stretch < spacing || self.spurt < MAX_SPURT && !far_off {
            return;
        }
        self.since_stretch = Span::ZERO;
        self.totals.stretches += 1;
        if error < Span::ZERO {
            self.splicer.lengthen();
        } else {
            self.cut = self.splicer.break_here();
        }
    }

    fn cut_out(&mut self, samples: usize) {
        self.splicer.break_here();
        self.cut = samples;
    }

    /// Drops the frames that were captured before `captured`.
    fn skip_to(&mut self, captured: Time) {
        while let Some(first) =
            self.frames.first_entry().filter(|first| first.get().captured < captured)
        {
            let (place, frame) = first.remove_entry();
            self.cursor = Some(place + frame.duration);
            self.totals.skipped += frame.duration;
        }
    }

    fn samples(&self, span: Span) -> usize {
        span.ticks(self.rate).max(1) as usize
    }

    fn span(&self, samples: usize) -> Span {
        Span::from_ticks(samples as i64, self.rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: u32 = 48_000;
    /// The largest step between two samples of the test tone.
    const SLOPE: f32 = 0.5 * 440.0 * std::f32::consts::TAU / RATE as f32;

    /// A mock decoder. A frame's data is its number, and it decodes to that part of a tone.
    struct Tone;

    impl Decode for Tone {
        fn decode(&mut self, data: &[u8]) -> Vec<f32> {
            let first = 480 * i64::from_be_bytes(data.try_into().unwrap());
            let sample = |n: i64| {
                0.5 * (n as f64 * 440.0 * std::f64::consts::TAU / f64::from(RATE)).sin() as f32
            };
            (first..first + 480).map(sample).collect()
        }
    }

    /// Plays 8 s of audio. The closure says of frame `n` either that it is lost, or how many frames
    /// late it arrives, what the target delay is and whether it is marked as silent.
    fn play(
        script: impl Fn(i64) -> Option<(i64, i64, bool)>,
    ) -> (Vec<f32>, Player<Tone>, Vec<f64>) {
        let (mut player, mut out, mut offsets) =
            (Player::new(Tone, RATE), vec![0.0; 800 * 480], Vec::new());
        for (tick, block) in (0..).zip(out.chunks_mut(480)) {
            for n in 0..=tick {
                if let Some((_, target, silent)) = script(n).filter(|(late, ..)| n + late == tick) {
                    let (place, level) =
                        (Span::ms(10 * n), Some(Level { attenuation: 9, voice: !silent }));
                    let frame = SoundFrame {
                        captured: Time::ZERO + place,
                        duration: Span::ms(10),
                        level,
                        data: n.to_be_bytes().into(),
                    };
                    player.push(place, frame, Span::ms(target));
                }
            }
            let now = Time::ZERO + Span::ms(10 * tick);
            player.pull(now, block);
            offsets.push(player.offset(now).map_or(0.0, |offset| offset.as_ms() - 10.0));
        }
        let steepest = out.windows(2).map(|pair| (pair[1] - pair[0]).abs()).fold(0.0, f32::max);
        assert!(steepest < 1.25 * SLOPE, "a click of {steepest}");
        (out, player, offsets)
    }

    fn peak(out: &[f32], from_ms: usize, to_ms: usize) -> f32 {
        out[from_ms * 48..to_ms * 48].iter().fold(0.0, |peak, sample| sample.abs().max(peak))
    }

    #[test]
    fn a_lost_frame_leaves_no_hole_and_a_long_loss_fades_out() {
        let (out, ..) = play(|n| (n != 100 && !(200..230).contains(&n)).then_some((0, 40, false)));
        assert!((1000..1100).all(|ms| peak(&out, ms, ms + 3) > 0.45));
        assert!((0.1..0.4).contains(&peak(&out, 2085, 2090)));
        assert_eq!(peak(&out, 2130, 2340), 0.0);
        assert!(peak(&out, 2360, 2365) > 0.45);
    }

    #[test]
    fn a_steady_tone_is_stretched_to_each_new_target() {
        let (out, player, offsets) =
            play(|n| Some((0, [40, 40, 100, 100, 100, 30, 30, 30][n as usize / 100], false)));
        assert!(
            (offsets[495] - 100.0).abs() < 9.0 && (offsets[795] - 30.0).abs() < 9.0,
            "{offsets:?}"
        );
        assert!((100..7990).all(|ms| peak(&out, ms, ms + 3) > 0.45));
        assert!((8..60).contains(&player.totals.stretches));
    }

    #[test]
    fn speech_changes_its_delay_only_in_a_pause() {
        let (_, player, offsets) =
            play(|n| Some((0, if (50..350).contains(&n) { 90 } else { 40 }, n % 150 >= 120)));
        let near = |tick: usize, ms: f64| (offsets[tick] - ms).abs() <= 3.0;
        assert!(
            near(120, 40.0) && near(170, 90.0) && near(420, 90.0) && near(470, 40.0),
            "{offsets:?}"
        );
        assert_eq!(player.totals.stretches, 0);
    }

    #[test]
    fn after_a_stall_the_backlog_is_skipped_and_an_overtaken_frame_is_late() {
        let late = |n| if (100..300).contains(&n) { 300 - n } else { 20 * i64::from(n == 500) };
        let (_, player, offsets) = play(|n| Some((late(n), 40, false)));
        assert!((offsets[310] - 40.0).abs() < 12.0);
        assert!((1.9..2.0).contains(&player.totals.skipped.as_secs()));
        assert_eq!(player.totals.late, Span::ms(10));
    }
}
