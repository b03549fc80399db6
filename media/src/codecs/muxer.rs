//! Writes fragmented MP4 or Matroska. Both stay playable if the file is cut off at any point.

use std::path::Path;

use ffmpeg_next::format::context::Output;
use ffmpeg_next::{Dictionary, Packet, Rational, codec, format, packet};
use nowcam_common::codec::{AudioFormat, VIDEO_CLOCK, VideoFormat};
use nowcam_common::units::Span;

use super::parameters;
use crate::Error;

/// The duration of an MP4 fragment or Matroska cluster. A crash loses at most one fragment, plus
/// the packets that are waiting to be interleaved with the other track.
const FRAGMENT: Span = Span::ms(400);
const INTERLEAVING: Span = Span::ms(200);

#[derive(Clone, Debug)]
pub struct VideoTrack {
    pub format: VideoFormat,
    pub headers: Vec<u8>,
}

pub struct MuxerPacket {
    pub video: bool,
    /// The presentation time, measured from the start of the file.
    pub at: Span,
    pub duration: Span,
    pub key: bool,
    pub data: Vec<u8>,
}

pub struct Muxer {
    output: Output,
    /// The last timestamp written to each stream.
    written: [i64; 2],
}

impl Muxer {
    pub fn create(
        path: &Path,
        matroska: bool,
        video: Option<&VideoTrack>,
        audio: Option<&AudioFormat>,
    ) -> Result<Self, Error> {
        crate::init();
        // The prefix keeps a name with a colon in it from being taken for a URL.
        let url = format!("file:{}", path.display());
        let mut output = format::output_as(&url, if matroska { "matroska" } else { "mp4" })?;
        let video =
            video.map(|video| (parameters::video(video.format, &video.headers), VIDEO_CLOCK));
        for (parameters, clock) in
            video.into_iter().chain(audio.map(|audio| (parameters::audio(audio), audio.rate)))
        {
            let mut stream = output.add_stream(codec::Id::None)?;
            stream.set_parameters(parameters);
            stream.set_time_base((1, clock as i32));
        }
        let mut options = Dictionary::new();
        options.set("flush_packets", "1");
        options.set("max_interleave_delta", &INTERLEAVING.ticks(1_000_000).to_string());
        if matroska {
            options.set("cluster_time_limit", &FRAGMENT.ticks(1000).to_string());
        } else {
            options.set("movflags", "empty_moov+default_base_moof+frag_keyframe");
            options.set("frag_duration", &FRAGMENT.ticks(1_000_000).to_string());
        }
        output.write_header_with(options)?;
        Ok(Self { output, written: [-1; 2] })
    }

    pub fn write(&mut self, coded: &MuxerPacket) -> Result<(), Error> {
        let index = if coded.video { 0 } else { self.output.nb_streams() as usize - 1 };
        let base = self.output.stream(index).map_or(Rational(1, 1), |stream| stream.time_base());
        let ticks = |span: Span| (span.as_secs() / f64::from(base)).round() as i64;
        let at = ticks(coded.at).max(self.written[index] + 1);
        self.written[index] = at;
        let mut packet = Packet::copy(&coded.data);
        packet.set_stream(index);
        packet.set_pts(Some(at));
        packet.set_dts(Some(at));
        packet.set_duration((ticks(coded.at + coded.duration) - at).max(1));
        if coded.key {
            packet.set_flags(packet::Flags::KEY);
        }
        Ok(packet.write_interleaved(&mut self.output)?)
    }

    pub fn finish(mut self) -> Result<(), Error> {
        Ok(self.output.write_trailer()?)
    }
}
