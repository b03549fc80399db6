//! Repeats the thesis's experiments with nowcam's code. Figure and table numbers are the thesis's.

use std::cell::Cell;
use std::rc::Rc;

use nowcam_common::codec::{Recovery, VideoCodec};
use nowcam_common::rtp::{self, Packet};
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::units::{Size, Span, Time};

use crate::plot::{Panel, Series};
use crate::sim::{Clip, Link, Setup, Sim, at};

/// The thesis's pictures were small, so that 60 kbit/s is in the quantizer's range.
pub const SIZE: Size = Size::new(176, 144);

/// The run for Figure 7-1, with a round-trip time (RTT) of 200 ms. One periodic key frame loses the
/// packets whose index `drops` selects. The first `lost_requests` key frame requests are lost too.
pub struct LostKeyFrame {
    pub sim: Sim,
    pub captured: Time,
}

impl LostKeyFrame {
    pub fn run(setup: Setup, drops: fn(u16) -> bool, mut lost_requests: usize) -> Self {
        let setup = setup.modes(RateControl::Fixed, Recovery::KeyFrame);
        let victim = setup.numbering.key_number.wrapping_add(1);
        let mut sim = Sim::new(Link::new(100, 10_000.0), setup, 1);
        sim.flow().drop_media = Box::new(move |_, bytes| {
            let tag =
                Packet::parse(bytes).filter(|_| !rtp::is_rtcp(bytes)).and_then(|packet| packet.tag);
            tag.is_some_and(|tag| tag.key && tag.key_number == victim && drops(tag.index))
        });
        sim.flow().drop_feedback = Box::new(move |_, bytes| {
            let request = |message: &_| {
                matches!(message, nowcam_common::rtcp::Message::KeyFrameRequest { .. })
            };
            let lost = lost_requests > 0 && nowcam_common::rtcp::parse(bytes).iter().any(request);
            lost_requests -= usize::from(lost);
            lost
        });
        let mut keys = sim.run_to(12.0).flow().sender.frames.iter().filter(|(_, _, key)| *key);
        let captured = keys.nth(1).map_or(Time::NEVER, |(captured, ..)| *captured);
        Self { sim, captured }
    }

    /// The time from when the lost key frame was due on screen until an intact picture is shown.
    pub fn healing_time(&self) -> Span {
        let shown = &self.sim.flows[0].receiver.shown;
        let (before, after) =
            shown.split_at(shown.partition_point(|shown| shown.captured < self.captured));
        let due =
            before.last().map_or(Time::ZERO, |last| self.captured + (last.at - last.captured));
        after.iter().find(|shown| shown.intact).map_or(Time::NEVER, |shown| shown.at) - due
    }
}

/// Figure 7-1: PSNR during the recovery from a lost key frame.
pub fn lost_key_frame(clip: &Clip) -> Vec<Panel> {
    let panel = |kbps: f64| {
        let setup =
            Setup::default().video(VideoCodec::Mpeg4, SIZE, Some(clip.clone())).max_kbps(kbps);
        let run = LostKeyFrame::run(setup, |_| true, 0);
        let second = run.captured.as_secs();
        let shown = run.sim.flows[0].shown(second - 0.11, second + 0.6);
        let psnr = shown
            .iter()
            .map(|shown| ((shown.captured - run.captured).as_ms(), shown.psnr))
            .collect();
        let title = format!("{kbps} kbit/s: healed in {:.0} ms", run.healing_time().as_ms());
        let thesis =
            Series::reference("the thesis heals at 360 ms", vec![(360.0, 26.0), (360.0, 38.0)]);
        Panel::new(
            title,
            "ms after the lost key frame",
            "PSNR, dB",
            vec![thesis, Series::new("nowcam", psnr)],
        )
    };
    vec![panel(60.0), panel(300.0)]
}

/// The link for Figure 4-1. Its capacity steps down and then up, and its queue is short.
pub fn stepped_link() -> Link {
    Link { queue: Span::ms(100), ..Link::new(50, 1000.0).then(40, 500.0).then(80, 1500.0) }
}

/// Figure 4-1: the sending rates of SQRT and AIMD congestion control.
pub fn sqrt_against_aimd() -> Vec<Panel> {
    let panel = |(name, control)| {
        let sim = Sim::new(stepped_link(), Setup::default().modes(control, Recovery::KeyFrame), 1);
        rate_panel(format!("{name}, 100 ms round trip"), sim, 120, 0.5)
    };
    [("SQRT", RateControl::Sqrt), ("AIMD", RateControl::Aimd)].map(panel).into()
}

