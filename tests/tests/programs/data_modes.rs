//! Reliable channels at UDP ports and in the libraries.

use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::signal::Signal;
use nowcam_receiver::{DataMode, Receiver};
use nowcam_sender::{Cause, Sender};
use nowcam_tests::{Scene, wait_until};

use crate::libraries::configs;

const PATIENCE: Duration = Duration::from_secs(60);

#[test]
fn reliable_datagrams_wait_for_a_connection_a_listener_and_a_slow_reader() {
    let scene = Scene::default();
    scene.text("echo ' +drive' >>nowcam/key");
    let receiver = scene.receiver("--data-port log=$P2 --data-mode log=reliable --stats r.json");
    let has = |field: &str, least: f64| {
        scene.stats("r.json").iter().any(|it| it["channels"]["log"][field].as_f64() >= Some(least))
    };
    wait_until("the port", || has("waiting_bytes", 0.0));
    // Together they are several times what the reader's socket holds.
    let datagrams = Vec::from_iter((0..600u32).map(|it| it.to_be_bytes().repeat(250)));
    let writer = UdpSocket::bind("127.0.0.1:0").unwrap();
    for batch in datagrams.chunks(60) {
        batch.iter().for_each(|it| _ = writer.send_to(it, ("127.0.0.1", scene.port + 2)).unwrap());
        wait_until("the receiver to read", || {
            scene.text(&format!("ss -Hnul sport = {}", scene.port + 2)).split_whitespace().nth(1)
                == Some("0")
        });
    }
    let sender = scene.sender("--audio none --size 64x48 --data-to log=127.0.0.1:$P1");
    sender.await_message("are waiting, as nothing listens at 127.0.0.1");
    let (reader, mut buffer) = (UdpSocket::bind(("127.0.0.1", scene.port + 1)).unwrap(), [0; 2000]);
    reader.set_read_timeout(Some(PATIENCE)).unwrap();
    for datagram in &datagrams {
        let length = reader.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..length], datagram[..]);
        std::thread::sleep(Duration::from_millis(1));
    }
    wait_until("the confirmations", || has("confirmed", 600.0));
    assert!(!receiver.log().contains("reliable channel"), "{}", receiver.log());

    sender.signal(Signal::SIGKILL);
    drop(sender);
    let _sender = scene.sender("--audio none --size 64x48 --data-to log=127.0.0.1:$P1");
    receiver.await_message("sender 2 connected");
    writer.send_to(b"anew", ("127.0.0.1", scene.port + 2)).unwrap();
    receiver.await_message("begins anew, as the other end has restarted");
    assert_eq!(reader.recv(&mut buffer).unwrap(), 4);
}

#[test]
fn a_full_channel_stops_reading_its_port_and_says_what_the_kernel_drops() {
    let scene = Scene::default();
    let receiver = scene.receiver("--data-port log=$P2 --data-mode log=reliable --stats r.json");
    let writer = UdpSocket::bind("127.0.0.1:0").unwrap();
    wait_until("a full channel, and drops", || {
        (0..50).for_each(|_| _ = writer.send_to(&[0; 60_000], ("127.0.0.1", scene.port + 2)));
        let Some(log) = scene.stats("r.json").pop().map(|it| it["channels"]["log"].clone()) else {
            return false;
        };
        assert!(log["waiting_bytes"].as_u64() < Some((16 << 20) + 61_000));
        log["waiting_bytes"].as_u64() >= Some(16 << 20) && log["dropped"].as_u64() > Some(0)
    });
    receiver.await_message("the kernel has dropped");
    receiver.signal(Signal::SIGTERM);
    receiver.await_message("280 messages of the reliable channel log were not delivered");
}

#[test]
fn a_program_learns_that_a_channel_is_full_and_why_a_message_was_not_delivered() {
    let scene = Scene::default();
    scene.text("echo ' +drive' >>nowcam/key");
    let (mut sending, mut receiving) = configs(&scene);
    receiving.data.modes.insert("input".into(), DataMode::Reliable);
    let mistake = Receiver::open(receiving.clone()).unwrap_err();
    assert!(mistake.cause() == Cause::InvalidConfig && mistake.to_string().contains("input"));
    receiving.data.modes = ["map", "port"].map(|it| (it.into(), DataMode::Reliable)).into();
    sending.data.targets.push(("port".into(), format!("127.0.0.1:{}", scene.port + 1)));

    let (receiver, largest) = (Receiver::open(receiving).unwrap(), vec![7; 16 << 20]);
    let cause = |outcome: Result<(), nowcam_sender::Failure>| outcome.unwrap_err().cause();
    assert_eq!(cause(receiver.send_message("map", &vec![7; (16 << 20) + 1])), Cause::InvalidInput);
    receiver.send_message("port", &largest).unwrap();
    assert_eq!(
        cause(receiver.send_message_within("port", b"", Duration::from_millis(10))),
        Cause::ChannelFull
    );
    assert!(!receiver.flush(Duration::ZERO).unwrap());
    // Async runtimes and the Python package move these between threads.
    let _: Box<dyn Send> =
        Box::new((receiver.flush_async(), receiver.send_message_async("port", b"")));

    let sender = Sender::open(sending).unwrap();
    receiver.send_message_within("port", &largest[..70_000], PATIENCE).unwrap();
    let mut refusal = String::new();
    while let Err(failure) = receiver.flush(PATIENCE) {
        assert_eq!(failure.cause(), Cause::Undelivered);
        refusal = failure.to_string();
    }
    assert!(refusal.contains("at most 65507 bytes"), "{refusal}");

    receiver.send_message("map", &largest[..200_000]).unwrap();
    assert!(receiver.flush(PATIENCE).unwrap());
    assert!(sender.message(PATIENCE).unwrap().unwrap().data == largest[..200_000]);

    receiver.send_message("map", &largest).unwrap();
    wait_until("it to be under way", || {
        receiver.stats().is_some_and(|it| it.channels["map"].sent == 2)
    });
    sender.close().unwrap();
    let ended = receiver.flush(PATIENCE).unwrap_err();
    assert!(
        ended.cause() == Cause::Undelivered && ended.to_string().contains("restarts"),
        "{ended}"
    );
}
