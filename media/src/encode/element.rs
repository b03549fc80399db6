//! Encodes H.264 to [`Plan`]s with a GStreamer element, such as a hardware encoder.
//!
//! Some elements hold frames back: they give one only when later pictures have gone in. Others are
//! just slow, and further pictures would only queue up inside them. So we learn how many an element
//! holds back, and give it no more than that needs.

use std::collections::VecDeque;
use std::sync::Arc;

use nowcam_common::codec::{EncoderSettings, VideoCodec, VideoFormat, VideoFrame};
use nowcam_common::payload;
use nowcam_common::send::Encoded;
use nowcam_common::send::planner::Plan;
use nowcam_common::units::{Span, Time};
use nowcam_common::window::RecentMax;
use nowcam_host::Clock;

use super::element_pipeline::{ElementPipeline, Output, kind_of};
use super::elements::KEY_FRAME_UNITS;
use super::loose_rate::LooseRate;
use super::{Abilities, Encoder};
use crate::{Converter, Error, Picture};

/// The only codec that we take from an element.
pub const ELEMENT_CODEC: VideoCodec = VideoCodec::H264;
/// While the element holds this many pictures, further ones are skipped.
const MAX_HELD: usize = 4;
/// An element that holds `MAX_HELD` pictures for this long has failed.
const STUCK: Span = Span::secs(3);
/// An element may drop a picture and not say so. So a frame is waited for only this many times as long
/// as the slowest within `WORK_MEMORY` took, and at most for `MAX_PATIENCE`.
const PATIENCE_FACTOR: f64 = 3.0;
const WORK_MEMORY: Span = Span::secs(5);
const MAX_PATIENCE: Span = Span::ms(500);

/// An element, and what is known of it.
#[derive(Clone, Debug)]
pub struct ChosenElement {
    /// Its name, and perhaps properties.
    pub description: String,
    /// How many more pictures it needs before it gives a picture's frame.
    holds_back: usize,
}

pub struct ElementEncoder {
    pub element: ChosenElement,
    settings: EncoderSettings,
    patience: Span,
    open: Option<OpenElement>,
    converter: Converter,
    last_target: Option<f64>,
}

/// The element at one picture size.
struct OpenElement {
    pipeline: ElementPipeline,
    held: VecDeque<Held>,
    rate: LooseRate,
    /// The latest SPS and PPS. Some elements give them only once.
    headers: Vec<u8>,
    /// How long the element has worked on each frame, and when it gave the last.
    work: RecentMax,
    last_frame: Time,
    /// The last wait for a frame was in vain.
    is_overdue: bool,
}

/// A picture that is inside the element.
struct Held {
    number: u64,
    pushed: Time,
    captured: Time,
    plan: Plan,
    expected_bytes: f64,
}

impl From<&str> for ChosenElement {
    fn from(description: &str) -> Self {
        Self { description: description.into(), holds_back: 0 }
    }
}

impl ElementEncoder {
    /// Each frame is waited for at least for `patience`.
    pub fn new(element: ChosenElement, settings: EncoderSettings, patience: Span) -> Self {
        let converter = Converter::default();
        Self { element, settings, patience, open: None, converter, last_target: None }
    }
}

impl Encoder for ElementEncoder {
    fn abilities(&self) -> Abilities {
        Abilities::ELEMENT
    }

    /// The picture is skipped if the element has fallen behind.
    fn encode(
        &mut self,
        picture: &Arc<Picture>,
        captured: Time,
        plan: Plan,
    ) -> Result<Option<Encoded>, Error> {
        // A key frame's budget must not become the running rate. The element sizes key frames by itself.
        let target = match plan.key {
            true => self.last_target.unwrap_or(plan.bytes / KEY_FRAME_UNITS),
            false => *self.last_target.insert(plan.target_bytes()),
        };
        let ChosenElement { description, holds_back } = &mut self.element;
        let open = match self.open.take().filter(|it| it.pipeline.format().size == plan.size) {
            Some(open) => open,
            None => {
                let format = VideoFormat { size: plan.size, ..self.settings.format };
                OpenElement::new(description, EncoderSettings { format, ..self.settings }, target)?
            }
        };
        let open = self.open.insert(open);
        if let Some(late) = open.take(Time::now(), holds_back) {
            return Ok(Some(late));
        }
        if open.held.len() <= *holds_back || open.is_overdue {
            let picture = self.converter.resize(picture, plan.size)?;
            open.push(picture, captured, plan, target).map_err(Error::Other)?;
        }
        if open.held.len() <= *holds_back {
            return Ok(None);
        }
        let usual = open.work.get().map_or(MAX_PATIENCE, |work| work * PATIENCE_FACTOR);
        let frame = open.take(Time::now() + usual.min(MAX_PATIENCE).max(self.patience), holds_back);
        open.is_overdue = frame.is_none();
        if open.work.get().is_none() {
            *holds_back = open.held.len().min(MAX_HELD - 1);
        }
        open.pipeline.check().map_err(Error::Other)?;
        Ok(frame)
    }
}

