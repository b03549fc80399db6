//! Dialling, restarts, keys, several viewers, and a flood.

use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nowcam_tests::{Relay, Scene, wait_until};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[test]
fn a_sender_restarts_with_another_size_and_codec_and_the_pipe_and_the_recording_go_on() {
    let scene = Scene::default();
    let mut receiver = scene.start("nowcam-receiver --listen [::1]:$P0 --no-window --video-out out.y4m --record r.mp4 --stats r.json");
    for flags in ["--size 320x240", "--size 480x360 --codec h264", "--size 176x132 --codec h263"] {
        let sender =
            scene.start(&format!("nowcam-sender [::1]:$P0 --video test --audio test {flags}"));
        sender.await_message("connected");
        scene.await_pictures("r.json", 2);
    }
    receiver.stop();
    for media in [scene.media("out.y4m"), scene.media("r.mp4")] {
        assert!(media.streams("width,height").starts_with("320,240"));
        media.assert_plays();
        media.assert_shows_pattern(90);
    }
    let lags = scene.media("r.mp4").beep_lags();
    assert!(!lags.is_empty() && lags.iter().all(|lag| lag.abs() < 30.0), "{lags:?}");
}

#[test]
fn a_host_with_several_addresses_replies_from_the_one_dialled() {
    let scene = Scene::default();
    // With every address listened on, this needs a network of its own.
    let replies = scene.text(
        "unshare -rn bash -ec 'ip link set lo up
         nowcam-sender --video test --audio none --duration 60 2>/dev/null & trap \"kill $!\" EXIT
         nowcam-receiver 127.0.0.9 --no-window --duration 60 2>/dev/null & trap \"kill $(jobs -p | xargs)\" EXIT
         tshark -i lo -f \"udp src port 5004\" -c 20 -a duration:60 -T fields -e ip.src 2>/dev/null'",
    );
    assert_eq!(replies, "127.0.0.9\n".repeat(20));
}

