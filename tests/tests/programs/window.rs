//! The window, under Xvfb.

use nix::sys::signal::Signal;
use nowcam_common::drive::NEUTRAL_INPUT;
use nowcam_tests::{Port, Program, Scene, wait_until};

const FRONT: [u8; 3] = [40, 60, 160];
const REAR: [u8; 3] = [160, 40, 160];
const ARM: [u8; 3] = [40, 160, 60];
const ALARM: [u8; 3] = [200, 30, 30];

/// A virtual screen, and what puts a command on it.
fn screen(scene: &Scene) -> (Program, String) {
    let server =
        scene.start("Xvfb -displayfd 3 -screen 0 800x600x24 -nolisten tcp -noreset 3>display");
    wait_until("the display", || scene.read("display").ends_with('\n'));
    (server, format!("env DISPLAY=:{}", scene.read("display").trim()))
}

/// A part of the screen, as red, green and blue.
fn grab(scene: &Scene, (x, y): (usize, usize), size: &str) -> Vec<u8> {
    let input = format!("-f x11grab -draw_mouse 0 -video_size {size} -i :$(cat display)+{x},{y}");
    scene.bytes(&format!("ffmpeg -v quiet {input} -frames 1 -pix_fmt rgb24 -f rawvideo -"))
}

fn is_near(pixel: &[u8], wanted: [u8; 3]) -> bool {
    pixel.iter().zip(wanted).all(|(got, want)| got.abs_diff(want) < 16)
}

fn await_colour(scene: &Scene, what: &str, place: (usize, usize), wanted: [u8; 3]) {
    wait_until(what, || is_near(&grab(scene, place, "2x2"), wanted));
}

/// Waits until a part of the screen has a patch of this colour, as the ground of a label is.
fn await_patch(scene: &Scene, what: &str, place: (usize, usize), size: &str, wanted: [u8; 3]) {
    wait_until(what, || {
        grab(scene, place, size).chunks(3).filter(|pixel| is_near(pixel, wanted)).count() > 200
    });
}

/// An FFmpeg command that writes pictures of one colour to `file`.
fn plain_camera([red, green, blue]: [u8; 3], size: &str, flags: &str, file: &str) -> String {
    let source = format!("color=0x{red:02x}{green:02x}{blue:02x}:s={size}:r=15");
    format!(
        "ffmpeg -v error -y {flags} -f lavfi -i {source} -pix_fmt yuv420p -f yuv4mpegpipe {file}"
    )
}

#[test]
fn it_shows_the_picture_obeys_its_keys_and_warns_of_a_frozen_one() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    let sender = scene.sender("--size 400x300");
    let mut receiver = scene.start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0"));
    scene.text(&format!("{on_screen} xdotool search --sync --name nowcam windowmove 0 0"));
    let await_colour = |what, x, y, wanted| await_colour(&scene, what, (x, y), wanted);
    let press = |key: char| scene.text(&format!("{on_screen} xdotool mousemove 50 250 key {key}"));
    await_colour("the yellow bar", 80, 0, [191, 191, 0]);
    press('s');
    await_colour("the figures", 80, 0, [33, 33, 11]);
    await_patch(&scene, "the delay's bar", (0, 40), "400x50", [24, 128, 56]);
    press('s');
    press('p');
    wait_until("a snapshot", || scene.text("ls").contains("Z.jpg"));
    press('m');
    await_colour("the word muted", 0, 0, [33, 33, 33]);
    press('f');
    await_colour("the blue bar in full screen", 780, 100, [0, 0, 191]);
    await_colour("the ground of the sender's name", 797, 0, [11, 11, 33]);
    sender.signal(Signal::SIGSTOP);
    await_colour("the alarm", 400, 276, ALARM);
    press('q');
    assert_eq!(receiver.exit_code(), Some(0));
    server.stop();
}

#[test]
fn the_glass_test_finds_its_flashes_in_a_tilted_dim_and_noisy_picture() {
    let said = Scene::default().text("timeout 200 $ROOT/scripts/bench/glass.py 300 --spoiled");
    let figures: serde_json::Value = serde_json::from_str(&said).unwrap();
    // A busy machine only adds to the delay. The benchmark and the unit test show how exact it is.
    assert!(figures["camera_and_screen_ms"].as_f64() >= Some(300.0 - 34.0), "{said}");
}

#[test]
fn closing_it_finishes_the_recording() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    let _sender = scene.sender("");
    let mut receiver = scene
        .start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0 --record r.mp4 --stats r.json"));
    scene.await_pictures("r.json", 2);
    // Mesa's software renderer can crash if the window goes in the instant in which a drawing begins.
    let close = "windowunmap --sync sleep 0.5 windowclose";
    scene.text(&format!("{on_screen} xdotool search --name nowcam {close}"));
    assert_eq!(receiver.exit_code(), Some(0));
    scene.media("r.mp4").assert_plays();
    scene.media("r.mp4").assert_shows_pattern(20);
    server.stop();
}

