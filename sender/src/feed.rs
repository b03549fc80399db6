//! Runs the sources on their threads, and feeds the recording and the network's thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use nowcam_app::{Cause, Failure};
use nowcam_common::codec::{
    AudioCodec, AudioFormat, Matrix, Streams, USUAL_FPS, VideoCodec, VideoFormat,
};
use nowcam_common::send::SoundVersions;
use nowcam_common::units::{Bitrate, Span, Time};
use nowcam_host::{Mailbox, Queue, join_within, spawn};
use nowcam_media::capture::{self, CaptureOptions, Health, Sources, Supervised};
use nowcam_media::echo::EchoCanceller;
use nowcam_media::encode::SoundEncoder;
use nowcam_media::sound_thread::SoundThread;
use nowcam_media::{Converter, Picture, record};
use tracing::info;

use crate::config::Config;
use crate::event::{Event, SourceKind};

/// The least time between two capture times, so that each frame has an RTP timestamp of its own.
const MIN_INTERVAL: Span = Span::micros(100);
/// A source that reads standard input may never return, so it is waited for only this long.
const STOPPING_TIME: Span = Span::ms(150);

/// A picture in the size and at the rate that is sent.
pub struct CapturedFrame {
    pub captured: Time,
    pub picture: Arc<Picture>,
    pub format: VideoFormat,
}

pub enum Item {
    Picture(CapturedFrame),
    Sound(AudioCodec, SoundVersions),
    /// The picture's source has ended, or the sound's if there is no picture.
    End,
}

pub struct Feed {
    pub audio_format: Option<AudioFormat>,
    pub video_health: Option<Arc<Health>>,
    pub audio_health: Option<Arc<Health>>,
    /// Set while a WebRTC peer is there, which needs the sound in Opus.
    pub wants_opus: Arc<AtomicBool>,
    pictures: Mailbox<CapturedFrame>,
    sounds: Queue<(AudioCodec, SoundVersions)>,
    ends: Queue<Result<(), capture::Error>>,
    threads: Vec<JoinHandle<()>>,
}

/// Brings a source's pictures to one size, and to no more than the asked rate. Another shape gets
/// bars, unless the size was asked for.
struct Shaper {
    codec: VideoCodec,
    capture: CaptureOptions,
    format: Option<VideoFormat>,
    converter: Converter,
    next_due: Time,
    last_captured: Time,
}

impl Feed {
    /// `events` is told when a source is lost or back.
    pub fn start(
        config: &Config,
        Sources { video, audio }: Sources,
        recording: Option<record::Input>,
        echo: Option<EchoCanceller>,
        events: &Queue<Event>,
    ) -> Result<Self, Failure> {
        if video.is_none() && audio.is_none() {
            let mistake = "there is nothing to send, with --video none and no microphone; name one with --audio";
            return Err(Failure::new(Cause::Source, mistake));
        }
        let bitrate = Bitrate::bps(config.audio_bitrate.into());
        let encoder =
            audio.as_ref().map(|_| SoundEncoder::new(config.audio_codec, bitrate)).transpose()?;
        let mut feed = Self {
            audio_format: encoder.as_ref().map(|encoder| encoder.format().clone()),
            video_health: video.as_ref().map(|source| Arc::clone(&source.health)),
            audio_health: audio.as_ref().map(|source| Arc::clone(&source.health)),
            wants_opus: Arc::default(),
            pictures: Mailbox::default(),
            sounds: Queue::new(0),
            ends: Queue::new(2),
            threads: Vec::new(),
        };
        let (codec, format) =
            (video.as_ref().map(|_| config.video_codec()), feed.audio_format.clone());
        let streams = Streams { video: codec, audio: format, ..Streams::default() };
        let recording = recording.map(|recording| recording.begin(streams));
        if let Some((source, encoder)) = audio.zip(encoder) {
            let mut thread = SoundThread::new(source, encoder);
            (thread.echo, thread.recording) = (echo, recording.clone());
            if config.uses_webrtc() && config.audio_codec != AudioCodec::Opus {
                thread.second = Some((
                    SoundEncoder::new(AudioCodec::Opus, bitrate)?,
                    Arc::clone(&feed.wants_opus),
                ));
            }
            feed.sounds = thread.frames.clone();
            let (ends, alone) = (feed.ends.clone(), video.is_none());
            let tell = teller(events, SourceKind::Audio);
            feed.threads.push(spawn("sound", move || {
                let outcome = thread.run(tell);
                if alone || outcome.is_err() {
                    ends.push(outcome);
                }
            }));
        }
        if let Some(source) = video {
            let (pictures, ends) = (feed.pictures.clone(), feed.ends.clone());
            let (shaper, tell) = (
                Shaper::new(config.video_codec(), config.capture()),
                teller(events, SourceKind::Video),
            );
            feed.threads.push(spawn("capture", move || {
                ends.push(run_pictures(source, tell, shaper, recording, &pictures));
            }));
        }
        Ok(feed)
    }

