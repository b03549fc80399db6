use super::*;
use crate::codec::VideoCodec;

const SIZE: Size = Size::new(640, 360);
/// A frame's share of `LINK`, at 25 frames a second.
const USUAL_BYTES: f64 = 5000.0;
const LINK: LinkBudget = LinkBudget {
    video_rate: Bitrate::kbps(1000.0),
    room: None,
    whole: transport::Budget {
        rate: Bitrate::kbps(1200.0),
        available: None,
        burst: Bitrate::kbps(1200.0),
        capacity: Some(Bitrate::kbps(1500.0)),
        queue: None,
        burstiness: 0.0,
        has_jitter: false,
        is_covered: false,
        min_rtt: Some(Span::ms(40)),
    },
    scarce: false,
    takes_slices: false,
};

struct Camera {
    planner: Planner,
    now: Time,
}

impl Camera {
    /// Two seconds into a stream whose frames have all met their plans.
    fn running() -> Self {
        let mut camera = Self::new();
        camera.run(50, 0.5);
        camera
    }

    fn new() -> Self {
        Self::of(VideoCodec::Mpeg4)
    }

    fn of(codec: VideoCodec) -> Self {
        let format = VideoFormat::new(codec, SIZE, 25.0);
        let keys = KeyFrames::new(Span::secs(10), 0);
        Self { planner: Planner::new(format, keys, true, Tuning::default()), now: Time::ZERO }
    }

    /// Offers the next picture. If it is planned, its frame takes `overshoot` times its bytes.
    fn picture(&mut self, link: LinkBudget, overshoot: f64, coarseness: f64) -> Option<Plan> {
        self.now += Span::ms(40);
        self.planner.on_picture(self.now, EncoderLoad::default());
        let plan = self.planner.plan(self.now, self.now, link)?;
        let data = vec![0; (plan.bytes * overshoot) as usize];
        let frame = VideoFrame::new(self.now, plan.key, data);
        self.planner.on_encoded(&frame, coarseness);
        Some(plan)
    }

    fn run(&mut self, pictures: usize, coarseness: f64) -> Vec<Plan> {
        (0..pictures).filter_map(|_| self.picture(LINK, 1.0, coarseness)).collect()
    }
}

#[test]
fn the_frames_add_up_to_the_rate_and_a_key_frame_gets_a_few_frames_bytes() {
    let plans = Camera::new().run(300, 0.5);
    let keys: Vec<_> = (0..plans.len()).filter(|index| plans[*index].key).collect();
    assert_eq!((plans.len(), keys), (300, vec![0, 250]));
    assert!((2.0..=3.5).contains(&(plans[0].bytes / USUAL_BYTES)));
    let mean = plans.iter().map(|plan| plan.bytes).sum::<f64>() / 300.0;
    assert!((mean / USUAL_BYTES - 1.0).abs() < 0.01, "{mean}");
}

#[test]
fn a_full_congestion_window_holds_the_picture_and_a_nearly_full_one_shrinks_it() {
    let bytes = |room| {
        let plan = Camera::running().picture(LinkBudget { room: Some(room), ..LINK }, 1.0, 0.5);
        plan.map(|plan| plan.bytes.round())
    };
    assert_eq!(
        [-1.0, 100.0, 4500.0, 1e6].map(bytes),
        [None, Some(4000.0), Some(4500.0), Some(5000.0)]
    );
}

#[test]
fn a_large_overshoot_is_paid_for_by_skipped_and_smaller_frames() {
    let mut camera = Camera::running();
    camera.picture(LINK, 10.0, 0.5);
    let plans = camera.run(50, 0.5);
    assert!((45..49).contains(&plans.len()) && plans[0].bytes < 0.6 * USUAL_BYTES);
    let frames = plans.iter().map(|plan| plan.bytes / USUAL_BYTES).sum::<f64>();
    assert!((frames - 41.0).abs() < 0.5, "{frames}");
}

#[test]
fn a_starved_encoder_loses_frame_rate_then_size_and_gets_both_back() {
    let mut camera = Camera::running();
    camera.run(70, 1.0);
    assert!(camera.planner.is_at_its_best(), "frames that keep to their budgets go on for 3 s");
    camera.run(10, 1.0);
    assert_eq!((camera.planner.gap(), camera.planner.size()), (Span::ms(80), SIZE));
    let plans = camera.run(30, 1.0);
    let smaller = plans.iter().find(|plan| plan.size != SIZE).unwrap();
    assert!(smaller.key && smaller.size.width == 448, "{smaller:?}");
    camera.run(50, 0.1);
    assert_eq!((camera.planner.gap(), camera.planner.size()), (Span::ms(40), SIZE));
}

