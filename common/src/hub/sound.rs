//! Passes the robot's sound to its viewers, and one viewer's voice to the robot. Neither waits in a buffer here.

use super::{Event, Room};
use crate::codec::{AudioCodec, AudioFormat, SoundFrame};
use crate::data::Refusal;
use crate::receive::{self, ScheduledSound};
use crate::secure::{Capabilities, PeerId};
use crate::units::{Bitrate, Span, Time};

/// Sound is put on our clock anew when it has drifted this far from the estimate of its capture time.
const MAX_DRIFT: Span = Span::ms(100);
/// Another viewer may talk once the last has sent nothing for this long.
const TALKER_HOLD: Span = Span::ms(500);

/// Gives frames capture times on this host's clock that are exactly as far apart as their samples.
#[derive(Default)]
pub struct Retimer {
    origin: Option<Time>,
}

#[derive(Default)]
pub struct Talk {
    /// Who talks, and when it was last heard.
    talker: Option<(PeerId, Time)>,
    clock: Retimer,
}

impl Retimer {
    fn retime(&mut self, sound: ScheduledSound, estimate: Time) -> SoundFrame {
        self.origin.take_if(|origin| (*origin + sound.place - estimate).abs() > MAX_DRIFT);
        let captured = *self.origin.get_or_insert(estimate - sound.place) + sound.place;
        SoundFrame { captured, ..sound.frame }
    }
}

impl<P: Clone> Room<P> {
    pub fn send_opus(&mut self, now: Time, frame: SoundFrame) {
        self.viewers.on_sound(now, AudioCodec::Opus, &vec![(rate_of(&frame), frame)]);
    }

    pub(super) fn on_sound(&mut self, now: Time, sound: ScheduledSound) {
        let estimate = self.local_time(now, sound.frame.captured);
        let frame = self.sound_clock.retime(sound, estimate);
        let is_opus = self.audio.as_ref().is_some_and(|it| it.codec == AudioCodec::Opus);
        if self.records || !is_opus && self.viewers.iter().len() > 0 {
            self.events.push_back(Event::Sound(frame.clone()));
        }
        if is_opus {
            self.send_opus(now, frame);
        }
    }

    pub(super) fn on_talk(&mut self, now: Time, peer: PeerId, event: receive::Event) {
        let receive::Event::Sound(sound) = event else { return };
        let Talk { talker, clock } = &mut self.talk;
        let refusal = if talker.is_some_and(|(it, heard)| it != peer && now - heard < TALKER_HOLD) {
            Some(Refusal::Busy)
        } else {
            if talker.replace((peer, now)).is_none_or(|(it, _)| it != peer) {
                *clock = Retimer::default();
            }
            if self.robot.outgoing.sound.is_none() && self.robot.supports(Capabilities::TALK) {
                self.robot.outgoing.add_sound(AudioFormat::plain(AudioCodec::Opus), true);
            }
            let estimate = sound.frame.captured;
            let frame = clock.retime(sound, estimate);
            self.robot.send_sound(now, &vec![(rate_of(&frame), frame)]);
            self.robot.sound_refusal(now)
        };
        if let Some((viewer, refusal)) = self.viewers.get_mut(peer).zip(refusal) {
            viewer.unheard = Some((now, refusal));
        }
    }
}

fn rate_of(frame: &SoundFrame) -> Bitrate {
    Bitrate::of(frame.data.len() as f64, frame.duration.max(Span::ms(1)))
}
