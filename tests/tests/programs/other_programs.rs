//! Plain RTP to and from FFmpeg, GStreamer and Janus.

use std::net::UdpSocket;
use std::time::Duration;

use nowcam_common::rtcp::{self, Message};
use nowcam_common::rtp::Packet;
use nowcam_tests::{Program, Relay, Scene, wait_until};

use crate::{AUDIO_CODECS, VIDEO_CODECS};

const YELLOW: &str = "-re -f lavfi -i color=0xbfbf00:s=352x288:r=25,noise=c0s=4:c0f=t";
const TONE: &str = "-re -f lavfi -i sine=440,volume=0.5";

fn rtp_sender(scene: &Scene, flags: &str) -> Program {
    let sender = scene.start(&format!("nowcam-sender --video test --audio test --size 320x240 --rtp 127.0.0.1:$P0 --sdp s.sdp {flags}"));
    sender.await_message("wrote s.sdp");
    assert!(sender.log().contains("unencrypted"));
    sender
}

fn assert_has_pattern_and_tone(scene: &Scene, video: &str, audio: &str, context: &str) {
    scene.media(video).assert_shows_pattern(15);
    let share = scene.media(audio).share_with_tone(440.0, 0.02);
    assert!((0.4..=1.0).contains(&share), "{context}: {share}");
}

#[test]
fn ffmpeg_and_gstreamer_join_late_and_play_every_codec() {
    for (audio, video) in AUDIO_CODECS.into_iter().zip(VIDEO_CODECS.into_iter().cycle()) {
        let scene = Scene::default();
        let _sender = rtp_sender(&scene, &format!("--codec {video} --audio-codec {audio}"));
        let input =
            "-protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -analyzeduration 2M -i s.sdp";
        scene.text(&format!(
            "timeout 60 ffmpeg -v fatal {input} -t 3 -c:v ffv1 -c:a pcm_s16le f.mkv"
        ));
        assert_has_pattern_and_tone(&scene, "f.mkv", "f.mkv", &format!("FFmpeg {video} {audio}"));

        // GStreamer 1.22 has no decoder that takes G.723.1.
        if audio == "g723" {
            continue;
        }
        let player = scene.start(
            "gst-launch-1.0 -q filesrc location=s.sdp ! sdpdemux name=in \
             in. ! application/x-rtp,media=video ! decodebin ! videoconvert ! jpegenc ! filesink location=g.mjpeg async=false \
             in. ! application/x-rtp,media=audio ! decodebin ! audioconvert ! audioresample ! audio/x-raw,rate=8000,channels=1,format=S16LE \
             ! wavenc ! filesink location=g.wav async=false buffer-mode=2",
        );
        wait_until(&format!("GStreamer {video} {audio}"), || {
            scene.length("g.mjpeg") > 600_000 && scene.length("g.wav") > 20_000
        });
        drop(player);
        assert_has_pattern_and_tone(
            &scene,
            "g.mjpeg",
            "g.wav",
            &format!("GStreamer {video} {audio}"),
        );
    }
}

#[test]
fn what_ffmpeg_sends_is_played_and_recorded_across_a_change_of_ssrc() {
    for (video, audio) in [
        ("mpeg4 -flags +global_header", "aac -ac 2"),
        ("h263p", "libopus"),
        ("h263 -rtpflags rfc2190", "pcm_mulaw -ar 8000"),
        ("libx264 -preset veryfast -g 25", "aac -ar 48000 -rtpflags latm"),
    ] {
        let scene = Scene::default();
        let outputs = format!(
            "-map 0 -c:v {video} -f rtp rtp://127.0.0.1:$P0?localaddr=127.0.0.1 -map 1 -c:a {audio} -f rtp rtp://127.0.0.1:$P2?localaddr=127.0.0.1"
        );
        let ffmpeg =
            || scene.start(&format!("ffmpeg -v error {YELLOW} {TONE} -sdp_file f.sdp {outputs}"));
        let first = ffmpeg();
        wait_until("the SDP", || scene.read("f.sdp").contains("m=audio"));
        let mut receiver = scene.start("nowcam-receiver --sdp f.sdp --no-window --record r.mp4 --audio-out r.wav --stats r.json");
        scene.await_pictures("r.json", 2);
        drop(first);
        scene.await_stat("r.json", "fps", |fps| fps == 0.0);
        let _second = ffmpeg();
        scene.await_pictures("r.json", 4);
        receiver.stop();
        scene.media("r.mp4").assert_plays();
        assert_has_pattern_and_tone(&scene, "r.mp4", "r.mp4", video);
        assert_has_pattern_and_tone(&scene, "r.mp4", "r.wav", video);
    }
}