/// The run for Figure C-3: a 60 kbit/s stream on a link that drops to 30 kbit/s, with an RTT of
/// 200 ms.
pub fn slow_link(report_interval: Span) -> Sim {
    let setup =
        Setup { report_interval: Some(report_interval), source_fps: 10.0, ..Setup::default() };
    let mut setup = setup
        .video(VideoCodec::Mpeg4, SIZE, None)
        .modes(RateControl::Sqrt, Recovery::KeyFrame)
        .max_kbps(60.0);
    // Use small packets, as the thesis did, because SQRT changes its rate in steps that depend on
    // the packet size.
    (setup.config.mtu, setup.config.min_bitrate) = (400, setup.config.max_bitrate * 0.1);
    Sim::new(Link { queue: Span::ms(200), ..Link::new(100, 100.0).then(10, 30.0) }, setup, 1)
}

/// Figure C-3: how the interval between receiver reports affects the stability of the rate.
pub fn report_intervals() -> Vec<Panel> {
    let panel = |(ms, verdict)| {
        rate_panel(
            format!("a report every {ms} ms (thesis: {verdict})"),
            slow_link(Span::ms(ms)),
            60,
            1.0,
        )
    };
    [(200, "steady"), (600, "steady"), (800, "swings")].map(panel).into()
}

/// The bytes that encryption and authentication add in the thesis's mode, CBC, as a percentage of the video's bytes.
pub fn seal_overhead(kbps: f64, fps: f64, mtu: usize) -> f64 {
    let size = if kbps < 100.0 { SIZE } else { Size::new(352, 288) };
    let setup = Setup { source_fps: fps, ..Setup::default() }.video(VideoCodec::Mpeg4, size, None);
    let mut setup = setup.modes(RateControl::Fixed, Recovery::KeyFrame).max_kbps(kbps);
    setup.config.mtu = mtu;
    let (suite, added) = (setup.config.suite, Rc::new(Cell::new(0)));
    let mut sim = Sim::new(Link::new(10, 10_000.0), setup, 1);
    let counter = Rc::clone(&added);
    sim.flow().drop_media = Box::new(move |_, packet| {
        counter.set(
            counter.get()
                + if rtp::is_rtcp(packet) {
                    0
                } else {
                    suite.sealed_len(packet.len()) - packet.len()
                },
        );
        false
    });
    let video: usize =
        sim.run_to(60.0).flow().sender.frames.iter().map(|(_, bytes, _)| bytes).sum();
    100.0 * added.get() as f64 / video as f64
}

/// Table 7-4: the overhead of encryption at three bitrates.
pub fn seal_cost() -> Vec<Panel> {
    const ROWS: [(f64, f64, f64); 3] =
        [(60.0, 20.0, 13.9), (300.0, 30.0, 4.16), (900.0, 30.0, 1.39)];
    let ours = |name: &str, mtu| {
        let points = ROWS.map(|(kbps, fps, _)| (kbps, seal_overhead(kbps, fps, mtu)));
        Series::new(
            format!("{name}: {:.1}, {:.1}, {:.1} %", points[0].1, points[1].1, points[2].1),
            points.into(),
        )
    };
    let thesis = Series::reference(
        "thesis: 13.9, 4.2, 1.4 %",
        ROWS.map(|(kbps, _, percent)| (kbps, percent)).into(),
    );
    let series =
        vec![thesis, ours("a packet a frame, as there", 9000), ours("1200-byte packets", 1200)];
    vec![Panel::new(
        "The seal's cost at 60, 300 and 900 kbit/s",
        "kbit/s",
        "% of the video",
        series,
    )]
}

fn rate_panel(title: String, mut sim: Sim, seconds: u32, step: f64) -> Panel {
    sim.run_to(seconds.into());
    let times = (0..(f64::from(seconds) / step) as u32).map(|index| f64::from(index) * step);
    let capacity = times
        .clone()
        .map(|second| (second, sim.network.link.capacity(at(second), Span::ZERO).as_kbps()));
    let sent =
        times.map(|second| (second, sim.flows[0].wire_rate(second, second + step).as_kbps()));
    Panel::new(
        title,
        "s",
        "kbit/s",
        vec![
            Series::reference("capacity", capacity.collect()),
            Series::new("sent", sent.collect()),
        ],
    )
}
