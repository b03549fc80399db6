//! The lab's command line.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};
use nowcam_app::cli::{choice, print};
use nowcam_common::codec::{Prefer, Recovery, VideoCodec};
use nowcam_common::playout::Mode;
use nowcam_common::transport::congestion::RateControl;
use nowcam_common::tuning::Tunable;
use nowcam_common::units::{Bitrate, Size, Time, rounded};
use nowcam_lab::playout::{Evaluation, evaluate};
use nowcam_lab::sim::{Clip, Setup, Sound};
use nowcam_lab::sweep::{Part, Stretches, Summary};
use nowcam_lab::{Error, delay_trace, links, plot, thesis};
use nowcam_media::encode::ELEMENT_CODEC;
use serde::Serialize;

/// Runs nowcam's own code over traces and simulated links
#[derive(Parser)]
#[command(name = "nowcam-lab", version)]
enum Command {
    /// Score every playout algorithm on a delay trace
    Playout(Playout),
    /// Score the sender and receiver on the benchmark's links, on virtual time
    Link(Links),
    /// Vary the tuned constants over half of some capacity traces
    Sweep(Sweep),
    /// Redraw the thesis's figures as SVG files
    Thesis {
        /// The folder to write them to
        folder: PathBuf,
        /// The clip for Figure 7-1 [default: a made-up scene]
        #[arg(long, value_name = "FILE")]
        clip: Option<PathBuf>,
    },
}

#[derive(Args)]
struct Playout {
    /// Rows of send_ms,arrival_ms, with an empty arrival for a lost packet
    trace: PathBuf,
    /// Shift the trace so that its least delay is this
    #[arg(long, value_name = "MS", value_parser = parse_base_delay)]
    base_delay: f64,
    /// Print JSON lines in place of a table
    #[arg(long)]
    json: bool,
    /// Add each algorithm's microseconds a packet to the table
    #[arg(long, conflicts_with = "json")]
    time: bool,
    /// Draw network delay and playout delay over time
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

#[derive(Args)]
struct Links {
    /// lan, wifi, lossy, far, jitter, steps, fading, lte, lte2, 3g, umts, a capacity trace as FILE[@SECOND], or A+B at once
    #[arg(value_delimiter = ',', required = true)]
    links: Vec<String>,
    /// The folder that holds traces/
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    data: PathBuf,
    #[command(flatten)]
    stream: Stream,
    /// Run each link with the seeds 1 to N
    #[arg(long, value_name = "N", default_value_t = 1)]
    seeds: u64,
    /// Draw rate and delay against capacity, for the first seed
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

#[derive(Args)]
struct Sweep {
    /// Capacity traces, in mahimahi's format
    #[arg(required = true)]
    traces: Vec<PathBuf>,
    #[arg(long, default_value = "tuning")]
    part: Part,
    /// Try these values of a constant; repeats [default: each constant at 0.7 and 1.4 times its value]
    #[arg(long, value_name = "NAME=VALUE,...", value_parser = parse_constant)]
    vary: Vec<(String, Vec<f64>)>,
    /// Score the constants as they are, and vary none
    #[arg(long, conflicts_with = "vary")]
    as_is: bool,
    #[command(flatten)]
    stream: Stream,
}

/// What is sent over the links.
#[derive(Args)]
struct Stream {
    /// Encode this clip [default: a stand-in for the codec, which is far faster]
    #[arg(long, value_name = "FILE")]
    clip: Option<PathBuf>,
    /// Send this many cameras, and score each
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=8))]
    cameras: u8,
    /// The clip of the next camera; repeats [default: the first's]
    #[arg(long, value_name = "FILE", requires = "clip")]
    other_clip: Vec<PathBuf>,
    #[arg(long, value_name = "WxH", default_value = "640x360")]
    size: Size,
    #[arg(long, default_value = "mpeg4", value_parser = choice::<VideoCodec>(), requires = "clip")]
    codec: VideoCodec,
    /// Encode H.264 with this GStreamer element
    #[arg(long, value_name = "NAME", requires = "clip", conflicts_with = "codec")]
    element: Option<String>,
    #[arg(long, value_name = "RATE", default_value = "2.5M")]
    max_bitrate: Bitrate,
    #[arg(long, value_name = "MODE", default_value = "auto", value_parser = choice::<RateControl>())]
    rate_control: RateControl,
    #[arg(long, value_name = "MODE", default_value = "auto", value_parser = choice::<Recovery>())]
    recovery: Recovery,
    #[arg(long, value_name = "WHAT", default_value = "delay", value_parser = choice::<Prefer>())]
    prefer: Prefer,
    /// The source's frame rate
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = clap::value_parser!(u8).range(1..))]
    fps: u8,
    /// Send sound with the levels and pauses of this recording, and score it
    #[arg(long, value_name = "FILE")]
    speech: Option<PathBuf>,
    /// Give a tuned constant another value; repeats. Times are in milliseconds
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_constant)]
    set: Vec<(String, Vec<f64>)>,
}

