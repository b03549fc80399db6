//! Encodes one picture as a JPEG file.

use ffmpeg_next::format::Pixel;
use ffmpeg_next::{Packet, codec, encoder, ffi};

use super::mpeg_encoder::set_quality;
use crate::{Error, Picture};

/// From 2 for the best picture to 31.
const QUANTIZER: f64 = 4.0;

/// The colours are taken for BT.601's, which is all that JPEG has.
pub fn jpeg(picture: &Picture) -> Result<Vec<u8>, Error> {
    crate::init();
    let found =
        encoder::find(codec::Id::MJPEG).ok_or_else(|| Error::MissingCodec("mjpeg".into()))?;
    let mut encoder = codec::Context::new_with_codec(found).encoder().video()?;
    encoder.set_width(picture.size().width as u32);
    encoder.set_height(picture.size().height as u32);
    encoder.set_format(Pixel::YUVJ420P);
    encoder.set_time_base((1, ffi::AV_TIME_BASE));
    encoder.set_flags(codec::Flags::QSCALE);
    let mut encoder = encoder.open()?;
    let mut full_range = picture.clone();
    for (index, (plane, _)) in full_range.planes_mut().into_iter().enumerate() {
        let span = if index == 0 { 219 } else { 224 };
        let widen = |value: u8| (u32::from(value.saturating_sub(16)) * 255 + span / 2) / span;
        plane.iter_mut().for_each(|value| *value = widen(*value).min(255) as u8);
    }
    let (mut frame, mut packet) = (full_range.to_frame(), Packet::empty());
    frame.set_format(Pixel::YUVJ420P);
    set_quality(&mut frame, QUANTIZER);
    encoder.send_frame(&frame)?;
    encoder.send_eof()?;
    encoder.receive_packet(&mut packet)?;
    Ok(packet.data().unwrap_or_default().to_vec())
}

#[cfg(test)]
mod tests {
    use nowcam_common::units::{Size, Time};

    use super::*;
    use crate::VideoDecoder;

    #[test]
    fn a_picture_comes_back_from_its_jpeg() {
        let mut picture = Picture::black(Size::new(64, 48));
        picture.planes_mut()[0].0[..64 * 24].fill(200);
        let decoded = VideoDecoder::mjpeg().unwrap().decode(&jpeg(&picture).unwrap(), Time::ZERO);
        let (_, decoded) = decoded.unwrap().remove(0);
        let errors = picture.data().iter().zip(decoded.data()).map(|(a, b)| a.abs_diff(*b));
        assert!(decoded.size() == picture.size() && errors.max() <= Some(2));
    }
}
