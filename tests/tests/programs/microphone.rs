//! Which microphone is taken, on a sound server of the test's own.

use nowcam_tests::{Program, Scene, wait_until};

const ON_SERVER: &str = "env HOME=$PWD PULSE_SERVER=unix:$PWD/server";

/// A desktop whose speaker plays a tone of 700 Hz, and whose default source is that speaker's monitor.
fn desktop(scene: &Scene) -> [Program; 2] {
    let server = scene.start(&format!(
        "{ON_SERVER} pulseaudio -n --exit-idle-time=-1 --use-pid-file=no -L 'module-null-sink sink_name=speaker norewinds=1' \
         -L \"module-native-protocol-unix socket=$PWD/server auth-anonymous=1\""
    ));
    wait_until("the sound server", || scene.path("server").exists());
    scene.text("ffmpeg -v error -f lavfi -i sine=700:r=8000:d=300 private.wav");
    [scene.start(&format!("{ON_SERVER} paplay private.wav")), server]
}

fn sender(scene: &Scene, flags: &str) -> Program {
    scene.start(&format!(
        "{ON_SERVER} nowcam-sender --listen 127.0.0.1:$P0 --video test --size 64x48 --record s.mp4 --overwrite --stats s.json {flags}"
    ))
}

fn run_a_while(scene: &Scene) {
    (0..3).for_each(|_| scene.await_stat("s.json", "source_fps", |fps| fps > 2.0));
}

#[test]
fn what_the_speaker_plays_is_sent_only_if_its_monitor_is_named() {
    let scene = Scene::default();
    let _desktop = desktop(&scene);
    let mut bare = sender(&scene, "");
    bare.await_message("no microphone found");
    run_a_while(&scene);
    bare.stop();
    assert_eq!(scene.media("s.mp4").streams("codec_type"), "video");

    let mut named = sender(&scene, "--audio pulse:speaker.monitor");
    named.await_message("the microphone pulse:speaker.monitor is live");
    run_a_while(&scene);
    named.stop();
    assert!(scene.media("s.mp4").share_with_tone(700.0, 0.02) > 0.3);
}

#[test]
fn a_microphone_is_preferred_to_a_default_monitor_which_does_not_take_its_place_when_unplugged() {
    let scene = Scene::default();
    let _desktop = desktop(&scene);
    let pactl = |command: &str| scene.text(&format!("{ON_SERVER} pactl {command}"));
    pactl("load-module module-null-sink sink_name=room norewinds=1");
    scene.text("ffmpeg -v error -f lavfi -i sine=440:r=8000:d=300 voice.wav");
    let _voice = scene.start(&format!("{ON_SERVER} paplay --latency-msec=100 -d room voice.wav"));
    let plug_in = || pactl("load-module module-remap-source source_name=mic master=room.monitor");
    let module = plug_in();
    pactl("set-default-source speaker.monitor");
    let mut sender = sender(&scene, "");
    sender.await_message("the microphone pulse:mic");
    run_a_while(&scene);
    pactl(&format!("unload-module {module}"));
    sender.await_message("lost the microphone");
    run_a_while(&scene);
    plug_in();
    sender.await_message("the microphone is back");
    sender.stop();
    let recording = scene.media("s.mp4");
    assert!(recording.share_with_tone(440.0, 0.03) > 0.15);
    assert_eq!(recording.share_with_tone(700.0, 0.03), 0.0);
}

#[test]
fn a_card_or_a_file_with_twelve_channels_is_heard() {
    let scene = Scene::default();
    let _desktop = desktop(&scene);
    scene.write(
        ".asoundrc",
        &format!(
            "pcm.twelve {{ type multi; slaves.a {{ pcm {{ type plug; slave {{ pcm mono; channels 1 }} }} channels 12 }} {} }}
             pcm.mono {{ type pulse; device speaker.monitor }}",
            (0..12).map(|n| format!("bindings.{n} {{ slave a channel {n} }} ")).collect::<String>()
        ),
    );
    scene.text(
        "ffmpeg -v error -f lavfi -i sine=700:r=96000:d=60 -f s16le - \
         | ffmpeg -v error -f s16le -ar 8000 -ac 12 -i - twelve.wav",
    );
    for source in ["alsa:twelve", "twelve.wav"] {
        let mut sender = sender(&scene, &format!("--audio {source} --loop"));
        sender.await_message("recording to");
        run_a_while(&scene);
        sender.stop();
        assert!(scene.media("s.mp4").share_with_tone(700.0, 0.01) > 0.3, "{source}");
    }
}