impl OpenElement {
    fn new(description: &str, settings: EncoderSettings, frame_bytes: f64) -> Result<Self, Error> {
        Ok(Self {
            pipeline: ElementPipeline::open(description, settings, frame_bytes)
                .map_err(Error::Other)?,
            held: VecDeque::new(),
            rate: LooseRate::new(kind_of(description).change_costs_key_frame),
            headers: Vec::new(),
            work: RecentMax::new(WORK_MEMORY),
            last_frame: Time::LONG_AGO,
            is_overdue: false,
        })
    }

    fn push(
        &mut self,
        picture: Arc<Picture>,
        captured: Time,
        plan: Plan,
        target: f64,
    ) -> Result<(), String> {
        let now = Time::now();
        if let Some(newest) = self.held.get(MAX_HELD - 1) {
            let is_stuck = now - newest.pushed > STUCK;
            return if is_stuck { Err("it gives no frames".into()) } else { Ok(()) };
        }
        // The planner goes on asking for a key frame until it has seen one.
        let key = plan.key && !self.held.iter().any(|held| held.plan.key);
        let change = self.rate.steer(captured, target, key);
        self.held.push_back(Held {
            number: self.pipeline.next_number(),
            pushed: now,
            captured,
            plan: Plan { key, ..plan },
            expected_bytes: self.rate.expected(),
        });
        change.map_or(Ok(()), |bytes| self.pipeline.set_frame_bytes(bytes))?;
        self.pipeline.push(picture, key)
    }

    /// Waits for a frame until `deadline`. Lowers `holds_back` if the element needed fewer pictures.
    fn take(&mut self, deadline: Time, holds_back: &mut usize) -> Option<Encoded> {
        loop {
            let output = self.pipeline.outputs.take_within(deadline - Time::now())?;
            if let Some(frame) = self.on_output(output, *holds_back) {
                (*holds_back, self.is_overdue) = (self.held.len().min(*holds_back), false);
                return Some(frame);
            }
        }
    }

    fn on_output(&mut self, output: Output, holds_back: usize) -> Option<Encoded> {
        let Output { at, number, mut data } = output;
        let (headers, key) =
            (payload::headers(ELEMENT_CODEC, &data), payload::is_key(ELEMENT_CODEC, &data));
        let is_only_headers = !headers.is_empty() && !key && data.len() <= headers.len();
        if !headers.is_empty() {
            self.headers = headers;
        }
        if is_only_headers {
            return None;
        }
        // The element has dropped the pictures before this one that it still seems to hold.
        let dropped = self.held.iter().position(|held| Some(held.number) == number).unwrap_or(0);
        self.held.drain(..dropped);
        let could_begin = self.held.get(holds_back).or(self.held.back())?.pushed;
        self.work.push(at, at - could_begin.max(self.last_frame));
        self.last_frame = at;
        let Held { captured, plan, expected_bytes, .. } = self.held.pop_front()?;
        if !key {
            self.rate.learn(expected_bytes, data.len());
        } else if !payload::stands_alone(ELEMENT_CODEC, &data) {
            data.splice(..0, self.headers.iter().copied());
        }
        let coarseness = self.rate.coarseness(plan.size, plan.bytes);
        Some(Encoded {
            frame: VideoFrame::new(captured, key, data),
            coarseness,
            repairs_from: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use nowcam_common::units::Size;

    use super::super::choice::trial_plan;
    use super::*;

    /// For each of 12 pictures, the number of the picture whose frame came in answer to it.
    fn answers(description: &str, patience: Span) -> Vec<Option<i64>> {
        let format = VideoFormat::new(ELEMENT_CODEC, Size::new(64, 48), 30.0);
        let mut encoder =
            ElementEncoder::new(description.into(), crate::unsliced(format), patience);
        let picture = Arc::new(Picture::black(format.size));
        let answer = |number| {
            let (captured, plan) =
                (Time::ZERO + Span::secs(number), trial_plan(format.size, number == 0));
            let encoded = encoder.encode(&picture, captured, plan).unwrap();
            encoded.map(|it| it.frame.captured.as_secs() as i64)
        };
        (0..12).map(answer).collect()
    }

    #[test]
    fn no_picture_queues_up_in_an_element_that_takes_longer_than_the_patience() {
        let answers = answers("identity sleep-time=80000 ! x264enc tune=zerolatency", Span::ms(50));
        // A busy host may make a frame late, and then the next picture is skipped.
        let at_once = answers.iter().zip(0..).filter(|(answer, number)| **answer == Some(*number));
        assert!(at_once.count() >= 8, "{answers:?}");
    }

    #[test]
    fn an_element_that_holds_a_frame_back_is_given_the_next_picture() {
        let answers =
            answers("x264enc tune=0 threads=2 sync-lookahead=0 mb-tree=false", Span::secs(1));
        assert!(answers[0].is_none() && answers[11] == Some(10), "{answers:?}");
    }
}
