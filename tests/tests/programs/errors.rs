//! Each mistake gets its exit code, and a message with the cause and the cure.

use std::net::UdpSocket;

use nowcam_tests::Scene;

#[test]
fn mistakes_are_named_with_their_cure() {
    let scene = Scene::default();
    let _taken = UdpSocket::bind(("127.0.0.1", scene.port + 1)).unwrap();
    scene.write("short", "abc123\n");
    scene.write("vp8.sdp", "m=video 5004 RTP/AVP 96\na=rtpmap:96 \x1b[2JVP8/90000\n");
    scene.write("junk.mp4", "junk");
    scene.write("bad.csv", "send_ms,arrival_ms\n0,1\n20,soon\n");
    let sender = "nowcam-sender --listen 127.0.0.1:$P0 --video test --audio none";
    for (command, code, cause, cure) in [
        (format!("{sender} --video /dev/video99"), 1, "no camera /dev/video99", "--list-devices"),
        (format!("{sender} --video /dev/null"), 1, "not a camera", "--list-devices"),
        (format!("{sender} --video junk.mp4"), 1, "cannot play junk.mp4", "media file"),
        (format!("{sender} --video - <junk.mp4"), 1, "YUV4MPEG2", "yuv4mpegpipe"),
        (format!("{sender} --video gst:nosuchsrc"), 1, "nosuchsrc", "gst-launch"),
        (
            format!("{sender} --video gst:filesrc\\ location=no.mp4"),
            1,
            "No such file",
            "gst-launch",
        ),
        (format!("{sender} --video rtsp://a:b@127.0.0.1:$P2/c"), 1, "rtsp://127.0.0.1:", "port"),
        (format!("{sender} --audio rtsp://a:b@127.0.0.1:$P2/c"), 2, "no URL", "--video"),
        (format!("{sender} --audio alsa:hw:99"), 1, "microphone", "--audio none"),
        (format!("{sender} --listen 127.0.0.1:$P1"), 1, "in use", "another port"),
        (format!("{sender} --key-file short"), 1, "line 1", "64"),
        (format!("{sender} --record nowhere/a.mp4"), 1, "cannot create", "folder"),
        (
            format!("{sender} --video junk.mp4 --record ./junk.mp4 --overwrite"),
            2,
            "named twice",
            "own file",
        ),
        (format!("{sender} --stats nowcam/../nowcam/key"), 2, "named twice", "own file"),
        (format!("{sender} --stats - --dump-pcap /dev/stdout"), 2, "standard output", "a file"),
        (
            "nowcam-receiver 127.0.0.1:$P0 --stats - --video-out -".into(),
            2,
            "standard output",
            "a file",
        ),
        (
            "nowcam-receiver 127.0.0.1:$P0 --stats - --audio-out -".into(),
            2,
            "standard output",
            "a file",
        ),
        (format!("{sender} --video 'rtsp://a:b#c@127.0.0.1:'$P2"), 1, "rtsp://127.0.0.1:", "port"),
        (format!("{sender} --video rtsp://127.0.0.1:$P2/b@c"), 1, "rtsp://...", "%2F"),
        (format!("{sender} --record a.avi"), 2, "a.avi", ".mp4"),
        (format!("{sender} --codec h263 --size 642x360"), 2, "multiples of 4", "--size 640x360"),
        (format!("{sender} --size 9000x9000"), 2, "9000x9000", "4096"),
        (format!("{sender} --max-bitrate fast"), 2, "fast", "2.5M"),
        ("unshare -rn nowcam-receiver no-such-host.invalid".into(), 1, "unknown host", "spelling"),
        ("nowcam-receiver 127.0.0.1:$P0 --key-file missing".into(), 1, "no key file", "copy"),
        ("nowcam-receiver --sdp vp8.sdp".into(), 1, "\\u{1b}[2JVP8", "H.264"),
        ("nowcam-receiver 127.0.0.1:$P0 --playout best".into(), 2, "best", "e-mos"),
        (format!("{sender} --data-to motors=9000"), 2, "motors=9000", "NAME=HOST:PORT"),
        (format!("{sender} --data-port 'a b=9000'"), 2, "bad channel", "letters"),
        (format!("{sender} --data-port a=$P1"), 1, "in use", "another port"),
        (format!("{sender} --data-expiry a=0"), 2, "--data-expiry", "60000"),
        ("nowcam-receiver 127.0.0.1:$P0 --drive".into(), 1, "needs a window", "--data-port"),
        ("nowcam-receiver 127.0.0.1:$P0 --talk".into(), 1, "no microphone", "--audio"),
        ("nowcam-receiver".into(), 2, "Examples:", "robot.local"),
        ("$ROOT/scripts/broadcast --rtp-port $P0".into(), 1, "in use", "--rtp-port"),
        ("nowcam-lab playout bad.csv --base-delay 35".into(), 1, "line 3", "not a number"),
    ] {
        let mut program = scene.start(&command);
        assert_eq!(program.exit_code(), Some(code), "{command}");
        let log = program.log();
        assert!(
            log.contains(cause) && log.contains(cure) && !log.contains('\x1b'),
            "{command}: {log}"
        );
    }
}

#[test]
fn stats_go_to_standard_output_for_a_dash() {
    let scene = Scene::default();
    let _programs = [
        scene.sender("--stats - >s.json"),
        scene.receiver("--stats - >r.json"),
        scene.start("nowcam-relay --listen 127.0.0.1:$P1 --stats - >relay.json"),
    ];
    scene.await_pictures("r.json", 1);
    scene.await_stat("s.json", "time_s", |seconds| seconds > 0.0);
    scene.await_stat("relay.json", "ends", |ends| ends == 0.0);
    assert!(!scene.path("-").exists());
}

#[test]
fn help_starts_with_examples_and_the_manual_names_every_flag() {
    let scene = Scene::default();
    let manual = scene.text("cat $ROOT/docs/flags.md");
    for program in ["nowcam-sender", "nowcam-receiver", "nowcam-hub"] {
        let help = scene.text(&format!("{program} --help"));
        assert!(help.starts_with("Examples:"));
        for flag in help
            .lines()
            .filter_map(|line| line.split_whitespace().next())
            .filter(|word| word.starts_with("--"))
        {
            assert!(manual.contains(&format!("`{flag}")), "{flag}");
        }
    }
}
