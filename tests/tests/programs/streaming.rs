//! Sources in, and pictures and sound out.

use nix::sys::signal::Signal;
use nowcam_tests::{Scene, wait_until};

use crate::AUDIO_CODECS;

#[test]
fn the_main_job_gives_pictures_sound_figures_and_a_capture() {
    let scene = Scene::default();
    let mut receiver = scene.receiver(
        "--once --video-out out.y4m --audio-out out.wav --stats r.json --dump-pcap r.pcap",
    );
    let mut sender = scene.sender("--stats s.json --aes 256 --short-tag");
    scene.await_pictures("r.json", 3);
    sender.signal(Signal::SIGTERM);
    assert_eq!((sender.exit_code(), receiver.exit_code()), (Some(0), Some(0)));
    assert!(receiver.log().contains("it stopped"));

    scene.media("out.y4m").assert_shows_pattern(30);
    assert!((0.3..=1.0).contains(&scene.media("out.wav").share_with_tone(440.0, 0.04)));
    for (file, fields) in [
        ("s.json", &["wire_kbps", "video_kbps", "fps", "rtt_ms", "loss_pct", "delay_ms"][..]),
        (
            "r.json",
            &[
                "kbps",
                "fps",
                "rtt_ms",
                "loss_pct",
                "delay_ms",
                "playout_delay_ms",
                "late_loss_pct",
                "mos",
                "r",
            ],
        ),
    ] {
        assert!(
            scene.stats(file).iter().any(|line| fields.iter().all(|field| line[field].is_number())),
            "{}",
            scene.read(file)
        );
    }
    let tshark = |arguments: &str| {
        scene.text(&format!("tshark -r r.pcap -d udp.port==5004,rtp {arguments}"))
    };
    assert_eq!(tshark("-Y '_ws.malformed || _ws.expert.severity == error'"), "");
    let extensions = tshark("-Y 'rtp.p_type == 96' -T fields -e rtp.ext.rfc5285.data");
    assert!(
        extensions.starts_with("00000001,8000\n")
            && extensions.lines().all(|line| line.starts_with("0000000"))
    );
}

#[test]
fn tshark_reads_a_key_frame_request() {
    let scene = Scene::default();
    let _relay = nowcam_tests::Relay::start(scene.port + 1, scene.port, None, 0.3);
    let _sender = scene.sender("--audio none --recovery key-frame --rate-control fixed --mtu 300");
    let mut receiver =
        scene.start("nowcam-receiver 127.0.0.1:$P1 --no-window --stats r.json --dump-pcap r.pcap");
    scene.await_stat("r.json", "key_frame_requests", |requests| requests > 0.0);
    receiver.stop();
    let requests = scene.text("tshark -r r.pcap -d udp.port==5004,rtp -Y 'rtcp.psfb.fmt == 10' -T fields -e rtcp.pt -e rtcp.fci");
    assert!(requests.starts_with("201,202,206\t0000000"), "{requests}");
}

#[test]
fn each_sound_codec_carries_a_file_of_any_rate_and_channel_count() {
    let inputs = [
        "-ar 44100 -ac 2",
        "-ar 8000 -ac 1",
        "-ar 96000 -ac 6",
        "-ar 11025 -ac 2",
        "-ar 22050 -ac 1",
    ];
    for (codec, input) in AUDIO_CODECS.into_iter().zip(inputs) {
        let scene = Scene::default();
        scene.text(&format!("ffmpeg -v error -f lavfi -i 'aevalsrc=0.3*sin(600*PI*t)+0.3*(random(0)-0.5):d=1' {input} in.wav"));
        let _sender =
            scene.sender(&format!("--video none --audio in.wav --loop --audio-codec {codec}"));
        let mut receiver = scene.receiver("--audio-out out.wav --playout fixed:300 --stats r.json");
        (0..3).for_each(|_| scene.await_stat("r.json", "playout_delay_ms", |_| true));
        receiver.stop();
        let samples = scene.media("out.wav").samples();
        let last_second = samples[samples.len() - 8000..].chunks(160);
        let levels: Vec<f64> =
            last_second.map(|block| nowcam_tests::amplitude(block, 300.0)).collect();
        assert!(levels.iter().all(|level| (0.08..0.6).contains(level)), "{codec}: {levels:?}");
    }
}

#[test]
fn y4m_of_an_odd_size_a_gstreamer_pipeline_and_a_file_with_sound_all_stream() {
    for (source, streams) in [
        (
            "--video - --audio none < <(ffmpeg -v quiet -re -f lavfi -i color=red:s=400x300,format=yuv444p,scale=321:241 -f yuv4mpegpipe -)",
            "mpeg4,320",
        ),
        ("--video 'gst:videotestsrc is-live=true pattern=red' --fps 15 --audio none", "mpeg4,320"),
        ("--video in.mkv --loop --size 176x144", "mpeg4,176\naac"),
    ] {
        let scene = Scene::default();
        scene.text("ffmpeg -v error -f lavfi -i color=red:d=1 -f lavfi -i sine=d=1 in.mkv");
        let _sender = scene.start(&format!("nowcam-sender --listen 127.0.0.1:$P0 {source}"));
        let mut receiver = scene.receiver("--record r.mp4 --stats r.json");
        scene.await_pictures("r.json", 2);
        receiver.stop();
        assert_eq!(scene.media("r.mp4").streams("codec_name,width"), streams);
        assert!(
            scene
                .media("r.mp4")
                .colours(0.5, 0.5)
                .iter()
                .all(|[r, g, b]| *r > 240 && *g < 15 && *b < 15)
        );
    }
}

