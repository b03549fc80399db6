//! What a source says about its pictures reaches the pipe and the recording, or is applied.

use nowcam_tests::{Scene, wait_until};

/// Red in the top left quarter, and green in the rest.
const FLAG: &str = "-f lavfi -i color=0x00bf00:s=320x240:r=30000/1001:d=1,format=rgb24,drawbox=0:0:160:120:0xbf0000:fill";

/// The size and the frame rate, and the letter of each quarter's colour, as FFmpeg shows them.
fn look(scene: &Scene, name: &str) -> String {
    let quarter = |(across, down)| match *scene.media(name).colours(across, down).last().unwrap() {
        [184..=198, 0..8, 0..8] => "r".into(),
        [0..8, 184..=198, 0..8] => "g".into(),
        other => format!("{other:?}"),
    };
    let quarters = [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)].map(quarter);
    format!("{} {}", scene.media(name).streams("width,height"), quarters.concat())
}

#[test]
fn rotation_pixel_shape_and_colour_are_the_same_in_the_pipe_and_both_recordings() {
    let matrix = |name, space| format!("-vf scale=out_color_matrix={name} -colorspace {space}");
    let gst = "gst:filesrc location=in.mp4 ! decodebin";
    for (encode, remux, source, wanted) in [
        (String::new(), "-metadata:s:v rotate=90", "in.mp4", "240,320 ggrg"),
        (String::new(), "-metadata:s:v rotate=180", "in.mp4", "320,240 gggr"),
        (String::new(), "-metadata:s:v rotate=270", "in.mp4", "240,320 grgg"),
        (String::new(), "-metadata:s:v rotate=90", gst, "240,320 ggrg"),
        ("-vf setsar=4/3".into(), "", "in.mp4", "426,240 rggg"),
        ("-vf setsar=4/3".into(), "", gst, "426,240 rggg"),
        (String::new(), "-aspect 1:1", "in.mp4", "240,240 rggg"),
        (matrix("bt709", "bt709"), "", "in.mp4", "320,240 rggg"),
        (matrix("bt2020", "bt2020nc"), "", "in.mp4", "320,240 rggg"),
    ] {
        let scene = Scene::default();
        scene.text(&format!(
            "ffmpeg -v error {FLAG} {encode} -pix_fmt yuv420p flat.mp4; ffmpeg -v error -i flat.mp4 -c copy {remux} in.mp4"
        ));
        let mut receiver = scene.start("nowcam-receiver --listen 127.0.0.1:$P0 --no-window --once --video-out out.y4m --record r.mp4");
        receiver.await_message("waiting");
        let mut sender = scene.start(&format!("nowcam-sender 127.0.0.1:$P0 --video '{source}' --loop --audio none --record s.mp4 --record-codec h264"));
        wait_until("pictures", || scene.length("out.y4m") > 1_000_000);
        sender.stop();
        assert_eq!(receiver.exit_code(), Some(0));
        for name in ["out.y4m", "r.mp4", "s.mp4"] {
            assert_eq!(look(&scene, name), wanted, "{name} {encode} {remux} {source}");
        }
        assert_eq!(scene.media("out.y4m").streams("r_frame_rate"), "30000/1001");
    }
}

#[test]
fn another_programs_stream_keeps_its_pixel_shape_and_frame_rate() {
    let scene = Scene::default();
    scene.write(
        "in.sdp",
        &format!("c=IN IP4 127.0.0.1\nm=video {} RTP/AVP 96\na=rtpmap:96 H264/90000", scene.port),
    );
    let mut receiver =
        scene.start("nowcam-receiver --sdp in.sdp --no-window --video-out out.y4m --record r.mp4");
    receiver.await_message("waiting");
    scene.text(&format!("ffmpeg -v error -re {FLAG} -r 25 -vf setsar=2 -pix_fmt yuv420p -c:v libx264 -tune zerolatency -f rtp rtp://127.0.0.1:$P0?localaddr=127.0.0.1"));
    receiver.stop();
    assert_eq!([look(&scene, "out.y4m"), look(&scene, "r.mp4")], ["640,240 rggg"; 2]);
    assert_eq!(scene.media("out.y4m").streams("r_frame_rate"), "25/1");
}

