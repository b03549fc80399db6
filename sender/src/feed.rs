//! Runs the sources on their threads, and feeds the recording and the network's thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use nowcam_common::codec::{AudioFormat, Streams, USUAL_FPS, VideoCodec, VideoFormat};
use nowcam_common::send::session::SoundVersions;
use nowcam_common::units::{Span, Time};
use nowcam_host::{join_within, spawn};
use nowcam_media::capture::{self, CaptureOptions, Health, Samples, Sources, Supervised};
use nowcam_media::encode::SoundEncoder;
use nowcam_media::{Converter, Picture, record};
use tokio::sync::{mpsc, watch};
use tracing::info;

use crate::args::Args;
use crate::error::Failure;

/// Sound frames that may wait for the network's thread.
const SOUND_BACKLOG: usize = 32;
/// A source that reads standard input may never return, so it is waited for only this long.
const STOPPING_TIME: Span = Span::ms(150);

/// A picture in the size and at the rate that is sent.
#[derive(Clone)]
pub struct CapturedFrame {
    pub captured: Time,
    pub picture: Arc<Picture>,
    pub format: VideoFormat,
}

pub enum Item {
    CapturedFrame(CapturedFrame),
    Sound(SoundVersions),
    /// The picture's source has ended, or the sound's if there is no picture.
    End,
}

pub struct Feed {
    pub audio_format: Option<AudioFormat>,
    pub video_health: Option<Arc<Health>>,
    pub audio_health: Option<Arc<Health>>,
    shots: watch::Receiver<Option<CapturedFrame>>,
    sounds: mpsc::Receiver<SoundVersions>,
    ends: mpsc::Receiver<Result<(), capture::Error>>,
    threads: Vec<JoinHandle<()>>,
}

/// Brings a source's pictures to one size, and to no more than the asked rate.
struct Shaper {
    codec: VideoCodec,
    capture: CaptureOptions,
    format: Option<VideoFormat>,
    converter: Converter,
    next_due: Time,
}

impl Feed {
    pub fn start(
        args: &Args,
        sources: Sources,
        recording: Option<record::Input>,
    ) -> Result<Self, Failure> {
        let Sources { video, audio } = sources;
        let encoder = audio
            .as_ref()
            .map(|_| SoundEncoder::new(args.audio_codec, args.audio_bitrate))
            .transpose()?;
        let audio_format = encoder.as_ref().map(|encoder| encoder.format().clone());
        if let Some(recording) = &recording {
            recording.begin(Streams {
                video: video.as_ref().map(|_| args.codec),
                audio: audio_format.clone(),
                ..Default::default()
            });
        }
        let (shot_sender, shots) = watch::channel(None);
        let (sound_sender, sounds) = mpsc::channel(SOUND_BACKLOG);
        let (end_sender, ends) = mpsc::channel(2);
        let video_health = video.as_ref().map(|source| Arc::clone(&source.health));
        let audio_health = audio.as_ref().map(|source| Arc::clone(&source.health));
        let mut threads = Vec::new();
        if let Some((source, encoder)) = audio.zip(encoder) {
            let (recording, ends, alone) = (recording.clone(), end_sender.clone(), video.is_none());
            threads.push(spawn("sound", move || {
                let outcome = run_sound(source, encoder, recording, &sound_sender);
                if alone || outcome.is_err() {
                    drop(ends.try_send(outcome));
                }
            }));
        }
        if let Some(source) = video {
            let shaper = Shaper::new(args.codec, args.capture());
            threads.push(spawn("capture", move || {
                drop(end_sender.try_send(run_pictures(source, shaper, recording, &shot_sender)));
            }));
        }
        if threads.is_empty() {
            return Err(Failure::NothingToSend);
        }
        Ok(Self { audio_format, video_health, audio_health, shots, sounds, ends, threads })
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Item, Failure> {
        tokio::select! {
            biased;
            Some(frame) = self.sounds.recv() => Ok(Item::Sound(frame)),
            Ok(()) = self.shots.changed() => Ok(self.newest().map_or(Item::End, Item::CapturedFrame)),
            Some(outcome) = self.ends.recv() => Ok(outcome.map(|()| Item::End)?),
            else => std::future::pending().await,
        }
    }

    pub fn newest(&self) -> Option<CapturedFrame> {
        self.shots.borrow().clone()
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
        }
    }

    fn shape(
        &mut self,
        captured: Time,
        picture: Picture,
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
        Ok(Some(CapturedFrame {
            captured,
            picture: self.converter.resize(&Arc::new(picture), format.size)?,
            format,
        }))
    }
}

fn run_pictures(
    source: Supervised<Picture>,
    mut shaper: Shaper,
    recording: Option<record::Input>,
    shots: &watch::Sender<Option<CapturedFrame>>,
) -> Result<(), capture::Error> {
    source.run(|captured, picture, fps| {
        if let Some(shot) = shaper.shape(captured, picture, fps)? {
            let (picture, fps) = (Arc::clone(&shot.picture), Some(shot.format.fps));
            shots.send_replace(Some(shot));
            recording
                .iter()
                .for_each(|recording| recording.picture(captured, Arc::clone(&picture), fps, None));
        }
        Ok(())
    })
}

fn run_sound(
    source: Supervised<Samples>,
    mut encoder: SoundEncoder,
    recording: Option<record::Input>,
    sounds: &mpsc::Sender<SoundVersions>,
) -> Result<(), capture::Error> {
    source.run(|captured, samples, _| {
        for versions in encoder.encode(&samples, captured)? {
            recording.iter().for_each(|recording| recording.sound(versions[0].1.clone()));
            drop(sounds.try_send(versions));
        }
        Ok(())
    })
}
