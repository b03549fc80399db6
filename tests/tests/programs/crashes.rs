//! A panic in any thread is a clean stop with exit code 1.

use nowcam_common::drive::NEUTRAL_INPUT;
use nowcam_tests::{Port, Program, Scene};

const SOURCES: &str = "--listen 127.0.0.1:$P0 --video test --audio test --size 64x48";
const FORWARD: &str = r#"{"keys":["KeyW"],"buttons":[],"axes":[0,0,0,0,0,0]}"#;

/// Starts a program whose threads can be made to panic.
fn start_fragile(scene: &Scene, command: &str) -> Program {
    scene.text("cc -shared -fPIC -o break_clock.so $ROOT/tests/tools/break_clock.c");
    scene.start(&format!("env LD_PRELOAD=./break_clock.so {command}"))
}

fn crash(scene: &Scene, program: &mut Program, thread: &str) {
    scene.write(&format!("crash.{thread}"), "");
    assert_crashed(program, thread);
}

fn assert_crashed(program: &mut Program, thread: &str) {
    assert_eq!(program.exit_code(), Some(1), "{thread}");
    assert!(program.log().contains("has crashed the thread"), "{thread}");
}

/// An MP4 file in fragments gets its index, `mfra`, when it is closed.
fn assert_closed(scene: &Scene, name: &str, thread: &str) {
    assert!(scene.read(name).contains("mfra"), "{thread}");
    scene.media(name).assert_plays();
}

#[test]
fn a_sender_whose_thread_panics_stops_the_robot_and_closes_its_recording() {
    for thread in ["capture", "sound", "nowcam-sender", "disk"] {
        let scene = Scene::default();
        scene.text("echo ' +drive' >>nowcam/key");
        let (robot, driver) = (Port::on(scene.port + 1), Port::on(0));
        let flags = "--record s.mp4 --data-to input=127.0.0.1:$P1";
        let mut sender = start_fragile(&scene, &format!("nowcam-sender {SOURCES} {flags}"));
        let _receiver = scene.receiver("--data-port input=$P2");
        let send = |state: &str| driver.send(scene.port + 2, state.as_bytes());
        sender.await_message("recording to");
        robot.await_text(NEUTRAL_INPUT, || send(NEUTRAL_INPUT));
        robot.await_text("KeyW", || send(FORWARD));
        // The key is held to the end, so that it is not the silence that stops the robot.
        scene.write(&format!("crash.{thread}"), "");
        robot.await_text(NEUTRAL_INPUT, || send(FORWARD));
        assert_crashed(&mut sender, thread);
        if thread != "disk" {
            assert_closed(&scene, "s.mp4", thread);
        }
    }
}

/// Some of a turn's reads of the clock are the event loop's own, which leave it broken.
#[test]
fn a_panic_at_any_point_in_a_turn_of_the_event_loop_is_a_clean_stop() {
    for spared in 0..24 {
        let scene = Scene::default();
        let mut sender = start_fragile(&scene, &format!("nowcam-sender {SOURCES} --record s.mp4"));
        sender.await_message("recording to");
        scene.write("reads", &".".repeat(spared));
        scene.text("mv reads crash.nowcam-sender");
        assert_crashed(&mut sender, &format!("read {spared}"));
        assert!(scene.read("s.mp4").contains("mfra"), "read {spared}");
    }
}

#[test]
fn a_receiver_whose_thread_panics_closes_its_recording() {
    let scene = Scene::default();
    let _sender = scene.start(&format!("nowcam-sender {SOURCES}"));
    for thread in ["decode", "audio-out", "nowcam-receiver"] {
        let flags = format!("--no-window --audio-out /dev/null --record {thread}.mp4");
        let mut receiver = start_fragile(&scene, &format!("nowcam-receiver 127.0.0.1:$P0 {flags}"));
        receiver.await_message("recording to");
        crash(&scene, &mut receiver, thread);
        assert_closed(&scene, &format!("{thread}.mp4"), thread);
    }
}

#[test]
fn a_library_whose_thread_panics_gives_an_error() {
    let scene = Scene::default();
    let _sender = scene.start(&format!("nowcam-sender {SOURCES} --fps 5"));
    let mut program = start_fragile(&scene, "take_frames 127.0.0.1:$P0 --mute");
    program.await_message("brightness");
    crash(&scene, &mut program, "decode");
}