#[test]
fn keys_reach_the_robot_and_stop_with_the_focus_the_picture_or_the_link() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    scene.text("echo ' +drive' >>nowcam/key; mkfifo camera");
    let robot = Port::on(scene.port + 1);
    let camera = scene.start("ffmpeg -v error -y -re -f lavfi -i testsrc=s=64x48 -pix_fmt yuv420p -f yuv4mpegpipe camera");
    let _sender = scene.sender("--video - --audio none --data-to input=127.0.0.1:$P1 <camera");
    let mut receiver =
        scene.start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0 --drive --stats r.json"));
    let xdotool = |command: &str| scene.text(&format!("{on_screen} xdotool {command}"));
    let focus = || xdotool("search --sync --name nowcam windowfocus --sync");
    let (held, await_state) =
        (r#""keys":["ArrowUp","KeyQ"]"#, |state| robot.await_text(state, || ()));
    await_state(NEUTRAL_INPUT);
    focus();
    let press = || {
        robot.await_text(held, || {
            _ = xdotool("keyup Up keyup q sleep 0.3 keydown Up keydown q sleep 0.3")
        })
    };
    press();

    camera.signal(Signal::SIGSTOP);
    await_state(NEUTRAL_INPUT);
    receiver.await_message("Not driving: the picture is");
    xdotool("sleep 2.5");
    camera.signal(Signal::SIGCONT);
    receiver.await_message("the controls were held through a stop");
    press();

    // Keys that are pressed while the window hangs are never sent.
    xdotool("keyup Up keyup q");
    await_state(NEUTRAL_INPUT);
    receiver.signal(Signal::SIGSTOP);
    xdotool("key Left Right sleep 0.5 keydown Left");
    receiver.signal(Signal::SIGCONT);
    xdotool("sleep 1 keyup Left");
    while let Some((state, _)) = robot.take() {
        assert!(!state.contains("Left") && !state.contains("Right"), "{state}");
    }
    press();

    // The root window takes the focus.
    xdotool("mousemove 799 599 search --maxdepth 0 '' windowfocus");
    await_state(NEUTRAL_INPUT);
    scene.await_stat("r.json", "present_ms", |ms| ms > 0.0);
    xdotool("keyup Up keyup q");
    focus();
    xdotool("key F10");
    assert_eq!(receiver.exit_code(), Some(0));
    server.stop();
}

#[test]
fn a_window_that_was_hidden_shows_the_picture_again() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    let _sender = scene.sender("--size 400x300");
    let mut receiver = scene.start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0"));
    for change in ["", "windowunmap --sync sleep 0.3 windowmap --sync"] {
        scene.text(&format!(
            "{on_screen} xdotool search --sync --name nowcam {change} windowmove 0 0"
        ));
        await_colour(&scene, "the yellow bar", (80, 0), [191, 191, 0]);
    }
    receiver.stop();
    server.stop();
}

#[test]
fn losing_the_display_leaves_the_recording_running() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    let _sender = scene.sender("");
    let mut receiver = scene
        .start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0 --record r.mp4 --stats r.json"));
    scene.await_pictures("r.json", 1);
    server.stop();
    receiver.await_message("lost the window");
    scene.await_pictures("r.json", 2);
    receiver.stop();
    scene.media("r.mp4").assert_plays();
}

