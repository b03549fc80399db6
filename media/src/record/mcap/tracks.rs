//! Turns one camera's pictures, and the sound that goes with it, into Foxglove's messages.

use std::collections::BTreeMap;
use std::sync::Arc;

use foxglove::Encode;
use foxglove::messages::{CompressedVideo, RawAudio, Timestamp};
use nowcam_common::codec::{SOUND_RATE, SoundFrame, Streams, USUAL_FPS, VideoFormat};
use nowcam_common::units::Time;

use super::clock::{Moment, Place};
use super::{CAMERA_PREFIX, Journal, Kind, META_SUFFIX, SOUND_TOPIC};
use crate::record::video_track::VideoTrack;
use crate::record::{Item, RecordCodec};
use crate::{AudioDecoder, Error};

/// So many frames of sound wait for an earlier one that is missing.
const REORDERED_FRAMES: usize = 12;

pub struct Tracks {
    journal: Journal,
    codec: RecordCodec,
    streams: Streams,
    /// With the segment of its last frame.
    video: Option<(VideoTrack, Option<i64>)>,
    decoder: Option<AudioDecoder>,
    sound: BTreeMap<Time, SoundFrame>,
}

impl Tracks {
    pub fn new(journal: Journal, codec: RecordCodec) -> Self {
        let (streams, video, decoder, sound) = Default::default();
        Self { journal, codec, streams, video, decoder, sound }
    }

    pub(in crate::record) fn add(&mut self, item: Item) -> Result<(), Error> {
        match item {
            Item::Streams(streams) => {
                self.decoder = streams.audio.as_ref().map(AudioDecoder::new).transpose()?;
                (self.streams, self.video, self.sound) = (streams, None, BTreeMap::new());
            }
            Item::Picture { captured, picture, fps, intact, note } => {
                let place = self
                    .journal
                    .clock
                    .place(note.robot_time.map_or(Moment::Captured(captured), Moment::Robot));
                let Some((codec, place)) = self.streams.video.zip(place) else {
                    self.video = None;
                    return Ok(());
                };
                let (track, segment) = self.video.get_or_insert_with(|| {
                    let (size, fps) =
                        (self.streams.size.unwrap_or(picture.size()), fps.unwrap_or(USUAL_FPS));
                    (
                        VideoTrack::annex_b(
                            VideoFormat { codec, size, fps, matrix: picture.matrix },
                            self.codec,
                        ),
                        None,
                    )
                });
                let opens_file = segment.replace(place.segment) != Some(place.segment);
                let frame = track.frame(
                    captured - Time::ZERO,
                    &picture,
                    intact.map(|it| (codec, *it)),
                    opens_file,
                )?;
                let (topic, at) = (
                    format!("{CAMERA_PREFIX}{}", self.streams.camera),
                    Moment::Robot(place.robot_time),
                );
                if let Some(meta) = note.meta {
                    self.journal.write(topic.clone() + META_SUFFIX, Kind::Data, at, None, meta);
                }
                let video = CompressedVideo {
                    timestamp: timestamp(place),
                    frame_id: self.streams.camera.to_string(),
                    data: frame.data.into(),
                    format: "h264".into(),
                };
                self.journal.write(
                    topic,
                    Kind::Video { key: frame.key },
                    at,
                    None,
                    encoded(&video),
                );
            }
            Item::Sound(frame) => {
                self.sound.insert(frame.captured, frame);
                self.write_sound(REORDERED_FRAMES);
            }
            Item::End => self.write_sound(0),
        }
        Ok(())
    }

    fn write_sound(&mut self, kept: usize) {
        while self.sound.len() > kept
            && let Some((captured, frame)) = self.sound.pop_first()
        {
            let samples = self.decoder.as_mut().map_or(Vec::new(), |it| it.decode(&frame.data));
            let place = self.journal.clock.place(Moment::Captured(captured));
            let Some(place) = place.filter(|_| !samples.is_empty()) else { continue };
            let sound = RawAudio {
                timestamp: timestamp(place),
                data: samples
                    .iter()
                    .flat_map(|it| ((it * 32_768.0) as i16).to_le_bytes())
                    .collect(),
                format: "pcm-s16".into(),
                sample_rate: SOUND_RATE,
                number_of_channels: 1,
            };
            self.journal.write(
                SOUND_TOPIC.into(),
                Kind::Sound,
                Moment::Robot(place.robot_time),
                None,
                encoded(&sound),
            );
        }
    }
}

fn timestamp(place: Place) -> Option<Timestamp> {
    let (seconds, nanos) = (place.nanos() / 1_000_000_000, place.nanos() % 1_000_000_000);
    Timestamp::new_checked(seconds.try_into().ok()?, nanos as u32)
}

fn encoded(message: &impl Encode) -> Arc<[u8]> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes).unwrap_or_else(|_| unreachable!("a vector always has room"));
    bytes.into()
}
