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
    settings: speaker::Settings,
    echo: Option<EchoReference>,
    /// The speaker is opened with the first sound, so a sender that nobody talks to needs none.
    playing: Option<(PlayoutHandle, JoinHandle<()>)>,
}

impl TalkBack {
    pub fn new(device: &str, echo: Option<EchoReference>) -> Self {
        let device = (device != "default").then(|| device.into());
        Self { settings: speaker::Settings { device, buffer: None }, echo, playing: None }
    }

    pub fn take(&mut self, peer: PeerId, event: Event) {
        let (playout, _) = self.playing.get_or_insert_with(|| {
            let (mut playout, settings) = (SoundPlayout::new(false, None), self.settings.clone());
            playout.echo = self.echo.clone();
            (playout.handle(), spawn("speaker", move || speaker::run(&settings, playout)))
        });
        match event {
            Event::Streams(streams, _) => match streams.audio.as_ref().map(AudioDecoder::new) {
                Some(Ok(decoder)) => {
                    info!("receiver {} is talking back", peer.0);
                    playout.begin(peer, decoder);
                }
                Some(Err(error)) => {
                    warn!("cannot decode the sound of receiver {}: {error}", peer.0)
                }
                None => {}
            },
            Event::Sound(sound) => playout.push(peer, sound),
            Event::SoundRestarted => playout.restart(peer),
            Event::Frame(_) => {}
        }
    }

    pub fn has_failed(&self) -> bool {
        self.playing.as_ref().is_some_and(|(playout, _)| playout.has_failed())
    }

    pub fn end(&self, peer: PeerId) {
        self.playing.iter().for_each(|(playout, _)| playout.end(peer));
    }
}

impl Drop for TalkBack {
    fn drop(&mut self) {
        if let Some((playout, thread)) = self.playing.take() {
            playout.finish();
            join_within(thread, STOPPING_TIME);
        }
    }
}
