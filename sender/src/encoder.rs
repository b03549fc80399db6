//! The thread that encodes for one viewer.

use std::sync::Arc;

use nowcam_common::codec::VideoFormat;
use nowcam_common::secure::PeerId;
use nowcam_common::send::planner::Plan;
use nowcam_common::send::session::{Config, Encoded};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, spawn};
use nowcam_media::encode::PictureEncoder;
use nowcam_media::{self as media, Picture};
use tracing::warn;

/// After its encoder has failed, a viewer waits this long for a new one.
const RETRY: Span = Span::ms(500);

/// The encoded frames of all viewers. A frame is `None` if the encoder failed.
pub type Finished = Queue<(PeerId, Option<Encoded>)>;

/// Dropping it ends the thread.
pub struct EncoderThread(Mailbox<Job>);

pub struct Job {
    pub captured: Time,
    pub picture: Arc<Picture>,
    pub plan: Plan,
}

impl EncoderThread {
    pub fn start(peer: PeerId, format: VideoFormat, config: Config, finished: Finished) -> Self {
        let jobs = Mailbox::default();
        let its_jobs = jobs.clone();
        spawn("encode", move || {
            let mut encoder = None;
            while let Some(job) = its_jobs.take() {
                let encoded = encode(&mut encoder, format, &config, job);
                if let Err(error) = &encoded {
                    warn!("cannot encode for receiver {}: {error}; trying again", peer.0);
                    (Time::now() + RETRY).sleep();
                }
                // A viewer has at most one frame under way, and would stall if that were dropped.
                finished.push_weighing((peer, encoded.ok()), 0);
            }
        });
        Self(jobs)
    }

    pub fn encode(&self, job: Job) {
        self.0.put(job);
    }
}

impl Drop for EncoderThread {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// An encoder that fails is dropped. The next frame opens a new one, and is a key frame.
fn encode(
    slot: &mut Option<PictureEncoder>,
    format: VideoFormat,
    config: &Config,
    Job { captured, picture, plan }: Job,
) -> Result<Encoded, media::Error> {
    let plan = Plan { key: plan.key || slot.is_none(), ..plan };
    let mut encoder =
        slot.take().map_or_else(|| PictureEncoder::on_own_thread(format, config), Ok)?;
    let encoded = encoder.encode(&picture, captured, plan)?;
    *slot = Some(encoder);
    Ok(encoded)
}

#[cfg(test)]
mod tests {
    use nowcam_common::codec::VideoCodec;
    use nowcam_common::units::Size;

    use super::*;

    #[test]
    fn an_encoder_that_fails_is_replaced_and_the_next_frame_is_a_key_frame() {
        let format = VideoFormat::new(VideoCodec::Mpeg4, Size::new(64, 48), 30.0);
        let config = crate::Config::default().session(Some(format), None);
        let mut slot = None;
        // A predicted frame of another size is an error.
        let keys = [format.size, format.size, Size::new(32, 32), format.size].map(|size| {
            let (bytes, effort) = (5000.0, Default::default());
            let plan =
                Plan { size, bytes, quick_bytes: bytes, good_quantizer: 4.0, key: false, effort };
            encode(
                &mut slot,
                format,
                &config,
                Job { captured: Time::ZERO, picture: Picture::black(format.size).into(), plan },
            )
            .ok()
            .map(|encoded| encoded.frame.key)
        });
        assert_eq!(keys, [Some(true), Some(false), None, Some(true)]);
    }
}
