//! The thread that decodes frames, and shows each picture when it is due.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;

use nowcam_common::codec::{Streams, VideoCodec};
use nowcam_common::playout::schedule::{Frame, Schedule, due};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, join_within, lock, spawn};
use nowcam_media::{self as media, VideoDecoder, record};
use tracing::warn;

use super::{Pictures, Shared, Shown};

/// The sound's offset moves, so a wait for it is checked this often.
const RECHECK: Span = Span::ms(20);
const FINISHING_TIME: Span = Span::secs(1);

pub type OpenDecoder = fn(VideoCodec) -> Result<VideoDecoder, media::Error>;

pub struct VideoThread {
    queue: Arc<(Mutex<Queue>, Condvar)>,
    recording: Option<record::Input>,
    thread: JoinHandle<()>,
}

/// What has been shown since it was last asked.
#[derive(Default)]
pub struct Tally {
    pub pictures: u32,
    pub delays: Span,
    pub last: Option<Shown>,
}

/// A count of the senders so far, what this one sends, and its frame rate.
type Origin = (u64, Streams, Option<f64>);

#[derive(Default)]
struct Queue {
    schedule: Schedule,
    streams: Origin,
    undecodable: bool,
    finishing: bool,
    tally: Tally,
}

struct Decoding {
    queue: Arc<(Mutex<Queue>, Condvar)>,
    shared: Arc<Shared>,
    outputs: Vec<Pictures>,
    recording: Option<record::Input>,
    open: OpenDecoder,
    decoder: Option<(u64, VideoDecoder)>,
    /// The last frame gave its own picture, so the recording has what the next depends on.
    in_step: bool,
}

impl VideoThread {
    pub fn start(
        open: OpenDecoder,
        shared: Arc<Shared>,
        outputs: Vec<Pictures>,
        recording: Option<record::Input>,
    ) -> Self {
        let queue = Arc::<(Mutex<Queue>, Condvar)>::default();
        let mut decoding = Decoding {
            queue: Arc::clone(&queue),
            shared,
            outputs,
            recording: recording.clone(),
            open,
            decoder: None,
            in_step: false,
        };
        Self { queue, recording, thread: spawn("decode", move || decoding.run()) }
    }

    /// Frames of the last sender that still wait are dropped.
    pub fn begin(&self, streams: Streams, fps: Option<f64>) {
        let mut queue = lock(&self.queue.0);
        self.recording.iter().for_each(|recording| recording.begin(streams.clone()));
        queue.schedule = Schedule::default();
        queue.streams = (queue.streams.0 + 1, streams, fps);
    }

    pub fn push(&self, frame: Frame) {
        lock(&self.queue.0).schedule.push(frame);
        self.queue.1.notify_one();
    }

    pub fn wants_key_frame(&self) -> bool {
        let mut queue = lock(&self.queue.0);
        std::mem::take(&mut queue.undecodable) || queue.schedule.wants_key_frame()
    }

    pub fn take_tally(&self) -> Tally {
        let tally = &mut lock(&self.queue.0).tally;
        std::mem::replace(tally, Tally { last: tally.last.clone(), ..Tally::default() })
    }

    /// Frames that wait still reach the recording.
    pub fn finish(self) {
        lock(&self.queue.0).finishing = true;
        self.queue.1.notify_one();
        join_within(self.thread, FINISHING_TIME);
    }
}

impl Decoding {
    fn run(&mut self) {
        while let Some((frame, streams)) = self.next_frame() {
            self.decode(&frame, &streams);
        }
    }

    fn next_frame(&self) -> Option<(Frame, Origin)> {
        let mut queue = lock(&self.queue.0);
        loop {
            let now = Time::now();
            let offset = self.shared.picture_offset(now).filter(|_| !queue.finishing);
            if let Some(frame) = queue.schedule.pop(now, offset) {
                return Some((frame, queue.streams.clone()));
            } else if queue.finishing {
                return None;
            }
            let longest =
                if queue.schedule.waiting_frames() == 0 { Span::secs(60) } else { RECHECK };
            let wait = (queue.schedule.deadline(offset) - now).min(longest).duration();
            queue =
                self.queue.1.wait_timeout(queue, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn decode(&mut self, frame: &Frame, (sender, streams, fps): &Origin) {
        let Some(codec) = streams.video else { return };
        let decoder = self
            .decoder
            .take()
            .filter(|(of, _)| of == sender)
            .map_or_else(|| (self.open)(codec), |(_, it)| Ok(it));
        let (mut faithful, mut fps) = (false, *fps);
        let decoded = decoder.and_then(|decoder| {
            let (_, decoder) = self.decoder.insert((*sender, decoder));
            let pictures = decoder.decode(&frame.frame.data, frame.frame.captured)?;
            (faithful, fps) = (decoder.was_faithful(), fps.or(decoder.fps()));
            let given = pictures.last().map(|(captured, _)| *captured);
            lock(&self.queue.0).schedule.on_decoded(frame.frame.captured, given);
            Ok(pictures)
        });
        let pictures = decoded.unwrap_or_else(|error| {
            if frame.intact {
                warn!("cannot decode the video: {error}; asking for a key frame");
                lock(&self.queue.0).undecodable = true;
            }
            Vec::new()
        });
        let own_picture =
            matches!(pictures[..], [(captured, _)] if captured == frame.frame.captured);
        self.in_step = own_picture && faithful && frame.intact && (frame.frame.key || self.in_step);
        for (captured, mut picture) in pictures {
            picture.matrix = streams.matrix.or(picture.matrix);
            let picture = Arc::new(picture);
            if !lock(&self.queue.0).finishing {
                let now = Time::now();
                due(frame, captured, self.shared.picture_offset(now)).min(now + RECHECK).sleep();
            }
            let (at, skew) = (Time::now(), lock(&self.shared.timing).skew);
            let delay = skew.map(|skew| at - captured - skew);
            let shown =
                Shown { picture: Arc::clone(&picture), nominal: (streams.size, fps), at, delay };
            for output in &self.outputs {
                output.put(shown.clone());
            }
            let mut queue = lock(&self.queue.0);
            if let Some(recording) = self.recording.as_ref().filter(|_| queue.streams.0 == *sender)
            {
                recording.picture(
                    captured,
                    picture,
                    fps,
                    self.in_step.then(|| frame.frame.clone()),
                );
            }
            queue.tally.pictures += 1;
            queue.tally.delays += delay.unwrap_or_default();
            queue.tally.last = Some(shown);
        }
    }
}
