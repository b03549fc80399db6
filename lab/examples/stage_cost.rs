//! Times all that both ends do to measure the stages, for a second of video at 30 frames.

use std::hint::black_box;
use std::time::Instant;

use nowcam_common::advice::advice;
use nowcam_common::note::Note;
use nowcam_common::rtp::Packet;
use nowcam_common::stages::{Stage, Stages};
use nowcam_common::units::{Span, Time};

const SECONDS: u32 = 1000;

fn main() {
    let began = Instant::now();
    for _ in 0..SECONDS {
        let mut sum = Stages::default();
        for _ in 0..30 {
            let mut note = Note::at(Time::ZERO);
            Stage::ALL.into_iter().for_each(|it| note.stages.fill(it, Span::from(began.elapsed())));
            let sent = note.append_to(vec![Vec::new()], 1100).into_iter();
            let packets =
                sent.map(|(payload, note)| Some(Packet { payload, note, ..Packet::default() }));
            sum = sum + Note::split_from(&Vec::from_iter(packets)).0.stages;
        }
        // Each end reports once a second.
        black_box([sum; 2].map(|it| (it.to_ms(), advice(it, None))));
    }
    println!("{:.1} µs for each second of video", (began.elapsed() / SECONDS).as_secs_f64() * 1e6);
}