#[test]
fn frames_that_overspend_at_the_coarsest_quantizer_lose_frame_rate_sooner() {
    let mut camera = Camera::running();
    (0..40).for_each(|_| _ = camera.picture(LINK, 3.0, 1.0));
    assert_eq!(camera.planner.gap(), Span::ms(80));
}

#[test]
fn a_good_picture_is_made_better_only_where_that_costs_little_delay() {
    // On this scene, quantizer 2 fills a usual frame.
    let quantizer = |kbps, burstiness| {
        let whole =
            transport::Budget { capacity: Some(Bitrate::kbps(kbps)), burstiness, ..LINK.whole };
        let link = LinkBudget { whole, ..LINK };
        let plan = Camera::running().picture(link, 1.0, 0.5).unwrap();
        plan.quantizer(|bytes| 2.0 * USUAL_BYTES / bytes).round()
    };
    assert_eq!(
        [quantizer(50_000.0, 0.0), quantizer(800.0, 0.0), quantizer(800.0, 1.0)],
        [2.0, 4.0, 7.0]
    );
}

#[test]
fn on_a_link_that_stalls_h264s_frames_follow_a_collapse_of_its_capacity_but_not_a_burst() {
    let change = |(burstiness, factor): (f64, f64)| {
        let mut camera = Camera::of(VideoCodec::H264);
        camera.run(50, 0.5);
        let [before, after] = [1500.0, 1500.0 * factor].map(|kbps| {
            let capacity = Some(Bitrate::kbps(kbps));
            let whole = transport::Budget { capacity, burstiness, ..LINK.whole };
            camera.picture(LinkBudget { whole, ..LINK }, 1.0, 0.5).unwrap().quick_bytes
        });
        (after / before * 10.0).round() / 10.0
    };
    assert_eq!([(0.0, 1.5), (1.0, 1.5), (1.0, 0.2)].map(change), [1.5, 1.0, 0.3]);
}

#[test]
fn a_large_picture_gets_less_of_the_extra_time_on_a_link_that_stalls() {
    let factors = [(320, 180), (640, 360), (1280, 720), (1920, 1080)].map(|(width, height)| {
        let [steady, stalling] = [0.0, 1.0].map(|burstiness| {
            let link = transport::Budget { burstiness, ..LINK.whole };
            let mut good_enough = GoodEnough::new(VideoCodec::H264, Tuning::default());
            good_enough.quick_bytes(link, Size::new(width, height), Span::ms(40))
        });
        (stalling / steady * 100.0).round() / 100.0
    });
    assert_eq!(factors, [1.39, 1.39, 1.23, 1.15]);
}

#[test]
fn with_jitter_a_frame_leaves_in_one_burst_and_a_busy_scene_keeps_its_bytes() {
    let [even, uneven] = [false, true].map(|has_jitter| {
        let mut camera = Camera::of(VideoCodec::H264);
        camera.run(50, 0.5);
        let whole = transport::Budget { has_jitter, ..LINK.whole };
        let link =
            LinkBudget { whole, takes_slices: true, video_rate: Bitrate::kbps(2500.0), ..LINK };
        let plan = camera.picture(link, 1.0, 0.5).unwrap().with_filter();
        (plan.slices > 1, (plan.quantizer(|bytes| 60_000.0 / bytes) * 1000.0).round() / 1000.0)
    });
    assert_eq!([even, uneven], [(true, 8.595), (false, 6.595)]);
}

#[test]
fn frames_are_cut_into_slices_and_get_more_effort_only_where_sending_hides_the_encoding() {
    let plan = |(takes_slices, kbps, burstiness)| {
        let mut camera = Camera::of(VideoCodec::H264);
        camera.run(50, 0.5);
        let capacity = Some(Bitrate::kbps(kbps));
        let whole = transport::Budget { capacity, burstiness, ..LINK.whole };
        let plan = camera.picture(LinkBudget { whole, takes_slices, ..LINK }, 1.0, 0.5).unwrap();
        assert_eq!(
            [plan.as_key_frame(), plan.repairing_from(Time::ZERO)].map(|it| it.slices),
            [1, 1]
        );
        (plan.slices > 1, plan.effort.search)
    };
    let links = [
        (true, 2e3, 0.0),
        (true, 12e3, 0.0),
        (true, 100e3, 0.0),
        (true, 2e3, 1.0),
        (false, 2e3, 0.0),
    ];
    let plain = (false, Search::Usual);
    assert_eq!(
        links.map(plan),
        [(true, Search::Thorough), (true, Search::Usual), plain, plain, plain]
    );
}
