//! The thread that decodes frames, and hands each picture to the outputs when it is due.

use std::sync::Arc;
use std::thread::JoinHandle;

use nowcam_common::codec::{Streams, VideoCodec};
use nowcam_common::limits::MAX_FRAME_BYTES;
use nowcam_common::note::Note;
use nowcam_common::playout::schedule::{self, Schedule, decodable, due};
use nowcam_common::receive::IncomingTracks;
use nowcam_common::robot_clock::RobotClock;
use nowcam_common::stages::{Stage, Stages};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, join_within, spawn};
use nowcam_media::speaker::PlayoutHandle;
use nowcam_media::{self as media, Picture, VideoDecoder, record};
use tracing::warn;

use crate::{PictureOutlet, Shown};

/// The sound's offset moves, so a wait for it is checked this often.
const RECHECK: Span = Span::ms(20);
const FINISHING_TIME: Span = Span::secs(1);
/// The encoded bytes that may wait while the thread is busy with one frame.
const MAX_WAITING_BYTES: usize = 4 * MAX_FRAME_BYTES;
/// A picture has frozen when it has stayed for this long, and for this many frame intervals.
const FREEZE: (Span, f64) = (Span::ms(400), 3.0);

pub type OpenDecoder = fn(VideoCodec) -> Result<VideoDecoder, media::Error>;

pub struct DecodeThread {
    channels: Channels,
    thread: JoinHandle<()>,
}

/// What the session knows about when to show pictures.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    pub follow_sound: bool,
    /// How long after capture to show pictures while there is no sound. `None` is at once.
    pub picture_offset: Option<Span>,
    /// The offset to add to a sender's capture time to get our own clock's time.
    pub skew: Option<Span>,
    pub robot_clock: Option<RobotClock>,
}

impl Timing {
    pub fn of(now: Time, incoming: &IncomingTracks) -> Self {
        let (follow_sound, skew) = (incoming.pictures_follow_sound(), incoming.skew());
        Self { follow_sound, picture_offset: incoming.picture_offset(now), skew, robot_clock: None }
    }
}

/// What has been shown since the start.
#[derive(Clone, Default)]
pub struct Totals {
    pub pictures: u64,
    /// The number of pictures whose delay is known, and the sums of their stages.
    pub timed: u64,
    pub stages: Stages,
    pub last: Option<Shown>,
    /// For how long the picture has stood still, before the last one.
    frozen: Span,
}

impl Totals {
    /// For how long the picture has stood still in all. Only gaps that a viewer takes for an outage count.
    pub fn frozen(&self, now: Time) -> Span {
        let Some(last) = &self.last else { return Span::ZERO };
        let least = FREEZE.0.max(Span::from_secs(last.nominal.1.map_or(0.0, |fps| FREEZE.1 / fps)));
        self.frozen + if now - last.at > least { now - last.at } else { Span::ZERO }
    }
}

#[derive(Clone)]
struct Channels {
    input: Queue<Input>,
    key_frame_wanted: Mailbox<()>,
    totals: Mailbox<Totals>,
}

enum Input {
    Begin(Box<Stream>),
    Frame(schedule::Frame),
}

/// The state that lasts as long as one sender's stream.
#[derive(Default)]
struct Stream {
    formats: Streams,
    fps: Option<f64>,
    recording: Option<record::Input>,
    outputs: Vec<Box<dyn PictureOutlet>>,
    schedule: Schedule,
    first_captured: Option<Time>,
    /// The last frame gave its own picture, so the recording has what the next depends on.
    in_step: bool,
}

struct Decoding {
    channels: Channels,
    timing: Mailbox<Timing>,
    sound: PlayoutHandle,
    open: OpenDecoder,
    decoder: Option<VideoDecoder>,
    stream: Stream,
    totals: Totals,
}

impl DecodeThread {
    pub fn start(open: OpenDecoder, timing: Mailbox<Timing>, sound: PlayoutHandle) -> Self {
        let channels = Channels {
            input: Queue::new(MAX_WAITING_BYTES),
            key_frame_wanted: Mailbox::default(),
            totals: Mailbox::default(),
        };
        let (stream, totals) = (Stream::default(), Totals::default());
        let decoding = Decoding {
            channels: channels.clone(),
            timing,
            sound,
            open,
            decoder: None,
            stream,
            totals,
        };
        Self { channels, thread: spawn("decode", move || decoding.run()) }
    }

    /// Starts a new stream. Frames of the last one that still wait are dropped.
    pub fn begin(
        &self,
        (formats, fps): (Streams, Option<f64>),
        outputs: Vec<Box<dyn PictureOutlet>>,
        recording: Option<record::Input>,
    ) {
        self.channels.input.clear();
        let stream = Stream { formats, fps, recording, outputs, ..Stream::default() };
        self.channels.input.push(Input::Begin(stream.into()));
    }

    pub fn push(&self, frame: schedule::Frame) {
        let bytes = size_of::<Input>() + frame.frame.data.len();
        if !self.channels.input.push_weighing(Input::Frame(frame), bytes) {
            self.channels.key_frame_wanted.put(());
        }
    }

    /// Whether the decoder has lost its place since this was last asked.
    pub fn wants_key_frame(&self) -> bool {
        self.channels.key_frame_wanted.try_take().is_some()
    }

