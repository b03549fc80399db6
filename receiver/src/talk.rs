//! Captures the sound for `--talk`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use nowcam_app::Failure;
use nowcam_common::codec::{AudioCodec, AudioFormat};
use nowcam_common::send::SoundVersions;
use nowcam_common::units::{Bitrate, Span};
use nowcam_host::{Queue, join_within, spawn};
use nowcam_media::capture::{Health, Samples, Supervised};
use nowcam_media::echo::EchoCanceller;
use nowcam_media::encode::SoundEncoder;
use nowcam_media::sound_thread::SoundThread;
use tracing::warn;

/// Opus has the least delay of our codecs, and every build has its encoder.
const CODEC: (AudioCodec, Bitrate) = (AudioCodec::Opus, Bitrate::kbps(48.0));
const STOPPING_TIME: Span = Span::ms(300);

/// Dropping it ends the thread.
pub struct Microphone {
    pub muted: Arc<AtomicBool>,
    frames: Queue<(AudioCodec, SoundVersions)>,
    pub format: AudioFormat,
    health: Arc<Health>,
    thread: Option<JoinHandle<()>>,
}

impl Microphone {
    pub fn start(
        source: Supervised<Samples>,
        echo: Option<EchoCanceller>,
    ) -> Result<Self, Failure> {
        let encoder = SoundEncoder::new(CODEC.0, CODEC.1)?;
        let (format, health) = (encoder.format().clone(), Arc::clone(&source.health));
        let mut sound = SoundThread::new(source, encoder);
        sound.echo = echo;
        let (muted, frames) = (Arc::clone(&sound.muted), sound.frames.clone());
        let thread = spawn("talk", move || {
            let frames = sound.frames.clone();
            sound.run(|_| ()).unwrap_or_else(|error| warn!("talk-back has stopped: {error}"));
            frames.close();
        });
        Ok(Self { muted, frames, format, health, thread: Some(thread) })
    }

    /// Safe to cancel. `None` once the source has ended.
    pub async fn next(&self) -> Option<SoundVersions> {
        Some(self.frames.next().await?.1)
    }

    pub fn works(&self) -> bool {
        !self.health.failed.load(Relaxed) && !self.frames.is_closed()
    }
}

impl Drop for Microphone {
    fn drop(&mut self) {
        self.health.stop.store(true, Relaxed);
        self.thread.take().map(|thread| join_within(thread, STOPPING_TIME));
    }
}