#[test]
fn gstreamer_gets_our_reports_and_answers_our_pli() {
    let scene = Scene::default();
    let port = scene.port;
    scene.write("g.sdp", &format!("c=IN IP4 127.0.0.1\nm=video {port} RTP/AVPF 96\na=rtpmap:96 H264/90000\nm=audio {} RTP/AVP 3\n", port + 2));
    let gstreamer = scene.start(
        "gst-launch-1.0 -v rtpbin name=rtp rtp-profile=avpf \
         videotestsrc is-live=true pattern=solid-color foreground-color=0xbfbf00 ! video/x-raw,format=I420 ! x264enc tune=zerolatency key-int-max=100000 \
         ! rtph264pay config-interval=-1 ! rtp.send_rtp_sink_0 rtp.send_rtp_src_0 ! udpsink host=127.0.0.1 port=$P0 \
         rtp.send_rtcp_src_0 ! udpsink host=127.0.0.1 port=$P1 sync=false async=false \
         udpsrc address=127.0.0.1 port=$P5 ! rtp.recv_rtcp_sink_0 \
         audiotestsrc is-live=true volume=0.1 ! gsmenc ! rtpgsmpay ! udpsink host=127.0.0.1 port=$P2",
    );
    // The only key frame, and the only headers, have gone by.
    gstreamer.await_message("caps = application/x-rtcp");
    let mut receiver = scene.start("nowcam-receiver --sdp g.sdp --rtcp-to 127.0.0.1:$P5 --no-window --record r.mp4 --stats r.json");
    scene.await_pictures("r.json", 3);
    receiver.stop();
    assert_has_pattern_and_tone(&scene, "r.mp4", "r.mp4", "GStreamer");
}

#[test]
fn gstreamers_reports_drive_sqrt_and_its_nacks_are_answered() {
    let scene = Scene::default();
    // The video passes a relay that loses some of it, on its way to $P4.
    let relay = Relay::start(scene.port, scene.port + 8, Some(scene.port + 4), 0.1);
    let _sender =
        rtp_sender(&scene, "--audio none --rtcp-port $P8 --stats s.json --max-bitrate 150k");
    let caps = "application/x-rtp,media=video,clock-rate=90000,encoding-name=MP4V-ES,payload=96,rtcp-fb-nack=true,rtcp-fb-nack-pli=true";
    let _player = scene.start(&format!(
        "gst-launch-1.0 -q rtpbin name=rtp rtp-profile=avpf do-retransmission=true latency=400 \
         udpsrc address=127.0.0.1 port=$P4 caps={caps} ! rtp.recv_rtp_sink_0 rtp. ! rtpmp4vdepay ! fakesink \
         udpsrc address=127.0.0.1 port=$P1 ! rtp.recv_rtcp_sink_0 rtp.send_rtcp_src_0 ! udpsink host=127.0.0.1 port=$P8 sync=false async=false"
    ));
    scene.await_stat("s.json", "resent_packets", |resent| resent > 5.0);
    scene.await_stat("s.json", "rtt_ms", |rtt| rtt < 1000.0);
    scene.await_stat("s.json", "target_kbps", |kbps| kbps < 100.0);
    drop(relay);
    let _clean = wait_for_port(
        || Relay::start(scene.port, scene.port + 8, Some(scene.port + 4), 0.0),
        scene.port,
    );
    // GStreamer reports only every few seconds, and each report at most doubles the rate.
    let rates = || {
        scene
            .stats("s.json")
            .iter()
            .filter_map(|line| line["target_kbps"].as_f64())
            .collect::<Vec<_>>()
    };
    wait_until("a rising rate", || {
        rates().last().is_some_and(|last| rates().iter().any(|earlier| earlier * 1.3 < *last))
    });
}

