//! One receiver's session, and the thread that encodes for it.

use std::time::SystemTime;

use nowcam_common::codec::VideoFormat;
use nowcam_common::rtcp::Ntp;
use nowcam_common::secure::{Identity, PeerId};
use nowcam_common::send::planner::Plan;
use nowcam_common::send::session::{Config, Encoded, Session, Status};
use nowcam_common::send::streams::Numbering;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, spawn};
use nowcam_media as media;
use nowcam_media::encode::PictureEncoder;
use tokio::sync::mpsc::UnboundedSender;
use tracing::warn;

use crate::feed::CapturedFrame;

/// A new viewer starts with the newest picture, unless that is older than this.
const FRESH: Span = Span::ms(200);

/// After its encoder has failed, a viewer waits this long for a new one.
const RETRY: Span = Span::ms(500);

/// Each viewer has at most one frame on its way through this. `None` if the encoder failed.
pub type Finished = (PeerId, Option<Encoded>);

pub struct Viewer {
    pub session: Session,
    pub identity: Identity,
    /// From capture to the end of encoding, for the last frame.
    pub encoding_delay: Span,
    /// At the last report.
    pub reported: Status,
    jobs: Mailbox<(CapturedFrame, Plan)>,
    encoding: bool,
    /// The newest picture, until the encoder is free and the link has room.
    waiting: Option<CapturedFrame>,
}

impl Viewer {
    pub fn new(
        peer: PeerId,
        identity: Identity,
        config: Config,
        newest: Option<CapturedFrame>,
        done: UnboundedSender<Finished>,
    ) -> Self {
        let (now, jobs) = (Time::now(), Mailbox::<(CapturedFrame, Plan)>::default());
        if let Some(format) = config.video {
            let (jobs, config) = (jobs.clone(), config.clone());
            spawn("encode", move || {
                let mut encoder = None;
                while let Some((shot, plan)) = jobs.take() {
                    let encoded = encode(&mut encoder, format, &config, &shot, plan);
                    if let Err(error) = &encoded {
                        warn!("cannot encode for receiver {}: {error}; trying again", peer.0);
                        (Time::now() + RETRY).sleep();
                    }
                    drop(done.send((peer, encoded.ok())));
                }
            });
        }
        Self {
            session: Session::new(
                now,
                config,
                Numbering::random(&mut rand::rng(), wall_clock(now)),
            ),
            identity,
            encoding_delay: Span::ZERO,
            reported: Status::default(),
            jobs,
            encoding: false,
            waiting: newest.filter(|shot| now - shot.captured < FRESH),
        }
    }

    pub fn offer(&mut self, shot: CapturedFrame) {
        self.session.on_picture(shot.captured);
        self.waiting = Some(shot);
    }

    pub fn start_encoding_if_possible(&mut self, now: Time) {
        if !self.encoding
            && let Some(plan) =
                self.waiting.as_ref().and_then(|shot| self.session.plan(now, shot.captured))
            && let Some(shot) = self.waiting.take()
        {
            self.encoding = true;
            self.jobs.put((shot, plan));
        }
    }

    pub fn on_encoded(&mut self, now: Time, encoded: Option<Encoded>) {
        self.encoding = false;
        let Some(encoded) = encoded else { return };
        self.encoding_delay = now - encoded.frame.captured;
        self.session.send_frame(now, encoded);
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        self.jobs.close();
    }
}

/// An encoder that fails is dropped. The next frame opens a new one, and is a key frame.
fn encode(
    slot: &mut Option<PictureEncoder>,
    format: VideoFormat,
    config: &Config,
    shot: &CapturedFrame,
    plan: Plan,
) -> Result<Encoded, media::Error> {
    let plan = Plan { key: plan.key || slot.is_none(), ..plan };
    let mut encoder =
        slot.take().map_or_else(|| PictureEncoder::on_own_thread(format, config), Ok)?;
    let encoded = encoder.encode(&shot.picture, shot.captured, plan)?;
    *slot = Some(encoder);
    Ok(encoded)
}

/// The NTP time at [`Time::ZERO`].
fn wall_clock(now: Time) -> Ntp {
    const SECONDS_TO_1970: u64 = 2_208_988_800;
    let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let fraction = Span::micros(unix.subsec_micros().into());
    Ntp((SECONDS_TO_1970 + unix.as_secs()) << 32).at(Time::ZERO + fraction - (now - Time::ZERO))
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use nowcam_common::codec::VideoCodec;
    use nowcam_common::units::Size;
    use nowcam_media::Picture;

    use super::*;
    use crate::args::Args;

    #[test]
    fn an_encoder_that_fails_is_replaced_and_the_next_frame_is_a_key_frame() {
        let format = VideoFormat::new(VideoCodec::Mpeg4, Size::new(64, 48), 30.0);
        let config = Args::parse_from(["nowcam-sender"]).session_config(Some(format), None);
        let shot = CapturedFrame {
            captured: Time::ZERO,
            picture: Picture::black(format.size).into(),
            format,
        };
        let mut slot = None;
        // A predicted frame of another size is an error.
        let keys = [format.size, format.size, Size::new(32, 32), format.size].map(|size| {
            let (bytes, effort) = (5000.0, Default::default());
            let plan =
                Plan { size, bytes, quick_bytes: bytes, good_quantizer: 4.0, key: false, effort };
            encode(&mut slot, format, &config, &shot, plan).ok().map(|encoded| encoded.frame.key)
        });
        assert_eq!(keys, [Some(true), Some(false), None, Some(true)]);
    }
}
