//! Decides into how many slices a frame is cut. With more, its first packets leave sooner, but each slice costs
//! bytes, since nothing is predicted across its edge.

use crate::transport::Budget;
use crate::units::{Size, Span};

/// A slice costs about 0.075 bytes for each pixel of the picture's width. It must hold at least this many.
const MIN_BYTES_A_COLUMN: f64 = 1.1;
/// It must also keep the link busy for this long, or the link would only wait for the next.
const MIN_PASSAGE: Span = Span::ms(1);
/// By then the first slice leaves so soon that more would gain next to nothing.
const MAX_SLICES: usize = 8;
/// The weight of each frame in the moving average of their sizes.
const FRAME_WEIGHT: f64 = 0.2;

#[derive(Default)]
pub struct SliceChoice {
    usual_bytes: f64,
}

impl SliceChoice {
    pub fn on_predicted_frame(&mut self, bytes: usize) {
        self.usual_bytes += (bytes as f64 - self.usual_bytes) * FRAME_WEIGHT;
    }

    /// How long the link takes for a usual frame.
    pub fn passage(&self, link: Budget) -> Span {
        link.capacity.map_or(Span::ZERO, |it| it.time_for(self.usual_bytes))
    }

    pub fn count(&self, size: Size, link: Budget) -> usize {
        // On an uneven link a frame waits for a stall's end or its slowest packet, however soon it has begun. Only
        // a long burst measures such a link, too.
        let is_even = link.burstiness == 0.0 && !link.has_jitter;
        let Some(capacity) = link.capacity.filter(|_| is_even) else { return 1 };
        let least = (size.width as f64 * MIN_BYTES_A_COLUMN).max(capacity.bytes_in(MIN_PASSAGE));
        ((self.usual_bytes / least) as usize).clamp(1, MAX_SLICES)
    }
}
