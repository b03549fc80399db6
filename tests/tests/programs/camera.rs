//! The real V4L2 and ALSA drivers, in the camera machine.

use nowcam_tests::Scene;

/// What each script starts with. The guest's processor is emulated, so the pictures are small.
const PRELUDE: &str = r#"
set -e; trap 'echo "failed: $BASH_COMMAND"; tail ./*.log' ERR; export PATH=$PWD:$PATH:/usr/sbin XDG_CONFIG_HOME=$PWD
# Loading every GStreamer plugin to list it would take minutes here.
export GST_PLUGIN_SYSTEM_PATH=/tmp/plugins GST_REGISTRY_FORK=no; mkdir /tmp/plugins
ln -s /usr/lib/*/gstreamer-1.0/libgst{alsa,app,audioconvert,audioresample,coreelements}.so /tmp/plugins
await() { for _ in $(seq 900); do (($(grep -c "$1" "$2") >= ${3:-1})) && return; sleep 0.1; done; echo "no $1"; false; }
pictures() { await '"fps":[1-9]' r.json $(($(grep -c '"fps":[1-9]' r.json) + $1)); }
record() { name=$1; shift; : >s.json; nowcam-sender --fps 5 --audio none --record "$name.mp4" --stats s.json "$@" 2>s.log &
  await '"source_fps":[1-9]' s.json 2; kill $!; wait $!; }
v4l2-ctl -d "$(ls -v /dev/video* | tail -1)" -c osd_text_mode=2
"#;

fn run(vivid: &str, script: &str) -> (Scene, String) {
    run_with(&format!("VIVID='{vivid}'"), script)
}

fn run_with(variables: &str, script: &str) -> (Scene, String) {
    let scene = Scene::default();
    scene.write("script", &format!("{PRELUDE}{script}"));
    scene.text("ffmpeg -v error -f lavfi -i sine=700:d=10:r=48000,volume=3 -f s16le tone.raw");
    let copy = "cp $(which nowcam-sender nowcam-receiver) .";
    let output = scene
        .text(&format!("{copy}; LIMIT_S=900 {variables} $ROOT/scripts/camera-vm 'bash script'"));
    (scene, output)
}

/// The driver's pattern is eight bars at 75 %.
fn assert_bars(scene: &Scene, name: &str) {
    let bars = [
        (0.5, [191, 191, 191]),
        (1.5, [191, 191, 0]),
        (2.5, [0, 191, 191]),
        (5.5, [191, 0, 0]),
        (7.5, [0, 0, 0]),
    ];
    for (bar, wanted) in bars {
        let colours = scene.media(&format!("{name}.mp4")).colours(bar / 8.0, 0.7);
        let right =
            |colour: &[u8; 3]| colour.iter().zip(wanted).all(|(got, want)| got.abs_diff(want) <= 8);
        assert!(!colours.is_empty() && colours.iter().all(right), "{name}, bar {bar}: {colours:?}");
    }
}

#[test]
fn each_raw_format_and_range_gives_the_right_colours_and_a_busy_camera_is_named() {
    let (scene, output) = run(
        "",
        r#"
nowcam-sender --list-devices
         nowcam-sender --camera-format MJPG 2>&1 || true
for format in YUYV UYVY NV12 YU12 RGB3 BA81 GRBG RG12 GREY; do record $format --size 320x180 --camera-format $format; done
v4l2-ctl -c quantization=1; record full --size 320x180
         v4l2-ctl -c quantization=0 -c y_cbcr_encoding=2; record bt709 --size 320x180
nowcam-sender --size 320x180 --audio none 2>busy.log & await listening busy.log
nowcam-sender --listen 5006 2>&1 || kill $!; wait
chmod 600 /dev/video0; cp nowcam-sender /tmp; chmod 755 /tmp/nowcam-sender
setpriv --reuid 1000 /tmp/nowcam-sender 2>&1 || true
echo vivid.0 >/sys/bus/platform/drivers/vivid/unbind; nowcam-sender 2>&1 || true"#,
    );
    for said in [
        "/dev/video0  vivid",
        "YUYV 640x360 at",
        "alsa:hw:Loopback,1",
        "does not offer MJPG",
        "is busy",
        "no permission",
        "no camera found",
    ] {
        assert!(output.contains(said), "{said}: {output}");
    }
    ["YUYV", "UYVY", "NV12", "YU12", "RGB3", "BA81", "GRBG", "RG12", "full", "bt709"]
        .into_iter()
        .for_each(|name| assert_bars(&scene, name));
    let grey = scene.media("GREY.mp4").colours(0.5 / 8.0, 0.7);
    assert!(
        !grey.is_empty() && grey.concat().iter().all(|value| (175..200).contains(value)),
        "{grey:?}"
    );
}

#[test]
fn codecs_media_graphs_and_silent_cameras_are_passed_over_and_libcamera_is_named_or_used() {
    let (scene, output) = run_with(
        "MORE_DRIVERS=yes VIVID='n_devs=2 node_types=0x1,0x1 num_inputs=1,1 input_types=0,0 vid_cap_nr=30,31'",
        r#"
nowcam-sender --list-devices | grep -v ' fps$'
v4l2-ctl -d 30 -c percentage_of_dropped_buffers=100
record second --size 320x180; cat s.log
ln -s /usr/lib/*/gstreamer-1.0/libgst{video4linux2,playback,videoconvertscale,videofilter}.so /tmp/plugins
record cure --size 320x180 --video 'gst:v4l2src device=/dev/video31 ! decodebin'
echo vivid.0 >/sys/bus/platform/drivers/vivid/unbind
nowcam-sender --duration 20 2>&1 || true
ln -s /usr/lib/*/gstreamer-1.0/libgstlibcamera.so /tmp/plugins
# libcamera sees only the devices that udev has dealt with, and no udev runs here.
mkdir -p /run/udev/data; for node in $(cat /sys/class/video4linux/*/dev /sys/bus/media/devices/*/dev); do echo I:1 >/run/udev/data/c$node; done
# With Debian 12's libcamera, about one start in ten ends in a segmentation fault on a busy machine.
for _ in 1 2 3; do record libcamera --size 640x480 --overwrite && break || (($? == 139)); done; cat s.log"#,
    );
    for said in
        ["camera /dev/video31", "install gstreamer1.0-libcamera", "libcamera's first camera"]
    {
        assert!(output.contains(said), "{said}: {output}");
    }
    assert!(!output.contains("vim2m") && !output.contains("vicodec"), "{output}");
    assert_bars(&scene, "second");
    assert!(scene.media("cure.mp4").frame_times().len() >= 3);
    let recording = scene.media("libcamera.mp4");
    recording.assert_plays();
    assert_eq!(recording.streams("width,height"), "640,480");
    assert!(recording.frame_times().len() >= 2);
}

#[test]
fn a_multi_planar_camera_works_and_is_picked_up_again_after_each_kind_of_failure() {
    let (scene, output) = run(
        "multiplanar=2",
        r#"
for format in NV12 NM12 YM12; do record $format --size 320x180 --camera-format $format; done
nowcam-sender --video /dev/video0 --size 320x180 --fps 5 --audio none --control gain=77 --stats s.json 2>s.log &
: >r.json; nowcam-receiver 127.0.0.1 --no-window --stats r.json 2>r.log &
pictures 1
v4l2-ctl -c inject_v4l2_buf_flag_error=1; await '"damaged_frames":1' s.json
v4l2-ctl -c inject_fatal_streaming_error=1; await 'is back' s.log 1; pictures 2
v4l2-ctl -c percentage_of_dropped_buffers=100; await 'gives nothing' s.log
v4l2-ctl -c percentage_of_dropped_buffers=0; await 'is back' s.log 2; pictures 2
# Holding the old device open makes the camera return under another number.
exec 9</dev/video0
echo vivid.0 >/sys/bus/platform/drivers/vivid/unbind; await 'lost the camera' s.log 3
echo vivid.0 >/sys/bus/platform/drivers/vivid/bind; await 'is back' s.log 3; pictures 2
# The same trouble again at once is told again.
for count in 4 5; do
  echo vivid.0 >/sys/bus/platform/drivers/vivid/unbind; await 'lost the camera' s.log $count
  echo vivid.0 >/sys/bus/platform/drivers/vivid/bind; await 'is back' s.log $count
done
ls /dev/video*; v4l2-ctl -d "$(ls /dev/video*)" -C gain; cat r.log; kill $(jobs -p); wait"#,
    );
    assert!(output.contains("/dev/video1") && !output.contains("gone"), "{output}");
    assert!(output.contains("gain: 77"), "the control is set again: {output}");
    ["NV12", "NM12", "YM12"].into_iter().for_each(|name| assert_bars(&scene, name));
}

#[test]
fn controls_of_every_kind_are_listed_and_set_from_either_end() {
    let (_, output) = run(
        "",
        r#"
echo ' +drive' >>nowcam/key; flags='--size 320x180 --fps 5 --audio none'
for wrong in gain=999 focus=auto string=a; do nowcam-sender $flags --control $wrong 2>&1 || true; done
nowcam-sender $flags --control gain=50% --control menu=menu_item_3 --control integer_menu=13 --control boolean=off \
  --control integer_32_bits=-2147483648 --control button=press 2>s.log & await listening s.log
nowcam-receiver 127.0.0.1 --control brightness=90 --snapshot a.jpg
v4l2-ctl -C gain,gain_automatic,brightness,menu,boolean; nowcam-sender --list-devices; kill $!; wait"#,
    );
    for said in [
        "gain takes auto, or 0 to 255",
        "no control named \"focus\"; it has gain, brightness",
        "only v4l2-ctl sets",
        "gain: 128",
        "gain_automatic: 0",
        "brightness: 90",
        "menu: 3",
        "boolean: 0",
        "--control brightness=90  (0 to 255)",
        "--control integer_menu=13",
        "--control integer_32_bits=-2147483648",
    ] {
        assert!(output.contains(said), "{said}: {output}");
    }
}

#[test]
fn a_wall_clock_that_jumps_an_hour_changes_nothing() {
    let (scene, output) = run(
        "",
        r#"
nowcam-sender --size 320x180 --fps 5 --audio none --record s.mp4 2>s.log &
: >r.json; nowcam-receiver 127.0.0.1 --no-window --record r.mp4 --stats r.json 2>r.log &
pictures 2
for jump in +1 -2; do date -s "$jump hour"; pictures 2; done
cat s.log r.log; kill $(jobs -p); wait"#,
    );
    assert_eq!(output.matches("connected").count(), 2, "{output}");
    for name in ["s.mp4", "r.mp4"] {
        let times = scene.media(name).frame_times();
        let steady = times.windows(2).all(|pair| (0.001..60.0).contains(&(pair[1] - pair[0])));
        assert!(times.len() >= 10 && steady, "{name}: {times:?}");
    }
}

#[test]
fn a_tone_goes_in_by_the_sound_card_and_out_by_it_and_the_card_may_vanish() {
    let (scene, _) = run(
        "",
        r#"
tone() { while cat tone.raw; do :; done | aplay -q -D hw:0,0,0 -f S16_LE -r 48000 -c 1 -B 1000000 2>/dev/null & }
tone; sleep 1
nowcam-sender --video none --audio alsa:hw:0,1,0 --record s.mp4 2>s.log & sender=$!
: >r.json; nowcam-receiver 127.0.0.1 --no-window --speaker alsa:hw:0,0,1 --speaker-buffer 300 --playout fixed:800 --stats r.json 2>r.log &
await '"mos":[1-9]' r.json 12
arecord -q -D plughw:0,1,1 -f S16_LE -r 48000 -c 1 -d 6 -B 1000000 heard.wav
(echo snd_aloop.0 >/sys/bus/platform/drivers/snd_aloop/unbind); await 'lost the microphone' s.log; await 'no sound' r.log
echo snd_aloop.0 >/sys/bus/platform/drivers/snd_aloop/bind; await 'microphone is back' s.log
kill $sender; wait $sender"#,
    );
    for name in ["s.mp4", "heard.wav"] {
        let (tone, other) = (
            scene.media(name).share_with_tone(700.0, 0.1),
            scene.media(name).share_with_tone(1100.0, 0.1),
        );
        assert!(tone > 0.2 && other == 0.0, "{name}: {tone} {other}");
    }
}

#[test]
fn the_sound_cards_buffer_starts_small_and_grows_when_the_receiver_is_held_up() {
    let (scene, output) = run(
        "",
        r#"
nowcam-sender --video none --audio test 2>s.log &
: >r.json; nowcam-receiver 127.0.0.1 --no-window --speaker alsa:hw:0,0,1 --stats r.json 2>r.log & receiver=$!
await '"mos":[1-9]' r.json 2
for _ in $(seq 200); do grep -q 'grows to 100' r.log && break; kill -STOP $receiver; sleep 0.12; kill -CONT $receiver; sleep 0.5; done
arecord -q -D plughw:0,1,1 -f S16_LE -r 48000 -c 1 -d 6 -B 1000000 heard.wav
cat r.log; kill $(jobs -p); wait"#,
    );
    assert!(output.contains("buffer grows to 100 ms"), "{output}");
    let share = scene.media("heard.wav").share_with_tone(440.0, 0.02);
    assert!(share > 0.2, "{share}");
}
