//! The sender's cameras as it describes them, and this end's choice among them.

use super::{Event, IncomingTracks};
use crate::cameras::{CameraName, CameraState, Choice};
use crate::codec::{Streams, VideoCodec, VideoFormat};
use crate::rtcp::CameraDescription;
use crate::units::{Span, Time};

/// A choice is repeated until the sender's descriptions show it. The wait doubles from the first to the second.
const REPEATS: (Span, Span) = (Span::ms(10), Span::ms(250));

pub(super) struct Cameras {
    /// By track. One that has not been described yet is `None`.
    described: Vec<Option<CameraDescription>>,
    /// The tracks whose formats have been announced.
    announced: Vec<usize>,
    /// Until this end has chosen, it takes the first camera.
    choice: Choice,
    next_repeat: Time,
    wait: Span,
}

impl Cameras {
    pub fn new() -> Self {
        Self {
            described: Vec::new(),
            announced: Vec::new(),
            choice: Choice { number: 0, tracks: vec![0] },
            next_repeat: Time::NEVER,
            wait: REPEATS.0,
        }
    }

    /// The first description fixes the number of cameras.
    pub fn describe(&mut self, camera: CameraDescription) {
        if self.described.is_empty() {
            self.described.resize(camera.count, None);
        }
        if let Some(place) = self.described.get_mut(camera.track) {
            let name = place.take().map_or(camera.name, |before| before.name);
            *place = Some(CameraDescription { name, ..camera });
        }
    }

    /// `None` until all have been described, or if two have one name.
    pub fn names(&self) -> Option<Vec<CameraName>> {
        let names = self.described.iter().map(|it| Some(it.as_ref()?.name.clone()));
        let names = names.collect::<Option<Vec<_>>>()?;
        let are_distinct = (0..names.len()).all(|index| !names[..index].contains(&names[index]));
        (!names.is_empty() && are_distinct).then_some(names)
    }

    pub fn get(&self, track: usize) -> Option<&CameraDescription> {
        self.described.get(track)?.as_ref()
    }

    pub fn first(&self) -> usize {
        self.choice.tracks.first().copied().unwrap_or(0)
    }

    /// Whether a track's frames may be given out. Plain RTP has no descriptions, and needs none.
    pub fn is_announced(&self, track: usize) -> bool {
        self.described.is_empty() || self.announced.contains(&track)
    }

    /// Whether a key frame could come if we asked for one.
    pub fn is_sent(&self, track: usize) -> bool {
        self.get(track).is_none_or(|it| it.state == CameraState::Live)
    }

    /// The event for a camera that this end takes, and that has just been described with its real format.
    pub fn announce(&mut self, codec: VideoCodec) -> Option<Event> {
        for camera in self.described.iter().flatten() {
            let is_sent =
                camera.state == CameraState::Live && self.choice.tracks.contains(&camera.track);
            if is_sent && !self.announced.contains(&camera.track) {
                let (size, matrix) = (Some(camera.size), camera.matrix);
                let streams = Streams {
                    camera: camera.name.clone(),
                    video: Some(codec),
                    size,
                    matrix,
                    audio: None,
                };
                self.announced.push(camera.track);
                return Some(Event::Video(camera.track, streams, Some(camera.fps)));
            }
        }
        None
    }

    fn choose(&mut self, now: Time, tracks: Vec<usize>) {
        self.choice = Choice { number: self.choice.number + 1, tracks };
        (self.next_repeat, self.wait) = (now, REPEATS.0);
    }

    /// The packet with our choice, if it is due.
    pub fn poll(&mut self, now: Time) -> Option<Vec<u8>> {
        (now >= self.deadline()).then_some(())?;
        (self.next_repeat, self.wait) = (now + self.wait, (self.wait * 2.0).min(REPEATS.1));
        Some(self.choice.to_bytes())
    }

    pub fn deadline(&self) -> Time {
        let rank = |track| self.choice.tracks.iter().position(|it| *it == track);
        let is_obeyed = self.described.iter().flatten().all(|it| it.rank == rank(it.track));
        if is_obeyed { Time::NEVER } else { self.next_repeat }
    }
}

impl IncomingTracks {
    /// The sender's cameras in its own order, each with what it says of it.
    pub fn cameras(&self) -> impl Iterator<Item = (&CameraName, CameraState)> {
        let described = self.cameras.described.iter().take(self.videos.len()).flatten();
        described.map(|it| (&it.name, it.state))
    }

    /// A camera's format and state, as the sender last gave them.
    pub fn described(&self, track: usize) -> Option<(VideoFormat, CameraState)> {
        let camera = self.cameras.get(track)?;
        Some((camera.format(self.videos.get(track)?.codec()), camera.state))
    }

    /// The tracks that this end takes, with the one that it steers by first.
    pub fn chosen(&self) -> &[usize] {
        &self.cameras.choice.tracks
    }

    /// Takes only these tracks, in this order. Those that the sender does not have are left out.
    pub fn choose(&mut self, now: Time, mut tracks: Vec<usize>) {
        tracks.retain(|it| *it < self.videos.len());
        if !tracks.is_empty() {
            self.cameras.choose(now, tracks);
        }
    }

    /// Takes no camera. A sender obeys that only for a hub, or if it has requests.
    pub fn choose_none(&mut self, now: Time) {
        self.cameras.choose(now, Vec::new());
    }
}