/// Whether the last picture is green in the middle, with black at its left and right.
fn has_bars(scene: &Scene, name: &str) -> bool {
    let colour = |across| *scene.media(name).colours(across, 0.5).last().unwrap();
    assert!(matches!(colour(0.5), [0..16, 176..=208, 0..16]), "{name}: {:?}", colour(0.5));
    [0.1, 0.9].into_iter().all(|across| colour(across).iter().all(|value| *value < 16))
}

#[test]
fn a_source_that_changes_its_shape_gets_bars_unless_a_size_is_asked_for() {
    for (flags, bars) in [("", true), ("--codec h263", true), ("--size 160x120", false)] {
        let scene = Scene::default();
        let part = |width| {
            format!(
                "videotestsrc num-buffers=6 pattern=solid-color foreground-color=0xff00bf00 ! video/x-raw,format=I420,width={width},height=90"
            )
        };
        let source = format!("gst:{} ! parts. {} ! parts. concat name=parts", part(162), part(50));
        let mut sender = scene.start(&format!(
            "nowcam-sender --listen 127.0.0.1:$P0 --video '{source}' --audio none --record s.mp4 {flags}"
        ));
        assert_eq!(sender.exit_code(), Some(0));
        assert_eq!(has_bars(&scene, "s.mp4"), bars, "{flags}");
    }
}

#[test]
fn a_sender_that_returns_with_another_shape_gets_bars_in_the_pipe_and_the_recording() {
    let scene = Scene::default();
    let mut receiver = scene.start(
        "nowcam-receiver --listen 127.0.0.1:$P0 --no-window --video-out out.y4m --record r.mp4",
    );
    for width in [160, 50] {
        let source = format!(
            "gst:videotestsrc pattern=solid-color foreground-color=0xff00bf00 ! video/x-raw,width={width},height=90"
        );
        let before = scene.length("out.y4m");
        let mut sender =
            scene.start(&format!("nowcam-sender 127.0.0.1:$P0 --video '{source}' --audio none"));
        wait_until("pictures", || scene.length("out.y4m") > before + 300_000);
        sender.stop();
    }
    receiver.stop();
    for name in ["out.y4m", "r.mp4"] {
        assert!(scene.media(name).streams("width,height") == "160,90" && has_bars(&scene, name));
    }
}

#[test]
fn small_frames_do_not_pile_up_in_the_pipe_of_a_slow_reader() {
    let scene = Scene::default();
    let _sender = scene.sender("--size 32x32 --audio none");
    scene.text("mkfifo pipe");
    let _receiver = scene.receiver("--video-out pipe --stats r.json");
    let _reader = scene.start("sleep 600 <pipe");
    scene.await_pictures("r.json", 2);
    let unread = scene.bytes("dd if=pipe bs=64k count=1 status=none");
    assert_eq!(unread.windows(6).filter(|bytes| bytes == b"FRAME\n").count(), 1);
}

#[test]
fn a_recording_in_h264_plays_and_seeks_in_chromium_also_after_a_crash() {
    let scene = Scene::default();
    let sender = scene.sender("--record s.mp4 --record-codec h264");
    let mut receiver = scene.receiver("--record r.mp4 --record-codec h264 --stats r.json");
    let plain = scene.receiver("--record plain.mp4");
    scene.await_pictures("r.json", 6);
    receiver.stop();
    assert!(
        plain.log().contains("--record-codec h264") && !sender.log().contains("--record-codec")
    );
    drop((sender, plain));
    for name in ["s.mp4", "r.mp4"] {
        assert_eq!(scene.media(name).streams("codec_name,profile"), "h264,High\naac,LC");
        let lags = scene.media(name).beep_lags();
        assert!(!lags.is_empty() && lags.iter().all(|lag| lag.abs() < 30.0), "{lags:?}");
        let report = scene.text(&format!("$ROOT/tests/tools/play_in_browser.py {name}"));
        let seen: serde_json::Value = serde_json::from_str(&report).unwrap();
        let number = |value: &serde_json::Value| value.as_f64().unwrap();
        let is_yellow = |colour: &serde_json::Value| {
            (0..3).all(|index| (number(&colour[index]) - [191.0, 191.0, 0.0][index]).abs() < 16.0)
        };
        assert!(seen["width"] == 320 && number(&seen["sound_bytes"]) > 0.0, "{report}");
        assert!((number(&seen["at"]) / number(&seen["duration"]) - 0.3).abs() < 0.02, "{report}");
        assert!(number(&seen["duration"]) > 3.0, "{report}");
        assert!(seen["colours"].as_array().unwrap().iter().all(is_yellow), "{report}");
    }
}
