//! Interleaves the video and audio tracks in time order, and decides where each file begins.

use std::collections::VecDeque;
use std::sync::Arc;

use nowcam_common::codec::{SoundFrame, Streams, USUAL_FPS, VideoCodec, VideoFormat, VideoFrame};
use nowcam_common::payload;
use nowcam_common::units::{Span, Time};

use super::audio_track::AudioTrack;
use super::muxed_files::Step;
use super::timeline::{MAX_BREAK, Timeline};
use super::video_track::VideoTrack;
use super::{Item, RecordCodec};
use crate::{Error, MuxerPacket, Picture};

/// If this many audio frames (at least 5 s) arrive before any picture, an audio-only file is
/// started.
const MAX_EARLY_SOUND: usize = 500;
/// How far one track may run ahead before its packets are written without waiting for the other.
const LEAD: Span = Span::ms(400);
/// If the audio is this far behind the video, it is assumed to have stopped, and the gap is filled
/// with silence.
const SOUND_STOPPED: Span = Span::secs(2);
/// If the video is this far behind the audio, which is more than any playout delay, it is assumed
/// to have stopped. The last picture is then repeated every [`REPEAT`], so that segments are still
/// cut and no frame's duration overflows its field in MP4.
const PICTURES_STOPPED: Span = Span::secs(10);
const REPEAT: Span = Span::secs(2);
/// A camera whose first picture comes later than this after the others' has black until then.
const LATE_START: Span = Span::ms(500);

/// Starts a new [`Recording`] whenever the current one's tracks cannot hold the incoming media: the
/// audio format changes, or a stream arrives for which there is no track.
pub struct Recordings {
    segment: Option<Span>,
    codec: RecordCodec,
    timeline: Timeline,
    /// Whether a recording has been started yet.
    has_started: bool,
    streams: Streams,
    current: Option<Recording>,
    early_sound: Vec<(Time, SoundFrame)>,
}

/// One or more files with the same tracks.
struct Recording {
    timeline: Timeline,
    video: Option<VideoTrack>,
    audio: Option<AudioTrack>,
    segment: Option<Span>,
    next_cut: Option<Span>,
    last_picture: Option<(Span, Arc<Picture>)>,
    /// The camera has had an earlier recording, so this one need not make up for the segments before it.
    continues: bool,
    /// The position on the timeline at which the current file starts.
    file_start: Option<Span>,
    /// The video queue and the audio queue. Each packet has a flag that says whether it starts a
    /// new file.
    queues: [VecDeque<(MuxerPacket, bool)>; 2],
}

impl Recordings {
    pub fn new(segment: Option<Span>, codec: RecordCodec, timeline: Timeline) -> Self {
        let (streams, early_sound) = Default::default();
        Self { segment, codec, timeline, has_started: false, streams, current: None, early_sound }
    }

    pub fn add(&mut self, now: Time, item: Item) -> Result<Vec<Step>, Error> {
        let mut steps = Vec::new();
        match item {
            Item::Streams(streams) => {
                let sound = self
                    .current
                    .as_ref()
                    .and_then(|recording| Some(&recording.audio.as_ref()?.source));
                if streams.audio.is_some() && streams.audio.as_ref() != sound {
                    self.end_recording(&mut steps)?;
                }
                if self.has_started {
                    self.timeline.restart();
                }
                self.early_sound.clear();
                self.streams = streams;
            }
            Item::Picture { captured, picture, fps, intact, .. } => {
                let Some(codec) = self.streams.video else { return Ok(steps) };
                if self.current.as_ref().is_none_or(|recording| recording.video.is_none()) {
                    self.end_recording(&mut steps)?;
                    let (size, fps) =
                        (self.streams.size.unwrap_or(picture.size()), fps.unwrap_or(USUAL_FPS));
                    let source = VideoFormat { codec, size, fps, matrix: picture.matrix };
                    let track = VideoTrack::new(source, self.codec);
                    self.start_recording(now, captured, Some(track))?;
                }
                if let Some(recording) = &mut self.current {
                    recording.picture(
                        now,
                        captured,
                        &picture,
                        intact.map(|frame| (codec, *frame)),
                    )?;
                }
            }
            Item::Sound(frame) => match &mut self.current {
                Some(recording) => recording.sound(now, frame)?,
                None => {
                    self.early_sound.push((now, frame));
                    if self.streams.video.is_none() || self.early_sound.len() >= MAX_EARLY_SOUND {
                        self.start_with_sound_alone()?;
                    }
                }
            },
            Item::End => {
                self.start_with_sound_alone()?;
                self.end_recording(&mut steps)?;
            }
        }
        self.current.iter_mut().for_each(|recording| recording.interleave(LEAD, &mut steps));
        Ok(steps)
    }

    fn start_with_sound_alone(&mut self) -> Result<(), Error> {
        let Some((now, first)) = self.early_sound.first() else { return Ok(()) };
        self.start_recording(*now, first.captured, None)
    }

    fn start_recording(
        &mut self,
        now: Time,
        origin: Time,
        video: Option<VideoTrack>,
    ) -> Result<(), Error> {
        self.timeline.start(now, origin);
        let recording = self.current.insert(Recording {
            timeline: self.timeline.clone(),
            continues: std::mem::replace(&mut self.has_started, true),
            video,
            audio: self
                .streams
                .audio
                .clone()
                .map(|it| AudioTrack::new(it, self.codec))
                .transpose()?,
            segment: self.segment,
            next_cut: Some(Span::ZERO),
            last_picture: None,
            file_start: None,
            queues: Default::default(),
        });
        let mut early = self
            .early_sound
            .drain(..)
            .filter(|(_, frame)| frame.captured + frame.duration > origin);
        early.try_for_each(|(_, frame)| recording.sound(now, frame))
    }

