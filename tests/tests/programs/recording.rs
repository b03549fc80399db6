//! `--record`.

use std::time::Duration;

use nowcam_tests::{Relay, Scene, wait_until};

use crate::{AUDIO_CODECS, VIDEO_CODECS};

#[test]
fn every_pair_of_codecs_records_at_both_ends_with_picture_and_sound_in_step() {
    for video in VIDEO_CODECS {
        let runs = AUDIO_CODECS.map(|audio| {
            let scene = Scene::default();
            let receiver = scene.receiver("--once --record r.mp4 --stats r.json");
            let sender = scene.sender(&format!(
                "--size 176x144 --codec {video} --audio-codec {audio} --record s.mp4"
            ));
            (scene, receiver, sender, audio)
        });
        for (scene, mut receiver, mut sender, audio) in runs {
            // A busy machine skips frames, so record until both files hold flashes to judge by.
            wait_until("two flashes with their beeps", || {
                ["s.mp4", "r.mp4"].iter().all(|name| {
                    scene.length(name) > 20_000 && scene.media(name).beep_lags().len() >= 2
                })
            });
            sender.stop();
            assert_eq!(receiver.exit_code(), Some(0));
            for media in [scene.media("s.mp4"), scene.media("r.mp4")] {
                media.assert_plays();
                let lags = media.beep_lags();
                let in_step = lags.iter().filter(|lag| lag.abs() < 30.0).count();
                // G.723.1 is made for speech, and now and then rings on after a pure tone.
                assert!(
                    in_step > 0 && (in_step == lags.len() || audio == "g723"),
                    "{video} {audio}: {lags:?}"
                );
            }
        }
    }
}

#[test]
fn both_recordings_play_and_seek_after_outages_that_were_repaired_by_reference() {
    let scene = Scene::default();
    let relay = Relay::start(scene.port + 1, scene.port, None, 0.0);
    // This size is decoded on several threads.
    let mut sender =
        scene.sender("--codec h264 --size 960x540 --fps 15 --record s.mp4 --stats s.json");
    let mut receiver =
        scene.start("nowcam-receiver 127.0.0.1:$P1 --no-window --record r.mp4 --stats r.json");
    wait_until("three repairs", || {
        scene.await_pictures("r.json", 1);
        relay.cut_for(Duration::from_millis(300));
        scene.stats("s.json").last().is_some_and(|it| it["reference_repairs"].as_u64() >= Some(3))
    });
    scene.await_pictures("r.json", 2);
    assert_eq!(scene.stats("r.json").last().unwrap()["damaged_frames"], 0);
    receiver.stop();
    sender.stop();
    for name in ["s.mp4", "r.mp4"] {
        scene.media(name).assert_plays();
        scene.media(name).assert_shows_pattern(20);
        let times = scene.media(name).frame_times();
        assert!(times.last() > Some(&4.0), "{name}: {times:?}");
        for second in 1..4 {
            let seek = format!(
                "ffmpeg -v error -ss {second} -i {name} -frames:v 1 -an -vf scale=2:2 -pix_fmt gray -f rawvideo - 2>&1"
            );
            assert_eq!(scene.bytes(&seek).len(), 4, "{name} at {second} s");
        }
    }
}

#[test]
fn a_recording_over_a_lossy_link_plays_and_stays_in_step() {
    for (flags, file) in [
        ("--recovery none --rate-control fixed", "r.mp4"),
        ("--codec h264 --audio-codec opus", "r.mkv"),
    ] {
        let scene = Scene::default();
        let _relay = Relay::start(scene.port + 1, scene.port, None, 0.05);
        let _sender = scene.sender(flags);
        let mut receiver = scene.start(&format!(
            "nowcam-receiver 127.0.0.1:$P1 --no-window --record {file} --stats r.json"
        ));
        scene.await_pictures("r.json", 8);
        receiver.stop();
        scene.media(file).assert_plays();
        let lags = scene.media(file).beep_lags();
        // A lost packet may take the start of a flash or a beep with it.
        let in_step = lags.iter().filter(|lag| lag.abs() < 30.0).count();
        assert!(in_step >= 4 && in_step * 2 > lags.len(), "{flags}: {lags:?}");
    }
}

#[test]
fn a_sender_with_no_viewer_records_and_a_kill_loses_about_a_second() {
    for file in ["s.mp4", "s.mkv"] {
        let scene = Scene::default();
        let sender = scene.sender(&format!("--max-bitrate 20k --record {file} --stats s.json"));
        wait_until("four seconds", || scene.stats("s.json").len() >= 4);
        drop(sender);
        let (media, ran) = (scene.media(file), scene.stats("s.json").len() as f64);
        media.assert_shows_pattern(60);
        assert!((ran - 1.3..ran + 1.0).contains(media.frame_times().last().unwrap()));
        assert!(scene.length(file) as f64 * 8.0 / ran > 60_000.0);
    }
}

