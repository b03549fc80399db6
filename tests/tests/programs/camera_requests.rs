//! Snapshots, turning and mirroring, and what is refused. The controls themselves are tested in `camera`.

use nowcam_tests::{Relay, Scene};

/// The lowest PSNR of Y, U and V between two pictures.
fn psnr(scene: &Scene, source: &str, copy: &str) -> f64 {
    let inputs = format!("-i {source} -i {copy}");
    let filter = "[1]format=yuv420p[copy];[0][copy]psnr=stats_file=-";
    let said =
        scene.text(&format!("ffmpeg -v error {inputs} -lavfi '{filter}' -frames 1 -f null -"));
    said.split_whitespace()
        .filter_map(|it| it.strip_prefix("psnr_")?.split_once(':')?.1.parse().ok())
        .fold(100.0, f64::min)
}

#[test]
fn a_snapshot_has_the_source_s_size_and_names_its_camera_and_time() {
    let scene = Scene::default();
    let picture = "mandelbrot=s=1280x720,trim=end_frame=1,gblur=sigma=2,loop=9:1";
    scene.text(&format!("ffmpeg -v error -f lavfi -i {picture} -pix_fmt yuv420p still.y4m"));
    let _sender = scene.sender("--camera rear=still.y4m --loop");
    let _link = Relay::lossy_both_ways(scene.port + 1, scene.port, 0.03);
    let take =
        |flags: &str| format!("timeout 60 nowcam-receiver 127.0.0.1:$P1 --snapshot {flags} 2>&1");
    scene.text(&["first.jpg", "rear=rear.JPG", "rear=rear.png"].map(take).join(";"));
    assert_eq!(scene.media("first.jpg").streams("width,height"), "320,240");
    let year = scene.text("date -u +%Y");
    for (name, least) in [("rear.JPG", 42.0), ("rear.png", 50.0)] {
        assert_eq!(scene.media(name).streams("width,height"), "1280,720");
        assert!(scene.read(name).contains(&format!("camera=rear captured={}-", year.trim())));
        let psnr = psnr(&scene, "still.y4m", name);
        assert!(psnr >= least, "{name}: {psnr}");
    }
    scene.text("ffmpeg -v error -err_detect crccheck+explode -i rear.png -f null -");
    for (flags, code, said) in [
        ("first.jpg", 1, "--overwrite"),
        ("a.gif", 2, ".jpg or .png"),
        ("left=a.jpg", 1, "the cameras are main, rear"),
        ("a.jpg --control gain=1", 1, "add +drive after the key on line 1"),
    ] {
        let output = scene.text(&format!("{} || echo code $?", take(flags)));
        assert!(output.contains(said) && output.contains(&format!("code {code}")), "{output}");
    }
    scene.text(&take("first.jpg --overwrite"));
    assert_eq!(scene.length("a.jpg"), 0);
}

#[test]
fn a_control_that_cannot_be_set_stops_a_sender_and_only_warns_a_viewer() {
    let scene = Scene::default();
    scene.text("echo ' +drive' >>nowcam/key");
    for (flags, said) in [
        ("gain=1", "has no controls"),
        ("rear:gain=1", "the cameras are main"),
        ("gain", "CONTROL=VALUE"),
    ] {
        let mut sender = scene.sender(&format!("--control {flags}"));
        assert_eq!(sender.exit_code(), Some(2));
        sender.await_message(said);
    }
    let _sender = scene.sender("");
    let receiver = scene.receiver("--control gain=1 --stats r.json");
    receiver.await_message("has no controls");
    scene.await_pictures("r.json", 1);
    assert_eq!(scene.stats("r.json").pop().unwrap()["channels"], serde_json::json!({}));
}

#[test]
fn a_turned_or_mirrored_camera_keeps_its_shape() {
    let scene = Scene::default();
    let corner = "color=blue:s=128x64,drawbox=0:0:64:32:red:fill";
    scene.text(&format!("ffmpeg -v error -f lavfi -i {corner} -t 1 -pix_fmt yuv420p corner.y4m"));
    for (flags, size, red) in [
        ("--rotate 90", "64,128", (0.75, 0.25)),
        ("--rotate 180", "128,64", (0.75, 0.75)),
        ("--rotate main=270 --size 64x32", "32,64", (0.25, 0.75)),
        ("--rotate -90 --size 32x64 --flip vertical", "32,64", (0.25, 0.25)),
        ("--flip main=horizontal", "128,64", (0.75, 0.25)),
    ] {
        scene.text(&format!("nowcam-sender --listen 127.0.0.1:$P0 --video corner.y4m --audio none --record a.mp4 --overwrite {flags}"));
        let recording = scene.media("a.mp4");
        assert_eq!(recording.streams("width,height"), size, "{flags}");
        for place in [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)] {
            assert_eq!(recording.colours(place.0, place.1)[0][0] > 128, place == red, "{flags}");
        }
    }
    assert_eq!(scene.sender("--rotate 45").exit_code(), Some(2));
}
