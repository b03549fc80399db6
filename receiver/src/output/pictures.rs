//! Decodes each camera, and hands its pictures to the window, its pipe, its recording and the library's user.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use nowcam_app::playback::{DecodeThread, OpenDecoder, Sink, Timing, Totals, y4m};
use nowcam_app::{Cause, Failure, PictureOutlet, Shown, Stop};
use nowcam_common::cameras::CameraName;
use nowcam_common::codec::Streams;
use nowcam_common::playout::schedule::Frame;
use nowcam_host::{Mailbox, spawn};
use nowcam_media::speaker::PlayoutHandle;
use nowcam_media::{VideoDecoder, record};
use tracing::warn;

use crate::choice::Choice;
use crate::config::Config;
use crate::observations::Observers;

pub struct Pictures {
    pub timing: Mailbox<Timing>,
    /// They get every camera.
    pub shared: Vec<Mailbox<Shown>>,
    pub observers: Observers,
    /// By track. A thread is started when its camera first has pictures.
    decoders: BTreeMap<usize, DecodeThread>,
    open: OpenDecoder,
    sound: PlayoutHandle,
    /// The `--video-out` of each camera, or with `None` of the first.
    pipes: BTreeMap<Option<CameraName>, Mailbox<Shown>>,
    /// Those that name a camera are opened once the sender has said which it has.
    unopened: Vec<(CameraName, PathBuf)>,
    /// A pipe that fails requests this, if there is nothing else to keep up.
    stop_if_vital: Option<Stop>,
    threads: Vec<JoinHandle<Result<(), Failure>>>,
}

impl Pictures {
    pub fn new(
        config: &Config,
        timing: Mailbox<Timing>,
        sound: PlayoutHandle,
        stop_if_vital: Option<Stop>,
    ) -> Self {
        // The deblocking filter is fitted to our own encoder.
        let open = match config.rtp {
            Some(_) => VideoDecoder::foreign,
            None if config.deblock => VideoDecoder::filtering,
            None => VideoDecoder::new,
        };
        let named = config.video_out_of.iter();
        let unopened =
            named.filter_map(|(name, path)| Some((name.parse().ok()?, path.clone()))).collect();
        let (shared, observers, decoders, pipes, threads) = Default::default();
        Self {
            timing,
            shared,
            observers,
            decoders,
            open,
            sound,
            pipes,
            unopened,
            stop_if_vital,
            threads,
        }
    }

    pub fn write_to(&mut self, camera: Option<CameraName>, sink: Sink) {
        let (frames, stop) = (Mailbox::default(), self.stop_if_vital.clone());
        self.pipes.insert(camera, frames.clone());
        self.threads
            .push(spawn("video-out", move || sink.write_with(stop, |it| y4m::write(it, &frames))));
    }

    /// A sender has described its cameras.
    pub fn on_offer(&mut self, choice: &Choice) -> Result<(), Failure> {
        let (offered, only) =
            (choice.offered.as_deref().unwrap_or_default(), [CameraName::default()]);
        self.shared.iter().for_each(|it| it.retain(|shown| offered.contains(&shown.camera)));
        let is_alone = self.pipes.is_empty() && self.unopened.len() == 1;
        for (name, path) in std::mem::take(&mut self.unopened) {
            // Scripts that are older than named cameras may give a file whose own name has a `=`.
            if is_alone && offered == only && name != only[0] {
                let mut whole = std::ffi::OsString::from(format!("{name}="));
                whole.push(path);
                warn!(
                    "the sender has no camera named {name}, so --video-out writes the file {}",
                    whole.display()
                );
                self.write_to(None, Sink::open(Path::new(&whole))?);
            } else {
                choice.check(std::slice::from_ref(&name), Cause::InvalidConfig)?;
                self.write_to(Some(name), Sink::open(&path)?);
            }
        }
        Ok(())
    }

    /// A camera's frames are about to come.
    pub fn begin(
        &mut self,
        track: usize,
        is_main: bool,
        formats: (Streams, Option<f64>),
        recording: Option<record::Input>,
    ) {
        let is_its =
            |of: &Option<CameraName>| of.as_ref().map_or(is_main, |it| *it == formats.0.camera);
        let pipes = self.pipes.iter().filter(|(of, _)| is_its(of)).map(|(_, it)| it);
        let mut outputs: Vec<Box<dyn PictureOutlet>> = vec![Box::new(self.observers.clone())];
        outputs.extend(self.shared.iter().chain(pipes).map(|it| Box::new(it.clone()) as _));
        let start = || DecodeThread::start(self.open, self.timing.clone(), self.sound.clone());
        self.decoders.entry(track).or_insert_with(start).begin(formats, outputs, recording);
    }

    pub fn push(&self, frame: Frame) {
        if let Some(decoder) = self.decoders.get(&frame.track) {
            decoder.push(frame);
        }
    }

    /// The tracks whose decoders have lost their place since this was last asked.
    pub fn wanted_key_frames(&self) -> impl Iterator<Item = usize> {
        self.decoders.iter().filter(|(_, it)| it.wants_key_frame()).map(|(track, _)| *track)
    }

    pub fn totals(&self, track: usize) -> Totals {
        self.decoders.get(&track).map(DecodeThread::totals).unwrap_or_default()
    }

    /// Ends the decoders, and returns the pipes' threads, which end once they have written what waits.
    pub fn finish(self) -> Vec<JoinHandle<Result<(), Failure>>> {
        self.decoders.into_values().for_each(DecodeThread::finish);
        self.pipes.values().for_each(Mailbox::close);
        self.threads
    }
}
