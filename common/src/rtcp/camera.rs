//! What the sender tells the receiver about one of its cameras, beside the [`Description`](super::Description).

use crate::cameras::{CameraName, CameraState, MAX_CAMERAS};
use crate::codec::{Matrix, VideoCodec, VideoFormat};
use crate::limits::check_size;
use crate::units::Size;

const FIXED_BYTES: usize = 16;
pub(super) const HAS_KEY_NUMBER: u8 = 2;
const IS_BT_601: u8 = 8;
const IS_BT_709: u8 = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct CameraDescription {
    /// Its place in the sender's list, and that list's length.
    pub track: usize,
    pub count: usize,
    pub name: CameraName,
    pub state: CameraState,
    /// Its place in the viewer's choice.
    pub rank: Option<usize>,
    /// These three are guesses while the camera has given no picture.
    pub size: Size,
    pub fps: f64,
    pub matrix: Option<Matrix>,
    /// The newest key frame that was sent whole, if any was.
    pub key_number: Option<u32>,
}

impl CameraDescription {
    /// That of a sender's only camera, which a stream description without further cameras implies.
    pub fn only(
        VideoFormat { size, fps, matrix, .. }: VideoFormat,
        key_number: Option<u32>,
    ) -> Self {
        let (name, state) = Default::default();
        Self { track: 0, count: 1, name, state, rank: Some(0), size, fps, matrix, key_number }
    }

    /// All cameras of a connection have one codec.
    pub fn format(&self, codec: VideoCodec) -> VideoFormat {
        VideoFormat { codec, size: self.size, fps: self.fps, matrix: self.matrix }
    }

    /// Bytes after the name are skipped, and an unknown state counts as a pause.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (fixed, rest) = bytes.split_first_chunk::<FIXED_BYTES>()?;
        let short = |at: usize| u16::from_be_bytes([fixed[at], fixed[at + 1]]);
        let [track, count, state, rank, length] = [0, 1, 2, 3, 15].map(|at| usize::from(fixed[at]));
        (track < count && count <= MAX_CAMERAS).then_some(())?;
        Some(Self {
            track,
            count,
            name: std::str::from_utf8(rest.get(..length)?).ok()?.parse().ok()?,
            state: CameraState::ALL.get(state).copied().unwrap_or(CameraState::Paused),
            rank: (rank < count).then_some(rank),
            size: check_size(Size::new(short(8).into(), short(10).into())).ok()?,
            fps: f64::from(short(12).max(1)) / 100.0,
            matrix: matrix_of(fixed[14]),
            key_number: (fixed[14] & HAS_KEY_NUMBER != 0)
                .then(|| u32::from(short(4)) << 16 | u32::from(short(6))),
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let (rank, name) = (self.rank.map_or(u8::MAX, |it| it as u8), self.name.as_str());
        let mut bytes = vec![self.track as u8, self.count as u8, self.state as u8, rank];
        bytes.extend(self.key_number.unwrap_or(0).to_be_bytes());
        for short in [self.size.width as f64, self.size.height as f64, (self.fps * 100.0).round()] {
            bytes.extend((short as u16).to_be_bytes());
        }
        bytes.extend([flags_of(self.matrix, self.key_number), name.len() as u8]);
        bytes.extend(name.bytes());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes
    }
}

/// The flags that a camera's description has in common with the stream's.
pub(super) fn flags_of(matrix: Option<Matrix>, key_number: Option<u32>) -> u8 {
    let matrix = matrix.map_or(0, |it| if it == Matrix::Bt601 { IS_BT_601 } else { IS_BT_709 });
    matrix | key_number.map_or(0, |_| HAS_KEY_NUMBER)
}

pub(super) fn matrix_of(flags: u8) -> Option<Matrix> {
    match flags & (IS_BT_601 | IS_BT_709) {
        IS_BT_601 => Some(Matrix::Bt601),
        IS_BT_709 => Some(Matrix::Bt709),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_camera_reads_as_written_unless_its_place_or_its_name_is_wrong() {
        let format = VideoFormat::new(VideoCodec::H264, Size::new(640, 360), 29.97);
        let camera = CameraDescription {
            track: 2,
            count: 3,
            name: "rear".parse().unwrap(),
            state: CameraState::Off,
            rank: None,
            matrix: Some(Matrix::Bt709),
            ..CameraDescription::only(format, Some(u32::MAX))
        };
        let with = |at: usize, byte| {
            let mut bytes = [camera.to_bytes(), vec![9; 4]].concat();
            bytes[at] = byte;
            CameraDescription::parse(&bytes)
        };
        assert_eq!(with(0, 2).as_ref(), Some(&camera));
        assert_eq!([with(0, 3), with(1, 9), with(15, 200), with(16, b'/')], [const { None }; 4]);
    }
}