#[derive(Serialize)]
struct Variation<'a> {
    constant: &'a str,
    value: Option<f64>,
    #[serde(flatten)]
    summary: Summary,
}

#[derive(Serialize)]
struct Run<'a> {
    link: &'a str,
    seed: u64,
    #[serde(flatten)]
    score: nowcam_lab::score::Score,
    /// In kbit/s, over the whole run.
    wire: Option<BTreeMap<&'static str, f64>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    other_cameras: Vec<nowcam_lab::score::Score>,
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Playout(args) => args.run(),
        Command::Link(args) => args.run(),
        Command::Sweep(args) => args.run(),
        Command::Thesis { folder, clip } => draw_thesis(folder, clip),
    };
    outcome
        .inspect_err(|error| eprintln!("nowcam-lab: error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

impl Playout {
    fn run(self) -> Result<(), Error> {
        let rows = delay_trace::load(&self.trace)?;
        let results = Mode::COMPARED.into_iter().chain([Mode::Auto]);
        let results: Vec<_> = results.map(|mode| evaluate(mode, &rows, self.base_delay)).collect();
        if self.json {
            results.iter().for_each(print_json);
        } else {
            let time =
                |text: String| if self.time { format!(" {text:>12}") } else { String::new() };
            print(&format!(
                "algorithm          loss_pct mean_delay_ms     mos      r{}\n",
                time("us_a_packet".into())
            ));
            for Evaluation { algorithm, loss_pct, mean_delay_ms, mos, r, microseconds, .. } in
                &results
            {
                let time = time(format!("{microseconds:.2}"));
                print(&format!(
                    "{algorithm:<18} {loss_pct:>8.2} {mean_delay_ms:>13.1} {mos:>7.2} {r:>6.1}{time}\n"
                ));
            }
        }
        self.plot.map_or(Ok(()), |path| {
            plot::write(&path, &Vec::from_iter(results.iter().map(Evaluation::panel)))
        })
    }
}

impl Stream {
    fn setup(self) -> Result<Setup, Error> {
        let codec = if self.element.is_some() { ELEMENT_CODEC } else { self.codec };
        let size = codec.fit(self.size);
        let clip = self.clip.map(|path| Clip::load(&path, size)).transpose()?;
        let other_clips = self.other_clip.iter().map(|path| Clip::load(path, size));
        let mut setup = Setup {
            other_clips: other_clips.collect::<Result<_, _>>()?,
            source_fps: self.fps.into(),
            changing_scene: true,
            element: self.element,
            ..Setup::default()
        }
        .video(codec, size, clip)
        .with_cameras(usize::from(self.cameras).max(1 + self.other_clip.len()))
        .modes(self.rate_control, self.recovery)
        .max_kbps(self.max_bitrate.as_kbps());
        setup.config.prefer = self.prefer;
        for (name, values) in &self.set {
            setup.set(name, values[0]);
        }
        Ok(match self.speech {
            Some(path) => setup.with_sound(Sound::load(&path)?),
            None => setup,
        })
    }
}

impl Sweep {
    fn run(self) -> Result<(), Error> {
        let (stretches, setup) = (Stretches::of(&self.traces, self.part)?, self.stream.setup()?);
        print_json(&Variation {
            constant: "as is",
            value: None,
            summary: stretches.summary(&setup),
        });
        let mut plan = self.vary;
        if plan.is_empty() && !self.as_is {
            let around = |value: f64| [0.7, 1.4].map(|factor| rounded(value * factor, 5)).into();
            plan.extend(
                setup.values().into_iter().map(|(name, value)| (name.into(), around(value))),
            );
        }
        for (constant, values) in &plan {
            for &value in values {
                let mut varied = setup.clone();
                varied.set(constant, value);
                print_json(&Variation {
                    constant,
                    value: Some(value),
                    summary: stretches.summary(&varied),
                });
            }
        }
        Ok(())
    }
}

impl Links {
    fn run(self) -> Result<(), Error> {
        let (setup, mut panels) = (self.stream.setup()?, Vec::new());
        for name in &self.links {
            let all = name.split('+').map(|name| links::named(name, &self.data.join("traces")));
            let mut others = all.collect::<Result<Vec<_>, _>>()?;
            let link = others.remove(0);
            for seed in 1..=self.seeds {
                let (score, mut sim) =
                    links::run_bonded(link.clone(), others.clone(), setup.clone(), seed);
                let ((from, to), elapsed) = (links::SCORED, sim.now - Time::ZERO);
                let wire = sim
                    .flow()
                    .sender
                    .outgoing()
                    .map(|it| it.wire.kbps_since(&Default::default(), elapsed));
                let other_cameras =
                    (1..setup.config.cameras).map(|it| sim.flows[0].camera_score(it, from, to));
                print_json(&Run {
                    link: name,
                    seed,
                    score,
                    wire,
                    other_cameras: other_cameras.collect(),
                });
                panels.extend((seed == 1).then(|| links::panels(name, &sim)).into_iter().flatten());
            }
        }
        self.plot.map_or(Ok(()), |path| plot::write(&path, &panels))
    }
}

fn draw_thesis(folder: PathBuf, clip: Option<PathBuf>) -> Result<(), Error> {
    std::fs::create_dir_all(&folder)
        .map_err(|error| Error::Write(folder.clone(), error.to_string()))?;
    let clip = clip
        .map_or_else(|| Ok(Clip::made_up(thesis::SIZE)), |path| Clip::load(&path, thesis::SIZE))?;
    plot::write(&folder.join("lost-key-frame.svg"), &thesis::lost_key_frame(&clip))?;
    plot::write(&folder.join("sqrt-and-aimd.svg"), &thesis::sqrt_against_aimd())?;
    plot::write(&folder.join("report-intervals.svg"), &thesis::report_intervals())?;
    plot::write(&folder.join("seal-cost.svg"), &thesis::seal_cost())
}

fn print_json(value: &impl Serialize) {
    print(&(serde_json::to_string(value).unwrap_or_default() + "\n"));
}

fn parse_constant(text: &str) -> Result<(String, Vec<f64>), String> {
    let (name, values) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    let names: Vec<_> = Setup::default().values().into_iter().map(|(name, _)| name).collect();
    if !names.contains(&name) {
        return Err(format!("the constants are {}", names.join(", ")));
    }
    let number = |text: &str| text.parse().ok().filter(|value| (0.0..=1e9).contains(value));
    let values = values.split(',').map(number).collect::<Option<_>>();
    Ok((name.into(), values.ok_or("a value is a number from 0 up")?))
}

fn parse_base_delay(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|ms| (0.0..=1e6).contains(ms))
        .ok_or_else(|| "expected milliseconds, from 0 up".into())
}
