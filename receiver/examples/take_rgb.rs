// Prints the colour in the middle of 100 pictures. Give it the sender's host.
use std::time::Duration;

use nowcam_receiver::{Config, Failure, Receiver};

fn main() -> Result<(), Failure> {
    let host = std::env::args().nth(1).unwrap_or("localhost".into());
    let receiver = Receiver::open(Config::dial(host))?;
    for _ in 0..100 {
        let Some(frame) = receiver.frame(Duration::from_millis(500))? else {
            println!("no live picture");
            continue;
        };
        let middle = 3 * (frame.height() / 2 * frame.width() + frame.width() / 2);
        let colour = &frame.rgb()[middle..][..3];
        println!("frame {} is {colour:?}, and {:.0?} old", frame.number(), frame.known_age());
    }
    receiver.close()
}
