//! The playout buffer for sound. The speaker pulls samples; the buffer steers its delay to a target.

use std::collections::{BTreeMap, VecDeque};

use super::resync::{Resync, State};
use super::splice::Splicer;
use crate::codec::{Level, SoundFrame};
use crate::units::{Span, Time};

/// The buffer holds at most this many frames: 20 s and more.
const MAX_FRAMES: usize = 2048;
/// Missing sound is concealed in steps of this, so that a late packet is taken up at once.
const STEP: Span = Span::ms(2);
/// In a pause the delay is set to within this.
const PAUSE_TOLERANCE: Span = Span::ms(3);
/// Sound is stretched when the delay is further off than the first, until it is within the second.
const STRETCH_START: Span = Span::ms(9);
const STRETCH_END: Span = Span::ms(5);
/// Speech pauses sooner than this, so it is stretched only when the delay is far off.
const MAX_SPURT: Span = Span::secs(2);
const FAR_OFF: Span = Span::ms(80);
/// Sound played between two stretches: they change its speed by about 5 %, or 25 % when far off.
const STRETCH_SPACING: (Span, Span) = (Span::ms(150), Span::ms(35));
/// Further behind than this, stretching would take too long, and sound is skipped.
const HOPELESS: Span = Span::ms(400);
/// A frame this far behind what was played comes from a stream that began again.
const RESTART: Span = Span::secs(3);
/// For senders that mark no levels, in decibels below full scale.
const SILENT_ATTENUATION: f64 = 55.0;

pub trait Decode {
    /// Gives nothing for a frame that does not decode.
    fn decode(&mut self, data: &[u8]) -> Vec<f32>;
}

pub struct Player<D> {
    decoder: D,
    rate: u32,
    /// By place in the stream.
    frames: BTreeMap<Span, SoundFrame>,
    /// Where the sound that has been taken from `frames` ends.
    cursor: Option<Span>,
    current: Option<Block>,
    target: Span,
    /// Play time less capture time, and when that was so.
    offset: Option<(Span, Time)>,
    resync: Resync,
    splicer: Splicer,
    spurt: Span,
    since_stretch: Span,
    stretching: bool,
    /// The last frame was silent, so the sender may be leaving the next ones out.
    in_pause: bool,
    /// Samples still to be left out.
    cut: usize,
    pub totals: PlayerTotals,
}

/// Since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlayerTotals {
    pub played: Span,
    /// It came after its place had been concealed.
    pub late: Span,
    /// Left out to catch up, other than silence.
    pub skipped: Span,
    /// Missing sound, other than pauses that the sender left out.
    pub concealed: Span,
    pub stretches: u64,
}

/// A decoded frame, or what is left of it.
struct Block {
    captured: Time,
    silent: bool,
    /// It does not follow on from the sound before it.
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

    /// Each frame is to be played `target` after its capture.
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

    /// Forgets the frames that wait, whose places and times no longer hold.
    pub fn restart(&mut self) {
        self.frames.clear();
        (self.cursor, self.current, self.offset) = (None, None, None);
        self.resync.interrupt();
    }

    /// Fills `out` with the sound that starts at `now`.
    pub fn pull(&mut self, now: Time, out: &mut [f32]) {
        // A frame that starts late in `out` is needed already now.
        let target = self.target + self.span(out.len());
        while self.splicer.output.len() < out.len() {
            self.advance(now + self.span(self.splicer.output.len()), target);
        }
        let length = out.len();
        out.iter_mut().zip(self.splicer.output.drain(..length)).for_each(|(to, from)| *to = from);
    }

    /// How long after its capture sound is being played. `None` when there has been none of late.
    pub fn offset(&self, now: Time) -> Option<Span> {
        self.offset.filter(|(_, at)| now - *at < Span::secs(1)).map(|(offset, _)| offset)
    }

    pub fn waiting_frames(&self) -> usize {
        self.frames.len()
    }

    /// Makes some output that will play at `at`, or uses up some input.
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

    /// Decodes the next frame, unless it is worth waiting for one before it. With nothing in the
    /// buffer the place is kept, so sound that was held up is played late and not thrown away.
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

    /// Repeats or leaves out one pitch period, for sound that gives no pause to change the delay in.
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

    /// A frame's data is its number; it decodes to that stretch of a tone.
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

    /// Plays 8 s. Frame `n` is lost, or comes so many frames late with a target and a silence mark.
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