    pub fn totals(&self) -> Totals {
        self.channels.totals.peek().unwrap_or_default()
    }

    /// Frames that wait still reach the recording.
    pub fn finish(self) {
        self.channels.input.close();
        join_within(self.thread, FINISHING_TIME);
    }
}

impl Decoding {
    fn run(mut self) {
        let mut wait = Span::ZERO;
        loop {
            let finishing = self.channels.input.is_closed();
            self.take_input(wait);
            let now = Time::now();
            let offset = self.picture_offset(now);
            let schedule = &mut self.stream.schedule;
            wait = match schedule.pop(now, offset) {
                Some(frame) => {
                    self.decode(&frame);
                    Span::ZERO
                }
                None if schedule.waiting_frames() > 0 => {
                    (schedule.deadline(offset) - now).min(RECHECK)
                }
                None if finishing => return,
                None => Span::secs(60),
            };
        }
    }

    /// Takes all that has come, waiting up to `wait` for the first item.
    fn take_input(&mut self, mut wait: Span) {
        while let Some(input) = self.channels.input.take_within(std::mem::take(&mut wait)) {
            match input {
                Input::Begin(stream) => (self.stream, self.decoder) = (*stream, None),
                Input::Frame(frame) => self.stream.schedule.push(frame),
            }
        }
        if self.stream.schedule.wants_key_frame() {
            self.channels.key_frame_wanted.put(());
        }
    }

    /// How long after capture to show pictures. `None` is at once, as when the receiver is stopping.
    fn picture_offset(&self, now: Time) -> Option<Span> {
        let timing = self.timing.peek().filter(|_| !self.channels.input.is_closed())?;
        self.sound.offset(now).filter(|_| timing.follow_sound).or(timing.picture_offset)
    }

    fn decode(&mut self, frame: &schedule::Frame) {
        let began = decodable(frame, self.picture_offset(Time::now())).min(Time::now());
        let (stream, encoded) = (&mut self.stream, &frame.frame);
        let Some(codec) = stream.formats.video else { return };
        let (mut faithful, mut fps) = (false, stream.fps);
        let size = stream.formats.size.filter(|_| frame.is_always_intact);
        let open = || size.into_iter().try_fold((self.open)(codec)?, VideoDecoder::in_parallel);
        let decoded = self.decoder.take().map_or_else(open, Ok).and_then(|decoder| {
            let decoder = self.decoder.insert(decoder);
            let pictures = decoder.decode_frame(encoded)?;
            (faithful, fps) = (decoder.was_faithful(), fps.or(decoder.fps()));
            stream.schedule.on_decoded(encoded.captured, pictures.last().map(|(at, _)| *at));
            Ok(pictures)
        });
        let pictures = decoded.unwrap_or_else(|error| {
            if frame.intact {
                warn!("cannot decode the video: {error}; asking for a key frame");
                self.channels.key_frame_wanted.put(());
            }
            Vec::new()
        });
        let own_picture = matches!(pictures[..], [(captured, _)] if captured == encoded.captured);
        stream.in_step = own_picture && faithful && frame.intact && (encoded.key || stream.in_step);
        for (captured, picture) in pictures.into_iter().filter(|_| !encoded.note.lacks_meta) {
            let (now, mut note) = (Time::now(), encoded.note.clone());
            note.stages[Stage::Decode] = now - began;
            due(frame, captured, self.picture_offset(now)).min(now + RECHECK).sleep();
            let picture = self.show((captured, note.clone()), picture, fps, !frame.intact);
            if let Some(recording) = &self.stream.recording {
                recording.picture(
                    (captured, note),
                    picture,
                    fps,
                    self.stream.in_step.then(|| encoded.clone()),
                );
            }
        }
    }

    fn show(
        &mut self,
        (captured, mut note): (Time, Note),
        mut picture: Picture,
        fps: Option<f64>,
        damaged: bool,
    ) -> Arc<Picture> {
        picture.matrix = self.stream.formats.matrix.or(picture.matrix);
        let (picture, shown) = (Arc::new(picture), Time::now());
        let Timing { skew, robot_clock, .. } = self.timing.peek().unwrap_or_default();
        let delay = skew.map(|skew| shown - captured - skew);
        delay.into_iter().for_each(|it| note.stages.fill(Stage::Buffer, it));
        // A damaged frame may have lost its note.
        note.robot_time =
            note.robot_time.or(robot_clock.and_then(|it| Some(captured + it.from_captured?)));
        let frame = Shown {
            camera: self.stream.formats.camera.clone(),
            picture: Arc::clone(&picture),
            nominal: (self.stream.formats.size, fps),
            at: shown,
            delay,
            captured,
            number: self.totals.pictures,
            timestamp: captured - *self.stream.first_captured.get_or_insert(captured),
            damaged,
            note,
        };
        self.stream.outputs.iter().for_each(|it| it.show(&frame));
        self.totals.pictures += 1;
        if delay.is_some() {
            self.totals.timed += 1;
            self.totals.stages = self.totals.stages + frame.note.stages;
        }
        self.totals.frozen = self.totals.frozen(shown);
        self.totals.last = Some(frame);
        self.channels.totals.put(self.totals.clone());
        picture
    }
}
