//! `--video-out`: Y4M in one size throughout.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::sync::Arc;

use nowcam_common::codec::{Matrix, USUAL_FPS};
use nowcam_host::Mailbox;
use nowcam_media::Converter;

use super::pipe::Backlog;
use crate::Shown;

const FRAME: &[u8] = b"FRAME\n";

/// While the reader is busy, each picture replaces the one before it. A pipe would hold many small
/// frames, so the next is written only when the reader has taken the last.
pub fn write(mut file: File, pictures: &Mailbox<Shown>) -> io::Result<()> {
    let (mut converter, mut size, backlog) = (Converter::default(), None, Backlog::of(&file)?);
    while let Some(mut shown) = pictures.take() {
        while !backlog.is_read_within_a_moment(&file) && !pictures.is_closed() {}
        shown = pictures.try_take().unwrap_or(shown);
        if size.is_none() {
            let first = *size.insert(shown.nominal.0.unwrap_or(shown.picture.size()));
            let (frames, seconds) = nowcam_media::fps_ratio(shown.nominal.1.unwrap_or(USUAL_FPS));
            let header = format!(
                "YUV4MPEG2 W{} H{} F{frames}:{seconds} Ip A1:1 C420jpeg\n",
                first.width, first.height
            );
            file.write_all(header.as_bytes())?;
        }
        let mut picture = converter
            .fit(&shown.picture, size.unwrap_or(shown.picture.size()))
            .map_err(io::Error::other)?;
        // Y4M cannot name a matrix, and its readers assume this one.
        if picture.matrix == Some(Matrix::Bt709) {
            Arc::make_mut(&mut picture).convert_to(Matrix::Bt601);
        }
        let written = file.write_vectored(&[IoSlice::new(FRAME), IoSlice::new(picture.data())])?;
        file.write_all(&FRAME[written.min(FRAME.len())..])?;
        file.write_all(&picture.data()[written.saturating_sub(FRAME.len())..])?;
    }
    Ok(())
}
