//! The delay by stage, the advice, the report, and the help that leads to them.

use std::time::Duration;

use nowcam_tests::{Relay, Scene, wait_until};

fn await_advice(scene: &Scene, name: &str, text: &str) {
    wait_until(text, || {
        scene.stats(name).iter().any(|it| it["advice"].as_str().is_some_and(|it| it.contains(text)))
    });
}

#[test]
fn a_pipeline_s_own_delay_is_the_camera_s_stage_and_the_stages_add_up() {
    let scene = Scene::default();
    let pipeline = "videotestsrc is-live=true ! video/x-raw,width=64,height=48,framerate=2/1 ! identity sleep-time=300000";
    let _sender = scene.sender(&format!("--video 'gst:{pipeline}'"));
    let _receiver = scene.receiver("--stats r.json");
    await_advice(&scene, "r.json", "The camera takes 3");
    let line = scene.stats("r.json").into_iter().rfind(|it| it["stages"].is_object()).unwrap();
    let sum: f64 =
        line["stages"].as_object().unwrap().values().map(|it| it.as_f64().unwrap()).sum();
    assert!((sum - line["delay_ms"].as_f64().unwrap()).abs() < 0.01, "{line}");
    // The pipeline declares a latency of 500 ms, for which the picture must not wait.
    let least = scene
        .stats("r.json")
        .iter()
        .filter_map(|it| it["stages"]["camera"].as_f64())
        .fold(f64::MAX, f64::min);
    assert!((295.0..490.0).contains(&least), "{least}");
}

#[test]
fn both_ends_name_a_camera_that_gives_too_few_pictures() {
    let scene = Scene::default();
    let pipeline = "videotestsrc is-live=true ! video/x-raw,width=64,height=48,framerate=5/1 ! capssetter caps=video/x-raw,framerate=30/1";
    let _sender = scene.sender(&format!("--video 'gst:{pipeline}' --stats s.json"));
    let _receiver = scene.receiver("--stats r.json");
    ["r.json", "s.json"]
        .into_iter()
        .for_each(|it| await_advice(&scene, it, "The camera gives 5 of 30 pictures a second"));
}

#[test]
fn each_end_s_report_shows_the_stages_and_an_outage_and_no_secret() {
    let scene = Scene::default();
    scene.text("echo ' alice' >>nowcam/key");
    let mut sender = scene.sender("--report s.html");
    let link = Relay::start(scene.port + 1, scene.port, None, 0.0);
    let mut receiver =
        scene.start("nowcam-receiver 127.0.0.1:$P1 --no-window --report r.html --stats r.json");
    scene.await_pictures("r.json", 3);
    link.cut_for(Duration::from_secs(4));
    scene.await_pictures("r.json", 3);
    receiver.stop();
    sender.stop();
    for page in ["s.html", "r.html"].map(|it| scene.read(it)) {
        for said in
            ["<polygon", "encode: ", "estimated capacity: ", "path 1: ", "there was no picture for"]
        {
            assert!(page.contains(said), "{said}: {page}");
        }
        assert!(
            ["5a5a", "alice", "127.0.0.1", "<script", "src=", "href="]
                .iter()
                .all(|it| !page.contains(it))
        );
    }
    let mut refused = scene.receiver("--report no/r.html");
    assert_eq!(refused.exit_code(), Some(1));
    refused.await_message("check that the folder exists");
}

#[test]
fn every_flag_has_its_job_in_the_help_and_the_common_ones_come_first() {
    for program in ["nowcam-sender", "nowcam-receiver"] {
        let help = Scene::default().text(&format!("{program} -h"));
        let (ungrouped, _) =
            help.split_once("\nOptions:").unwrap().1.split_once("\nMost used:").unwrap();
        assert_eq!(ungrouped.trim().lines().count(), 2, "only --help and --version: {ungrouped}");
    }
}
