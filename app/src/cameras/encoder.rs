//! The threads that encode, one for each encoder that the viewers need.

use std::collections::BTreeMap;
use std::sync::Arc;

use nowcam_common::codec::EncoderSettings;
use nowcam_common::encoders::{self, EncoderId, Encoders, Output};
use nowcam_common::send::planner::Plan;
use nowcam_common::send::{Encoded, Slice};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox, Queue, lower_priority, spawn};
use nowcam_media::encode::{Abilities, ChosenElement, ElementEncoder, Encoder, SoftwareEncoder};
use nowcam_media::{self as media, Picture};
use tracing::warn;

/// After an encoder has failed, its viewers wait this long for a new one.
const RETRY: Span = Span::ms(500);
/// The least time for which a GStreamer element's frame is waited for.
const ELEMENT_PATIENCE: Span = Span::ms(50);

type Job = encoders::Job<Arc<Picture>>;

pub struct EncoderThreads {
    /// The GStreamer element to encode with, if any.
    element: Option<ChosenElement>,
    /// The threads give way to the one that starts them, as a hub's must to its forwarding.
    pub gives_way: bool,
    threads: BTreeMap<EncoderId, EncoderThread>,
    /// What all encoders have made.
    pub finished: Queue<(EncoderId, Output)>,
}

/// Dropping it ends the thread.
struct EncoderThread(Mailbox<Job>);

/// Opens an encoder on first use. One that fails is dropped, and the next frame opens FFmpeg's and
/// is a key frame.
struct Reopening {
    settings: EncoderSettings,
    element: Option<ChosenElement>,
    encoder: Option<Box<dyn Encoder>>,
    on_slice: Arc<dyn Fn(Slice) + Send + Sync>,
}

impl EncoderThreads {
    pub fn new(element: Option<ChosenElement>) -> Self {
        Self { element, gives_way: false, threads: BTreeMap::new(), finished: Queue::new(0) }
    }

    /// Starts and ends threads to match what the viewers need.
    pub fn follow(&mut self, encoders: &Encoders<Arc<Picture>>) {
        self.threads.retain(|id, _| encoders.iter().any(|(needed, _)| needed == *id));
        for (id, settings) in encoders.iter() {
            if !self.threads.contains_key(&id) {
                self.threads.insert(id, self.start(id, settings));
            }
        }
    }

    pub fn encode(&self, job: Job) {
        self.threads[&job.encoder].0.put(job);
    }

    fn start(&self, id: EncoderId, settings: EncoderSettings) -> EncoderThread {
        let (jobs, finished) = (Mailbox::<Job>::default(), self.finished.clone());
        // Each job has an answer, and its viewers would stall if that were dropped.
        let give = move |output| _ = finished.push_weighing((id, output), 0);
        let (its_jobs, gives_way, give_slice) = (jobs.clone(), self.gives_way, give.clone());
        let mut encoder =
            Reopening::new(settings, self.element.clone(), move |it| give_slice(Output::Slice(it)));
        spawn("encode", move || {
            gives_way.then(lower_priority);
            while let Some(Job { picture, captured, plan, .. }) = its_jobs.take() {
                let encoded = encoder.encode(&picture, captured, plan).unwrap_or_else(|error| {
                    encoder.on_failure(plan, &error);
                    None
                });
                give(encoded.map_or(Output::Nothing, Output::Frame));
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

impl Reopening {
    fn new(
        settings: EncoderSettings,
        element: Option<ChosenElement>,
        on_slice: impl Fn(Slice) + Send + Sync + 'static,
    ) -> Self {
        let element = element.filter(|_| Abilities::ELEMENT.suit(&settings));
        Self { settings, element, encoder: None, on_slice: Arc::new(on_slice) }
    }

    fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        plan: Plan,
    ) -> Result<Option<Encoded>, media::Error> {
        let plan = if self.encoder.is_none() { plan.as_key_frame() } else { plan };
        let mut encoder = self.encoder.take().map_or_else(|| self.open(), Ok)?;
        let encoded = encoder.encode(picture, captured, plan)?;
        self.encoder = Some(encoder);
        Ok(encoded)
    }

    fn open(&self) -> Result<Box<dyn Encoder>, media::Error> {
        Ok(match self.element.clone() {
            Some(element) => {
                Box::new(ElementEncoder::new(element, self.settings, ELEMENT_PATIENCE))
            }
            None => {
                let (encoder, give) =
                    (SoftwareEncoder::on_own_thread(self.settings)?, Arc::clone(&self.on_slice));
                Box::new(encoder.giving_slices_to(move |it| give(it)))
            }
        })
    }

    fn on_failure(&mut self, plan: Plan, error: &media::Error) {
        if let Some(ChosenElement { description, .. }) = self.element.take() {
            warn!("{description} failed at {}: {error}; encoding in software instead", plan.size);
        } else {
            warn!("cannot encode: {error}; trying again");
            (Time::now() + RETRY).sleep();
        }
    }
}

#[cfg(test)]
mod tests {
    use nowcam_common::codec::{VideoCodec, VideoFormat};
    use nowcam_common::units::Size;

    use super::*;

    #[test]
    fn an_encoder_that_fails_is_replaced_and_the_next_frame_is_a_key_frame() {
        let format = VideoFormat::new(VideoCodec::Mpeg4, Size::new(64, 48), 30.0);
        let mut software = Reopening::new(media::unsliced(format), None, drop);
        let too_wide = Size::new(8200, 16);
        let keys = [format.size, format.size, too_wide, format.size].map(|size| {
            let plan = Plan::new(size, 5000.0, false);
            software
                .encode(&Picture::black(format.size).into(), Time::ZERO, plan)
                .ok()
                .map(|it| it.unwrap().frame.key)
        });
        assert_eq!(keys, [Some(true), Some(false), None, Some(true)]);
    }
}
