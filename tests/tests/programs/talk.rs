//! Talk-back, through a sound server of the test's own.

use nowcam_tests::{Scene, wait_until};

const ON_SERVER: &str = "env HOME=$PWD PULSE_SERVER=unix:$PWD/server";

#[test]
fn two_viewers_are_heard_together_but_only_once_their_key_may_talk() {
    let scene = Scene::default();
    let _server = scene.start(&format!(
        "{ON_SERVER} pulseaudio -n --exit-idle-time=-1 --use-pid-file=no -L 'module-null-sink sink_name=speaker norewinds=1' \
         -L \"module-native-protocol-unix socket=$PWD/server auth-anonymous=1\""
    ));
    wait_until("the sound server", || scene.path("server").exists());
    let _ear = scene.start(&format!("{ON_SERVER} parec -d speaker.monitor --raw --format=s16le --rate=8000 --channels=1 --latency-msec=100 heard"));
    let _sender = scene.start(&format!(
        "{ON_SERVER} nowcam-sender --listen 127.0.0.1:$P0 --video test --audio test --size 64x48"
    ));
    let viewers = [500, 700].map(|hertz| {
        scene.text(&format!("ffmpeg -v error -f lavfi -i sine={hertz}:r=8000:d=300 {hertz}.wav"));
        scene.receiver(&format!("--mute --talk --audio {hertz}.wav"))
    });
    viewers.iter().for_each(|viewer| viewer.await_message("add +talk after the key on line 1"));
    let shares = || {
        wait_until("some sound", || scene.length("heard") > 16_000);
        scene.text("ffmpeg -v error -y -f s16le -ar 8000 -i <(head -c $(($(stat -c %s heard) / 2 * 2)) heard | tail -c 16000) last.wav");
        [500.0, 700.0].map(|hertz| scene.media("last.wav").share_with_tone(hertz, 0.03))
    };
    assert_eq!(shares(), [0.0; 2]);
    scene.text("echo ' +talk' >>nowcam/key");
    wait_until("both voices", || shares().iter().all(|share| *share > 0.6));
    scene.text("sed -i 's/+talk//' nowcam/key");
    wait_until("silence", || shares() == [0.0; 2]);
}

#[test]
fn a_viewer_is_told_when_the_sender_has_no_speaker() {
    for flags in ["", "--speaker none"] {
        let scene = Scene::default();
        scene.text("echo ' +talk' >>nowcam/key");
        let _sender = scene.sender(&format!("--size 64x48 {flags}"));
        scene.receiver("--mute --talk --audio test").await_message("cannot play our sound");
    }
}
