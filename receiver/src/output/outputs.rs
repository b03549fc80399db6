//! Starts the outputs that the flags ask for, feeds them, and stops them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use nowcam_app::Stop;
use nowcam_common::codec::{SOUND_RATE, Streams};
use nowcam_common::playout::sound::Player;
use nowcam_common::receive::Event;
use nowcam_common::units::Span;
use nowcam_host::{join_within, lock, spawn};
use nowcam_media::{AudioDecoder, VideoDecoder, record};
use tracing::{info, warn};

use super::video::VideoThread;
use super::window::Window;
use super::{Pictures, Shared, Sink, speaker, wav, y4m};
use crate::args::Args;
use crate::error::Failure;

/// A pipe that nobody reads never lets its thread go.
const STOPPING_TIME: Span = Span::ms(500);

pub struct Outputs {
    pub shared: Arc<Shared>,
    pub video: VideoThread,
    recording: Option<record::Input>,
    /// The speaker is opened with the first sound, so a stream without any never needs one.
    speaker: Option<speaker::Settings>,
    mailboxes: Vec<Pictures>,
    threads: Vec<JoinHandle<()>>,
}

impl Outputs {
    /// `tap` takes the pictures too, for the program around the library.
    pub fn start(
        args: &Args,
        stop: Stop,
        recording: Option<record::Input>,
        tap: Option<Pictures>,
    ) -> Result<Self, Failure> {
        let shared = Arc::new(Shared { stop, muted: args.mute.into(), ..Shared::default() });
        let video_out = args.video_out.as_deref().map(Sink::open).transpose()?;
        let audio_out = args.audio_out.as_deref().map(Sink::open).transpose()?;
        let window = (!args.no_window).then(Window::open).and_then(|opened| {
            opened.inspect_err(|cause| info!("no window ({cause}); going on without one")).ok()
        });
        let vital = window.is_none() && recording.is_none() && tap.is_none();
        let (mut mailboxes, mut threads) = (Vec::from_iter(tap), Vec::new());
        let mut mailbox = || {
            mailboxes.push(Pictures::default());
            (mailboxes[mailboxes.len() - 1].clone(), Arc::clone(&shared))
        };
        if let Some(window) = window {
            let (pictures, shared) = mailbox();
            let alone = recording.is_none() && video_out.is_none() && audio_out.is_none();
            threads.push(spawn("window", move || window.run(&pictures, &shared, alone)));
        }
        if let Some(sink) = video_out {
            let (pictures, shared) = mailbox();
            threads.push(spawn("video-out", move || {
                sink.write_with(&shared, vital, |file| y4m::write(file, &pictures))
            }));
        }
        let speaker = audio_out.is_none().then(|| args.speaker_settings());
        if let Some(sink) = audio_out {
            let shared = Arc::clone(&shared);
            threads.push(spawn("audio-out", move || {
                sink.write_with(&shared, vital, |file| wav::write(file, &shared))
            }));
        }
        // The deblocking filter is fitted to our own encoder.
        let open = match args.sdp {
            Some(_) => VideoDecoder::foreign,
            None if args.no_deblock => VideoDecoder::new,
            None => VideoDecoder::deblocking,
        };
        let video =
            VideoThread::start(open, Arc::clone(&shared), mailboxes.clone(), recording.clone());
        Ok(Self { shared, video, recording, speaker, mailboxes, threads })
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
                *lock(&self.shared.player) =
                    decoder.map(|decoder| Player::new(decoder, SOUND_RATE));
                self.video.begin(streams, fps);
            }
            Event::Frame(frame) => self.video.push(frame),
            Event::Sound(timed) => {
                if let Some(settings) = self.speaker.take() {
                    let shared = Arc::clone(&self.shared);
                    self.threads.push(spawn("speaker", move || speaker::run(&settings, &shared)));
                }
                self.recording.iter().for_each(|recording| recording.sound(timed.frame.clone()));
                if let Some(player) = &mut *lock(&self.shared.player) {
                    player.push(timed.place, timed.frame, timed.target);
                }
            }
            Event::SoundRestarted => lock(&self.shared.player).iter_mut().for_each(Player::restart),
        }
    }

    pub fn finish(self) -> Result<(), Failure> {
        self.video.finish();
        self.shared.finished.store(true, Relaxed);
        self.mailboxes.iter().for_each(Pictures::close);
        for thread in self.threads {
            join_within(thread, STOPPING_TIME);
        }
        self.shared
            .failure
            .get()
            .map_or(Ok(()), |(path, error)| Err(Failure::Output(path.clone(), error.to_string())))
    }
}
