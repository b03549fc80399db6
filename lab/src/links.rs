//! The benchmark's emulated links, and a function to run and score a stream over one.

use std::path::Path;

use nowcam_common::units::{Span, Time};

use crate::plot::{Panel, Series};
use crate::score::Score;
use crate::sim::{Link, Setup, Sim, Trace, at};
use crate::{Error, capacity_trace};

/// The start and end of the scored part of a run, in seconds. A link's capacity trace also begins
/// at this start.
pub const SCORED: (f64, f64) = (5.0, 45.0);

/// Returns the benchmark's link of this name. Any other name is read as a capacity trace,
/// `FILE[@SECOND]`. A file that does not exist at that path is looked for in the folder `traces`.
pub fn named(name: &str, traces: &Path) -> Result<Link, Error> {
    Ok(match name {
        "lan" => Link::new(0, 100_000.0),
        "wifi" => Link { loss: 0.03, burst: 3.0, ..Link::new(5, 8000.0) },
        "lossy" => Link { loss: 0.02, ..Link::new(25, 4000.0) },
        "far" => Link { loss: 0.02, ..Link::new(100, 4000.0) },
        "jitter" => Link { ordered_jitter: Span::ms(8), ..Link::new(20, 6000.0) },
        // The benchmark's jitter is exponential, with a mean of 3 ms. This uniform one reorders a little more.
        "reorder" => Link { jitter: Span::ms(10), ..Link::new(20, 6000.0) },
        "steps" => Link::new(50, 1000.0).then(15, 2500.0).then(25, 600.0).then(35, 1000.0),
        "fading" => Link { loss: 0.01, outage: Some(at(13.0)..at(19.0)), ..Link::new(5, 8000.0) },
        "umts" => return named("TMobile-UMTS-driving.up", traces),
        "lte2" => return named("ATT-LTE-driving-2016.up@75", traces),
        "lte" => return named("ATT-LTE-driving-2016.up@30", traces),
        "3g" => return named("Verizon-EVDO-driving.up", traces),
        _ => {
            let (file, from) = name.split_once('@').unwrap_or((name, "0"));
            let path = if Path::new(file).exists() { file.into() } else { traces.join(file) };
            let failed = |cause: &str| Error::Read(path.clone(), cause.into());
            let slots = capacity_trace::load(&path)?.into();
            let from: u32 =
                from.parse().map_err(|_| failed("a whole number of seconds must follow the @"))?;
            Link {
                trace: Some(Trace { slots, starts: at(SCORED.0), from: Span::secs(from.into()) }),
                ..Link::new(20, 2000.0)
            }
        }
    })
}

pub fn run(link: Link, setup: Setup, seed: u64) -> (Score, Sim) {
    run_bonded(link, Vec::new(), setup, seed)
}

/// Like [`run`], with a path on each of the `others` too.
pub fn run_bonded(link: Link, others: Vec<Link>, setup: Setup, seed: u64) -> (Score, Sim) {
    let mut sim =
        Sim::new(link, setup, seed).bond(others.into_iter().map(|link| (Some(link), false)));
    (sim.run_to(SCORED.1 + 2.0).flow().score(SCORED.0, SCORED.1), sim)
}

/// Two plots of a run: the sending rate against the link's capacity, and each frame's delay.
pub fn panels(name: &str, sim: &Sim) -> [Panel; 2] {
    const STEP: f64 = 0.5;
    let seconds =
        (0..((SCORED.1 - SCORED.0) / STEP) as usize).map(|step| SCORED.0 + step as f64 * STEP);
    let over_time = |kbps: &dyn Fn(f64) -> f64| {
        seconds.clone().map(|second| (second - SCORED.0, kbps(second))).collect()
    };
    let capacity =
        over_time(&|second| sim.network.link.capacity(at(second), Span::from_secs(STEP)).as_kbps());
    let sent = over_time(&|second| sim.flows[0].wire_rate(second, second + STEP).as_kbps());
    let point = |(captured, delay): (Time, f64)| (captured.as_secs() - SCORED.0, delay);
    let delays = sim.flows[0].delays(SCORED.0, SCORED.1).into_iter().map(point).collect();
    [
        Panel::new(
            format!("{name}: rate"),
            "s",
            "kbit/s",
            vec![Series::reference("capacity", capacity), Series::new("sent", sent)],
        ),
        Panel::new(
            format!("{name}: delay of each frame"),
            "s",
            "ms",
            vec![Series::new("", delays)],
        ),
    ]
}
