//! Evaluates the receiver's playout (jitter buffer) algorithms on a delay trace.

use std::time::Instant;

use nowcam_common::playout::quality::{Impairment, MOS_A_PERCENT, mos, rating};
use nowcam_common::playout::{Mode, Tuning};
use nowcam_common::units::{Span, rounded};
use serde::Serialize;

use crate::delay_trace::Row;
use crate::plot::{Panel, Series};
use crate::score::mean;

#[derive(Debug, Serialize)]
pub struct Evaluation {
    pub algorithm: String,
    /// The percentage of packets that were lost in the network or arrived too late to play.
    pub loss_pct: f64,
    pub late_pct: f64,
    pub mean_delay_ms: f64,
    pub mos: f64,
    pub r: f64,
    /// The time that the algorithm took for each packet. It differs from run to run.
    #[serde(skip)]
    pub microseconds: f64,
    /// For each packet that arrived: its send time in seconds, its network delay in ms, and its
    /// playout delay in ms.
    #[serde(skip)]
    packets: Vec<(f64, f64, f64)>,
}

/// Runs one algorithm over a trace, which is shifted so that its minimum delay is `base_ms`. A
/// packet is late if its delay exceeds the playout delay chosen before it arrived. The first packet
/// is played on arrival.
pub fn evaluate(mode: Mode, rows: &[Row], base_ms: f64) -> Evaluation {
    let mut arrived: Vec<(f64, f64)> =
        rows.iter().filter_map(|row| Some((row.send_ms, row.arrival_ms?))).collect();
    arrived.sort_by(|a, b| a.1.total_cmp(&b.1));
    let least = arrived.iter().map(|(sent, came)| came - sent).fold(f64::MAX, f64::min);
    let (mut algorithm, mut chosen, began) =
        (mode.algorithm(Impairment::HUANG, Tuning::default()), None, Instant::now());
    let mut last_sent = rows[0].send_ms;
    let judge = |(sent, came): &(f64, f64)| {
        let delay = came - sent - least + base_ms;
        algorithm.observe_after(delay, Span::from_ms(sent - last_sent));
        last_sent = last_sent.max(*sent);
        (
            (sent - rows[0].send_ms) / 1000.0,
            delay,
            chosen.replace(algorithm.playout_ms()).unwrap_or(delay),
        )
    };
    let packets: Vec<_> = arrived.iter().map(judge).collect();
    let microseconds = began.elapsed().as_secs_f64() * 1e6 / packets.len() as f64;
    // The margin keeps a rounding error from making a packet late when the two delays are equal.
    let late = packets.iter().filter(|(_, delay, playout)| *delay > playout + 1e-6).count();
    let percent = |count: usize| 100.0 * count as f64 / rows.len() as f64;
    let loss = percent(late + rows.len() - packets.len());
    let over_packets = |of: &dyn Fn(f64) -> f64| {
        mean(&packets.iter().map(|packet| of(packet.2)).collect::<Vec<_>>())
    };
    Evaluation {
        algorithm: mode.to_string(),
        loss_pct: rounded(loss, 3),
        late_pct: rounded(percent(late), 3),
        mean_delay_ms: rounded(over_packets(&|playout| playout), 2),
        mos: rounded(over_packets(&|playout| mos(0.0, playout)) - MOS_A_PERCENT * loss, 3),
        r: rounded(over_packets(&|playout| rating(Impairment::HUANG, loss, playout)), 2),
        microseconds,
        packets,
    }
}

impl Evaluation {
    pub fn panel(&self) -> Panel {
        let over_time = |of: fn(&(f64, f64, f64)) -> f64| {
            self.packets.iter().map(|packet| (packet.0, of(packet))).collect()
        };
        let network = Series::reference("network delay", over_time(|packet| packet.1));
        Panel::new(
            &self.algorithm,
            "s",
            "ms",
            vec![network, Series::new("playout delay", over_time(|packet| packet.2))],
        )
    }
}
