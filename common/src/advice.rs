//! Names the largest avoidable part of the delay, and its cure. The page does the same, by [`table`].

use serde_json::{Value, json};

use crate::note::SlowCamera;
use crate::stages::{Stage, Stages};

/// Less than this many milliseconds is not worth a cure.
const WORTH_MS: f64 = 10.0;
const NOTHING: &str =
    "No stage has much delay to spare. --glass-test measures the camera and the screen too.";
const SLOW_CAMERA: &str = "The camera gives {given} of {promised} pictures a second, most likely as its exposure is long. Add light, or if it has controls, use --control exposure=10ms.";

/// How much of a stage a user can hope to avoid, and what to say of it.
fn cure(stage: Stage) -> (f64, &'static str) {
    match stage {
        Stage::Camera => (
            1.0,
            "The camera takes {ms} ms to hand over a picture. Raise its --fps, try another --camera-format, or shorten its pipeline.",
        ),
        Stage::Convert => (
            1.0,
            "Converting the camera's pictures takes {ms} ms. Choose a --size and a raw --camera-format that the camera has itself.",
        ),
        Stage::Encode => {
            (1.0, "Encoding takes {ms} ms. Lower the sender's --size, or use --encoder hardware.")
        }
        Stage::SendWait => (
            1.0,
            "Pictures wait {ms} ms to be sent, as the link is full. Lower --max-bitrate, use --codec h264, or add a link with --via.",
        ),
        Stage::Route => (
            0.5,
            "The network's route takes {ms} ms even when it is empty. Use a nearer relay or hub, or a quicker link.",
        ),
        Stage::Queue => (
            1.0,
            "Pictures wait {ms} ms in the network's queues. Stop other traffic on the link, lower --max-bitrate, or add a link with --via.",
        ),
        Stage::RepairWait => (
            1.0,
            "Pictures wait {ms} ms for the repair of lost packets. Improve the signal, or add a link with --via.",
        ),
        Stage::Buffer => (
            1.0,
            "Pictures wait {ms} ms in the viewer's buffer. nowcam-receiver with --playout auto shows them at once.",
        ),
        Stage::Decode => (
            1.0,
            "Decoding takes {ms} ms. Lower the sender's --size, or close other programs on the viewer's computer.",
        ),
        Stage::Present => (
            0.5,
            "Presenting a picture takes {ms} ms. Make the window smaller, or check the viewer's graphics driver.",
        ),
        Stage::Unsplit => (
            0.5,
            "The sender and the network's queues take {ms} ms. A sender of nowcam 0.3 or later tells which.",
        ),
    }
}

pub fn advice(stages: Stages, slow_camera: Option<SlowCamera>) -> String {
    let stages = stages.settled();
    let ms = |stage| stages[stage].as_ms();
    let of_stage = Stage::ALL
        .map(|it| (ms(it) * cure(it).0, cure(it).1.replace("{ms}", &format!("{:.0}", ms(it)))));
    let of_camera = slow_camera.and_then(|SlowCamera { given, promised }| {
        let [interval, usual] = [given, promised].map(|fps| 1000.0 / f64::from(fps.max(1)));
        let text = SLOW_CAMERA
            .replace("{given}", &given.to_string())
            .replace("{promised}", &promised.to_string());
        // A slow conversion holds the camera back too.
        (ms(Stage::Convert) < interval / 2.0)
            .then_some((interval - usual + ms(Stage::Camera), text))
    });
    let all = of_stage.into_iter().chain(of_camera).chain([(WORTH_MS, NOTHING.into())]);
    all.max_by(|a, b| a.0.total_cmp(&b.0)).map(|it| it.1).unwrap_or_default()
}

/// All of the above, and how each stage looks.
pub fn table() -> Value {
    let stages = Stage::ALL.map(|stage| {
        let ((name, words, colour), (weight, text)) = (stage.looks(), cure(stage));
        json!({ "name": name, "words": words, "colour": colour, "weight": weight, "text": text })
    });
    json!({ "stages": stages, "worth": WORTH_MS, "nothing": NOTHING, "slowCamera": SLOW_CAMERA })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Span;

    fn with(stage: Stage, ms: i64) -> Stages {
        let mut stages = Stages::default();
        (stages[Stage::Route], stages[Stage::Encode]) = (Span::ms(15), Span::ms(4));
        stages[stage] = Span::ms(ms);
        stages
    }

    #[test]
    fn the_largest_avoidable_stage_is_named_with_its_time() {
        for stage in Stage::ALL {
            assert_eq!(advice(with(stage, 40), None), cure(stage).1.replace("{ms}", "40"));
            assert_eq!(advice(with(stage, 5), None), NOTHING);
        }
    }

    #[test]
    fn a_slow_camera_is_named_unless_something_else_is_slower() {
        let slow = Some(SlowCamera { given: 15, promised: 30 });
        assert!(
            advice(with(Stage::Queue, 20), slow).starts_with("The camera gives 15 of 30 pictures")
        );
        assert!(advice(with(Stage::Queue, 90), slow).contains("queues"));
        assert!(advice(with(Stage::Convert, 34), slow).starts_with("Converting"));
    }
}
