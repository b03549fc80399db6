//! The threads that encode, one for each encoder that the viewers need.

use std::collections::BTreeMap;
use std::sync::Arc;

use nowcam_common::codec::VideoFormat;
use nowcam_common::ends::{self, EncoderId, Viewers};
use nowcam_common::send::planner::Plan;
use nowcam_common::send::session::{Config, Encoded};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, spawn};
use nowcam_media::encode::{ChosenElement, ElementEncoder, PictureEncoder};
use nowcam_media::{self as media, Picture};
use tracing::warn;

/// After an encoder has failed, its viewers wait this long for a new one.
const RETRY: Span = Span::ms(500);
/// The least time for which a GStreamer element's frame is waited for.
const ELEMENT_PATIENCE: Span = Span::ms(50);

type Job = ends::Job<Arc<Picture>>;

pub struct EncoderThreads {
    /// The GStreamer element to encode with, if any.
    element: Option<ChosenElement>,
    threads: BTreeMap<EncoderId, EncoderThread>,
    /// The frames of all encoders. `None` only says that the encoder is free again.
    pub finished: Queue<(EncoderId, Option<Encoded>)>,
}

/// Dropping it ends the thread.
struct EncoderThread(Mailbox<Job>);

/// Opens FFmpeg's encoder on first use. One that fails is dropped, and the next frame opens a new one
/// and is a key frame.
struct Software {
    format: VideoFormat,
    config: Config,
    encoder: Option<PictureEncoder>,
}

impl EncoderThreads {
    pub fn new(element: Option<ChosenElement>) -> Self {
        Self { element, threads: BTreeMap::new(), finished: Queue::new(0) }
    }

    /// Starts and ends threads to match what the viewers need.
    pub fn follow(&mut self, viewers: &Viewers<Arc<Picture>>) {
        self.threads.retain(|id, _| viewers.encoders().any(|(needed, _)| needed == *id));
        for (id, config) in viewers.encoders() {
            if let Some(format) = config.video.filter(|_| !self.threads.contains_key(&id)) {
                self.threads.insert(id, self.start(id, format, config.clone()));
            }
        }
    }

    pub fn encode(&self, job: Job) {
        self.threads[&job.encoder].0.put(job);
    }

    fn start(&self, id: EncoderId, format: VideoFormat, config: Config) -> EncoderThread {
        let (jobs, finished, element) =
            (Mailbox::<Job>::default(), self.finished.clone(), self.element.clone());
        let its_jobs = jobs.clone();
        // Each job has an answer, and its viewers would stall if that were dropped.
        let answer = move |encoded| _ = finished.push_weighing((id, encoded), 0);
        spawn("encode", move || {
            // An element cannot be told to make each slice fit a packet.
            if let Some(element) = element.filter(|_| !config.needs_small_slices()) {
                let mut encoder = ElementEncoder::new(element, format, &config);
                while let Some(Job { picture, captured, plan, .. }) = its_jobs.take() {
                    match encoder.encode(&picture, captured, plan, ELEMENT_PATIENCE) {
                        Ok(encoded) => answer(encoded),
                        Err(error) => {
                            warn!(
                                "{} failed at {}: {error}; encoding in software instead",
                                encoder.element.description, plan.size
                            );
                            answer(None);
                            break;
                        }
                    }
                }
            }
            let mut software = Software { format, config, encoder: None };
            while let Some(Job { picture, captured, plan, .. }) = its_jobs.take() {
                let encoded = software.encode(&picture, captured, plan);
                if let Err(error) = &encoded {
                    warn!("cannot encode: {error}; trying again");
                    (Time::now() + RETRY).sleep();
                }
                answer(encoded.ok());
            }
        });
        EncoderThread(jobs)
    }
}

impl Drop for EncoderThread {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Software {
    fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        plan: Plan,
    ) -> Result<Encoded, media::Error> {
        let plan = Plan { key: plan.key || self.encoder.is_none(), ..plan };
        let open = || PictureEncoder::on_own_thread(self.format, &self.config);
        let mut encoder = self.encoder.take().map_or_else(open, Ok)?;
        let encoded = encoder.encode(picture, captured, plan)?;
        self.encoder = Some(encoder);
        Ok(encoded)
    }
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
        let mut software = Software { format, config, encoder: None };
        let too_wide = Size::new(8200, 16);
        let keys = [format.size, format.size, too_wide, format.size].map(|size| {
            let (bytes, effort) = (5000.0, Default::default());
            let plan =
                Plan { size, bytes, quick_bytes: bytes, good_quantizer: 4.0, key: false, effort };
            software
                .encode(&Picture::black(format.size).into(), Time::ZERO, plan)
                .ok()
                .map(|it| it.frame.key)
        });
        assert_eq!(keys, [Some(true), Some(false), None, Some(true)]);
    }
}
