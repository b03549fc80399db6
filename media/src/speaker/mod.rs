//! Plays the sound through GStreamer, at the sound card's pace.

mod card_buffer;
mod playout;

use std::sync::{Arc, Mutex};

use gstreamer::Buffer;
use gstreamer_app::{AppSrc, AppSrcCallbacks};
use nowcam_common::codec::{Level, SOUND_RATE};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, lock};
use tracing::info;

use crate::{Pipeline, quoted, sound_system};

pub use playout::{HeardSound, PlayoutHandle, SoundPlayout};

use card_buffer::{CardBuffer, CardClock};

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
    /// `alsa:DEVICE` or `pulse:SINK`, in place of the default. A bare name is an ALSA device.
    pub device: Option<String>,
    /// The card's buffer. Without it, the size adapts.
    pub buffer: Option<Span>,
}

/// Hands blocks to an open card, on GStreamer's thread.
struct Feeder {
    source: SoundPlayout,
    buffer: CardBuffer,
    /// Of the card's present opening.
    clock: Option<(Time, CardClock)>,
    measured: bool,
    last_block: Time,
}

/// Plays until the end. With no card, or while muted from the start, the sound is still drawn from
/// the player, so that the figures go on; a card that returns is taken up again.
pub fn run(settings: &Settings, source: SoundPlayout) {
    let buffer = CardBuffer::new(settings.buffer);
    let feeder =
        Feeder { source, buffer, clock: None, measured: false, last_block: Time::LONG_AGO };
    let (feeder, mut complained) = (Arc::new(Mutex::new(feeder)), Time::LONG_AGO);
    while !lock(&feeder).source.is_finished() {
        if !lock(&feeder).source.is_muted() {
            let Err(cause) = play(settings, &feeder) else { continue };
            lock(&feeder).source.set_failed(true);
            // A fault is said once, and again only after the card has played in between.
            if complained == Time::LONG_AGO || lock(&feeder).last_block > complained + STUCK {
                info!("no sound ({cause}); going on without it");
            }
            complained = Time::now();
        }
        let retry = Time::now() + RETRY_INTERVAL;
        let _ = play_by_timer(&mut lock(&feeder).source, |source, _| {
            if source.is_muted() || Time::now() < retry { Ok(()) } else { Err(()) }
        });
    }
}

/// Draws the sound by our own clock, and hands each block to `take`, until that fails.
pub fn play_by_timer<E>(
    source: &mut SoundPlayout,
    mut take: impl FnMut(&SoundPlayout, &[f32]) -> Result<(), E>,
) -> Result<(), E> {
    let (mut at, mut block) = (Time::now(), [0.0; BLOCK_SAMPLES]);
    source.set_output_delay(Span::ZERO);
    while !source.is_finished() {
        at.sleep();
        // After a stall, the time that was missed is silence, as it would be in a speaker.
        if Time::now() - at < STALL {
            source.pull(at, &mut block)
        } else {
            block.fill(0.0)
        }
        take(source, &block)?;
        at += BLOCK;
    }
    Ok(())
}

/// Opens the card, and returns at the end or when its buffer is to change.
fn play(settings: &Settings, feeder: &Arc<Mutex<Feeder>>) -> Result<(), String> {
    let sink = match &settings.device {
        Some(name) => match name.strip_prefix("pulse:") {
            Some(sink) => format!("pulsesink device={}", quoted(sink)),
            None => {
                format!("alsasink device={}", quoted(name.strip_prefix("alsa:").unwrap_or(name)))
            }
        },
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
    let its_feeder = Arc::clone(feeder);
    let need_data = move |source: &AppSrc, _| {
        let (block, not_before) = lock(&its_feeder).next_block();
        let bytes: Vec<u8> = block.iter().flat_map(|sample| sample.to_le_bytes()).collect();
        not_before.sleep();
        // It fails only while the pipeline is being stopped.
        let _ = source.push_buffer(Buffer::from_mut_slice(bytes));
    };
    let source: AppSrc = pipeline.element("sound")?;
    source.set_callbacks(AppSrcCallbacks::builder().need_data(need_data).build());
    pipeline.play()?;
    let opened = Time::now();
    let goes_on = |feeder: &Feeder| !feeder.source.is_finished() && feeder.buffer.size() == size;
    while goes_on(&lock(feeder)) {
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
    fn next_block(&mut self) -> ([f32; BLOCK_SAMPLES], Time) {
        let (now, size) = (Time::now(), self.buffer.size());
        self.last_block = now;
        let (began, clock) = self.clock.get_or_insert_with(|| (now, CardClock::new(now)));
        // The card starts once it has been opened, which the first blocks wait for.
        if clock.written == BLOCK * 2.0 {
            *began = now;
        }
        let (written, mut block) = (clock.written, [0.0; BLOCK_SAMPLES]);
        let due = clock.next_block(now, BLOCK, size);
        self.source.pull(due, &mut block);
        if !self.measured && now - *began >= SETTLED + size * 10.0 {
            self.source.set_output_delay((written - (due - *began)).clamp(size, MAX_AHEAD));
            self.source.set_failed(false);
            self.measured = true;
        }
        let quiet = Level::attenuation_of(&block) >= Level::INAUDIBLE.into();
        self.buffer.observe(now, now - due, quiet);
        (block, *began + (written - MAX_AHEAD) * FASTEST_CLOCK.recip())
    }
}
