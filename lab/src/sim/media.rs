//! The simulated camera and codec. It is either a real clip through the real codec, or a stand-in:
//! a model of the codec that is cheap enough for long runs and many seeds.

use std::f64::consts::TAU;
use std::path::Path;
use std::sync::Arc;

use nowcam_common::codec::{VideoFormat, VideoFrame};
use nowcam_common::playout::schedule::Frame;
use nowcam_common::send::Encoded;
use nowcam_common::send::planner::Plan;
use nowcam_common::units::{Size, Span, Time};
use nowcam_media::capture::{Capture, FileSource, Source};
use nowcam_media::encode::{self, ElementEncoder, SoftwareEncoder};
use nowcam_media::{Converter, Picture, VideoDecoder};
use rand::RngExt;
use rand::rngs::StdRng;

use super::Setup;
use crate::Error;

const CLIP_FRAMES: usize = 300;
/// The stand-in models MPEG-4 on the Foreman clip. `FINEST` is the bits per pixel and the PSNR in
/// dB at quantizer 2. `SIZE_POWER` is the exponent with which frame size falls as the quantizer
/// rises. `SIZE_SPREAD` sets how far frame sizes randomly miss their budgets.
const FINEST: (f64, f64) = (0.655, 45.3);
const SIZE_POWER: f64 = 1.2;
const SIZE_SPREAD: f64 = 0.25;
/// The stand-in subtracts this many dB from the PSNR of a damaged picture.
const DAMAGE_DB: f64 = 12.0;

/// The factor by which the stand-in's scene complexity swings up and down, and the period of that
/// swing in seconds.
const SCENE_SWING: (f64, f64) = (1.5, 10.0);

/// Virtual time stands still while an element works, however busy the host is.
const ELEMENT_PATIENCE: Span = Span::secs(60);

/// A clip that plays forwards and then backwards, so that repeating it adds no cut.
#[derive(Clone)]
pub struct Clip(Arc<[Arc<Picture>]>);

pub enum Encoder {
    Real(Clip, Box<dyn encode::Encoder>),
    StandIn { changing_scene: bool },
}

pub enum Decoder {
    Real(Clip, Box<VideoDecoder>, Converter),
    StandIn(Size),
}

impl Clip {
    pub fn load(path: &Path, size: Size) -> Result<Self, Error> {
        let failed = |error: &dyn ToString| Error::Read(path.into(), error.to_string());
        let mut source = FileSource::pictures(path, false).map_err(|error| failed(&error))?;
        let (mut converter, mut pictures) = (Converter::default(), Vec::new());
        while pictures.len() < CLIP_FRAMES
            && let Capture::Got(_, picture) = source.next().map_err(|error| failed(&error))?
        {
            pictures
                .push(converter.resize(&Arc::new(picture), size).map_err(|error| failed(&error))?);
        }
        Ok(Self(pictures.into()))
    }

    /// A textured scene that pans and has a box moving across it, for where no clip is at hand.
    pub fn made_up(size: Size) -> Self {
        let picture = |frame: usize| {
            let mut picture = Picture::black(size);
            for (index, luma) in picture.planes_mut()[0].0.iter_mut().enumerate() {
                let (x, y) =
                    ((index % size.width) as f64 + frame as f64 * 1.3, (index / size.width) as f64);
                let grain =
                    ((index * 7919 + frame * 104_729).wrapping_mul(2_654_435_761) >> 13) % 9;
                *luma = (120.0
                    + 50.0 * (x / 9.0 + (y / 13.0).sin() * 2.0).sin()
                    + 30.0 * (x * y / 900.0).cos()) as u8
                    + grain as u8;
            }
            picture.fill(
                frame * size.width / 80,
                size.height / 3,
                Size::new(size.width / 5, size.height / 3),
                [60, 90, 200],
            );
            Arc::new(picture)
        };
        Self((0..60).map(picture).collect())
    }

    pub fn picture(&self, number: i64) -> &Arc<Picture> {
        let last = self.0.len() as i64 - 1;
        &self.0[(last - (number.rem_euclid((2 * last).max(1)) - last).abs()) as usize]
    }
}

