//! What a report keeps of each second's stats. It takes only what is named here, so no key's name and no
//! address gets into the page.

use std::collections::BTreeMap;
use std::time::SystemTime;

use nowcam_common::stages::Stage;
use serde_json::Value;

/// Beyond this many points in time, each two are joined.
const MAX_POINTS: usize = 600;
const MAX_PATHS: usize = 16;
const MAX_OUTAGES: usize = 200;
const MAX_ADVICE: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Figure {
    /// By its place in [`Stage::ALL`].
    Stage(usize),
    Delay,
    Rate,
    Capacity,
    Pictures,
    Loss,
    /// By the path's place.
    PathRate(usize),
    PathRoundTrip(usize),
}

/// The sum and the count of each figure's values, up to a time in seconds.
#[derive(Default)]
struct Point(f64, BTreeMap<Figure, (f64, f64)>);

pub struct Outage {
    /// The place of the path that was down, or `None` if there was no picture.
    pub path: Option<usize>,
    pub seconds: (f64, f64),
}

pub struct History {
    pub program: &'static str,
    pub began: SystemTime,
    points: Vec<Point>,
    seconds_a_point: f64,
    /// What tells each path from the others, and its name in the page.
    pub paths: Vec<(String, String)>,
    pub outages: Vec<Outage>,
    /// Each kind of advice, in its latest words, and for how many seconds it was given.
    pub advice: BTreeMap<String, (String, u64)>,
    /// The greatest of the seconds' delays.
    pub worst_delay: f64,
    has_had_pictures: bool,
}

impl History {
    pub fn new(program: &'static str) -> Self {
        let (points, paths, outages, advice, worst_delay, has_had_pictures) = Default::default();
        let began = SystemTime::now();
        Self {
            program,
            began,
            points,
            seconds_a_point: 1.0,
            paths,
            outages,
            advice,
            worst_delay,
            has_had_pictures,
        }
    }

    pub fn add(&mut self, line: &Value) {
        let number = |name: &str| line[name].as_f64();
        let now = number("time_s").unwrap_or_default();
        let mut figures = vec![
            (Figure::Delay, number("delay_ms")),
            (Figure::Rate, number("wire_kbps").or(number("kbps"))),
            (Figure::Capacity, number("capacity_kbps")),
            (Figure::Pictures, number("fps")),
            (Figure::Loss, number("loss_pct")),
        ];
        for (place, stage) in Stage::ALL.into_iter().enumerate() {
            figures.push((
                Figure::Stage(place),
                number("delay_ms").map(|_| line["stages"][stage.looks().0].as_f64().unwrap_or(0.0)),
            ));
        }
        let paths = line["paths"].as_array().map_or(&[][..], Vec::as_slice);
        for path in paths {
            let Some(place) = self.place_of(path) else { continue };
            let rate = ["sent_kbps", "received_kbps"]
                .iter()
                .filter_map(|it| path[it].as_f64())
                .reduce(f64::max);
            let round_trip = path["rtt_ms"].as_f64().or(number("rtt_ms"));
            figures.extend([
                (Figure::PathRate(place), rate),
                (Figure::PathRoundTrip(place), round_trip),
            ]);
            if path["up"] == false {
                self.note_outage(Some(place), now, 1.0);
            }
        }
        // A sender has no `frozen_ms`, and knows of an outage by its paths.
        let is_cut_off = number("fps").is_none()
            || !paths.is_empty() && paths.iter().all(|it| it["up"] == false);
        let frozen = number("frozen_ms")
            .map_or(f64::from(is_cut_off || line["camera_lost"] == true), |ms| ms / 1000.0);
        self.has_had_pictures |= number("fps").is_some_and(|it| it > 0.0);
        if frozen > 0.0 && self.has_had_pictures {
            self.note_outage(None, now, frozen);
        }
        if let Some(text) = line["advice"].as_str().filter(|_| self.advice.len() < MAX_ADVICE) {
            let entry = self.advice.entry(text.replace(char::is_numeric, "")).or_default();
            *entry = (text.into(), entry.1 + 1);
        }
        self.worst_delay = self.worst_delay.max(number("delay_ms").unwrap_or_default());
        self.add_point(Point(
            now,
            figures.into_iter().filter_map(|(it, value)| Some((it, (value?, 1.0)))).collect(),
        ));
    }

    pub fn seconds(&self) -> f64 {
        self.points.last().map_or(0.0, |it| it.0)
    }

    /// The figure's mean at each time, or `None` where there was none.
    pub fn series(&self, figure: Figure) -> Vec<(f64, Option<f64>)> {
        self.points
            .iter()
            .map(|it| (it.0, it.1.get(&figure).map(|(sum, count)| sum / count)))
            .collect()
    }

    pub fn mean(&self, figure: Figure) -> Option<f64> {
        let all = self.points.iter().filter_map(|it| it.1.get(&figure).copied());
        all.reduce(|a, b| (a.0 + b.0, a.1 + b.1)).map(|(sum, count)| sum / count)
    }

    fn add_point(&mut self, point: Point) {
        let slot = |it: &Point| (it.0 / self.seconds_a_point).round();
        match self.points.last_mut().filter(|it| slot(it) == slot(&point)) {
            Some(last) => {
                last.0 = point.0;
                for (figure, (sum, count)) in point.1 {
                    let total = last.1.entry(figure).or_default();
                    *total = (total.0 + sum, total.1 + count);
                }
            }
            None => self.points.push(point),
        }
        if self.points.len() > MAX_POINTS {
            self.seconds_a_point *= 2.0;
            std::mem::take(&mut self.points).into_iter().for_each(|it| self.add_point(it));
        }
    }

    fn place_of(&mut self, path: &Value) -> Option<usize> {
        // The port changes with each new connection.
        let host =
            path["address"].as_str().and_then(|it| it.rsplit_once(':')).map_or("", |it| it.0);
        let identity = format!("{} {host}", path["via"]);
        let place = self.paths.iter().position(|it| it.0 == identity).unwrap_or(self.paths.len());
        if place == self.paths.len() && place < MAX_PATHS {
            let via = path["via"].as_str().map(|it| format!(" by {it}")).unwrap_or_default();
            let relay = if path["relayed"] == true { " through a relay" } else { "" };
            self.paths.push((identity, format!("path {}{via}{relay}", place + 1)));
        }
        (place < MAX_PATHS).then_some(place)
    }

    /// Takes so many seconds without a path or a picture, since the last line. The shortest outages give way when
    /// there are too many.
    fn note_outage(&mut self, path: Option<usize>, now: f64, length: f64) {
        let last = self.outages.iter_mut().rfind(|it| it.path == path);
        match last.filter(|it| now - length - it.seconds.1 < 0.9) {
            Some(it) => it.seconds.1 += length,
            None => self.outages.push(Outage { path, seconds: (now - length, now) }),
        }
        if self.outages.len() > MAX_OUTAGES {
            let length = |place: &usize| {
                (self.outages[*place].seconds.1 - self.outages[*place].seconds.0).to_bits()
            };
            self.outages.remove((0..MAX_OUTAGES).min_by_key(length).unwrap_or(0));
        }
    }
}