#[test]
fn a_source_in_bt_709_keeps_its_colours_in_both_recordings() {
    for (codec, file) in [("mpeg4", "r.mp4"), ("h264", "r.mkv")] {
        let scene = Scene::default();
        scene.text("ffmpeg -v error -f lavfi -i color=0x00bf00:d=1,format=rgb24 -vf scale=out_color_matrix=bt709,format=yuv420p -colorspace bt709 in.mkv");
        let mut sender = scene.sender(&format!(
            "--video in.mkv --loop --size 176x144 --codec {codec} --record s.mp4"
        ));
        let mut receiver = scene.receiver(&format!("--record {file} --stats r.json"));
        scene.await_pictures("r.json", 1);
        receiver.stop();
        sender.stop();
        for name in ["s.mp4", file] {
            let [r, g, b] = scene.media(name).colours(0.5, 0.5)[0];
            assert!(r < 5 && g.abs_diff(191) < 5 && b < 5, "{codec} {name}: {r} {g} {b}");
        }
    }
}

#[test]
fn a_reader_that_stalls_gets_a_live_picture_afterwards_and_its_end_stops_the_receiver() {
    let scene = Scene::default();
    scene.text("mkfifo pipe");
    let mut sender = scene.sender("--audio none");
    let mut receiver = scene.receiver("--video-out - --stats r.json >pipe");
    let reader = std::fs::File::open(scene.path("pipe")).unwrap();
    scene.await_pictures("r.json", 2);
    let resident = receiver.resident_kib();
    scene.await_pictures("r.json", 3);
    assert!(receiver.resident_kib() < resident + 3000);

    // The scene turns black, which the reader must see right after the frames that were in the pipe.
    sender.stop();
    let black = scene.sender("--audio none --video 'gst:videotestsrc is-live=true pattern=black'");
    black.await_message("connected");
    scene.await_pictures("r.json", 2);
    scene.text("head -c 600000 pipe >read.y4m");
    let reds = scene.media("read.y4m").colours(0.2, 0.02).into_iter().map(|[red, ..]| red);
    assert!((1..=3).contains(&reds.take_while(|red| *red > 20).count()));
    drop(reader);
    assert_eq!(receiver.exit_code(), Some(0));
}

#[test]
fn with_no_display_and_no_sound_card_it_says_so_and_goes_on() {
    let scene = Scene::default();
    let _sender = scene.sender("");
    let mut receiver = scene.start("nowcam-receiver 127.0.0.1:$P0 --stats r.json");
    receiver.await_message("no sound");
    scene.await_pictures("r.json", 3);
    receiver.stop();
    assert_eq!(["no window", "no sound"].map(|text| receiver.log().matches(text).count()), [1, 1]);
}

#[test]
fn a_terminal_gets_a_status_line() {
    let scene = Scene::default();
    let _sender = scene.sender("");
    let _terminal = scene.start(
        "script -qfc \"exec nowcam-receiver 127.0.0.1:$P0 --no-window --duration 30\" screen",
    );
    wait_until("a status line", || {
        ["kbit/s", "pictures a second", "% lost", "round trip", "delay", "sound delay"]
            .iter()
            .all(|word| scene.read("screen").contains(word))
    });
}

#[test]
fn the_libraries_examples_talk_to_each_other() {
    let scene = Scene::default();
    let mut receiver = scene.start("take_frames 127.0.0.1:$P0");
    let _sender = scene.start("push_frames --listen 127.0.0.1:$P0");
    assert_eq!(receiver.exit_code(), Some(0));
    assert!(receiver.log().contains("brightness 134"), "{}", receiver.log());
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn a_real_clip_with_speech_records_as_mpeg4_without_b_frames_and_aac_ld() {
    let scene = Scene::default();
    let mut receiver = scene.receiver("--once --record r.mp4");
    let sources =
        "--video $NOWCAM_DATA/clips/driving.mp4 --audio $NOWCAM_DATA/audio/conversation_16k.wav";
    let mut sender =
        scene.start(&format!("nowcam-sender --listen 127.0.0.1:$P0 {sources} --record s.mp4"));
    assert_eq!((sender.exit_code(), receiver.exit_code()), (Some(0), Some(0)));
    for media in [scene.media("s.mp4"), scene.media("r.mp4")] {
        assert_eq!(
            media.streams("codec_name,profile,has_b_frames"),
            "mpeg4,Simple Profile,0\naac,LD"
        );
        media.assert_plays();
    }
}