impl Encoder {
    pub fn new(setup: &Setup) -> Self {
        let Some((clip, settings)) = setup.clip.clone().zip(setup.config.encoder_settings()) else {
            return Self::StandIn { changing_scene: setup.changing_scene };
        };
        let encoder: Box<dyn encode::Encoder> = match setup.element.as_deref() {
            Some(name) => Box::new(ElementEncoder::new(name.into(), settings, ELEMENT_PATIENCE)),
            None => Box::new(SoftwareEncoder::new(settings).expect("the encoder opens")),
        };
        Self::Real(clip, encoder)
    }

    pub fn encode(&mut self, number: i64, captured: Time, plan: Plan, rng: &mut StdRng) -> Encoded {
        if let Self::Real(clip, encoder) = self {
            let encoded = encoder.encode(clip.picture(number), captured, plan);
            return encoded.expect("a picture encodes").expect("the encoder holds no frame back");
        }
        let finest = plan.size.pixels() as f64 * FINEST.0 / 8.0 * if plan.key { 3.0 } else { 1.0 };
        let changes = matches!(self, Self::StandIn { changing_scene: true });
        let swing = if changes { SCENE_SWING.0 } else { 1.0 };
        let finest = finest * swing.powf((TAU * captured.as_secs() / SCENE_SWING.1).sin());
        let quantizer = plan
            .quantizer(|bytes| (2.0 * (finest / bytes).powf(1.0 / SIZE_POWER)).clamp(2.0, 31.0));
        let miss = (SIZE_SPREAD * (rng.random::<f64>() - rng.random::<f64>()) * 1.5).exp();
        let mut data =
            vec![0x55; (finest * (2.0 / quantizer).powf(SIZE_POWER) * miss).max(16.0) as usize];
        // Make the data look like MPEG-4: about one resync marker for each packet, and a VOP start
        // code at the front.
        for marker in data.chunks_exact_mut(3).step_by(340) {
            marker.copy_from_slice(&[0, 0, 0x80]);
        }
        let psnr = FINEST.1 - 10.0 * SIZE_POWER * (quantizer / 2.0).log10();
        data[..7].copy_from_slice(&[
            0,
            0,
            1,
            0xb6,
            if plan.key { 0x10 } else { 0x50 },
            (psnr * 5.0) as u8,
            (plan.size.width / 16) as u8,
        ]);
        Encoded {
            frame: VideoFrame::new(captured, plan.key, data),
            coarseness: quantizer / 31.0,
            repairs_from: None,
        }
    }
}

impl Decoder {
    pub fn new(clip: Option<&Clip>, format: VideoFormat) -> Self {
        match clip {
            Some(clip) => Self::Real(
                clip.clone(),
                VideoDecoder::filtering(format.codec).expect("the decoder opens").into(),
                Converter::default(),
            ),
            None => Self::StandIn(format.size),
        }
    }

    /// The picture's luma PSNR against the source's, and its width as it was sent.
    pub fn decode(
        &mut self,
        number: i64,
        Frame { frame, intact, .. }: &Frame,
    ) -> Option<(f64, usize)> {
        let (clip, decoder, converter) = match (self, frame.data.as_slice()) {
            (Self::Real(clip, decoder, converter), _) => (clip, decoder, converter),
            (Self::StandIn(size), &[0, 0, 1, 0xb6, _, psnr, width, ..]) => {
                let width = usize::from(width) * 16;
                let blur = 10.0 * (size.width as f64 / width as f64).log10();
                return Some((
                    f64::from(psnr) / 5.0 - blur - if *intact { 0.0 } else { DAMAGE_DB },
                    width,
                ));
            }
            _ => return None,
        };
        let (source, (_, picture)) =
            (clip.picture(number), decoder.decode_frame(frame).ok()?.pop()?);
        let width = picture.size().width;
        let picture = converter.resize(&Arc::new(picture), source.size()).ok()?;
        Some((psnr(source, &picture), width))
    }
}

/// The luma PSNR in dB, capped at 60.
pub fn psnr(source: &Picture, picture: &Picture) -> f64 {
    let squares: u64 = source
        .luma()
        .iter()
        .zip(picture.luma())
        .map(|(a, b)| u64::from(a.abs_diff(*b)).pow(2))
        .sum();
    (10.0 * (255.0 * 255.0 * source.size().pixels() as f64 / squares as f64).log10()).min(60.0)
}