#[test]
fn tiles_swap_by_click_and_by_key_and_telemetry_turns_grey() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    for (colour, size, file) in
        [(FRONT, "320x180", "front.y4m"), (REAR, "160x90", "rear.y4m"), (ARM, "320x180", "arm.y4m")]
    {
        scene.text(&plain_camera(colour, size, "-t 1", file));
    }
    let cameras = "--camera front=front.y4m --camera rear=rear.y4m --camera arm=arm.y4m --loop";
    let _sender = scene.start(&format!(
        "nowcam-sender --listen 127.0.0.1:$P0 --audio none {cameras} --data-port status=$P1"
    ));
    let mut receiver =
        scene.start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0 --stats r.json"));
    let xdotool = |command: &str| scene.text(&format!("{on_screen} xdotool {command}"));
    xdotool("search --sync --name nowcam windowmove 0 0 windowfocus --sync");
    // The window is 426x180, with the large picture at the left and two tiles beside it.
    let await_order = |colours: [[u8; 3]; 3]| {
        for (place, colour) in [(200, 50), (326, 36), (326, 96)].into_iter().zip(colours) {
            await_colour(&scene, &format!("{colour:?} at {place:?}"), place, colour);
        }
    };
    await_order([FRONT, REAR, ARM]);
    // SDL ignores a click that comes together with the focus.
    xdotool("mousemove 340 50 sleep 0.1 click 1");
    await_order([REAR, FRONT, ARM]);
    scene.await_stat("r.json", "width", |width| width == 160.0);
    xdotool("key c");
    await_order([ARM, FRONT, REAR]);
    xdotool("key 1");
    await_order([FRONT, ARM, REAR]);

    let brightest = || grab(&scene, (0, 0), "60x20").into_iter().max().unwrap();
    let robot = Port::on(0);
    wait_until("the telemetry", || {
        robot.send(scene.port + 1, br#"{"battery":"78 %","speed":1.2}"#);
        brightest() > 230
    });
    await_colour(&scene, "the ground of its second line", (1, 30), [15, 18, 29]);
    wait_until("grey telemetry", || (110..150).contains(&brightest()));

    // The grid has cells of 160x90, in two rows.
    xdotool("key g key 2");
    await_colour(&scene, "the third camera in the grid", (70, 110), ARM);
    await_colour(&scene, "the frame around the second", (213, 40), [20, 105, 225]);
    xdotool("key q");
    assert_eq!(receiver.exit_code(), Some(0));
    server.stop();
}

#[test]
fn a_frozen_tile_stops_the_robot_only_once_it_is_the_large_picture() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    scene.text("echo ' +drive' >>nowcam/key; mkfifo rear");
    let robot = Port::on(scene.port + 1);
    let rear = scene.start(&plain_camera(REAR, "320x180", "-re", "rear"));
    let _sender = scene.start(
        "nowcam-sender --listen 127.0.0.1:$P0 --audio none --camera front=test --camera rear=- \
         --size 320x180 --data-to input=127.0.0.1:$P1 <rear",
    );
    let receiver = scene.start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0 --drive"));
    let xdotool = |command: &str| scene.text(&format!("{on_screen} xdotool {command}"));
    xdotool("search --sync --name nowcam windowmove 0 0 windowfocus --sync");
    await_colour(&scene, "the tile", (326, 66), REAR);
    rear.signal(Signal::SIGSTOP);
    await_patch(&scene, "the tile's alarm", (320, 60), "106x60", ALARM);
    // The digit and the letter steer, and F7 is held but never sent.
    let press = || {
        robot.await_text(r#""keys":["Digit2","KeyC"]"#, || {
            xdotool("keyup 2 keyup c sleep 0.3 keydown 2 keydown c sleep 0.3");
        })
    };
    press();

    xdotool("key F6");
    await_patch(&scene, "the large picture's alarm", (0, 60), "320x60", ALARM);
    robot.await_text(NEUTRAL_INPUT, || ());
    xdotool("keyup 2 keyup c sleep 0.3 keydown Up sleep 0.5 keyup Up");
    receiver.await_message("Not driving: the picture is");
    while let Some((state, _)) = robot.take() {
        assert!(!state.contains("ArrowUp"), "{state}");
    }
    xdotool("key F6 keydown F7");
    press();
    server.stop();
}

#[test]
fn the_sender_shows_a_caller_and_its_own_mirrored_picture_until_the_call_ends() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    scene.text("echo ' +talk' >>nowcam/key; mkfifo camera");
    let mut sender = scene.start(&format!(
        "{on_screen} nowcam-sender --listen 127.0.0.1:$P0 --video test --audio none --size 320x180 --window"
    ));
    scene.text(&format!("{on_screen} xdotool search --sync --name nowcam windowmove 0 0"));
    // The test pattern's blue bar is its rightmost. The view of oneself starts at 473, 263.
    await_colour(&scene, "the blue bar at the left of one's own view", (482, 275), [0, 0, 191]);
    let _camera = scene.start(&plain_camera(ARM, "640x360", "-re", "camera"));
    let mut caller = scene.receiver("--mute --talk --audio test --video - <camera");
    await_colour(&scene, "the caller", (100, 100), ARM);
    await_colour(&scene, "one's own view over the caller", (482, 275), [0, 0, 191]);
    caller.stop();
    await_colour(&scene, "the end of the call", (100, 100), [0, 0, 0]);
    let middle = grab(&scene, (160, 150), "320x60");
    assert!(
        middle.chunks(3).any(|it| is_near(it, [255; 3])),
        "it does not say that the call ended"
    );
    assert!(!middle.chunks(3).any(|it| is_near(it, ALARM)));
    scene.text(&format!("{on_screen} xdotool mousemove 50 250 key q"));
    assert_eq!(sender.exit_code(), Some(0));
    server.stop();
}
