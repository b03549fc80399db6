//! The codecs of one robot's room. None runs while all viewers get the robot's own frames and nothing records.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use nowcam_app::cameras::EncoderThreads;
use nowcam_app::playback::DecodeThread;
use nowcam_app::{Cause, Failure, Recording, Shown};
use nowcam_common::codec::{AudioCodec, SoundFrame, Streams, VideoCodec, VideoFormat};
use nowcam_common::encoders::{EncoderId, Output};
use nowcam_common::hub;
use nowcam_common::playout::schedule::Frame;
use nowcam_common::units::{Bitrate, Span, Time};
use nowcam_host::{Clock, Mailbox, lower_priority, spawn};
use nowcam_media::encode::SoundEncoder;
use nowcam_media::record::mcap::{self, Journal};
use nowcam_media::record::{self, Recorder};
use nowcam_media::speaker::SoundPlayout;
use nowcam_media::{AudioDecoder, Picture, VideoDecoder};
use tracing::{info, warn};

use crate::state::{date, unix_time};

const OPUS_BITRATE: Bitrate = Bitrate::kbps(24.0);

pub type Room = hub::Room<Arc<Picture>>;

pub struct Media {
    pub encoders: EncoderThreads,
    /// By track.
    decoders: BTreeMap<usize, DecodeThread>,
    decoded: Mailbox<Shown>,
    recorder: Option<Recorder>,
    /// The sound is recorded with the first camera, once that has begun.
    sound_recording: Option<record::Input>,
    /// For an older robot's sound. The inner `None` is for one that cannot be decoded.
    transcoder: Option<Option<Transcoder>>,
}

pub enum News {
    Decoded(Shown),
    Encoded(EncoderId, Output),
}

struct Transcoder {
    decoder: AudioDecoder,
    encoder: SoundEncoder,
    last_captured: Time,
}

impl Media {
    pub fn new() -> Self {
        let mut encoders = EncoderThreads::new(None);
        encoders.gives_way = true;
        let (decoders, decoded, recorder, sound_recording, transcoder) = Default::default();
        Self { encoders, decoders, decoded, recorder, sound_recording, transcoder }
    }

    /// Begins a recording of the room. `target` is the value of `--record`, and `robot` is safe in a file's name.
    pub fn record(
        &mut self,
        room: &mut Room,
        (target, robot): (&Path, &str),
        segment: Option<Span>,
    ) -> Result<(), Failure> {
        let time = date(unix_time()).replace(':', "-");
        let path = match target.file_stem().filter(|_| mcap::is_named(target)) {
            Some(stem) => target.with_file_name(format!("{}-{robot}-{time}.mcap", stem.display())),
            None => target.join(robot).join(time + ".mp4"),
        };
        let folder = path.parent().unwrap_or(target);
        std::fs::create_dir_all(folder).map_err(|error| {
            Failure::new(
                Cause::Output,
                format!(
                    "cannot create {}: {error}; check that --record names a writable folder",
                    folder.display()
                ),
            )
        })?;
        let mut recording = Recording::new(path);
        recording.segment = segment.map(Span::duration);
        let recorder = self.recorder.insert(recording.start()?);
        info!("recording to {}", recording.path.display());
        if room.viewers.cameras().is_empty() {
            let streams = Streams { audio: room.audio().cloned(), ..Streams::default() };
            self.sound_recording = Some(recorder.input().begin(streams));
        }
        if let Some(journal) = recorder.journal() {
            journal.restart(Time::now());
            room.viewers.cameras().iter().for_each(|it| journal.name_camera(&it.name));
        }
        room.records = true;
        Ok(())
    }

    pub fn journal(&self) -> Option<&Journal> {
        self.recorder.as_ref()?.journal()
    }

    pub fn recording_has_failed(&self) -> bool {
        self.recorder.as_ref().is_some_and(Recorder::has_failed)
    }

