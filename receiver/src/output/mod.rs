//! Starts the outputs that the settings ask for, feeds them, and stops them. Each output has a
//! thread, so that a slow one holds up no other.

mod pictures;
mod wav;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;

use nowcam_app::playback::{Sink, Timing};
use nowcam_app::{
    Cause, Controls, Failure, Outbox, Panel, Requests, Shown, Stop, cli, open_window,
};
use nowcam_common::cameras::CameraName;
use nowcam_common::codec::{AudioFormat, Streams};
use nowcam_common::data::{Message, STATUS_CHANNEL};
use nowcam_common::receive::Event;
use nowcam_common::secure::PeerId;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Mailbox, Queue, join_within, spawn};
use nowcam_media::AudioDecoder;
use nowcam_media::echo::EchoReference;
use nowcam_media::record::{self, Recorder};
use nowcam_media::speaker::{self, HeardSound, PlayoutHandle, SoundPlayout};
use tracing::{info, warn};

use crate::choice::Choice;
use crate::config::Config;
use crate::observations::Observers;
use pictures::Pictures;

/// A pipe that nobody reads never lets its thread go.
const STOPPING_TIME: Span = Span::ms(500);
/// The blocks of sound that wait for the library's user, which is 2 s.
const TAPPED_BLOCKS: usize = 500;

pub struct Outputs<'a> {
    pub pictures: Pictures,
    pub sound: PlayoutHandle,
    pub panel: Panel,
    pub has_window: bool,
    recorder: Option<&'a Recorder>,
    /// The sound's format, and where it is recorded: with the first camera, once that has begun.
    audio: Option<AudioFormat>,
    sound_recording: Option<record::Input>,
    /// The speaker is opened with the first sound, so a stream without any never needs one.
    speaker: Option<(speaker::Settings, SoundPlayout)>,
    window_frames: Mailbox<Shown>,
    glass_test: Option<Mailbox<Result<String, Failure>>>,
    threads: Vec<JoinHandle<Result<(), Failure>>>,
}

/// The outputs that go to the program around the library.
#[derive(Clone, Debug)]
pub struct Taps {
    /// The newest picture of each camera.
    pub frames: Mailbox<Shown>,
    /// The choice of cameras as it stands, and a new one from the program.
    pub choice: Mailbox<Choice>,
    pub chosen: Mailbox<Vec<CameraName>>,
    pub sound: Queue<HeardSound>,
    pub timing: Mailbox<Timing>,
    pub observers: Observers,
    /// The sender is too old to give robot times, or sends plain RTP.
    pub lacks_robot_time: Mailbox<bool>,
}

/// What ties the outputs to the commands and the microphone.
pub struct Inputs {
    pub outbox: Outbox,
    pub requests: Requests,
    pub microphone_muted: Option<Arc<AtomicBool>>,
    pub echo: Option<EchoReference>,
}

impl<'a> Outputs<'a> {
    pub fn start(
        config: &Config,
        stop: &Stop,
        recorder: Option<&'a Recorder>,
        taps: Option<Taps>,
        inputs: Inputs,
    ) -> Result<Self, Failure> {
        let video_out = config.video_out.as_deref().map(Sink::open).transpose()?;
        let audio_out = config.audio_out.as_deref().map(Sink::open).transpose()?;
        let mut playout =
            SoundPlayout::new(config.mute, taps.as_ref().map(|taps| taps.sound.clone()));
        playout.echo = inputs.echo.filter(|_| audio_out.is_none());
        let (sound, panel) = (playout.handle(), Panel::default());
        let (window_frames, mut threads) = (Mailbox::default(), Vec::new());
        let glass_test = config.glass_test.then(Mailbox::default);
        // An output that fails stops the receiver, unless there is something else to keep up.
        let keeps_media = recorder.is_some() || taps.is_some();
        if let Some(run) = config.window {
            let controls = Controls {
                frames: window_frames.clone(),
                panel: panel.clone(),
                sound: sound.clone(),
                microphone_muted: inputs.microphone_muted,
                drive: config.drive.then_some(inputs.outbox),
                requests: Some(inputs.requests),
                glass_test: glass_test.clone(),
                answers_calls: false,
                stop: stop.clone(),
                vital: !keeps_media
                    && video_out.is_none()
                    && config.video_out_of.is_empty()
                    && audio_out.is_none(),
                opened: Mailbox::default(),
            };
            match open_window(run, controls) {
                Ok(thread) => threads.push(thread),
                Err(cause) if config.drive => {
                    let cure = "run it on a desktop, or send your own commands with --data-port";
                    let text = format!("--drive needs a window ({cause}); {cure}");
                    return Err(Failure::new(Cause::Output, text));
                }
                Err(cause) if config.glass_test => {
                    let text =
                        format!("--glass-test needs a window ({cause}); run it on a desktop");
                    return Err(Failure::new(Cause::Output, text));
                }
                Err(cause) => info!("no window ({cause}); going on without one"),
            }
        }
        let stop_if_vital = (threads.is_empty() && !keeps_media).then(|| stop.clone());
        let timing = taps.as_ref().map(|taps| taps.timing.clone()).unwrap_or_default();
        let mut pictures = Pictures::new(config, timing, sound.clone(), stop_if_vital.clone());
        let window = (!threads.is_empty()).then(|| window_frames.clone());
        pictures.observers = taps.as_ref().map(|it| it.observers.clone()).unwrap_or_default();
        pictures.shared.extend(taps.map(|taps| taps.frames).into_iter().chain(window));
        video_out.into_iter().for_each(|sink| pictures.write_to(None, sink));
        let mut speaker = None;
        match audio_out {
            Some(sink) => threads.push(spawn("audio-out", move || {
                sink.write_with(stop_if_vital, |file| wav::write(file, playout))
            })),
            None => speaker = Some((config.speaker_settings(), playout)),
        }
        let has_window = config.window.is_some();
        let (audio, sound_recording) = (None, None);
        Ok(Self {
            pictures,
            sound,
            panel,
            has_window,
            recorder,
            audio,
            sound_recording,
            speaker,
            window_frames,
            glass_test,
            threads,
        })
    }

