//! Encoders that viewers share, GStreamer's encoders, and a slow processor.

use nix::sys::signal::Signal;
use nowcam_tests::{Scene, wait_until};

#[test]
fn viewers_share_an_encoder_and_one_that_stalls_gets_its_own_and_spoils_no_others_picture() {
    let scene = Scene::default();
    let _sender = scene.sender("--stats s.json");
    let mut receivers = ["a", "b", "c"]
        .map(|name| scene.receiver(&format!("--stats {name}.json --record {name}.mp4")));
    let await_encoders = |count: u64| {
        let old = scene.stats("s.json").len();
        let holds =
            |line: &serde_json::Value| line["viewers"][2].is_object() && line["encoders"] == count;
        wait_until(&format!("{count} encoders"), || {
            scene.stats("s.json").iter().skip(old).any(holds)
        });
    };
    await_encoders(1);
    scene.await_pictures("a.json", 1);
    receivers[0].signal(Signal::SIGSTOP);
    await_encoders(2);
    receivers[0].signal(Signal::SIGCONT);
    scene.await_pictures("a.json", 2);
    for (receiver, name) in receivers.iter_mut().zip(["a.mp4", "b.mp4", "c.mp4"]) {
        receiver.stop();
        scene.media(name).assert_plays();
        scene.media(name).assert_shows_pattern(40);
    }
}

#[test]
fn a_gstreamer_element_encodes_h264_and_one_that_does_not_work_falls_back_on_software() {
    for (encoder, said) in [
        ("gst:x264enc", "encoding H.264 with x264enc"),
        ("gst:openh264enc", "encoding H.264 with openh264enc"),
        // This one holds a frame back, as some hardware does.
        (
            "'gst:x264enc tune=0 threads=2 sync-lookahead=0 mb-tree=false'",
            "encoding H.264 with x264enc",
        ),
        ("gst:nothing", "no element \"nothing\"; encoding in software"),
        ("gst:vp8enc", "encoding in software"),
    ] {
        let scene = Scene::default();
        // The width is no multiple of 8, so that the colour rows are not as GStreamer would pad them.
        let sender = scene.sender(&format!("--size 324x240 --encoder {encoder}"));
        sender.await_message(said);
        let mut receiver = scene.receiver("--stats r.json --record r.mp4");
        scene.await_pictures("r.json", 2);
        receiver.stop();
        assert!(
            scene.text("ffprobe -v error -show_entries stream=codec_name r.mp4").contains("h264")
        );
        scene.media("r.mp4").assert_plays();
        scene.media("r.mp4").assert_shows_pattern(10);
        assert!(!sender.log().contains("failed at"));
    }
}

/// Streams with `--encoder hardware` and only the scene's own GStreamer plugins, so that the host's
/// hardware plays no part. Returns the sender's messages, and the H.264 profile that arrived.
fn stream_with_hardware(scene: &Scene) -> (String, String) {
    scene.text(
        "mkdir -p plugins; for name in app coreelements videoconvert openh264; do
           ln -s $(gst-inspect-1.0 $name | awk '$1 == \"Filename\" { print $2 }') plugins; done",
    );
    let sender = scene.start(
        "env GST_PLUGIN_SYSTEM_PATH=plugins GST_PLUGIN_PATH= GST_REGISTRY=registry nowcam-sender \
         --listen 127.0.0.1:$P0 --video test --audio none --size 320x240 --encoder hardware",
    );
    let mut receiver = scene.receiver("--stats r.json --record r.mp4");
    scene.await_pictures("r.json", 2);
    receiver.stop();
    scene.media("r.mp4").assert_shows_pattern(10);
    (sender.log(), scene.media("r.mp4").streams("profile"))
}

#[test]
fn the_first_hardware_encoder_that_works_makes_the_pictures() {
    let scene = Scene::default();
    scene.text(
        "mkdir plugins; cc -shared -fPIC -o plugins/libgstfakehardware.so \
         $ROOT/tests/tools/fake_hardware.c $(pkg-config --cflags --libs gstreamer-1.0)",
    );
    let (log, profile) = stream_with_hardware(&scene);
    assert!(log.contains("encoding H.264 with mpph264enc") && !log.contains("software"), "{log}");
    assert_eq!(profile, "Constrained Baseline", "our own encoder's is High");
}

#[test]
fn the_absence_of_hardware_is_told_and_a_wrong_value_is_refused() {
    let scene = Scene::default();
    let (log, profile) = stream_with_hardware(&scene);
    assert!(log.contains("no hardware encoder found") && log.contains("in software"), "{log}");
    assert_eq!(profile, "High");
    let mut wrong = scene.sender("--encoder x264enc");
    assert!(wrong.exit_code() == Some(2) && wrong.log().contains("gst:x264enc"));
}
