//! Data channels at UDP ports, and who may use them.

use nix::sys::signal::Signal;
use nowcam_common::drive::NEUTRAL_INPUT;
use nowcam_tests::{Port, Scene, wait_until};

const SMALL: &str = "--audio none --size 64x48";

#[test]
fn the_senders_own_key_carries_messages_both_ways_up_to_the_largest() {
    let scene = Scene::default();
    scene.text("rm nowcam/key");
    let (robot, driver, port) = (Port::on(scene.port + 1), Port::on(0), scene.port + 2);
    let sender = scene.sender(&format!("{SMALL} --data-to motors=127.0.0.1:$P1 --stats s.json"));
    sender.await_message("listening");
    assert!(scene.read("nowcam/key").ends_with(" first +drive +talk\n"));
    let receiver = scene.receiver(
        "--data-port motors=$P2 --data-port lamp=$P3 --data-expiry motors=5000 --stats r.json",
    );
    let back = robot.await_text("go", || driver.send(port, b"go"));
    assert_eq!(driver.await_text("going", || robot.send(back, b"going")), port);

    let large = "x".repeat(60_000);
    driver.send(port, large.as_bytes());
    robot.await_text(&large, || ());
    driver.send(port, (large + "x").as_bytes());
    receiver.await_message("over 60000 bytes");
    driver.send(scene.port + 3, b"on");
    receiver.await_message("give it --data-to lamp=HOST:PORT");
    wait_until("the counts", || {
        let holds = |file, channel: &str, field: &str| {
            scene
                .stats(file)
                .iter()
                .any(|line| line["channels"][channel][field].as_f64() > Some(0.0))
        };
        ["sent", "delivered", "dropped"].iter().all(|field| holds("r.json", "motors", field))
            && holds("s.json", "lamp", "refused")
            && holds("r.json", "lamp", "refused")
            && scene
                .stats("s.json")
                .iter()
                .any(|line| line["channels"]["motors"]["rtt_ms"].is_number())
    });
}

#[test]
fn a_key_only_watches_until_its_line_says_otherwise_and_the_right_can_be_taken_back() {
    let scene = Scene::default();
    scene.text("echo >>nowcam/key; nowcam-sender --new-key pilot --allow drive,talk; nowcam-sender --new-key guest");
    assert!(scene.read("nowcam/key").contains(" pilot +drive +talk\n"));
    scene.text("umask 077; sed -n 3p nowcam/key | sed 's/$/ +drive/' >theirs");
    let (robot, driver) = (Port::on(scene.port + 1), Port::on(0));
    let sender = scene.sender(&format!("{SMALL} --data-to input=127.0.0.1:$P1"));
    let receiver = scene.receiver("--key-file theirs --data-port input=$P2");
    let send = || driver.send(scene.port + 2, b"go");
    wait_until("the refusal", || {
        send();
        receiver.log().contains("Add +drive after the key on line 3")
    });
    assert_eq!(robot.take(), None);
    scene.text("sed -i '3s/$/ +drive/' nowcam/key");
    // A new right moves nothing until the program has paused.
    robot
        .await_text("go", || (std::thread::sleep(std::time::Duration::from_millis(300)), send()).1);
    scene.text("sed -i '3s/ +drive//' nowcam/key");
    sender.await_message("may only watch");
    robot.await_text(NEUTRAL_INPUT, || ());
    (0..50).for_each(|_| assert_eq!((send(), robot.take()), ((), None)));
}

#[test]
fn a_command_that_waited_for_a_stopped_program_does_not_come_out() {
    let scene = Scene::default();
    scene.text("echo ' +drive' >>nowcam/key");
    let (robot, driver, port) = (Port::on(scene.port + 1), Port::on(0), scene.port + 2);
    let sender = scene.sender(&format!("{SMALL} --data-to motors=127.0.0.1:$P1"));
    let receiver = scene.receiver("--data-port motors=$P2");
    robot.await_text("first", || driver.send(port, b"first"));
    for stopped in [&sender, &receiver] {
        stopped.signal(Signal::SIGSTOP);
        std::thread::sleep(std::time::Duration::from_millis(100));
        driver.send(port, b"stale");
        std::thread::sleep(std::time::Duration::from_millis(400));
        stopped.signal(Signal::SIGCONT);
        wait_until("a fresh command", || {
            let got = robot.take().map(|(text, _)| text);
            assert_ne!(got.as_deref(), Some("stale"));
            driver.send(port, b"fresh");
            got.as_deref() == Some("fresh")
        });
        while robot.take().is_some() {}
    }
}

#[test]
fn pymavlink_uploads_a_mission_across_a_lossy_link() {
    let report =
        Scene::default().text("$ROOT/target/linters/bin/python $ROOT/scripts/bench/mission.py");
    assert!(report.contains("\"items\": 50"), "{report}");
}
