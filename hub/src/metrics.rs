//! The hub's figures in the text format of Prometheus.

use crate::stats::{RobotStats, Stats};

type RobotGauge = (&'static str, &'static str, fn(&RobotStats) -> Option<f64>);

const ROBOT_GAUGES: [RobotGauge; 8] = [
    ("up", "Whether the robot is connected.", |it| Some(it.online.into())),
    ("viewers", "The robot's viewers.", |it| Some(it.viewers as f64)),
    ("driven", "Whether someone drives the robot.", |it| Some(it.driver.is_some().into())),
    ("round_trip_seconds", "The round trip between the robot and the hub.", |it| {
        Some(it.rtt_ms? / 1e3)
    }),
    ("loss_ratio", "The share of the robot's packets that were lost in the last second.", |it| {
        it.online.then_some(it.loss_pct / 100.0)
    }),
    ("received_bytes_per_second", "What came from the robot in the last second.", |it| {
        Some(it.kbps * 125.0)
    }),
    ("paths", "The robot's open paths to the hub.", |it| Some(it.paths as f64)),
    ("recording_failed", "Whether the robot's recording has stopped for a fault.", |it| {
        Some(it.recording_failed.into())
    }),
];

pub fn text(stats: &Stats) -> String {
    let head = |name: &str, kind, help| {
        format!("# HELP nowcam_hub_{name} {help}\n# TYPE nowcam_hub_{name} {kind}\n")
    };
    let online = stats.robots.iter().filter(|it| it.online).count() as u64;
    let mut text = String::new();
    for (name, kind, help, value) in [
        ("robots", "gauge", "The robots that are connected.", online),
        ("viewers", "gauge", "The viewers of all robots.", stats.viewers as u64),
        ("reencodes", "gauge", "The pictures that the hub encodes.", stats.reencodes as u64),
        (
            "rejected_datagrams_total",
            "counter",
            "Junk, forged or replayed datagrams at the robots' port.",
            stats.rejected_datagrams,
        ),
    ] {
        text += &format!("{}nowcam_hub_{name} {value}\n", head(name, kind, help));
    }
    for (name, help, read) in ROBOT_GAUGES {
        text += &head(&format!("robot_{name}"), "gauge", help);
        for (robot, value) in stats.robots.iter().filter_map(|it| Some((&it.name, read(it)?))) {
            let label = robot.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            text += &format!("nowcam_hub_robot_{name}{{robot=\"{label}\"}} {value}\n");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_inside_its_label() {
        let robot = RobotStats { name: r#"a"} 9\"#.into(), online: true, ..RobotStats::default() };
        let text = text(&Stats { robots: vec![robot], ..Stats::default() });
        assert!(text.contains(r#"nowcam_hub_robot_up{robot="a\"} 9\\"} 1"#), "{text}");
        assert!(text.contains("\nnowcam_hub_robots 1\n"), "{text}");
    }
}
