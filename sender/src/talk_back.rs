//! Plays the sound that viewers send back.

use std::thread::JoinHandle;

use nowcam_common::receive::Event;
use nowcam_common::secure::PeerId;
use nowcam_common::units::Span;
use nowcam_host::{join_within, spawn};
use nowcam_media::AudioDecoder;
use nowcam_media::echo::EchoReference;
use nowcam_media::speaker::{self, PlayoutHandle, SoundPlayout};
use tracing::{info, warn};

const STOPPING_TIME: Span = Span::ms(500);

pub struct TalkBack {
    pub playout: PlayoutHandle,
    /// The speaker is opened with the first sound, so a sender that nobody talks to needs none.
    speaker: Option<(speaker::Settings, SoundPlayout)>,
    thread: Option<JoinHandle<()>>,
}

impl TalkBack {
    pub fn new(device: &str, echo: Option<EchoReference>) -> Self {
        let device = (device != "default").then(|| device.into());
        let (settings, mut playout) =
            (speaker::Settings { device, buffer: None }, SoundPlayout::new(false, None));
        playout.echo = echo;
        Self { playout: playout.handle(), speaker: Some((settings, playout)), thread: None }
    }

    pub fn take(&mut self, peer: PeerId, event: Event) {
        match event {
            Event::Begin(Some(format), _) => match AudioDecoder::new(&format) {
                Ok(decoder) => {
                    info!("receiver {} is talking back", peer.0);
                    if let Some((settings, playout)) = self.speaker.take() {
                        self.thread =
                            Some(spawn("speaker", move || speaker::run(&settings, playout)));
                    }
                    self.playout.begin(peer, decoder);
                }
                Err(error) => warn!("cannot decode the sound of receiver {}: {error}", peer.0),
            },
            Event::Sound(sound) => self.playout.push(peer, sound),
            Event::SoundRestarted => self.playout.restart(peer),
            Event::Begin(None, _) | Event::Video(..) | Event::Frame(_) => {}
        }
    }

    pub fn end(&self, peer: PeerId) {
        self.thread.iter().for_each(|_| self.playout.end(peer));
    }
}

impl Drop for TalkBack {
    fn drop(&mut self) {
        self.playout.finish();
        self.thread.take().map(|thread| join_within(thread, STOPPING_TIME));
    }
}
