//! The sender's host: the real endpoint and session, with a virtual camera and encoder thread.

use nowcam_common::secure::{Endpoint, Event, PeerId};
use nowcam_common::send::session::{Encoded, Session};
use nowcam_common::units::Time;
use rand::rngs::StdRng;

use super::media::Encoder;
use super::{Filter, Setup, Sound};

pub struct SenderHost {
    pub endpoint: Endpoint,
    viewer: Option<Viewer>,
    next_picture: i64,
    next_sound: i64,
    rng: StdRng,
    /// Each frame's capture time, size, and whether it is a key frame.
    pub frames: Vec<(Time, usize, bool)>,
}

struct Viewer {
    peer: PeerId,
    session: Session,
    encoder: Encoder,
    waiting: Option<i64>,
    encoding: Option<(Time, Encoded)>,
}

impl SenderHost {
    pub(super) fn new(now: Time, setup: &Setup, endpoint: Endpoint, rng: StdRng) -> Self {
        let next_picture = (now.as_secs() * setup.source_fps).ceil() as i64;
        Self {
            endpoint,
            viewer: None,
            next_picture,
            next_sound: Sound::number_at(now),
            rng,
            frames: Vec::new(),
        }
    }

    pub fn session(&mut self) -> Option<&mut Session> {
        self.viewer.as_mut().map(|viewer| &mut viewer.session)
    }

    /// Does what is due, and returns when to be called again.
    pub(super) fn step(&mut self, now: Time, setup: &Setup, drops: &mut Filter) -> Time {
        self.endpoint.tick(now);
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Connected(peer, _) => {
                    let session = Session::new(now, setup.config.clone(), setup.numbering);
                    let encoder = Encoder::new(setup);
                    self.viewer =
                        Some(Viewer { peer, session, encoder, waiting: None, encoding: None });
                }
                Event::Packet(_, packet) => {
                    self.viewer.iter_mut().for_each(|viewer| viewer.session.receive(now, &packet))
                }
                Event::Closed(..) => self.viewer = None,
                Event::Moved(..) | Event::KeyChanged(..) | Event::Refused => {}
            }
        }
        if now >= setup.capture_time(self.next_picture) {
            if let Some(viewer) = &mut self.viewer {
                viewer.session.on_picture(now);
                viewer.waiting = Some(self.next_picture);
            }
            self.next_picture += 1;
        }
        if let Some(sound) =
            setup.sound.as_ref().filter(|_| now >= Sound::capture_time(self.next_sound + 1))
        {
            self.viewer
                .iter_mut()
                .for_each(|viewer| viewer.session.send_sound(now, &sound.frame(self.next_sound)));
            self.next_sound += 1;
        }
        let next_sound =
            setup.sound.as_ref().map_or(Time::NEVER, |_| Sound::capture_time(self.next_sound + 1));
        let next_capture = setup.capture_time(self.next_picture).min(next_sound);
        let Some(viewer) = &mut self.viewer else {
            return next_capture.min(self.endpoint.deadline());
        };

        if let Some((_, encoded)) = viewer.encoding.take_if(|(done, _)| now >= *done) {
            self.frames.push((encoded.frame.captured, encoded.frame.data.len(), encoded.frame.key));
            viewer.session.send_frame(now, encoded);
        }
        while let Some((_, packet)) = viewer.session.poll(now) {
            if !drops(now, &packet) {
                self.endpoint.send(now, viewer.peer, &packet);
            }
        }
        if let Some(number) = viewer.waiting.filter(|_| viewer.encoding.is_none())
            && let Some(plan) = viewer.session.plan(now, setup.capture_time(number))
        {
            let encoded =
                viewer.encoder.encode(number, setup.capture_time(number), plan, &mut self.rng);
            (viewer.waiting, viewer.encoding) = (None, Some((now + setup.encoding_time, encoded)));
        }
        let encoded = viewer.encoding.as_ref().map_or(Time::NEVER, |(done, _)| *done);
        next_capture.min(encoded).min(viewer.session.deadline()).min(self.endpoint.deadline())
    }
}