#[test]
fn no_route_a_name_that_moves_and_an_interface_that_goes_down_are_waited_out() {
    let scene = Scene::default();
    scene.write("hosts", "10.9.9.9 home\n");
    let script = "mount --bind hosts /etc/hosts
        await() { for _ in $(seq 600); do grep -q \"$1\" $2 && return; sleep 0.1; done; cat *.log; false; }
        pictures() { : >seen; tail -n0 -f r.json >seen & await '\"fps\":[1-9]' seen; kill $!; }
        trap 'kill $(jobs -p)' EXIT
        nowcam-receiver --listen 5004 --no-window --stats r.json 2>r.log &
        nowcam-sender home --video test --audio none --size 160x120 2>s.log &
        await 'waiting for the network' s.log
        ip link set lo up; echo '127.0.0.1 home' >hosts; pictures
        ip link set lo down; await '\"fps\":0.0.*\"width\":160' r.json; ip link set lo up; pictures; echo recovered";
    scene.write("script", script);
    assert_eq!(scene.text("unshare -rnm bash -e script"), "recovered\n");
}

#[test]
fn a_key_is_handed_over_and_changed_mid_stream_and_never_shown() {
    let scene = Scene::default();
    scene.text("cp nowcam/key theirs; cp nowcam/key stale");
    let mut sender = scene.sender("--stats s.json --dump-pcap s.pcap");
    let (receiver, removed) =
        (scene.receiver("--key-file theirs --stats r.json"), scene.receiver("--key-file stale"));
    removed.await_message("connected");
    scene.await_pictures("r.json", 1);

    let advice = scene.text("nowcam-sender --new-key laptop 2>&1");
    scene.text(&format!(
        "echo >>theirs; {} >>theirs",
        advice.lines().nth(1).unwrap().split('|').next().unwrap()
    ));
    receiver.await_message("keys in it now: 2");
    sender.await_message("keys in it now: 2");
    scene.text("cp nowcam/key both; echo oops >>nowcam/key");
    sender.await_message("opens nothing: line 3");
    scene.text("sed 1d both >nowcam/key");
    removed.await_message("the key was removed");
    scene.await_pictures("r.json", 2);
    assert!(!receiver.log().contains("gone"));

    sender.stop();
    let said = [
        advice,
        sender.log(),
        receiver.log(),
        scene.read("s.json"),
        scene.text("od -An -v -tx1 s.pcap | tr -d ' \n'"),
    ]
    .concat();
    assert!(!said.contains(&scene.read("nowcam/key")[..16]) && !said.contains(&"5a".repeat(16)));
}

#[test]
fn a_wrong_key_gets_advice_and_a_key_file_is_made_private() {
    let scene = Scene::default();
    scene.text("mv nowcam/key other; rmdir nowcam; chmod 644 other");
    let sender = scene.sender("");
    sender.await_message("nowcam-receiver 127.0.0.1:");
    assert_eq!(scene.text("stat -c %a nowcam/key"), "600\n");
    let receiver = scene.receiver("--key-file other");
    receiver.await_message("chmod 600");
    receiver.await_message("its key file holds one of our keys");
    assert!(!sender.log().contains("connected"));
}

#[test]
fn a_viewer_that_stalls_costs_the_other_nothing_and_one_too_many_waits_its_turn() {
    let scene = Scene::default();
    let _sender = scene.sender("--max-viewers 2 --stats s.json");
    let _relay = Relay::start(scene.port + 1, scene.port, None, 0.5);
    let (mut good, _bad) = (
        scene.receiver("--stats good.json"),
        scene.start("nowcam-receiver 127.0.0.1:$P1 --no-window"),
    );
    let rates = || -> Vec<f64> {
        let viewers = scene
            .stats("s.json")
            .last()
            .and_then(|line| line["viewers"].as_array().cloned())
            .unwrap_or_default();
        viewers.iter().filter_map(|viewer| viewer["target_kbps"].as_f64()).collect()
    };
    wait_until(
        "each its own rate",
        || matches!(rates()[..], [a, b] if a.min(b) < 300.0 && a.max(b) == 1000.0),
    );
    let third = scene.receiver("--stats third.json");
    third.await_message("too many viewers");
    good.stop();
    scene.await_pictures("third.json", 1);
}

#[test]
fn a_flood_of_junk_and_replays_leaves_the_viewer_its_frames_and_memory_flat() {
    let scene = Scene::default();
    let sender = scene.sender("--size 160x120 --audio none --stats s.json");
    // A hello that the sender had missed would be new to it when replayed, and get its one reply.
    sender.await_message("listening");
    let relay = Relay::start(scene.port + 1, scene.port, None, 0.0);
    let _receiver = scene.start("nowcam-receiver 127.0.0.1:$P1 --no-window --stats r.json");
    scene.await_pictures("r.json", 2);
    let (recorded, resident) = (relay.recorded(), sender.resident_kib());
    let (socket, stats) = (UdpSocket::bind("127.0.0.1:0").unwrap(), || scene.stats("s.json"));
    let over = AtomicBool::new(false);
    // The flood lasts until the sender has rejected enough, however fast the machine is. What it
    // costs in processor time is measured by `scripts/bench/neighbours.py`.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut rng, mut junk) = (StdRng::seed_from_u64(1), [0; 1188]);
            let began = std::time::Instant::now();
            while !over.load(Relaxed) && began.elapsed() < Duration::from_secs(180) {
                for _ in 0..5 {
                    rng.fill(&mut junk[..]);
                    let replay = &recorded[rng.random_range(0..recorded.len())];
                    for datagram in
                        [&junk[..], &junk[..64], &junk[..rng.random_range(0..1188)], replay]
                    {
                        socket.send_to(datagram, ("127.0.0.1", scene.port)).unwrap();
                    }
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        scene.await_stat("s.json", "rejected_datagrams", |rejected| rejected > 30_000.0);
        scene.await_pictures("r.json", 2);
        over.store(true, Relaxed);
    });
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0; 2048]).is_err(), "the flood drew a reply");
    assert!(!sender.log().contains("is gone") && stats().last().unwrap()["viewers"][0].is_object());
    assert!(sender.resident_kib() < resident + 2000);
}

#[test]
fn removing_the_only_key_shuts_its_viewer_out_and_the_key_is_named() {
    let scene = Scene::default();
    scene.text("echo ' the  laptop' >>nowcam/key; cp nowcam/key theirs; chmod 620 nowcam/key");
    let sender = scene.sender("--stats s.json");
    let receiver = scene.receiver("--key-file theirs --stats r.json");
    sender.await_message("other users can write the key file");
    scene.await_pictures("r.json", 2);
    for stats in ["s.json", "r.json"] {
        assert_eq!(scene.stats(stats).last().unwrap()["key"], "the laptop");
    }
    scene.text("rm nowcam/key");
    sender.await_message("everyone is shut out");
    sender.await_message("It had the key \"the laptop\"");
    receiver.await_message("the key was removed");
    scene.await_stat("r.json", "fps", |fps| fps == 0.0);
    scene.text("cp theirs nowcam/key");
    scene.await_pictures("r.json", 1);
}
