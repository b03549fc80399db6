//! `--audio-out`: a WAV of what the speaker would play, from the program's start on.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use nowcam_common::codec::SOUND_RATE;
use nowcam_media::speaker::{SoundPlayout, play_by_timer};

const HEADER_BYTES: u32 = 44;

pub fn write(mut file: File, mut playout: SoundPlayout) -> io::Result<()> {
    // Readers take the greatest length for "until the end", which serves a pipe, a file whose
    // writer was killed, and one beyond 4 GiB.
    file.write_all(&header(u32::MAX))?;
    let mut length = 0u32;
    play_by_timer(&mut playout, |_, block| {
        let bytes: Vec<u8> = block
            .iter()
            .flat_map(|sample| ((sample * 32_767.0).round() as i16).to_le_bytes())
            .collect();
        length = length.saturating_add(bytes.len() as u32);
        file.write_all(&bytes)
    })?;
    if file.metadata()?.is_file() {
        file.write_all_at(&header(length), 0)?;
    }
    Ok(())
}

/// 16-bit mono PCM.
fn header(length: u32) -> Vec<u8> {
    let format = [16, 1 | 1 << 16, SOUND_RATE, 2 * SOUND_RATE, 2 | 16 << 16].map(u32::to_le_bytes);
    let rest = length.saturating_add(HEADER_BYTES - 8).to_le_bytes();
    [b"RIFF", &rest[..], b"WAVEfmt ", format.as_flattened(), b"data", &length.to_le_bytes()]
        .concat()
}
