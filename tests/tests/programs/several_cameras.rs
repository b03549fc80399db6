//! Several cameras on one connection, and a call.

use std::time::Duration;

use nowcam_receiver::Receiver;
use nowcam_sender::{Camera, Cause, Event, Image, PixelFormat, Sender, VideoSource};
use nowcam_tests::{Scene, wait_until};

use crate::libraries::configs;

const SENDER: &str = "nowcam-sender --listen 127.0.0.1:$P0";

/// Waits for a new line in a `--stats` file in which the cameras have these states.
fn await_states(scene: &Scene, file: &str, states: &[(&str, &str)]) -> serde_json::Value {
    let old = scene.stats(file).len();
    let holds = |line: &serde_json::Value| {
        states.iter().all(|(name, state)| {
            let camera = &line["cameras"][name];
            camera["state"] == *state && (*state != "live" || camera["fps"].as_f64() > Some(2.0))
        })
    };
    wait_until(&format!("{states:?} in {file}"), || scene.stats(file).iter().skip(old).any(holds));
    scene.stats(file).into_iter().rfind(holds).unwrap()
}

#[test]
fn an_event_that_all_cameras_see_is_at_one_place_in_all_recordings_at_both_ends() {
    let scene = Scene::default();
    // The test patterns flash together, once a second.
    let mut receiver = scene
        .receiver("--mute --record r.mp4 --segment 3 --stats r.json --video-out rear=rear.y4m");
    let mut sender = scene.start(&format!(
        "{SENDER} --audio test --camera front=test --camera rear=test --camera arm=test \
         --size 320x240 --size rear=400x300 --fps rear=15 --record s.mp4"
    ));
    let live = [("front", "live"), ("rear", "live"), ("arm", "live")];
    // Each wait takes a new line of stats, and so a second.
    let [.., stats] = [(); 7].map(|()| await_states(&scene, "r.json", &live));
    assert_eq!([&stats["width"], &stats["cameras"]["rear"]["width"]], [320, 400]);
    receiver.stop();
    sender.stop();
    assert!(scene.read("rear.y4m").starts_with("YUV4MPEG2 W400 H300 F15:1"));
    for (end, part) in [("s", ""), ("r", "-0001"), ("r", "-0002")] {
        let flashes = ["", "-rear", "-arm"].map(|camera| {
            let file = scene.media(&format!("{end}{camera}{part}.mp4"));
            file.assert_plays();
            assert_eq!(file.streams("codec_type").contains("audio"), camera.is_empty());
            file.flashes(1.0 / if camera == "-rear" { 15.0 } else { 30.0 })
        });
        for (camera, frame) in [(1, 1.0 / 15.0), (2, 1.0 / 30.0)] {
            let nearest = |at: &f64| flashes[0].iter().map(|it| (it - at).abs()).reduce(f64::min);
            let gaps =
                Vec::from_iter(flashes[camera].iter().filter_map(nearest).filter(|it| *it < 0.5));
            assert!(
                !gaps.is_empty() && gaps.iter().all(|it| *it <= frame),
                "{end}{part}: {flashes:?}"
            );
        }
    }
}

#[test]
fn a_viewer_takes_only_its_cameras_and_one_that_is_lost_disturbs_no_other() {
    let scene = Scene::default();
    scene.text("mkfifo pipe");
    let feed = || {
        scene.start("ffmpeg -v error -re -f lavfi -i testsrc=s=96x64 -pix_fmt yuv420p -f yuv4mpegpipe -y pipe")
    };
    let camera = feed();
    let _sender = scene.start(&format!(
        "{SENDER} --audio none --size 64x48 --camera front=test --camera rear=test --camera arm=pipe --loop --stats s.json"
    ));
    let receiver = scene.receiver("--camera arm --camera rear --stats r.json --record r.mp4");
    let stats =
        await_states(&scene, "s.json", &[("front", "off"), ("rear", "live"), ("arm", "live")]);
    assert_eq!((&stats["encoders"], &stats["cameras"]["arm"]["first"]), (&2.into(), &true.into()));
    drop(camera);
    await_states(&scene, "r.json", &[("rear", "live"), ("arm", "lost")]);
    receiver.await_message("lost the camera arm");
    let _camera = feed();
    await_states(&scene, "r.json", &[("rear", "live"), ("arm", "live")]);
    assert_eq!(scene.text("echo r*.mp4").trim(), "r-rear.mp4 r.mp4");
}

#[test]
fn a_ninth_camera_a_repeated_name_or_an_unknown_one_is_an_error_that_lists_the_names() {
    let scene = Scene::default();
    let two = "--audio none --size 64x48 --camera front=test --camera rear=test";
    let nine = String::from_iter((1..=9).map(|it| format!(" --camera c{it}=test")));
    let _sender = scene.start(&format!("{SENDER} {two}"));
    for (command, wanted) in [
        (
            format!("nowcam-sender{nine}"),
            "8 cameras, and these are 9: c1, c2, c3, c4, c5, c6, c7, c8, c9",
        ),
        (format!("nowcam-sender {two} --camera rear=test"), "named rear, among front, rear, rear"),
        (
            format!("nowcam-sender {two} --fps back=5"),
            "named \"back\"; the cameras are front, rear",
        ),
        ("nowcam-sender --camera ../up=test".into(), "a camera's name is"),
        ("nowcam-sender --camera /dev/video0".into(), "takes NAME=SOURCE"),
        (
            "nowcam-receiver 127.0.0.1:$P0 --no-window --camera back".into(),
            "the cameras are front, rear",
        ),
        (
            "nowcam-receiver 127.0.0.1:$P0 --no-window --video-out back=x".into(),
            "the cameras are front, rear",
        ),
    ] {
        let mut program = scene.start(&command);
        assert_eq!(program.exit_code(), Some(2));
        assert!(program.log().contains(wanted));
    }
}

