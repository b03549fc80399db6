//! Microphones, through GStreamer.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use gstreamer::prelude::*;
use gstreamer::{BufferFlags, Element};
use nowcam_common::codec::SOUND_RATE;
use nowcam_common::units::{Span, Time};
use nowcam_common::window::RecentMin;
use tracing::info;

use super::gst::Tap;
use super::{Capture, Error, Samples, Source, pulse};
use crate::{Mixer, quoted, sound_system};

pub struct Microphone {
    name: String,
    tap: Tap,
    /// Set only if we chose the source ourselves from a sound server's list.
    guard: Option<MonitorGuard>,
    mixer: Mixer,
    samples: i64,
    /// Estimates when sample 0 was captured. A block can only be delayed, so the minimum of the
    /// recent estimates is the best one. The sliding window follows the drift of the card's clock.
    origin: RecentMin,
}

/// Detects a switch to a monitor source. When a microphone is unplugged, the sound server moves its
/// clients to any remaining source, which may be the monitor of a speaker's output.
struct MonitorGuard {
    source: Element,
    may_have_moved: Arc<AtomicBool>,
}

impl Microphone {
    /// Opens the default microphone, or else the first one that works, since the default card may
    /// have no input. Monitor sources and loopback cards, which capture this computer's own output,
    /// are skipped.
    pub fn any() -> Result<Self, Error> {
        let none = || Error::Microphone("default".into(), "there is none".into());
        let system = sound_system().ok_or_else(none)?;
        crate::pipeline::start().map_err(|cause| Error::Microphone("default".into(), cause))?;
        let cards = devices().into_iter().filter(|(_, title)| !is_loopback(title));
        let mut cards = cards.map(|(device, title)| Self::open("alsa", &device, Some(&title)));
        match pulse::sources() {
            Some(sources) => (sources.iter().filter(|source| !source.is_monitor))
                .find_map(|it| Self::open("pulse", &it.name, Some(&it.title)).ok()?.guarded()),
            // ALSA's default is the first card, unless the user has set another.
            None if system == "alsa" && !card_name(0).is_some_and(|it| is_loopback(&it)) => {
                Self::open("alsa", "default", None).ok()
            }
            None => None,
        }
        .or_else(|| cards.find_map(Result::ok))
        .ok_or_else(none)
    }

    /// `system` is `alsa` or `pulse`.
    pub fn open(system: &str, device: &str, title: Option<&str>) -> Result<Self, Error> {
        let name = format!("{system}:{device}");
        // `latency-time` makes the card deliver half an AAC-LD frame at a time. `buffer-time` is
        // long, so that a long wait for the processor causes no overrun. The second caps
        // alternative keeps all channels, because GStreamer cannot downmix more than eight: they
        // have no positions.
        let format = format!("audio/x-raw,format=F32LE,layout=interleaved,rate={SOUND_RATE}");
        let description = format!(
            "{system}src name=source device={} latency-time=5334 buffer-time=400000 ! audioconvert \
             ! audioresample ! {format},channels=1; {format}",
            quoted(device)
        );
        let tap = Tap::open(&description, "sync=false max-buffers=200")
            .map_err(|cause| Error::Microphone(name.clone(), cause))?;
        let name = title.map_or(name.clone(), |title| format!("{name} ({title})"));
        let (mixer, origin) = (Mixer::default(), RecentMin::new(Span::secs(2)));
        Ok(Self { name, tap, guard: None, mixer, samples: 0, origin })
    }

    fn guarded(self) -> Option<Self> {
        let source: Element = self.tap.pipeline.element("source").ok()?;
        let may_have_moved = Arc::new(AtomicBool::new(true));
        let flag = Arc::clone(&may_have_moved);
        source.connect_notify(Some("current-device"), move |_, _| flag.store(true, Relaxed));
        Some(Self { guard: Some(MonitorGuard { source, may_have_moved }), ..self })
    }
}

impl MonitorGuard {
    fn hears_a_monitor(&self) -> bool {
        let device = || self.source.property::<Option<String>>("current-device");
        self.may_have_moved.swap(false, Relaxed)
            && device().is_some_and(|name| pulse::is_monitor_name(&name))
    }
}

impl Source<Samples> for Microphone {
    fn next(&mut self) -> Result<Capture<Samples>, Error> {
        let failed = |cause| Error::Microphone(self.name.clone(), cause);
        let (now, sample) = match self.tap.pull().map_err(failed)? {
            Capture::Got(now, sample) => (now, sample),
            Capture::End => return Err(failed("it has stopped".into())),
            _ => return Ok(Capture::Nothing),
        };
        if self.guard.as_ref().is_some_and(MonitorGuard::hears_a_monitor) {
            return Err(failed("the sound server has put a speaker's sound in its place".into()));
        }
        let Some(bytes) = sample.buffer().and_then(|buffer| buffer.map_readable().ok()) else {
            return Ok(Capture::Nothing);
        };
        if bytes.buffer().flags().contains(BufferFlags::DISCONT) {
            self.origin.clear();
        }
        if self.samples == 0 {
            info!("the microphone {} is live", self.name);
        }
        let channels =
            sample.caps().and_then(|caps| caps.structure(0)?.get::<i32>("channels").ok());
        let samples = bytes.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect();
        let samples = self.mixer.mix(samples, channels.unwrap_or(1) as usize);
        let first = Span::from_ticks(self.samples, SOUND_RATE);
        self.samples += samples.len() as i64;
        let origin =
            self.origin.push(now, now - Time::ZERO - Span::from_ticks(self.samples, SOUND_RATE));
        Ok(Capture::Got(Time::ZERO + origin + first, samples))
    }
}

/// Turns `hw:1,0` into `hw:Webcam,0`, which stays valid if the card is plugged in again and gets
/// another number.
pub fn by_card_name(device: &str) -> String {
    let named = device.split_once(':').and_then(|(plugin, place)| {
        let (card, rest) = place.split_at(place.find(',').unwrap_or(place.len()));
        Some(format!("{plugin}:{}{rest}", card_name(card.parse().ok()?)?))
    });
    named.unwrap_or_else(|| device.into())
}

pub fn list() -> Vec<String> {
    let cards = devices().into_iter().map(|(device, title)| format!("  alsa:{device}  {title}"));
    let served = sound_system().and_then(|_| pulse::sources()).into_iter().flatten();
    cards.chain(served.map(|source| format!("  pulse:{}  {}", source.name, source.title))).collect()
}

/// Whether this is ALSA's loopback card, which captures what programs play into it.
fn is_loopback(title: &str) -> bool {
    title.starts_with("Loopback")
}

/// Each capture device's ALSA name and title.
fn devices() -> Vec<(String, String)> {
    // A line reads "01-00: USB Audio : USB Audio : capture 1".
    let describe = |line: &str| {
        let (card, rest) = line.split_once('-')?;
        let mut fields = rest.split(':').map(str::trim);
        let device: u32 = fields.next()?.parse().ok()?;
        Some((format!("hw:{},{device}", card_name(card.parse().ok()?)?), fields.next()?.into()))
    };
    let devices = fs::read_to_string("/proc/asound/pcm").unwrap_or_default();
    devices.lines().filter(|line| line.contains(": capture")).filter_map(describe).collect()
}

fn card_name(number: u32) -> Option<String> {
    Some(fs::read_to_string(format!("/proc/asound/card{number}/id")).ok()?.trim().into())
}
