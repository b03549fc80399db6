//! Which robot a viewer reaches, and what stops it. The lab tests the rule itself, on virtual time.

use std::time::Duration;

use nix::sys::signal::Signal;
use nowcam_tests::{Port, Program, Scene, wait_until};

const SMALL: &str = "--audio none --size 64x48";

fn robot_at_relay(scene: &Scene, name: &str, listen: u16, motors: u16) -> Program {
    let flags = format!(
        "--name '{name}' --listen 127.0.0.1:$P{listen} --data-to motors=127.0.0.1:$P{motors}"
    );
    let robot = scene.sender(&format!("{SMALL} --relay 127.0.0.1:$P9 {flags}"));
    robot.await_message("listening");
    robot
}

#[test]
fn a_receiver_follows_its_robots_restart_and_not_a_twin_with_the_same_key_and_name() {
    let scene = Scene::default();
    scene.text("echo ' +drive' >>nowcam/key");
    let _relay = scene.start("nowcam-relay --listen 127.0.0.1:$P9");
    let ([ours, twins], stick) = ([3, 4].map(|it| Port::on(scene.port + it)), Port::on(0));
    let mut robot = robot_at_relay(&scene, "rover", 1, 3);
    let receiver = scene.start(
        "nowcam-receiver --relay 127.0.0.1:$P9 --no-window --data-port motors=$P5 --stats r.json",
    );
    let steer = || stick.send(scene.port + 5, b"go");
    ours.await_text("go", steer);
    wait_until("the name", || scene.stats("r.json").iter().any(|it| it["name"] == "rover"));
    let _twin = robot_at_relay(&scene, "rover", 2, 4);
    robot.stop();
    wait_until("the refusal", || {
        steer();
        assert_eq!(twins.take(), None);
        receiver.log().contains("passing over the sender \"rover\"")
    });
    while ours.take().is_some() {}
    let _restarted = robot_at_relay(&scene, "rover", 1, 3);
    ours.await_text("go", steer);
    assert_eq!(twins.take(), None);
}

#[test]
fn a_choice_among_robots_needs_a_name_and_any_key_of_the_file_works() {
    let scene = Scene::default();
    scene.text(
        "umask 077; echo >>nowcam/key; nowcam-sender --new-key second; tail -1 nowcam/key >drones",
    );
    let _relay = scene.start("nowcam-relay --listen 127.0.0.1:$P9");
    let _rover = robot_at_relay(&scene, "rover", 1, 3);
    let drone = "--listen 127.0.0.1:$P2 --relay 127.0.0.1:$P9 --key-file drones --name '<b>drone'";
    let _drone = scene.sender(&format!("{SMALL} {drone}"));
    for name in ["rover", "<b>drone"] {
        let receiver = scene
            .start(&format!("nowcam-receiver --relay 127.0.0.1:$P9 --no-window --name '{name}'"));
        receiver.await_message(&format!("Its name is \"{name}\""));
    }
    let mut undecided = scene.start("nowcam-receiver --relay 127.0.0.1:$P9 --no-window");
    assert_eq!(undecided.exit_code(), Some(2));
    undecided
        .await_message("several senders answer: \"<b>drone\", \"rover\"; choose one with --name");
}

#[test]
fn a_dead_man_speaks_for_a_driver_that_is_killed_and_every_local_program_gets_the_telemetry() {
    let scene = Scene::default();
    scene.text("echo ' +drive' >>nowcam/key; printf 'halt\\n' >idle");
    let (robot, programs) = (Port::on(scene.port + 1), [Port::on(0), Port::on(0)]);
    let _sender =
        scene.sender(&format!("{SMALL} --data-to arm=127.0.0.1:$P1 --data-idle arm=@idle"));
    let receiver = scene.receiver("--data-port arm=$P2");
    let back = robot
        .await_text("lift", || programs.iter().for_each(|it| it.send(scene.port + 2, b"lift")));
    for program in &programs {
        program.await_text("angle", || robot.send(back, b"angle"));
    }
    robot.await_text("lower", || programs[0].send(scene.port + 2, b"lower"));
    receiver.signal(Signal::SIGKILL);
    robot.await_text("halt\n", || ());
}

#[test]
fn a_line_that_is_marked_as_revoked_opens_nothing_and_the_other_lines_go_on() {
    let scene = Scene::default();
    scene.text("umask 077; echo >>nowcam/key; nowcam-sender --new-key guest; head -1 nowcam/key >first; tail -1 nowcam/key >second");
    let sender = scene.sender(SMALL);
    let [revoked, _guest] =
        ["first", "second"].map(|it| scene.receiver(&format!("--key-file {it} --stats {it}.json")));
    ["first.json", "second.json"].iter().for_each(|it| scene.await_pictures(it, 1));
    scene.text("sed -i '1s/^/revoked /' nowcam/key");
    sender.await_message("opens nothing: line 1");
    revoked.await_message("the key was removed");
    scene.await_pictures("second.json", 1);
}

#[test]
fn the_released_programs_drive_ours_and_are_driven_by_ours() {
    let old = Scene::default().text("$ROOT/scripts/build-released 2").trim().to_owned() + "/";
    for (sender, receiver) in [(&*old, ""), ("", &*old)] {
        let scene = Scene::default();
        scene.text("cp $ROOT/tests/released/key-with-rights nowcam/key; chmod 600 nowcam/key");
        let _second_path = nowcam_tests::Relay::start(scene.port + 3, scene.port, None, 0.0);
        let (robot, stick) = (Port::on(scene.port + 1), Port::on(0));
        let sender = scene.start(&format!(
            "{sender}nowcam-sender --listen 127.0.0.1:$P0 --video test --audio test --size 64x48 --data-to input=127.0.0.1:$P1 --speaker alsa:null"
        ));
        let _receiver = scene.start(&format!(
            "{receiver}nowcam-receiver 127.0.0.1:$P0 127.0.0.1:$P3 --no-window --data-port input=$P2 --talk --audio test --stats r.json"
        ));
        scene.await_pictures("r.json", 1);
        let steer = || {
            std::thread::sleep(Duration::from_millis(300));
            stick.send(scene.port + 2, br#"{"keys":["KeyW"]}"#);
        };
        let back = robot.await_text(r#"{"keys":["KeyW"]}"#, steer);
        robot.await_text(r#"{"keys":[],"#, || ());
        stick.await_text("telemetry", || robot.send(back, b"telemetry"));
        sender.await_message("is talking back");
        wait_until("two paths", || {
            let carries = |path: &&serde_json::Value| path["received_kbps"].as_f64() > Some(10.0);
            let paths = |line: &serde_json::Value| {
                line["paths"].as_array().map(|all| all.iter().filter(carries).count())
            };
            scene.stats("r.json").iter().any(|line| paths(line) == Some(2))
        });
    }
}
