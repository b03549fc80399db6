//! Starts the outputs that the settings ask for, feeds them, and stops them. Each output has a
//! thread, so that a slow one holds up no other.

mod wav;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;

use nowcam_app::playback::{DecodeThread, Sink, Timing, y4m};
use nowcam_app::{Cause, Controls, Failure, Outbox, Panel, Shown, Stop, open_window};
use nowcam_common::cameras::CameraName;
use nowcam_common::codec::Streams;
use nowcam_common::receive::Event;
use nowcam_common::secure::PeerId;
use nowcam_common::units::Span;
use nowcam_host::{Mailbox, Queue, join_within, spawn};
use nowcam_media::echo::EchoReference;
use nowcam_media::speaker::{self, HeardSound, PlayoutHandle, SoundPlayout};
use nowcam_media::{AudioDecoder, VideoDecoder, record};
use tracing::{info, warn};

use crate::config::Config;

/// A pipe that nobody reads never lets its thread go.
const STOPPING_TIME: Span = Span::ms(500);
/// The blocks of sound that wait for the library's user, which is 2 s.
const TAPPED_BLOCKS: usize = 500;

pub struct Outputs {
    pub video: DecodeThread,
    pub sound: PlayoutHandle,
    pub timing: Mailbox<Timing>,
    pub panel: Panel,
    pub has_window: bool,
    recording: Option<record::Input>,
    /// The speaker is opened with the first sound, so a stream without any never needs one.
    speaker: Option<(speaker::Settings, SoundPlayout)>,
    mailboxes: Vec<Mailbox<Shown>>,
    threads: Vec<JoinHandle<Result<(), Failure>>>,
}

/// The outputs that go to the program around the library.
#[derive(Clone, Debug)]
pub struct Taps {
    pub frames: Mailbox<Shown>,
    pub sound: Queue<HeardSound>,
    pub timing: Mailbox<Timing>,
}

/// What ties the outputs to the commands and the microphone.
pub struct Inputs {
    pub outbox: Outbox,
    pub microphone_muted: Option<Arc<AtomicBool>>,
    pub echo: Option<EchoReference>,
}

impl Outputs {
    pub fn start(
        config: &Config,
        stop: &Stop,
        recording: Option<record::Input>,
        taps: Option<Taps>,
        inputs: Inputs,
    ) -> Result<Self, Failure> {
        let video_out = config.video_out.as_deref().map(Sink::open).transpose()?;
        let audio_out = config.audio_out.as_deref().map(Sink::open).transpose()?;
        let mut playout =
            SoundPlayout::new(config.mute, taps.as_ref().map(|taps| taps.sound.clone()));
        playout.echo = inputs.echo.filter(|_| audio_out.is_none());
        let (sound, panel) = (playout.handle(), Panel::default());
        let (mut mailboxes, mut threads) = (Vec::new(), Vec::new());
        // An output that fails stops the receiver, unless there is something else to keep up.
        let keeps_media = recording.is_some() || taps.is_some();
        if let Some(run) = config.window {
            let frames = Mailbox::default();
            let controls = Controls {
                frames: frames.clone(),
                panel: panel.clone(),
                sound: sound.clone(),
                microphone_muted: inputs.microphone_muted,
                drive: config.drive.then_some(inputs.outbox),
                answers_calls: false,
                stop: stop.clone(),
                vital: !keeps_media && video_out.is_none() && audio_out.is_none(),
                opened: Mailbox::default(),
            };
            match open_window(run, controls) {
                Ok(thread) => {
                    threads.push(thread);
                    mailboxes.push(frames);
                }
                Err(cause) if config.drive => {
                    let cure = "run it on a desktop, or send your own commands with --data-port";
                    let text = format!("--drive needs a window ({cause}); {cure}");
                    return Err(Failure::new(Cause::Output, text));
                }
                Err(cause) => info!("no window ({cause}); going on without one"),
            }
        }
        let stop_if_vital = (threads.is_empty() && !keeps_media).then(|| stop.clone());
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
        let has_window = config.window.is_some();
        Ok(Self { video, sound, timing, panel, has_window, recording, speaker, mailboxes, threads })
    }

    pub fn take(&mut self, peer: PeerId, event: Event) {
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
                self.sound.clear_for(peer);
                decoder.into_iter().for_each(|decoder| self.sound.begin(peer, decoder));
                self.video.begin(CameraName::default(), streams, fps, self.recording.clone());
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
                self.sound.push(peer, sound);
            }
            Event::SoundRestarted => self.sound.restart(peer),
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