#[test]
fn segments_each_play_alone_and_no_frame_is_lost_between_them() {
    let scene = Scene::default();
    scene.text("ffmpeg -v error -f lavfi -i testsrc2=s=160x120:r=25:d=4.4 -f lavfi -i sine=d=4.4 in.mp4; echo old >s-0002.mp4");
    let mut receiver = scene.receiver("--once --record r.mp4 --segment 1s --dump-pcap r.pcap");
    let mut sender = scene
        .start("nowcam-sender --listen 127.0.0.1:$P0 --video in.mp4 --record s.mp4 --segment 1");
    assert_eq!((sender.exit_code(), receiver.exit_code()), (Some(0), Some(0)));
    assert_eq!(scene.read("s-0002.mp4"), "old\n");
    let frames_in = |pattern: &str| -> usize {
        let count = |name: &str| {
            scene.media(name).assert_plays();
            scene.media(name).frame_times().len()
        };
        let counts: Vec<_> = scene.text(&format!("ls {pattern}")).lines().map(count).collect();
        assert!(counts.len() >= 4 && counts.iter().all(|count| *count <= 26), "{counts:?}");
        counts.iter().sum()
    };
    assert_eq!(frames_in("s-000[!2].mp4"), 110);
    let received = scene
        .text("tshark -r r.pcap -d udp.port==5004,rtp -Y 'rtp.p_type == 96 && rtp.marker == 1'");
    assert_eq!(frames_in("r-*.mp4"), received.lines().count());
}

#[test]
fn a_source_that_gives_few_of_its_30_fps_records_its_true_length_with_its_sound() {
    for (fps, flags, files) in [(7.0, "", "s.mp4"), (1.0, "--segment 2.5", "s-000[12].mp4")] {
        let scene = Scene::default();
        // Frames are stamped on arrival. Any that were written before the sender reads would be
        // stamped together, and shorten the recording by the sender's start-up time.
        let ready = "until [[ -s s.json ]]; do sleep 0.05; done";
        let frame = "echo FRAME; head -c 28800 /dev/zero";
        let paced = format!(
            "ffmpeg -v quiet -re -f lavfi -i color=s=16x16:r={fps}:d=8 -flush_packets 1 -f framecrc -"
        );
        scene.write("source", &format!("echo YUV4MPEG2 W160 H120 F30:1; {ready}; {paced} | while read -r line; do [[ $line = '#'* ]] || {{ {frame}; }}; done"));
        let mut sender = scene.sender(&format!(
            "--size 160x120 --video - --record s.mp4 --stats s.json {flags} < <(bash source)"
        ));
        assert_eq!(sender.exit_code(), Some(0));
        for name in scene.text(&format!("ls {files}")).lines() {
            let media = scene.media(name);
            let (times, sound) = (media.frame_times(), media.samples().len() as f64 / 8000.0);
            // A busy machine makes frames late, but not early. At 30 fps they would be far too early.
            let length = times[times.len() - 1] + 1.0 / fps;
            assert!(length > 0.8 * times.len() as f64 / fps, "{name}: {times:?}");
            assert!(
                (0.8..1.25).contains(&(sound / length)),
                "{name}: {sound} s of sound, {times:?}"
            );
        }
    }
}

#[test]
fn a_full_disk_ends_the_recording_but_not_the_picture() {
    let scene = Scene::default();
    let _sender = scene.sender("");
    let mut receiver = scene.start("prlimit --fsize=80000 nowcam-receiver 127.0.0.1:$P0 --no-window --record r.mp4 --stats r.json");
    receiver.await_message("the recording stopped");
    scene.await_pictures("r.json", 2);
    receiver.signal(nix::sys::signal::SIGINT);
    assert_eq!(receiver.exit_code(), Some(1));
    scene.media("r.mp4").assert_plays();
    scene.media("r.mp4").assert_shows_pattern(10);
}

#[test]
fn a_stalled_disk_does_not_disturb_the_picture() {
    let scene = Scene::default();
    scene.text("mkfifo s.mp4");
    let mut sender = scene.sender("--record s.mp4 --overwrite");
    let _receiver = scene.receiver("--stats r.json");
    sender.await_message("the disk has stalled");
    scene.await_pictures("r.json", 2);
    sender.signal(nix::sys::signal::SIGINT);
    assert_eq!(sender.exit_code(), Some(1));
}

#[test]
fn a_file_is_replaced_only_with_overwrite() {
    let scene = Scene::default();
    scene.write("old.mp4", "precious");
    let mut refused = scene.sender("--record old.mp4");
    assert_eq!(refused.exit_code(), Some(1));
    assert!(refused.log().contains("--overwrite"));
    assert_eq!(scene.receiver("--record old.mp4 --overwrite --duration 0.2").exit_code(), Some(0));
    assert_eq!(scene.read("old.mp4"), "precious");
    assert_eq!(scene.sender("--record old.mp4 --overwrite --duration 2").exit_code(), Some(0));
    scene.media("old.mp4").assert_shows_pattern(10);
}

#[test]
fn a_terminal_that_closes_is_a_clean_stop_except_under_nohup() {
    let scene = Scene::default();
    let flags = "--listen 127.0.0.1:$P0 --video test --audio none --size 160x120 --stats s.json";
    let mut sender =
        scene.start(&format!("env --default-signal=HUP nowcam-sender {flags} --record s.mp4"));
    sender.await_message("recording to");
    sender.signal(nix::sys::signal::SIGHUP);
    assert_eq!(sender.exit_code(), Some(0));
    scene.media("s.mp4").assert_shows_pattern(1);

    let mut sender = scene.start(&format!("nohup nowcam-sender {flags}"));
    sender.await_message("listening");
    sender.signal(nix::sys::signal::SIGHUP);
    (0..2).for_each(|_| scene.await_stat("s.json", "source_fps", |fps| fps > 2.0));
    sender.stop();
}
