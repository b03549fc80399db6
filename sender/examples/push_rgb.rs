// Sends a red bar that sweeps across the picture. Watch it with `nowcam-receiver localhost`.
use std::time::{Duration, Instant};

use nowcam_sender::{Config, Event, Failure, Image, PixelFormat, Sender};

fn main() -> Result<(), Failure> {
    let (width, height) = (640, 360);
    let mut config = Config::default();
    config.max_bitrate = Some(1_000_000);
    let sender = Sender::open(config)?;
    for frame in 0..300 {
        let captured = Instant::now();
        let mut rgb = vec![0; 3 * width * height];
        for row in rgb.chunks_mut(3 * width) {
            row[6 * frame..][..3 * 40].copy_from_slice(&[255, 0, 0].repeat(40));
        }
        sender.push_image(Image::new(PixelFormat::Rgb, width, height, &rgb).captured(captured))?;
        if let Some(Event::ViewerJoined(viewer)) = sender.event(Duration::from_millis(33))? {
            println!("{} is watching", viewer.address);
        }
    }
    sender.close()
}