fn wait_for_port<T>(then: impl FnOnce() -> T, port: u16) -> T {
    wait_until("the port", || UdpSocket::bind(("127.0.0.1", port)).is_ok());
    then()
}

#[test]
fn pli_and_a_new_fir_each_force_a_key_frame() {
    let scene = Scene::default();
    let socket = UdpSocket::bind(("127.0.0.1", scene.port)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let _sender = rtp_sender(&scene, "--stats s.json");
    let mut buffer = [0; 1500];
    let (length, sender) = socket.recv_from(&mut buffer).unwrap();
    let media = Packet::parse(&buffer[..length]).unwrap().ssrc;
    let fir = |sequence: u8| {
        [&[0x84, 206, 0, 4, 0, 0, 0, 1, 0, 0, 0, 0][..], &media.to_be_bytes(), &[sequence, 0, 0, 0]]
            .concat()
    };
    for (request, forced) in [
        (rtcp::write(1, &[Message::PictureLoss { media }]), 1.0),
        (fir(7), 2.0),
        (fir(7), 2.0),
        (fir(8), 3.0),
    ] {
        socket.send_to(&request, sender).unwrap();
        (0..2)
            .for_each(|_| scene.await_stat("s.json", "forced_key_frames", |count| count == forced));
    }
}

#[test]
#[ignore = "needs NOWCAM_DATA"]
fn the_real_captures_replay_to_a_picture_and_to_speech() {
    for (name, port) in [("h263-rfc2190", 57_128), ("gsm", 18_924)] {
        let scene = Scene::default();
        let capture = format!("$NOWCAM_DATA/captures/{name}");
        scene.text(&format!("sed -E \"s/^c=.*/c=IN IP4 127.0.0.1/; s/ {port} / $P0 /; s/ 57126 / $P2 /\" {capture}.answer.sdp >c.sdp"));
        let mut receiver = scene.start("nowcam-receiver --sdp c.sdp --no-window --record r.mp4 --audio-out r.wav --stats r.json");
        receiver.await_message("waiting for");
        let (socket, began) = (UdpSocket::bind("127.0.0.1:0").unwrap(), std::time::Instant::now());
        let listed = scene.text(&format!("tshark -r {capture}.pcap -Y 'rtp.p_type == 3 || rtp.p_type == 34' -T fields -e frame.time_delta_displayed -e udp.payload"));
        let mut due = Duration::ZERO;
        for (wait, hex) in listed.lines().filter_map(|line| line.split_once('\t')) {
            due += Duration::from_secs_f64(wait.parse().unwrap());
            std::thread::sleep(due.saturating_sub(began.elapsed()));
            let bytes: Vec<u8> = (0..hex.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
                .collect();
            socket.send_to(&bytes, ("127.0.0.1", scene.port)).unwrap();
        }
        scene.await_stat("r.json", "kbps", |kbps| kbps == 0.0);
        receiver.stop();
        scene.media("r.mp4").assert_plays();
        if name == "gsm" {
            let loud =
                scene.media("r.wav").samples().iter().filter(|sample| sample.abs() > 0.02).count();
            assert!((8000..70_000).contains(&loud), "{loud}");
        } else {
            assert_eq!(
                (
                    scene.media("r.mp4").frame_times().len(),
                    scene.media("r.mp4").streams("width").lines().next()
                ),
                (10, Some("176"))
            );
        }
    }
}

#[test]
fn browsers_get_moving_pictures_and_sound_through_a_janus_whose_first_start_fails() {
    let scene = Scene::default();
    scene.write("janus", "#!/bin/sh\nmkdir $0.failed || exec /usr/bin/janus \"$@\"; exit 1");
    let measure = "viewers.py broadcast --viewers 2 --seconds 1 --size 320x240";
    let report =
        scene.text(&format!("chmod +x janus; PATH=$PWD:$PATH $ROOT/scripts/bench/{measure}"));
    assert!(scene.path("janus.failed").exists());
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    for viewer in report["viewers"].as_array().unwrap() {
        let figure = |name: &str| viewer[name].as_f64().unwrap();
        assert!(
            figure("different_pictures") > 10.0 && (0.02..0.5).contains(&figure("sound_level")),
            "{report}"
        );
    }
}
