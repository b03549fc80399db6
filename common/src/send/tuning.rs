//! The constants of rate control that were found by experiment.

use crate::units::Span;

crate::tunable! {
    /// `nowcam-lab sweep` varies each of these on the first half of the mobile traces.
    /// `docs/tuning.md` has the method, and the result on the other half.
    pub struct Tuning {
        /// A standing queue counts as congestion above this.
        queue_threshold: Span = Span::ms(15),
        /// The threshold rises by this multiple of the link's own unevenness.
        unevenness_multiple: f64 = 6.0,
        /// It rises by at most this for unevenness.
        max_uneven_threshold: Span = Span::ms(30),
        /// It rises by up to this for a flow that has a small share of the link.
        small_share_threshold: Span = Span::ms(40),
        /// SQRT cuts the rate harder at short round trips. For a cut caused by queueing delay,
        /// count the round trip as at least this.
        decrease_rtt: Span = Span::ms(200),
        /// Under a queue we send at most this share of the rate at which the queue drains.
        drain_share: f64 = 0.9,
        /// A decrease shows only in packets that are sent this long after it.
        decrease_spacing: Span = Span::ms(50),
        /// The fast increase needs this long without congestion.
        calm: Span = Span::ms(500),
        /// The time constant with which the fast increase closes the gap to the capacity.
        fast_increase: Span = Span::ms(600),
        /// We use this share of the measured capacity.
        steady_share: f64 = 0.85,
        /// The share that we use just after congestion.
        unsteady_share: f64 = 0.69,
        /// How long after congestion the smaller share applies.
        steady_after: Span = Span::ms(1800),
        /// The congestion window holds a round trip, one frame, and this much for jitter.
        window_allowance: Span = Span::ms(57),
        /// A link that has held packets up for this long has stalled, which jitter does not do.
        stall_queue: Span = Span::ms(50),
        /// A link counts as one that stalls for this long after it did.
        stall_memory: Span = Span::secs(10),

        /// A capacity that has not been measured for this long may have grown unseen.
        stale_capacity: Span = Span::ms(600),
        /// The standing queue is the least queueing delay within this time.
        standing_window: Span = Span::ms(50),
        /// A gap in a packet train counts for at most this, since a stall says little about the
        /// rate after it.
        longest_gap: Span = Span::ms(36),
        /// On a slow link, the gap may instead be this multiple of what the capacity explains.
        gap_multiple: f64 = 3.0,
        /// The time constant with which measurements of the capacity fade.
        capacity_memory: Span = Span::ms(500),

        /// A key frame gets what the link carries in this time, so that it causes no spike in delay.
        key_frame_time: Span = Span::ms(45),
        /// A nearly full window shrinks a frame to no less than this share of the usual size.
        min_frame: f64 = 0.8,
        /// What earlier frames left unused is made up for only within what the link carries in
        /// this time.
        catch_up_time: Span = Span::ms(20),
        /// Making a good picture better may cost this share of a round trip in delay.
        quick_rtt_share: f64 = 0.75,
        /// It may cost no more than this share of the time between frames.
        quick_frame_share: f64 = 0.39,
        /// The quantizer of a good picture on a link that stalls, where a large frame may wait
        /// long. It gives about 39 dB.
        stalling_quantizer: f64 = 7.0,

        /// The pacer sends at this multiple of the capacity.
        pace_of_capacity: f64 = 2.0,
        /// Sound takes at most this share of the link, before its redundant copies.
        sound_share: f64 = 0.06,
    }
}
