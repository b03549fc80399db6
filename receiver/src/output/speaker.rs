//! Plays the sound through GStreamer, at the sound card's pace.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use gstreamer::Buffer;
use gstreamer_app::{AppSrc, AppSrcCallbacks};
use nowcam_common::codec::{Level, SOUND_RATE};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, lock};
use nowcam_media::{Pipeline, quoted, sound_system};
use tracing::info;

use super::Shared;
use super::card_buffer::{CardBuffer, CardClock};

const BLOCK: Span = Span::ms(4);
const BLOCK_SAMPLES: usize = SOUND_RATE as usize * 4 / 1000;
/// A card that takes nothing for this long has failed.
const STUCK: Span = Span::secs(2);
const RETRY_INTERVAL: Span = Span::secs(1);
/// How often the pipeline is checked for faults, and for a new size of its buffer.
const CHECK_INTERVAL: Span = Span::ms(50);
/// By now the card's buffers are full, and what has been written ahead of time is its delay.
const SETTLED: Span = Span::ms(500);
const MAX_AHEAD: Span = Span::secs(1);
/// No card's clock runs faster than ours by more than this.
const FASTEST_CLOCK: f64 = 1.01;
/// A block that is later than this was missed in a stall.
const STALL: Span = Span::ms(200);

#[derive(Clone, Debug)]
pub struct Settings {
    /// An ALSA device, in place of the default.
    pub device: Option<String>,
    /// The card's buffer. Without it, the size adapts.
    pub buffer: Option<Span>,
}

/// Hands blocks to an open card, on GStreamer's thread.
struct Feeder {
    buffer: CardBuffer,
    /// Of the card's present opening.
    clock: Option<(Time, CardClock)>,
    measured: bool,
    last_block: Time,
}

/// Plays until the end. With no card, or while muted from the start, the sound is still drawn from
/// the player, so that the figures go on; a card that returns is taken up again.
pub fn run(settings: &Settings, shared: &Arc<Shared>) {
    let buffer = CardBuffer::new(settings.buffer);
    let feeder = Feeder { buffer, clock: None, measured: false, last_block: Time::LONG_AGO };
    let (feeder, mut complained) = (Arc::new(Mutex::new(feeder)), Time::LONG_AGO);
    while !shared.is_finished() {
        if !shared.muted.load(Relaxed) {
            let Err(cause) = play(settings, shared, &feeder) else { continue };
            // A fault is said once, and again only after the card has played in between.
            if complained == Time::LONG_AGO || lock(&feeder).last_block > complained + STUCK {
                info!("no sound ({cause}); going on without it");
            }
            complained = Time::now();
        }
        let retry = Time::now() + RETRY_INTERVAL;
        let _ = play_by_timer(shared, |_| if Time::now() < retry { Ok(()) } else { Err(()) });
    }
}

/// Draws the sound by our own clock, and hands each block to `take`.
pub(super) fn play_by_timer<E>(
    shared: &Shared,
    mut take: impl FnMut(&[f32]) -> Result<(), E>,
) -> Result<(), E> {
    let (mut at, mut block) = (Time::now(), [0.0; BLOCK_SAMPLES]);
    lock(&shared.timing).speaker_delay = Span::ZERO;
    while !shared.is_finished() {
        at.sleep();
        // After a stall, the time that was missed is silence, as it would be in a speaker.
        if Time::now() - at < STALL {
            shared.pull_sound(at, &mut block)
        } else {
            block.fill(0.0)
        }
        take(&block)?;
        at += BLOCK;
    }
    Ok(())
}

/// Opens the card, and returns at the end or when its buffer is to change.
fn play(
    settings: &Settings,
    shared: &Arc<Shared>,
    feeder: &Arc<Mutex<Feeder>>,
) -> Result<(), String> {
    let sink = match &settings.device {
        Some(device) => format!("alsasink device={}", quoted(device)),
        None => format!("{}sink", sound_system().ok_or("there is no sound card")?),
    };
    let size = lock(feeder).reopen();
    let micros = size.ticks(1_000_000);
    let pipeline = Pipeline::parse(&format!(
        "appsrc name=sound format=time caps=audio/x-raw,format=F32LE,layout=interleaved,channels=1,rate={SOUND_RATE} \
         ! audioconvert ! audioresample ! {sink} sync=false buffer-time={micros} latency-time={}",
        micros / 6
    ))?;
    // Each block is made when the card asks for it, so that none waits in a queue.
    let (its_feeder, its_shared) = (Arc::clone(feeder), Arc::clone(shared));
    let need_data = move |source: &AppSrc, _| {
        let (block, not_before) = lock(&its_feeder).next_block(&its_shared);
        let bytes: Vec<u8> = block.iter().flat_map(|sample| sample.to_le_bytes()).collect();
        not_before.sleep();
        // It fails only while the pipeline is being stopped.
        let _ = source.push_buffer(Buffer::from_mut_slice(bytes));
    };
    let source: AppSrc = pipeline.element("sound")?;
    source.set_callbacks(AppSrcCallbacks::builder().need_data(need_data).build());
    pipeline.play()?;
    let opened = Time::now();
    while !shared.is_finished() && lock(feeder).buffer.size() == size {
        (Time::now() + CHECK_INTERVAL).sleep();
        pipeline.check()?;
        if Time::now() - lock(feeder).last_block.max(opened) > STUCK {
            return Err("the sound card has stopped".into());
        }
    }
    let grown = lock(feeder).buffer.size();
    if grown > size {
        info!("the sound card ran dry, so its buffer grows to {} ms", grown.as_ms());
    }
    Ok(())
}

impl Feeder {
    /// Prepares for a new opening of the card, and returns the size of its buffer.
    fn reopen(&mut self) -> Span {
        (self.clock, self.measured) = (None, false);
        self.buffer.size()
    }

    /// The next block, and the time before which a device that takes any amount must not get it.
    fn next_block(&mut self, shared: &Shared) -> ([f32; BLOCK_SAMPLES], Time) {
        let (now, size) = (Time::now(), self.buffer.size());
        self.last_block = now;
        let (began, clock) = self.clock.get_or_insert_with(|| (now, CardClock::new(now)));
        // The card starts once it has been opened, which the first blocks wait for.
        if clock.written == BLOCK * 2.0 {
            *began = now;
        }
        let (written, mut block) = (clock.written, [0.0; BLOCK_SAMPLES]);
        let due = clock.next_block(now, BLOCK, size);
        shared.pull_sound(due, &mut block);
        if !self.measured && now - *began >= SETTLED + size * 10.0 {
            lock(&shared.timing).speaker_delay = (written - (due - *began)).clamp(size, MAX_AHEAD);
            self.measured = true;
        }
        let quiet = Level::attenuation_of(&block) >= Level::INAUDIBLE.into();
        self.buffer.observe(now, now - due, quiet);
        (block, *began + (written - MAX_AHEAD) * FASTEST_CLOCK.recip())
    }
}