    fn end_recording(&mut self, steps: &mut Vec<Step>) -> Result<(), Error> {
        let Some(mut recording) = self.current.take() else { return Ok(()) };
        recording.queues[0].extend(recording.video.as_mut().and_then(VideoTrack::finish));
        recording.with_audio(AudioTrack::finish)?;
        recording.interleave(Span::ZERO, steps);
        Ok(())
    }
}

impl Recording {
    fn picture(
        &mut self,
        now: Time,
        captured: Time,
        picture: &Arc<Picture>,
        intact: Option<(VideoCodec, VideoFrame)>,
    ) -> Result<(), Error> {
        let at = self.timeline.place(now, captured).max(Span::ZERO);
        self.keep_in_step(at, picture)?;
        self.add_picture(at, picture, intact)
    }

    /// With several cameras, all files begin at the same moments, whenever their own pictures come. So the
    /// picture that stands is written again at each such moment before `at`, and now and then in a long break.
    fn keep_in_step(&mut self, at: Span, coming: &Arc<Picture>) -> Result<(), Error> {
        while self.timeline.is_shared() {
            let (due, standing) = match (self.last_picture.clone(), self.segment) {
                (Some((shown, it)), _) => {
                    (self.next_cut.unwrap_or(at).min(shown + MAX_BREAK), Some(it))
                }
                (None, Some(length)) if self.continues => (length * (at / length).floor(), None),
                (None, _) => (Span::ZERO, None),
            };
            if at - due < Span::ms(1) {
                break;
            }
            let picture = standing.unwrap_or_else(|| match at - due < LATE_START {
                true => Arc::clone(coming),
                false => Picture::black(coming.size()).into(),
            });
            // The microsecond keeps rounding from putting it before the cut.
            self.add_picture(due + Span::micros(1), &picture, None)?;
        }
        Ok(())
    }

    fn add_picture(
        &mut self,
        at: Span,
        picture: &Arc<Picture>,
        intact: Option<(VideoCodec, VideoFrame)>,
    ) -> Result<(), Error> {
        self.last_picture = Some((at, Arc::clone(picture)));
        let opens_file = self.cuts_at(at);
        if let Some(video) = &mut self.video {
            self.queues[0].extend(video.add(at, picture, intact, opens_file)?);
        }
        self.with_audio(|audio| audio.fill(at - SOUND_STOPPED))
    }

    fn sound(&mut self, now: Time, frame: SoundFrame) -> Result<(), Error> {
        let at = self.timeline.place(now, frame.captured);
        if let Some((shown, picture)) =
            self.last_picture.clone().filter(|(shown, _)| at - *shown > PICTURES_STOPPED + REPEAT)
        {
            self.keep_in_step(shown + REPEAT, &picture)?;
            self.add_picture(shown + REPEAT, &picture, None)?;
        }
        self.with_audio(|audio| audio.add(at, frame))
    }

    fn with_audio(
        &mut self,
        act: impl FnOnce(&mut AudioTrack) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(audio) = &mut self.audio else { return Ok(()) };
        act(audio)?;
        self.timeline.slip(audio.take_drift());
        for packet in std::mem::take(&mut audio.packets) {
            let opens_file = self.video.is_none() && self.cuts_at(packet.at);
            self.queues[1].push_back((packet, opens_file));
        }
        Ok(())
    }

    fn cuts_at(&mut self, at: Span) -> bool {
        let cut = self.next_cut.is_some_and(|cut| at >= cut || cut == Span::ZERO);
        if cut {
            self.next_cut =
                self.segment.map(|length| length * ((at / length).floor().max(0.0) + 1.0));
        }
        cut
    }

    fn interleave(&mut self, lead: Span, steps: &mut Vec<Step>) {
        let both = self.video.is_some() && self.audio.is_some();
        let coming_cut = self.video.as_ref().and_then(VideoTrack::coming_cut);
        loop {
            let first =
                |queue: &VecDeque<(MuxerPacket, bool)>| queue.front().map(|(packet, _)| packet.at);
            let waited = |queue: &VecDeque<(MuxerPacket, bool)>, at: Span| {
                !both || queue.back().is_some_and(|(last, _)| last.at - at >= lead)
            };
            let opened = self.file_start.is_some() || self.video.is_none();
            let track = match self.queues.each_ref().map(first) {
                [Some(video), Some(audio)] => usize::from(opened && audio < video),
                [Some(at), None] if waited(&self.queues[0], at) => 0,
                [None, Some(at)]
                    if opened
                        && coming_cut.is_none_or(|cut| at < cut)
                        && waited(&self.queues[1], at) =>
                {
                    1
                }
                _ => return,
            };
            let Some((mut packet, opens_file)) = self.queues[track].pop_front() else { return };
            if opens_file {
                self.file_start = Some(packet.at);
                let video =
                    self.video.as_ref().map(|VideoTrack { format, .. }| crate::VideoTrack {
                        format: *format,
                        headers: payload::headers(format.codec, &packet.data),
                    });
                steps.push(Step::Open(
                    video,
                    self.audio.as_ref().map(|audio| audio.format().clone()),
                ));
            }
            packet.at -= self.file_start.unwrap_or_default();
            // Drop audio from before the file's start. Writing it would put all of the file's later
            // audio out of sync with the video.
            if packet.at + packet.duration * 0.5 >= Span::ZERO {
                steps.push(Step::Write(packet));
            }
        }
    }
}