    /// Safe to cancel.
    pub async fn next(&self) -> News {
        tokio::select! {
            Some((id, encoded)) = self.encoders.finished.next() => News::Encoded(id, encoded),
            Some(shown) = self.decoded.next() => News::Decoded(shown),
            else => std::future::pending().await,
        }
    }

    pub fn decode(&mut self, now: Time, room: &mut Room, format: VideoFormat, frame: Frame) {
        let track = frame.track;
        if !self.decoders.contains_key(&track) {
            let decoder = self.start_decoder(room, track, format);
            self.decoders.insert(track, decoder);
        }
        self.decoders[&track].push(frame);
        if self.decoders[&track].wants_key_frame() {
            room.want_key_frame(now, track);
        }
    }

    pub fn end_decoding(&mut self, track: usize) {
        self.decoders.remove(&track).map(|it| spawn("finish", || it.finish()));
    }

    pub fn on_sound(&mut self, now: Time, room: &mut Room, frame: SoundFrame) {
        self.sound_recording.iter().for_each(|it| it.sound(frame.clone()));
        let is_heard = room.viewers.iter().len() > 0;
        let Some(format) = room.audio().filter(|it| is_heard && it.codec != AudioCodec::Opus)
        else {
            return;
        };
        let transcoder = self.transcoder.get_or_insert_with(|| {
            let opened = AudioDecoder::new(format)
                .and_then(|it| Ok((it, SoundEncoder::new(AudioCodec::Opus, OPUS_BITRATE)?)));
            let failed = |error: &_| {
                warn!("cannot convert a robot's sound: {error}; start it with --audio-codec opus")
            };
            let (decoder, encoder) = opened.inspect_err(failed).ok()?;
            Some(Transcoder { decoder, encoder, last_captured: Time::LONG_AGO })
        });
        let Some(it) = transcoder.as_mut().filter(|it| frame.captured > it.last_captured) else {
            return;
        };
        it.last_captured = frame.captured;
        let encoded = it.encoder.encode(&it.decoder.decode(&frame.data), frame.captured);
        let best = encoded.into_iter().flatten().filter_map(|it| it.into_iter().next());
        best.for_each(|(_, frame)| room.send_opus(now, frame));
    }

    /// Completes the recording on a thread of its own, since a slow disk must not hold up other robots.
    pub fn finish(self) -> JoinHandle<()> {
        let Self { decoders, recorder, .. } = self;
        spawn("finish", || {
            decoders.into_values().for_each(DecodeThread::finish);
            recorder
                .and_then(|it| it.finish().err())
                .into_iter()
                .for_each(|error| warn!("{error}"));
        })
    }

    fn start_decoder(&mut self, room: &Room, track: usize, format: VideoFormat) -> DecodeThread {
        let VideoFormat { codec, size, fps, matrix } = format;
        let (camera, audio) =
            (&room.viewers.cameras()[track].name, room.audio().filter(|_| track == 0));
        let streams = Streams {
            camera: camera.clone(),
            video: Some(codec),
            size: Some(size),
            matrix,
            audio: audio.cloned(),
        };
        let input = self.recorder.as_ref().and_then(|it| match track {
            0 => Some(it.input()),
            _ => it.input_of(camera).inspect_err(|error| warn!("{error}")).ok(),
        });
        let recording = input.map(|it| it.begin(streams.clone()));
        if track == 0 {
            self.sound_recording = recording.clone();
        }
        let decoder = DecodeThread::start(
            open_behind,
            Mailbox::default(),
            SoundPlayout::new(false, None).handle(),
        );
        decoder.begin((streams, Some(fps)), vec![Box::new(self.decoded.clone())], recording);
        decoder
    }
}

/// Runs on the decoder's thread, which gives way to the one that forwards.
fn open_behind(codec: VideoCodec) -> Result<VideoDecoder, nowcam_media::Error> {
    lower_priority();
    VideoDecoder::new(codec)
}
