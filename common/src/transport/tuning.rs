//! The constants of rate control that were found by experiment.

use crate::units::Span;

crate::tunable! {
    /// `nowcam-lab sweep` varies each of these on the first half of the mobile traces.
    /// `docs/tuning.md` has the method, and the result on the other half.
    pub struct Tuning {
        /// A standing queue counts as congestion above this.
        queue_threshold: Span = Span::ms(15),
        /// The congestion threshold rises by this multiple of the link's unevenness, which is how
        /// irregularly the packets of a train arrive.
        unevenness_multiple: f64 = 6.0,
        /// The maximum that unevenness may add to the congestion threshold.
        max_uneven_threshold: Span = Span::ms(30),
        /// The congestion threshold rises by up to this for a flow with a small share of the link.
        small_share_threshold: Span = Span::ms(40),
        /// SQRT cuts the rate harder at short round trips. For a cut caused by queueing delay,
        /// count the round trip as at least this.
        decrease_rtt: Span = Span::ms(200),
        /// A decrease lowers the rate to at most this fraction of the rate at which our queued
        /// packets drain.
        drain_share: f64 = 0.9,
        /// After a decrease, only feedback on packets sent at least this much later can cause
        /// another.
        decrease_spacing: Span = Span::ms(50),
        /// The fast increase starts after this time plus one RTT without a decrease.
        calm: Span = Span::ms(500),
        /// The time constant with which the fast increase closes the gap to the capacity.
        fast_increase: Span = Span::ms(600),
        /// The maximum rate in the steady state, as a fraction of the bandwidth estimate.
        steady_share: f64 = 0.85,
        /// The maximum rate just after congestion, as a fraction of the bandwidth estimate.
        unsteady_share: f64 = 0.69,
        /// How long after a decrease `unsteady_share` applies.
        steady_after: Span = Span::ms(1800),
        /// The congestion window holds the data of one RTT, one frame interval, and this much extra
        /// time for jitter.
        window_allowance: Span = Span::ms(57),
        /// A standing queue longer than this counts as a stall of the link. Jitter alone does not
        /// cause one.
        stall_queue: Span = Span::ms(50),
        /// After a stall, the link is treated as prone to stalls for this long.
        stall_memory: Span = Span::secs(10),

        /// A bandwidth estimate older than this no longer caps the rate, since the capacity may
        /// have grown.
        stale_capacity: Span = Span::ms(600),
        /// The standing queue is the minimum queueing delay within this time.
        standing_window: Span = Span::ms(50),
        /// A gap in a packet train counts for at most this, since a stall says little about the
        /// rate after it.
        longest_gap: Span = Span::ms(36),
        /// On a slow link, that limit rises to this multiple of the gap that the bandwidth estimate
        /// predicts.
        gap_multiple: f64 = 3.0,
        /// The time constant with which measurements of the capacity fade.
        capacity_memory: Span = Span::ms(500),

        /// A key frame gets what the link carries in this time, so that it causes no spike in
        /// delay.
        key_frame_time: Span = Span::ms(45),
        /// A nearly full congestion window shrinks a frame to no less than this fraction of its
        /// usual size.
        min_frame: f64 = 0.8,
        /// A frame may use budget that earlier frames left over, but only up to the size that the
        /// link carries in this time.
        catch_up_time: Span = Span::ms(20),
        /// A frame gets a finer quantizer than the "good" one only if the link can carry the frame
        /// within this fraction of the minimum RTT.
        quick_rtt_share: f64 = 0.75,
        /// The time that `quick_rtt_share` allows is capped at this fraction of the frame interval.
        quick_frame_share: f64 = 0.33,
        /// On a link that stalls, the bandwidth estimate for this rule is smoothed with this time constant.
        quick_capacity_memory: Span = Span::secs(4),
        /// The quantizer that counts as "good" on a link that stalls, where a large frame may be
        /// delayed for long. It gives a PSNR of about 39 dB.
        stalling_quantizer: f64 = 7.0,

        /// With several paths, a packet is overdue once its feedback is this much later than expected.
        overdue_slack: Span = Span::ms(12),
        /// A path that is overdue is expected to stay stalled for this multiple of the time so far.
        stall_multiple: f64 = 2.0,
        /// A path that is overdue by more than this adds nothing to the encoder's budget.
        stalled_after: Span = Span::ms(20),
        /// Copies may fill a path's congestion window up to its size for frames this far apart.
        copy_window: Span = Span::ms(60),
        /// While other paths carry copies for the fastest, the encoder gets this share of that one's rate.
        covered_share: f64 = 0.87,
        /// It gets this share while all of them are stalled, so that little waits when one comes back.
        stalled_share: f64 = 0.25,
        /// A picture then waits for a window that is this much shorter, since all paths must have stalled.
        covered_window_cut: Span = Span::ms(30),

        /// The pacer sends at this multiple of the capacity.
        pace_of_capacity: f64 = 2.0,
        /// Spare packets, such as the lesser cameras', have a congestion window that is this much shorter
        /// than one without a frame interval. So they stop early when the link stalls.
        spare_window_cut: Span = Span::ms(20),
        /// Sound takes at most this share of the link, before its redundant copies.
        sound_share: f64 = 0.08,
    }
}