    /// `choice` must already know the cameras that an [`Event::Begin`] names.
    pub fn take(&mut self, peer: PeerId, event: Event, choice: &Choice) -> Result<(), Failure> {
        match event {
            Event::Begin(audio, cameras) => {
                let decoder = audio.as_ref().map(AudioDecoder::new).and_then(|opened| {
                    opened
                        .inspect_err(|error| {
                            warn!("going on without sound, which cannot be decoded: {error}")
                        })
                        .ok()
                });
                (self.audio, self.sound_recording) = (audio.filter(|_| decoder.is_some()), None);
                self.sound.clear_for(peer);
                decoder.into_iter().for_each(|decoder| self.sound.begin(peer, decoder));
                if cameras.is_empty() {
                    self.record_with_sound(Streams::default());
                }
                // All files are claimed before the first picture, from which their one timeline runs.
                for name in choice.taken.iter().filter(|it| Some(*it) != choice.main()) {
                    self.recorder.map(|it| it.input_of(name)).transpose()?;
                }
                if let Some(journal) = self.recorder.and_then(Recorder::journal) {
                    let main = choice.main().filter(|it| choice.taken.contains(it));
                    main.into_iter().chain(&choice.taken).for_each(|it| journal.name_camera(it));
                }
                self.pictures.on_offer(choice)?;
            }
            Event::Video(track, formats, fps) => {
                let Some(name) = choice.offered.iter().flatten().nth(track) else { return Ok(()) };
                let is_main = Some(name) == choice.main();
                let recording = match self.recorder {
                    _ if is_main => self.record_with_sound(formats.clone()),
                    Some(it) => Some(it.input_of(name)?.begin(formats.clone())),
                    None => None,
                };
                self.pictures.begin(track, is_main, (formats, fps), recording);
            }
            Event::Frame(frame) => self.pictures.push(frame),
            Event::Sound(sound) => {
                if let Some((settings, playout)) = self.speaker.take() {
                    self.threads.push(spawn("speaker", move || {
                        speaker::run(&settings, playout);
                        Ok(())
                    }));
                }
                self.sound_recording.iter().for_each(|it| it.sound(sound.frame.clone()));
                self.sound.push(peer, sound);
            }
            Event::SoundRestarted => self.sound.restart(peer),
        }
        Ok(())
    }

    /// Gives the window a message that it shows over the picture.
    pub fn show_message(&self, now: Time, message: &Message) {
        if message.channel.as_str() == STATUS_CHANNEL {
            self.panel.status.put((now, Arc::clone(&message.data)));
        }
    }

    pub fn finish(self) -> Result<(), Failure> {
        let pipes = self.pictures.finish();
        self.sound.finish();
        self.window_frames.close();
        let threads = self.threads.into_iter().chain(pipes);
        threads
            .filter_map(|thread| join_within(thread, STOPPING_TIME))
            .fold(Ok(()), Result::and)?;
        let Some(result) = self.glass_test else { return Ok(()) };
        let unfinished = "the glass test was stopped before it had a result; point the camera at the window for 15 s";
        cli::print(&result.try_take().unwrap_or(Err(Failure::new(Cause::Source, unfinished)))?);
        Ok(())
    }

    /// Begins the recording that has the sound, with this video.
    fn record_with_sound(&mut self, video: Streams) -> Option<record::Input> {
        let streams = Streams { audio: self.audio.clone(), ..video };
        self.sound_recording = self.recorder.map(|it| it.input().begin(streams));
        self.sound_recording.clone()
    }
}

impl Taps {
    pub fn close(&self) {
        self.frames.close();
        self.sound.close();
        self.observers.close();
    }
}

impl Default for Taps {
    fn default() -> Self {
        Self {
            frames: Mailbox::default(),
            choice: Mailbox::default(),
            chosen: Mailbox::default(),
            sound: Queue::new(TAPPED_BLOCKS),
            timing: Mailbox::default(),
            observers: Observers::default(),
            lacks_robot_time: Mailbox::default(),
        }
    }
}
