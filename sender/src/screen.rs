//! Shows or writes the picture of a viewer that calls.

use std::thread::JoinHandle;

use nowcam_app::playback::{DecodeThread, Sink, Timing, y4m};
use nowcam_app::{Cause, Controls, Failure, Panel, SenderState, Shown, Stop, open_window};
use nowcam_common::receive::{Event, IncomingTracks};
use nowcam_common::secure::PeerId;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Mailbox, join_within, spawn};
use nowcam_media::VideoDecoder;
use nowcam_media::speaker::PlayoutHandle;
use tracing::info;

use crate::config::Config;

/// A pipe that nobody reads never lets its thread go.
const STOPPING_TIME: Span = Span::ms(500);

pub struct Screen {
    pub panel: Panel,
    video: DecodeThread,
    timing: Mailbox<Timing>,
    outputs: Vec<Mailbox<Shown>>,
    threads: Vec<JoinHandle<Result<(), Failure>>>,
}

impl Screen {
    /// An output that fails later does not stop the sender, but closing the window does.
    pub fn open(config: &Config, stop: &Stop, sound: PlayoutHandle) -> Result<Self, Failure> {
        let (panel, timing) = (Panel::default(), Mailbox::default());
        let (mut outputs, mut threads) = (Vec::new(), Vec::new());
        if let Some(run) = config.window {
            let frames = Mailbox::default();
            let controls = Controls {
                frames: frames.clone(),
                panel: panel.clone(),
                sound: sound.clone(),
                microphone_muted: None,
                drive: None,
                requests: None,
                glass_test: None,
                answers_calls: true,
                stop: stop.clone(),
                vital: false,
                opened: Mailbox::default(),
            };
            threads.push(open_window(run, controls).map_err(|cause| {
                let cure = "run it on a desktop, or use --video-out";
                Failure::new(Cause::Output, format!("cannot open the window ({cause}); {cure}"))
            })?);
            outputs.push(frames);
        }
        if let Some(sink) = config.video_out.as_deref().map(Sink::open).transpose()? {
            let frames = Mailbox::default();
            outputs.push(frames.clone());
            threads.push(spawn("video-out", move || {
                sink.write_with(None, |it| y4m::write(it, &frames))
            }));
        }
        let video = DecodeThread::start(VideoDecoder::filtering, timing.clone(), sound);
        Ok(Self { panel, video, timing, outputs, threads })
    }

    /// Takes the events about a caller's picture, and gives back the others.
    pub fn take(&self, peer: PeerId, event: Event) -> Option<Event> {
        match event {
            Event::Video(0, formats, fps) => {
                info!("receiver {} is calling with a picture", peer.0);
                let outputs = self.outputs.iter().map(|it| Box::new(it.clone()) as _).collect();
                self.video.begin((formats, fps), outputs, None);
            }
            Event::Frame(frame) if frame.track == 0 => self.video.push(frame),
            other => return Some(other),
        }
        None
    }

    /// Tells the decoder and the window about the caller, and passes on the decoder's wish for a key frame.
    pub fn follow(&self, now: Time, caller: Option<&mut IncomingTracks>) {
        let Some(incoming) = caller else { return drop(self.panel.sender.try_take()) };
        self.timing.put(Timing::of(now, incoming));
        self.panel.sender.put(SenderState { rtt: incoming.status().rtt, ..Default::default() });
        if self.video.wants_key_frame() {
            incoming.want_key_frame(now, 0);
        }
    }

    pub fn finish(self) -> Result<(), Failure> {
        self.video.finish();
        self.outputs.iter().for_each(Mailbox::close);
        let ended =
            self.threads.into_iter().filter_map(|thread| join_within(thread, STOPPING_TIME));
        ended.fold(Ok(()), Result::and)
    }
}
