//! Writes a run's history as one HTML page, with no script and nothing to fetch.

use nowcam_common::stages::Stage;

use super::chart::{Series, chart};
use super::history::{Figure, History, Outage};

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [[u8; 3]; 6] =
    [[0, 114, 178], [213, 94, 0], [0, 158, 115], [204, 121, 167], [230, 159, 0], [86, 180, 233]];
const STYLE: &str = "body { max-width: 900px; margin: 24px auto; padding: 0 16px; font: 16px/1.5 system-ui, sans-serif; color: #111; background: #fff }
svg { width: 100%; height: auto } h2 { margin-bottom: 0 }
.legend span { display: inline-block; margin-right: 16px } .legend i { display: inline-block; width: 12px; height: 12px; margin-right: 5px }";

pub fn of(history: &History) -> String {
    let History { program, began, paths, .. } = history;
    let stages = Stage::ALL
        .into_iter()
        .enumerate()
        .map(|(place, it)| (Figure::Stage(place), it.looks().1, it.looks().2));
    let stages = stages.filter(|it| history.mean(it.0).is_some_and(|ms| ms >= 0.05));
    let by_path = |figure: fn(usize) -> Figure| {
        Vec::from_iter(
            paths
                .iter()
                .zip(COLOURS.into_iter().cycle())
                .enumerate()
                .map(|(place, (it, colour))| (figure(place), it.1.as_str(), colour)),
        )
    };
    let sections = [
        ("Delay by stage", "ms", stages.collect()),
        (
            "Rate against capacity",
            "kbit/s",
            vec![
                (Figure::Rate, "rate", COLOURS[0]),
                (Figure::Capacity, "estimated capacity", COLOURS[1]),
            ],
        ),
        ("Pictures", "a second", vec![(Figure::Pictures, "pictures", COLOURS[2])]),
        ("Packets lost before repair", "%", vec![(Figure::Loss, "lost", COLOURS[3])]),
        ("Rate of each path", "kbit/s", by_path(Figure::PathRate)),
        ("Round trip of each path", "ms", by_path(Figure::PathRoundTrip)),
    ];
    let sections: String = sections
        .iter()
        .map(|(title, unit, figures)| section(history, title, unit, figures))
        .collect();
    let (version, began, seconds) =
        (env!("CARGO_PKG_VERSION"), humantime::format_rfc3339_seconds(*began), history.seconds());
    let delay =
        history.mean(Figure::Delay).map_or("No picture's delay was measured.".into(), |mean| {
            format!(
                "The delay was {mean:.0} ms on average, and {:.0} ms in the worst second.",
                history.worst_delay
            )
        });
    let advice =
        history.advice.values().max_by_key(|it| it.1).map(|it| escaped(&it.0)).unwrap_or_default();
    let outages: String = history.outages.iter().map(|it| outage(history, it)).collect();
    let outages = if outages.is_empty() {
        "<p>There were none.</p>".into()
    } else {
        format!("<ul>\n{outages}</ul>")
    };
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">
<title>Report of {program}</title>\n<style>{STYLE}</style>\n<h1>Report of {program}</h1>
<p>Version {version} ran for {seconds:.0} s from {began}. {delay}</p>\n<p><b>{advice}</b></p>
{sections}<h2>Outages</h2>\n{outages}
<p>The figures are of the first camera, and at a sender of its first viewer. The legends give means. The network's route is
estimated as half of the least round trip. The camera's exposure and the screen's own delay are not seen, and a sender does not see its
viewer's stages. Times with no picture are shaded red, and the highest peaks are cut off.</p>\n</html>\n"
    )
}

fn section(
    history: &History,
    title: &str,
    unit: &str,
    figures: &[(Figure, &str, [u8; 3])],
) -> String {
    let series = figures
        .iter()
        .map(|&(figure, _, colour)| Series { colour, points: history.series(figure) });
    let outages =
        Vec::from_iter(history.outages.iter().filter(|it| it.path.is_none()).map(|it| it.seconds));
    let is_stacked = matches!(figures.first(), Some((Figure::Stage(_), ..)));
    let svg = chart(series.collect(), is_stacked, unit, &outages)
        .unwrap_or("<p>Nothing was measured.</p>".into());
    let entry = |&(figure, name, [red, green, blue]): &(Figure, &str, [u8; 3])| {
        let (name, mean) = (escaped(name), history.mean(figure)?);
        Some(format!(
            "<span><i style=\"background: rgb({red} {green} {blue})\"></i>{name}: {mean:.1} {unit}</span>"
        ))
    };
    format!(
        "<h2>{title}</h2>\n{svg}\n<p class=\"legend\">{}</p>\n",
        String::from_iter(figures.iter().filter_map(entry))
    )
}

fn outage(history: &History, &Outage { path, seconds: (from, to) }: &Outage) -> String {
    let what = path
        .map_or("there was no picture".into(), |it| escaped(&history.paths[it].1) + " was down");
    format!("<li>From second {from:.0}, {what} for {:.1} s.</li>\n", to - from)
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_day_long_run_gives_a_small_page_with_its_outages_and_no_secret() {
        let mut history = History::new("nowcam-receiver");
        for second in 1..=86_400 {
            let frozen = [(100, 500), (101, 1000), (102, 800)]
                .iter()
                .find(|it| it.0 == second)
                .map_or(0, |it| it.1);
            let path = json!({"address": "198.51.100.7:5004", "via": "<b>", "up": !(200..203).contains(&second), "received_kbps": 900});
            let stages = json!({"encode": 4, "route": 20});
            history.add(&json!({"time_s": second, "key": "alice", "fps": 30, "frozen_ms": frozen, "delay_ms": 24, "stages": stages, "paths": [path]}));
        }
        let page = of(&history);
        assert!(page.len() < 150_000, "{}", page.len());
        for said in [
            "network route: 20.0 ms",
            "From second 100, there was no picture for 2.3 s",
            "From second 199, path 1 by &lt;b&gt; was down for 3.0 s",
        ] {
            assert!(page.contains(said), "{said}");
        }
        assert!(!page.contains("alice") && !page.contains("198.51"));
    }
}
