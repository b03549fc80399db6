//! What was released keeps working: its programs as peers, and the files that it wrote.

use nowcam_tests::{Relay, Scene};

/// `scripts/test` leaves this out where the git history is missing.
#[test]
fn the_released_programs_stream_with_ours_both_ways_whichever_end_dials() {
    let old = Scene::default().text("$ROOT/scripts/build-released").trim().to_owned() + "/";
    for (old_sends, sender_dials) in [(true, true), (true, false), (false, true), (false, false)] {
        let scene = Scene::default();
        scene.text("cp $ROOT/tests/released/key nowcam/key");
        let _relay = Relay::lossy_both_ways(scene.port + 1, scene.port, 0.03);
        let mut places = ["--listen 127.0.0.1:$P0", "127.0.0.1:$P1"];
        places.rotate_left(sender_dials.into());
        let (sender, receiver) = if old_sends { (&*old, "") } else { ("", &*old) };
        let _sender = scene.start(&format!(
            "{sender}nowcam-sender {} --video test --audio test --size 320x240",
            places[0]
        ));
        let mut receiver = scene.start(&format!(
            "{receiver}nowcam-receiver {} --no-window --record r.mp4 --audio-out r.wav --stats r.json",
            places[1]
        ));
        scene.await_stat("r.json", "recovered_packets", |count| count > 3.0);
        scene.await_pictures("r.json", 4);
        receiver.stop();
        let recording = scene.media("r.mp4");
        recording.assert_plays();
        recording.assert_shows_pattern(60);
        let tones = [recording, scene.media("r.wav")].map(|it| it.share_with_tone(440.0, 0.02));
        assert!(tones.iter().all(|share| *share > 0.5), "{old_sends} {sender_dials}: {tones:?}");
    }
}

#[test]
fn the_released_programs_take_one_path_from_a_dialler_that_has_two() {
    for sender_dials in [false, true] {
        let scene = Scene::default();
        let old = scene.text("$ROOT/scripts/build-released").trim().to_owned();
        let _relay = Relay::start(scene.port + 1, scene.port, None, 0.0);
        let (listen, dial) = ("--listen 127.0.0.1:$P0", "127.0.0.1:$P0 127.0.0.1:$P1");
        let (sender, receiver) = if sender_dials {
            (format!("nowcam-sender {dial}"), format!("{old}/nowcam-receiver {listen}"))
        } else {
            (format!("{old}/nowcam-sender {listen}"), format!("nowcam-receiver {dial}"))
        };
        let sender = scene.start(&format!("{sender} --video test --audio none --size 64x48"));
        let receiver = scene.start(&format!("{receiver} --no-window --stats r.json"));
        scene.await_pictures("r.json", 4);
        if sender_dials { sender } else { receiver }.await_message("is nowcam 0.1");
    }
}

#[test]
fn both_released_keys_connect_by_their_names_and_the_released_recordings_play_whole() {
    let scene = Scene::default();
    scene.text("cp $ROOT/tests/released/*.m* .; cat $ROOT/tests/released/key >nowcam/key");
    let sender = scene.sender("");
    for (line, name) in (1..).zip(scene.text("cut -d' ' -f2- nowcam/key").lines()) {
        let _receiver = scene.receiver(&format!("--key-file <(sed -n {line}p nowcam/key)"));
        sender.await_message(&format!("with the key \"{name}\""));
    }
    drop(sender);
    for (name, pictures, seconds) in [
        ("sender-mpeg4-aac-ld.mp4", 121, 3.99),
        ("receiver-mpeg4-aac-ld.mp4", 91, 3.01),
        ("receiver-h264-opus.mkv", 91, 3.0),
    ] {
        let play = format!("--video {name} --record again.mp4 --overwrite");
        scene.text(&format!("nowcam-sender --listen 127.0.0.1:$P0 {play}"));
        let again = scene.media("again.mp4");
        assert_eq!(again.frame_times().len(), pictures, "{name}");
        assert!((again.samples().len() as f64 / 8000.0 - seconds).abs() < 0.2, "{name}");
        assert!(again.share_with_tone(440.0, 0.02) > 0.8, "{name}");
    }
}

#[test]
fn the_released_programs_still_stream_and_ours_say_what_those_lack() {
    let scene = Scene::default();
    let old = scene.text("$ROOT/scripts/build-released").trim().to_owned();
    scene.text("echo ' +drive +talk' >>nowcam/key");
    let sender = scene.start(&format!(
        "{old}/nowcam-sender --listen 127.0.0.1:$P0 --video test --audio test --size 64x48"
    ));
    let receiver = scene.receiver("--talk --audio test --data-port a=$P1 --stats new.json");
    receiver.await_message("nowcam 0.1, which has no talk-back");
    let mut asking = scene.receiver("--snapshot a.jpg");
    assert_eq!(asking.exit_code(), Some(1));
    asking.await_message("version 0.3 or later");
    receiver.await_message("nowcam 0.1, with no data channels");
    scene.await_pictures("new.json", 2);
    drop((sender, receiver));

    let sender = scene.sender("--size 64x48 --data-port a=$P1");
    let _receiver =
        scene.start(&format!("{old}/nowcam-receiver 127.0.0.1:$P0 --no-window --stats old.json"));
    sender.await_message("nowcam 0.1, with no data channels");
    scene.await_pictures("old.json", 2);
}
