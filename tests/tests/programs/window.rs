//! The window, under Xvfb.

use nix::sys::signal::Signal;
use nowcam_common::drive::NEUTRAL_INPUT;
use nowcam_tests::{Port, Program, Scene, wait_until};

/// A virtual screen, and what puts a command on it.
fn screen(scene: &Scene) -> (Program, String) {
    let server =
        scene.start("Xvfb -displayfd 3 -screen 0 800x600x24 -nolisten tcp -noreset 3>display");
    wait_until("the display", || scene.read("display").ends_with('\n'));
    (server, format!("env DISPLAY=:{}", scene.read("display").trim()))
}

#[test]
fn it_shows_the_picture_obeys_its_keys_and_warns_of_a_frozen_one() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    let sender = scene.sender("--size 400x300");
    let mut receiver = scene.start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0"));
    scene.text(&format!("{on_screen} xdotool search --sync --name nowcam windowmove 0 0"));
    let await_colour = |what: &str, x: usize, y: usize, wanted: [u8; 3]| {
        let input = format!("-f x11grab -draw_mouse 0 -video_size 2x2 -i :$(cat display)+{x},{y}");
        let grab = format!("ffmpeg -v quiet {input} -frames 1 -pix_fmt rgb24 -f rawvideo -");
        wait_until(what, || {
            scene.bytes(&grab).iter().zip(wanted).all(|(got, want)| got.abs_diff(want) < 16)
        });
    };
    let press = |key: char| scene.text(&format!("{on_screen} xdotool mousemove 50 250 key {key}"));
    await_colour("the yellow bar", 80, 0, [191, 191, 0]);
    press('s');
    await_colour("the figures", 80, 0, [33, 33, 11]);
    press('s');
    press('m');
    await_colour("the word muted", 0, 0, [33, 33, 33]);
    press('f');
    await_colour("the blue bar in full screen", 780, 100, [0, 0, 191]);
    await_colour("the ground of the sender's name", 797, 0, [11, 11, 33]);
    sender.signal(Signal::SIGSTOP);
    await_colour("the alarm", 400, 276, [200, 30, 30]);
    press('q');
    assert_eq!(receiver.exit_code(), Some(0));
    server.stop();
}

#[test]
fn closing_it_finishes_the_recording() {
    let scene = Scene::default();
    let (mut server, on_screen) = screen(&scene);
    let _sender = scene.sender("");
    let mut receiver = scene
        .start(&format!("{on_screen} nowcam-receiver 127.0.0.1:$P0 --record r.mp4 --stats r.json"));
    scene.await_pictures("r.json", 2);
    scene.text(&format!("{on_screen} xdotool search --name nowcam windowclose"));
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
