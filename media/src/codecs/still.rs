//! Encodes one picture as a JPEG or PNG file.

use ffmpeg_next::format::Pixel;
use ffmpeg_next::{Packet, codec, encoder, ffi, frame};
use nowcam_common::codec::Matrix;
use nowcam_common::request::ImageFormat;
use nowcam_common::units::Time;

use super::VideoDecoder;
use super::mpeg_encoder::set_quality;
use crate::raw::copy_rows;
use crate::{ChannelOrder, Error, Picture};

/// A snapshot takes the first of these quantizers that keeps each plane's PSNR, or else the last, which is the finest.
const QUANTIZERS: [f64; 4] = [4.0, 3.0, 2.0, 1.0];
const SNAPSHOT_PSNR: f64 = 45.0;
/// A PNG file's signature and first chunk.
const PNG_HEADER_BYTES: usize = 33;

pub fn jpeg(picture: &Picture) -> Result<Vec<u8>, Error> {
    jpeg_at(&mut in_full_range(&in_jpeg_colours(picture)), QUANTIZERS[0])
}

/// A file with next to no loss, and with a comment of some ASCII words.
pub fn snapshot(picture: &Picture, format: ImageFormat, comment: &str) -> Result<Vec<u8>, Error> {
    if format == ImageFormat::Png {
        return png(picture, comment);
    }
    let (picture, mut file) = (in_jpeg_colours(picture), Vec::new());
    let mut frame = in_full_range(&picture);
    for quantizer in QUANTIZERS {
        file = jpeg_at(&mut frame, quantizer)?;
        let decoded = VideoDecoder::mjpeg()?.decode(&file, Time::ZERO)?.pop();
        if decoded.is_some_and(|(_, it)| least_psnr(&picture, &it) >= SNAPSHOT_PSNR) {
            break;
        }
    }
    // JFIF's segment, if there is one, must stay the first.
    let at = if let [_, _, 0xff, 0xe0, high, low, ..] = file[..] {
        4 + usize::from(u16::from_be_bytes([high, low]))
    } else {
        2
    };
    let length = (2 + comment.len() as u16).to_be_bytes();
    file.splice(at..at, [&[0xff, 0xfe], &length, comment.as_bytes()].concat());
    Ok(file)
}

fn png(picture: &Picture, comment: &str) -> Result<Vec<u8>, Error> {
    let size = picture.size();
    let mut frame = frame::Video::new(Pixel::RGB24, size.width as u32, size.height as u32);
    copy_rows(&mut frame, 0, picture.to_packed(ChannelOrder::Rgb).chunks(3 * size.width));
    let mut file = encode("png", &frame, ("pred", "paeth"))?;
    let chunk = [b"tEXtComment\0", comment.as_bytes()].concat();
    let [length, check] = [chunk.len() as u32 - 4, crc32fast::hash(&chunk)].map(u32::to_be_bytes);
    file.splice(PNG_HEADER_BYTES..PNG_HEADER_BYTES, [&length, &chunk[..], &check].concat());
    Ok(file)
}

/// JPEG has only BT.601's matrix.
fn in_jpeg_colours(picture: &Picture) -> Picture {
    let mut picture = picture.clone();
    if picture.matrix == Some(Matrix::Bt709) {
        picture.convert_to(Matrix::Bt601);
    }
    picture
}

fn in_full_range(picture: &Picture) -> frame::Video {
    let mut full_range = picture.clone();
    for (index, (plane, _)) in full_range.planes_mut().into_iter().enumerate() {
        let span = if index == 0 { 219 } else { 224 };
        let widen = |value: u8| (u32::from(value.saturating_sub(16)) * 255 + span / 2) / span;
        plane.iter_mut().for_each(|value| *value = widen(*value).min(255) as u8);
    }
    let mut frame = full_range.to_frame();
    frame.set_format(Pixel::YUVJ420P);
    frame
}

fn jpeg_at(frame: &mut frame::Video, quantizer: f64) -> Result<Vec<u8>, Error> {
    set_quality(frame, quantizer);
    encode("mjpeg", frame, ("qmin", "1"))
}

fn encode(name: &str, frame: &frame::Video, option: (&str, &str)) -> Result<Vec<u8>, Error> {
    crate::init();
    let found = encoder::find_by_name(name).ok_or_else(|| Error::MissingCodec(name.into()))?;
    let mut encoder = codec::Context::new_with_codec(found).encoder().video()?;
    encoder.set_width(frame.width());
    encoder.set_height(frame.height());
    encoder.set_format(frame.format());
    encoder.set_time_base((1, ffi::AV_TIME_BASE));
    encoder.set_flags(codec::Flags::QSCALE);
    let (mut encoder, mut packet) =
        (encoder.open_with([option].into_iter().collect())?, Packet::empty());
    encoder.send_frame(frame)?;
    encoder.send_eof()?;
    encoder.receive_packet(&mut packet)?;
    Ok(packet.data().unwrap_or_default().to_vec())
}

fn least_psnr(source: &Picture, copy: &Picture) -> f64 {
    let psnr = |((ours, _), (theirs, _)): ((&[u8], _), (&[u8], _))| {
        let error: u64 =
            ours.iter().zip(theirs).map(|(a, b)| u64::from(a.abs_diff(*b)).pow(2)).sum();
        10.0 * (255.0 * 255.0 * ours.len() as f64 / error as f64).log10()
    };
    source.planes().into_iter().zip(copy.planes()).map(psnr).fold(f64::INFINITY, f64::min)
}

#[cfg(test)]
mod tests {
    use nowcam_common::units::Size;

    use super::*;

    fn decoded(file: &[u8]) -> Picture {
        VideoDecoder::mjpeg().unwrap().decode(file, Time::ZERO).unwrap().remove(0).1
    }

    #[test]
    fn a_picture_comes_back_from_its_jpeg() {
        let mut picture = Picture::black(Size::new(64, 48));
        picture.planes_mut()[0].0[..64 * 24].fill(200);
        let decoded = decoded(&jpeg(&picture).unwrap());
        let errors = picture.data().iter().zip(decoded.data()).map(|(a, b)| a.abs_diff(*b));
        assert!(decoded.size() == picture.size() && errors.max() <= Some(2));
    }

    #[test]
    fn a_snapshot_of_a_grainy_picture_gets_a_finer_quantizer() {
        let mut picture = Picture::black(Size::new(128, 96));
        let grain = |index: usize| {
            (index.wrapping_mul(index + 7).wrapping_mul(2_654_435_761) >> 12) as u8 % 16
        };
        picture.planes_mut()[0]
            .0
            .iter_mut()
            .enumerate()
            .for_each(|(index, it)| *it = 100 + grain(index));
        assert!(least_psnr(&picture, &decoded(&jpeg(&picture).unwrap())) < 42.0);
        let file = snapshot(&picture, ImageFormat::Jpeg, "camera=rear").unwrap();
        assert!(least_psnr(&picture, &decoded(&file)) >= SNAPSHOT_PSNR);
    }
}
