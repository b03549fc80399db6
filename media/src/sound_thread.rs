//! The way of captured sound to the network's thread. It is the same for a sender and for talk-back.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_common::codec::AudioCodec;
use nowcam_common::send::SoundVersions;
use nowcam_host::Queue;

use crate::capture::{self, Samples, Supervised};
use crate::echo::EchoCanceller;
use crate::encode::SoundEncoder;
use crate::record;

/// The frames that may wait for the network's thread, which is over a second's worth.
const BACKLOG: usize = 128;

pub struct SoundThread {
    source: Supervised<Samples>,
    encoder: SoundEncoder,
    pub echo: Option<EchoCanceller>,
    pub recording: Option<record::Input>,
    /// While it is set, silence is sent in place of the source's sound.
    pub muted: Arc<AtomicBool>,
    pub frames: Queue<(AudioCodec, SoundVersions)>,
    /// An encoder of another codec, for browsers. It runs only while its flag is set.
    pub second: Option<(SoundEncoder, Arc<AtomicBool>)>,
}

impl SoundThread {
    pub fn new(source: Supervised<Samples>, encoder: SoundEncoder) -> Self {
        let (muted, frames) = (Arc::default(), Queue::new(BACKLOG));
        Self { source, encoder, echo: None, recording: None, muted, frames, second: None }
    }

    /// Runs until the source ends or is stopped. See [`Supervised::run`] for `on_presence`.
    pub fn run(mut self, on_presence: impl Fn(bool)) -> Result<(), capture::Error> {
        self.echo.iter_mut().for_each(|echo| echo.align_with(self.encoder.frame_samples()));
        self.source.run(on_presence, |captured, samples, _| {
            let (captured, mut samples) = match &mut self.echo {
                Some(echo) => echo.process(captured, &samples),
                None => (captured, samples),
            };
            if self.muted.load(Relaxed) {
                samples.fill(0.0);
            }
            for versions in self.encoder.encode(&samples, captured)? {
                self.recording.iter().for_each(|recording| recording.sound(versions[0].1.clone()));
                self.frames.push((self.encoder.format().codec, versions));
            }
            if let Some((encoder, _)) = self.second.as_mut().filter(|(_, on)| on.load(Relaxed)) {
                for versions in encoder.encode(&samples, captured)? {
                    self.frames.push((encoder.format().codec, versions));
                }
            }
            Ok(())
        })
    }
}
