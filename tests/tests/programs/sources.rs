//! IP cameras, pipes and pipelines: they play live, and are waited for when they end.

use nowcam_tests::{Program, Scene};

const YELLOW: &str = "-re -f lavfi -i color=0xbfbf00:s=320x240:r=30";
const TONE: &str = "-re -f lavfi -i sine=440,volume=0.5";
const H264: &str = "-c:v libx264 -tune zerolatency -preset ultrafast -g 30";

fn sender(scene: &Scene, source: &str) -> Program {
    scene
        .start(&format!("nowcam-sender --listen 127.0.0.1:$P0 --stats s.json --video \"{source}\""))
}

/// Watches the sender for a while, and expects the yellow picture and perhaps the tone.
fn assert_streams(scene: &Scene, sender: &Program, with_tone: bool) {
    let mut receiver = scene.receiver("--record r.mp4 --overwrite --stats r.json");
    receiver.await_message("recording to");
    scene.await_pictures("r.json", 3);
    receiver.stop();
    scene.media("r.mp4").assert_shows_pattern(30);
    assert!(!with_tone || scene.media("r.mp4").share_with_tone(440.0, 0.02) > 0.6);
    assert!(!(sender.log() + &scene.read("s.json")).contains("s3cret"));
}

#[test]
fn gstreamers_rtsp_server_is_played_with_its_sound_and_across_a_restart() {
    let scene = Scene::default();
    let serve = || scene.start("$ROOT/tests/tools/rtsp_server.py $P1");
    let server = serve();
    server.await_message("serving");
    let mut refused = sender(&scene, "rtsp://cam:s3cret2@127.0.0.1:$P1/main");
    assert_eq!(refused.exit_code(), Some(1));
    assert!(refused.log().contains("user and password") && !refused.log().contains("s3cret"));

    let sender = sender(&scene, "rtsp://odd:s3cret#/? @+%@127.0.0.1:$P1/main");
    assert_streams(&scene, &sender, true);
    drop(server);
    sender.await_message("lost the stream");
    let _server = serve();
    sender.await_message("the stream is back");
    assert_streams(&scene, &sender, true);
}

/// `scripts/test` leaves this out where MediaMTX is missing.
#[test]
fn mediamtx_is_played_by_rtsp_rtsps_srt_and_http() {
    let scene = Scene::default();
    scene.text(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout server.key -out server.crt -subj /CN=cam 2>&1
         printf '%s\\n' 'rtspTransports: [tcp]' 'rtspEncryption: optional' 'rtmp: false' 'webrtc: false' \
           \"rtspAddress: 127.0.0.1:$P1\" \"rtspsAddress: 127.0.0.1:$P2\" \"srtAddress: 127.0.0.1:$P3\" \
           \"hlsAddress: 127.0.0.1:$P4\" 'hlsVariant: mpegts' 'hlsAlwaysRemux: true' 'paths: {main: {}}' >mediamtx.yml",
    );
    let server = scene.start("env MTX_MOQ=false $ROOT/target/mediamtx/bin/mediamtx mediamtx.yml");
    server.await_message("[SRT]");
    let _camera = scene.start(&format!(
        "ffmpeg -v error {YELLOW} {TONE} {H264} -c:a aac -f rtsp -rtsp_transport tcp rtsp://127.0.0.1:$P1/main"
    ));
    server.await_message("is converting into HLS");
    for url in [
        "rtsp://127.0.0.1:$P1/main?password=s3cret",
        "rtsps://127.0.0.1:$P2/main",
        "srt://127.0.0.1:$P3?streamid=read:main",
        "http://127.0.0.1:$P4/main/index.m3u8",
    ] {
        assert_streams(&scene, &sender(&scene, url), true);
    }
}

#[test]
fn a_named_pipe_is_played_as_fast_as_it_comes_and_its_next_writer_too() {
    let scene = Scene::default();
    scene.text("mkfifo fifo");
    let sender = sender(&scene, "fifo");
    // Were these ten minutes played as a file, the writer would be kept waiting.
    scene.text(&format!(
        "timeout 100 ffmpeg -v error -y -f lavfi -i color=s=64x48:r=2:d=600 -f lavfi -i anullsrc=d=1 {H264} -f mpegts fifo"
    ));
    sender.await_message("its stream has ended");
    let _camera = scene.start(&format!("ffmpeg -v error -y {YELLOW} {TONE} {H264} -f mpegts fifo"));
    assert_streams(&scene, &sender, true);
}

#[test]
fn a_pipeline_that_ends_is_opened_again_unless_it_was_meant_to_end() {
    let scene = Scene::default();
    let serve = || {
        let server = scene.start(
            "gst-launch-1.0 videotestsrc is-live=true pattern=solid-color foreground-color=0xffbfbf00 \
             ! jpegenc ! tcpserversink host=127.0.0.1 port=$P1",
        );
        server.await_message("New clock");
        server
    };
    let server = serve();
    let source = "gst:tcpclientsrc host=127.0.0.1 port=$P1 do-timestamp=true ! jpegparse ! jpegdec";
    let live = sender(&scene, source);
    scene.await_stat("s.json", "source_fps", |fps| fps > 2.0);
    drop(server);
    live.await_message("lost the pipeline");
    let _server = serve();
    assert_streams(&scene, &live, false);
    drop(live);
    let mut counted = sender(&scene, "gst:videotestsrc num-buffers=5");
    assert_eq!(counted.exit_code(), Some(0));
    assert!(counted.log().contains("the source has ended"));
}

#[test]
fn a_sender_that_waits_for_a_pipes_writer_stops_cleanly() {
    let scene = Scene::default();
    scene.text("mkfifo fifo");
    let mut sender = sender(&scene, "fifo");
    sender.await_message("opening fifo");
    sender.stop();
}