#[test]
fn a_file_whose_name_has_an_equals_sign_is_still_written_for_a_single_camera() {
    let scene = Scene::default();
    let (_sender, _receiver) =
        (scene.sender("--size 64x48"), scene.receiver("--mute --video-out rate=5.y4m"));
    wait_until("pictures", || scene.length("rate=5.y4m") > 10_000);
}

#[test]
fn plain_rtp_and_the_released_programs_get_the_first_camera() {
    let scene = Scene::default();
    let two =
        "--audio none --camera front=test --camera rear=test --size front=96x64 --size rear=64x48";
    let _senders = [
        scene.start(&format!("{SENDER} {two} --stats s.json")),
        scene.start(&format!("nowcam-sender --rtp 127.0.0.1:$P2 --sdp s.sdp {two}")),
    ];
    wait_until("the SDP file", || scene.read("s.sdp").contains("m=video"));
    let old = [1, 2].map(|it| scene.text(&format!("$ROOT/scripts/build-released {it}")));
    let viewers = old.map(|it| format!("{}/nowcam-receiver 127.0.0.1:$P0", it.trim()));
    for (viewer, file) in
        viewers.into_iter().chain(["nowcam-receiver --sdp s.sdp".into()]).zip(["1", "2", "3"])
    {
        let _viewer = scene.start(&format!("{viewer} --no-window --stats {file}"));
        scene.await_pictures(file, 2);
        assert_eq!(scene.stats(file).last().unwrap()["width"], 96);
    }
    assert!(
        scene
            .stats("s.json")
            .iter()
            .all(|it| it["cameras"]["rear"]["key_frames"].as_u64() < Some(1))
    );
}

#[test]
fn the_libraries_push_take_and_choose_by_name() {
    let scene = Scene::default();
    let (mut sending, receiving) = configs(&scene);
    sending.cameras = ["front", "rear"].map(|name| Camera::new(name, VideoSource::Pushed)).into();
    let (sender, receiver) = (Sender::open(sending).unwrap(), Receiver::open(receiving).unwrap());
    let pixels = [0; 3 * 64 * 48];
    let image = |width| Image::new(PixelFormat::Bgr, width, 32, &pixels);
    let moment = Duration::from_millis(20);
    let await_frame = |camera: Option<&str>, (name, width), with_front: bool| {
        wait_until(name, || {
            sender.push_image(image(48).camera("rear")).unwrap();
            with_front.then(|| sender.push_image(image(64)).unwrap());
            let frame =
                camera.map_or_else(|| receiver.frame(moment), |it| receiver.frame_of(it, moment));
            frame
                .unwrap()
                .inspect(|it| assert_eq!((it.camera(), it.width()), (name, width)))
                .is_some()
        })
    };
    // The second camera does not wait for the first one's first picture.
    await_frame(Some("rear"), ("rear", 48), false);
    await_frame(None, ("front", 64), true);
    assert_eq!(receiver.cameras(), ["front", "rear"]);
    receiver.choose_cameras(&["rear"]).unwrap();
    await_frame(None, ("rear", 48), true);
    wait_until("one encoder", || {
        sender.stats().is_some_and(|it| it.cameras["front"].sent.as_ref().unwrap().state == "off")
    });
    for failure in [
        sender.push_image(image(48).camera("back")).unwrap_err(),
        receiver.frame_of("back", moment).unwrap_err(),
        receiver.choose_cameras(&["back"]).unwrap_err(),
    ] {
        assert!(
            failure.cause() == Cause::InvalidInput && failure.to_string().contains("front, rear")
        );
    }
    assert!(
        receiver.frame_of("front", moment).unwrap_err().to_string().contains("takes only rear")
    );
    assert!(matches!(sender.event(moment), Ok(Some(Event::ViewerJoined(_)))));
}

#[test]
fn a_callers_picture_is_written_only_while_its_key_may_talk_and_the_screen_is_free() {
    let scene = Scene::default();
    let _sender = scene.sender("--size 64x48 --speaker none --video-out call.y4m");
    let mut first = scene.receiver("--mute --talk --audio none --video test --size 160x120");
    first.await_message("add +talk after the key on line 1");
    assert_eq!(scene.length("call.y4m"), 0);
    scene.text("echo ' +talk' >>nowcam/key");
    let await_pictures = || {
        let wanted = scene.length("call.y4m") + 30 * 160 * 120 * 3 / 2;
        wait_until("a caller's pictures", || scene.length("call.y4m") > wanted);
    };
    await_pictures();
    let second =
        scene.receiver("--mute --talk --audio test --video test --size 96x64 --stats r.json");
    second.await_message("wait until its other call has ended");
    first.stop();
    await_pictures();
    scene.await_pictures("r.json", 1);
    scene.text("head -c $((30 * 160 * 120 * 3 / 2)) call.y4m >start.y4m");
    scene.media("start.y4m").assert_shows_pattern(25);
}
