use std::collections::BTreeMap;

use super::*;

type Values = Arc<Mutex<BTreeMap<u32, f64>>>;

/// The controls of a usual USB camera, which refuses a manual value while its automatic mode is on.
struct Webcam(Values);

const NAMES: [&str; 8] = [
    "auto_exposure",
    "exposure_time_absolute",
    DYNAMIC_RATE,
    "white_balance_automatic",
    "white_balance_temperature",
    "zoom_absolute",
    "power_line_frequency",
    "pixel_rate",
];

impl Device for Webcam {
    fn describe(&self) -> Vec<Raw> {
        let menu =
            |all: &[(f64, &str)]| Takes::Choice(all.iter().map(|it| (it.0, it.1.into())).collect());
        let takes = [
            menu(&[(1.0, "manual_mode"), (3.0, "aperture_priority_mode")]),
            Takes::Number([3.0, 2047.0, 1.0]),
            Takes::switch(),
            Takes::switch(),
            Takes::Number([2000.0, 6500.0, 10.0]),
            Takes::Number([100.0, 500.0, 1.0]),
            menu(&[(0.0, "disabled"), (1.0, "50_hz"), (2.0, "60_hz")]),
            Takes::Nothing,
        ];
        (0..)
            .zip(NAMES)
            .zip(takes)
            .map(|((id, name), takes)| Raw { id, name: name.into(), takes })
            .collect()
    }

    fn get(&self, id: u32) -> Option<f64> {
        lock(&self.0).get(&id).copied()
    }

    fn set(&mut self, id: u32, value: f64) -> Result<(), String> {
        if id == 1 && self.get(0) != Some(1.0) {
            return Err("busy".into());
        }
        lock(&self.0).insert(id, value);
        Ok(())
    }
}

fn plug_in(controls: &Controls) -> impl Fn() -> Vec<f64> + use<> {
    let values = Values::new(
        (0..).zip([3.0, 250.0, 1.0, 1.0, 4000.0, 100.0, 2.0]).collect::<BTreeMap<_, _>>().into(),
    );
    controls.attach(Some(Box::new(Webcam(values.clone()))));
    move || lock(&values).values().copied().collect()
}

#[test]
fn plain_names_and_units_reach_the_camera_read_back_and_survive_a_replug() {
    let controls = Controls::default();
    let values = plug_in(&controls);
    assert_eq!(values()[2], 0.0, "the frame rate may not fall");
    assert_eq!(controls.list()[0].to_string(), "exposure=auto  (auto, or 0.3ms to 204.7ms)");
    for (name, value) in
        [("exposure", "10ms"), ("White_Balance", "5004 K"), ("zoom", "2x"), ("mains", "50")]
    {
        controls.set(name, value).unwrap();
    }
    let wanted = [1.0, 100.0, 0.0, 0.0, 5000.0, 200.0, 1.0];
    assert_eq!(values(), wanted);
    assert!(controls.list()[..4].iter().map(|it| &it.value).eq(["10ms", "5000K", "2x", "50Hz"]));
    controls.attach(None);
    assert!(controls.list().is_empty());
    let values = plug_in(&controls);
    assert_eq!(values(), wanted);
    for (text, raw) in [("500us", 5.0), ("0.1s", 1000.0), ("20", 200.0), ("100%", 2047.0)] {
        controls.set("exposure", text).unwrap();
        assert_eq!(values()[1], raw);
    }
    controls.set("exposure", "auto").unwrap();
    controls.set(DYNAMIC_RATE, "1").unwrap();
    let values = plug_in(&controls)();
    assert_eq!((values[0], values[2]), (3.0, 1.0));
}

#[test]
fn a_mistake_changes_nothing_and_says_what_would_do() {
    let controls = Controls::default();
    assert!(controls.set("gain", "1").unwrap_err().contains("no controls"));
    let values = plug_in(&controls);
    let before = values();
    for (name, value, said) in [
        ("focus", "1", "it has exposure, white-balance, zoom, mains, auto_exposure"),
        ("exposure", "1s", "auto, or 0.3ms to 204.7ms"),
        ("exposure", "nan", "takes"),
        ("exposure", "5K", "takes"),
        ("zoom", "auto", "1x to 5x"),
        ("mains", "55", "off, 50Hz, 60Hz"),
        ("pixel_rate", "1", "read-only"),
        ("exposure_time_absolute", "50", "turn that off first"),
    ] {
        assert!(controls.set(name, value).unwrap_err().contains(said), "{name}={value}");
    }
    assert_eq!(values(), before);
}