    /// Safe to cancel.
    pub async fn next(&self) -> Result<Item, Failure> {
        tokio::select! {
            biased;
            Some((codec, sound)) = self.sounds.next() => Ok(Item::Sound(codec, sound)),
            Some(frame) = self.pictures.next() => Ok(Item::Picture(frame)),
            Some(outcome) = self.ends.next() => Ok(outcome.map(|()| Item::End)?),
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        for health in self.video_health.iter().chain(&self.audio_health) {
            health.stop.store(true, Relaxed);
        }
        for thread in self.threads.drain(..) {
            join_within(thread, STOPPING_TIME);
        }
    }
}

impl Shaper {
    fn new(codec: VideoCodec, capture: CaptureOptions) -> Self {
        Self {
            codec,
            capture,
            format: None,
            converter: Converter::default(),
            next_due: Time::LONG_AGO,
            last_captured: Time::LONG_AGO,
        }
    }

    fn shape(
        &mut self,
        captured: Time,
        mut picture: Picture,
        fps: Option<f64>,
    ) -> Result<Option<CapturedFrame>, capture::Error> {
        let format = *self.format.get_or_insert_with(|| {
            let size = self.capture.size.unwrap_or_else(|| self.codec.fit(picture.size()));
            let fps = fps.into_iter().chain(self.capture.fps).reduce(f64::min).unwrap_or(USUAL_FPS);
            if self.capture.size.is_none() && size != picture.size() {
                info!(
                    "{} cannot take the source's {}, so the size is {size}",
                    self.codec,
                    picture.size()
                );
            }
            VideoFormat { codec: self.codec, size, fps, matrix: picture.matrix }
        });
        if let Some(most) = self.capture.fps {
            // The margin lets through a source at just this rate, with its jitter.
            let interval = Span::from_secs(1.0 / most);
            if captured < self.next_due - interval * 0.4 {
                return Ok(None);
            }
            self.next_due = self.next_due.max(captured - interval * 0.4) + interval;
        }
        // A stream names one matrix. Receivers take BT.601 for none.
        let matrix = format.matrix.unwrap_or(Matrix::Bt601);
        if picture.matrix.is_some_and(|own| own != matrix) {
            picture.convert_to(matrix);
        }
        self.last_captured = captured.max(self.last_captured + MIN_INTERVAL);
        let scale = if self.capture.size.is_some() { Converter::resize } else { Converter::fit };
        let picture = scale(&mut self.converter, &Arc::new(picture), format.size)?;
        Ok(Some(CapturedFrame { captured: self.last_captured, picture, format }))
    }
}

/// Turns a source's presence into events.
fn teller(events: &Queue<Event>, kind: SourceKind) -> impl Fn(bool) + use<> {
    let events = events.clone();
    move |present| {
        events.push_evicting(if present {
            Event::SourceBack(kind)
        } else {
            Event::SourceLost(kind)
        })
    }
}

fn run_pictures(
    source: Supervised<Picture>,
    on_presence: impl Fn(bool),
    mut shaper: Shaper,
    recording: Option<record::Input>,
    pictures: &Mailbox<CapturedFrame>,
) -> Result<(), capture::Error> {
    source.run(on_presence, |captured, picture, fps| {
        if let Some(frame) = shaper.shape(captured, picture, fps)? {
            let (captured, picture, fps) =
                (frame.captured, Arc::clone(&frame.picture), frame.format.fps);
            pictures.put(frame);
            if let Some(recording) = &recording {
                recording.picture(captured, picture, Some(fps), None);
            }
        }
        Ok(())
    })
}
