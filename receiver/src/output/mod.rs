//! Starts the outputs that the settings ask for, feeds them, and stops them. Each output has a
//! thread, so that a slow one holds up no other.

mod overlay;
mod pipe;
mod sink;
mod wav;
mod window;
mod x11;
mod y4m;

use std::thread::JoinHandle;

use nowcam_app::{Failure, Stop};
use nowcam_common::codec::Streams;
use nowcam_common::receive::Event;
use nowcam_common::units::Span;
use nowcam_host::{Mailbox, Queue, join_within, spawn};
use nowcam_media::speaker::{self, HeardSound, PlayoutHandle, SoundPlayout};
use nowcam_media::{AudioDecoder, VideoDecoder, record};
use tracing::{info, warn};

use crate::config::Config;
use crate::decode::{DecodeThread, Timing};
use crate::frame::Frame;
use sink::Sink;
use window::Window;

/// A pipe that nobody reads never lets its thread go.
const STOPPING_TIME: Span = Span::ms(500);
/// The blocks of sound that wait for the library's user, which is 2 s.
const TAPPED_BLOCKS: usize = 500;

pub struct Outputs {
    pub video: DecodeThread,
    pub sound: PlayoutHandle,
    pub timing: Mailbox<Timing>,
    /// The lines of the window's overlay.
    pub figures: Mailbox<Vec<String>>,
    recording: Option<record::Input>,
    /// The speaker is opened with the first sound, so a stream without any never needs one.
    speaker: Option<(speaker::Settings, SoundPlayout)>,
    mailboxes: Vec<Mailbox<Frame>>,
    threads: Vec<JoinHandle<Result<(), Failure>>>,
}

/// The outputs that go to the program around the library.
#[derive(Clone, Debug)]
pub struct Taps {
    pub frames: Mailbox<Frame>,
    pub sound: Queue<HeardSound>,
    pub timing: Mailbox<Timing>,
}

impl Outputs {
    pub fn start(
        config: &Config,
        stop: &Stop,
        recording: Option<record::Input>,
        taps: Option<Taps>,
    ) -> Result<Self, Failure> {
        let video_out = config.video_out.as_deref().map(Sink::open).transpose()?;
        let audio_out = config.audio_out.as_deref().map(Sink::open).transpose()?;
        let window = config.window.then(Window::open).and_then(|opened| {
            opened.inspect_err(|cause| info!("no window ({cause}); going on without one")).ok()
        });
        // An output that fails stops the receiver, unless there is something else to keep up.
        let keeps_media = recording.is_some() || taps.is_some();
        let stop_if_vital = (window.is_none() && !keeps_media).then(|| stop.clone());
        let playout = SoundPlayout::new(config.mute, taps.as_ref().map(|taps| taps.sound.clone()));
        let (sound, figures) = (playout.handle(), Mailbox::default());
        let (mut mailboxes, mut threads) = (Vec::new(), Vec::new());
        if let Some(window) = window {
            let (frames, stop) = (Mailbox::default(), stop.clone());
            let controls = window::Controls {
                frames: frames.clone(),
                figures: figures.clone(),
                sound: sound.clone(),
            };
            let vital = !keeps_media && video_out.is_none() && audio_out.is_none();
            mailboxes.push(frames);
            threads.push(spawn("window", move || {
                if window.run(&controls).is_ok() || vital {
                    stop.request();
                }
                Ok(())
            }));
        }
        if let Some(sink) = video_out {
            let (frames, stop) = (Mailbox::default(), stop_if_vital.clone());
            mailboxes.push(frames.clone());
            threads.push(spawn("video-out", move || {
                sink.write_with(stop, |file| y4m::write(file, &frames))
            }));
        }
        let mut speaker = None;
        match audio_out {
            Some(sink) => threads.push(spawn("audio-out", move || {
                sink.write_with(stop_if_vital, |file| wav::write(file, playout))
            })),
            None => speaker = Some((config.speaker_settings(), playout)),
        }
        // The deblocking filter is fitted to our own encoder.
        let open = match config.rtp {
            Some(_) => VideoDecoder::foreign,
            None if config.deblock => VideoDecoder::deblocking,
            None => VideoDecoder::new,
        };
        let timing = taps.as_ref().map(|taps| taps.timing.clone()).unwrap_or_default();
        let outputs = taps.map(|taps| taps.frames).into_iter().chain(mailboxes.clone()).collect();
        let video = DecodeThread::start(open, timing.clone(), sound.clone(), outputs);
        Ok(Self { video, sound, timing, figures, recording, speaker, mailboxes, threads })
    }

    pub fn take(&mut self, event: Event) {
        match event {
            Event::Streams(streams, fps) => {
                let decoder = streams.audio.as_ref().map(AudioDecoder::new).and_then(|opened| {
                    opened
                        .inspect_err(|error| {
                            warn!("going on without sound, which cannot be decoded: {error}")
                        })
                        .ok()
                });
                let streams =
                    Streams { audio: streams.audio.filter(|_| decoder.is_some()), ..streams };
                self.recording = self.recording.as_ref().map(|input| input.begin(streams.clone()));
                self.sound.begin(decoder);
                self.video.begin(streams, fps, self.recording.clone());
            }
            Event::Frame(frame) => self.video.push(frame),
            Event::Sound(sound) => {
                if let Some((settings, playout)) = self.speaker.take() {
                    self.threads.push(spawn("speaker", move || {
                        speaker::run(&settings, playout);
                        Ok(())
                    }));
                }
                self.recording.iter().for_each(|recording| recording.sound(sound.frame.clone()));
                self.sound.push(sound);
            }
            Event::SoundRestarted => self.sound.restart(),
        }
    }

    pub fn finish(self) -> Result<(), Failure> {
        self.video.finish();
        self.sound.finish();
        self.mailboxes.iter().for_each(Mailbox::close);
        let ended =
            self.threads.into_iter().filter_map(|thread| join_within(thread, STOPPING_TIME));
        ended.collect::<Vec<_>>().into_iter().collect()
    }
}

impl Taps {
    pub fn close(&self) {
        self.frames.close();
        self.sound.close();
    }
}

impl Default for Taps {
    fn default() -> Self {
        Self {
            frames: Mailbox::default(),
            sound: Queue::new(TAPPED_BLOCKS),
            timing: Mailbox::default(),
        }
    }
}
