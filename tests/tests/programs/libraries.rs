//! The typed Rust APIs.

use std::time::{Duration, Instant};

use nowcam_receiver::{self as receiver, Frame, Receiver};
use nowcam_sender::{
    self as sender, AudioSource, Cause, Connect, Image, Matrix, PixelFormat, Recording, Sender,
    Sound, SourceKind, VideoSource,
};
use nowcam_tests::{Relay, Scene, amplitude, wait_until};

const PATIENCE: Duration = Duration::from_secs(60);

pub fn configs(scene: &Scene) -> (sender::Config, receiver::Config) {
    let mut sending = sender::Config::default();
    let mut receiving = receiver::Config::dial(format!("127.0.0.1:{}", scene.port));
    sending.link.connect = Connect::Listen(([127, 0, 0, 1], scene.port).into());
    sending.link.key_file = Some(scene.path("nowcam/key"));
    receiving.link.key_file = sending.link.key_file.clone();
    (sending, receiving)
}

/// Waits for a frame that satisfies `wanted`, and calls `push` meanwhile.
fn await_frame(
    receiver: &Receiver,
    mut push: impl FnMut(),
    wanted: impl Fn(&Frame) -> bool,
) -> Frame {
    let mut found = None;
    wait_until("a frame", || {
        push();
        found = receiver.frame(Duration::from_millis(15)).unwrap().filter(&wanted);
        found.is_some()
    });
    found.unwrap()
}

#[test]
fn a_pushed_picture_keeps_its_colour_matrix_and_capture_time() {
    let scene = Scene::default();
    let (sending, receiving) = configs(&scene);
    let (sender, receiver) = (Sender::open(sending).unwrap(), Receiver::open(receiving).unwrap());
    let bgr = [[200, 100, 30].repeat(64), vec![0; 8]].concat().repeat(48);
    let image = Image::new(PixelFormat::Bgr, 64, 48, &bgr).stride(200).matrix(Matrix::Bt709);
    let push =
        || sender.push_image(image.captured(Instant::now() - Duration::from_secs(3))).unwrap();
    let frame = await_frame(&receiver, push, |frame| frame.number() > 2);
    assert_eq!((frame.width(), frame.matrix(), frame.is_damaged()), (64, Matrix::Bt709, false));
    let rgb = frame.rgb();
    assert!(
        rgb.iter().zip([30, 100, 200].iter().cycle()).all(|(a, b)| a.abs_diff(*b) < 5),
        "{rgb:?}"
    );
    assert!(frame.known_age().unwrap() > Duration::from_millis(2900));
    assert!(frame.captured().unwrap().elapsed() > Duration::from_millis(2900));
    assert!(frame.timestamp() > Duration::ZERO);
}

#[test]
fn a_frame_with_lost_packets_is_marked_as_damaged() {
    let scene = Scene::default();
    let _sender = scene.sender("--audio none --recovery none --rate-control fixed --mtu 300");
    let _relay = Relay::start(scene.port + 1, scene.port, None, 0.03);
    let (_, mut config) = configs(&scene);
    config.link.connect = Connect::dial(format!("127.0.0.1:{}", scene.port + 1));
    let receiver = Receiver::open(config).unwrap();
    await_frame(&receiver, || (), Frame::is_damaged);
    wait_until("stats", || receiver.stats().is_some_and(|stats| stats.damaged_frames > 0));
}

#[test]
fn the_age_is_unknown_while_the_sender_reports_no_clock() {
    let scene = Scene::default();
    let sdp = "c=IN IP4 127.0.0.1\nm=video PORT RTP/AVP 96\na=rtpmap:96 MP4V-ES/90000\n";
    scene.write("in.sdp", &sdp.replace("PORT", &scene.port.to_string()));
    let mut config = receiver::Config::default();
    config.rtp = Some(receiver::PlainRtp::new(scene.path("in.sdp")));
    let receiver = Receiver::open(config).unwrap();
    let _camera = scene.start("gst-launch-1.0 -q videotestsrc is-live=true ! avenc_mpeg4 ! rtpmp4vpay config-interval=1 ! udpsink host=127.0.0.1 port=$P0 sync=false");
    let frame = await_frame(&receiver, || (), |_| true);
    assert_eq!((frame.known_age(), frame.captured()), (None, None));
}

#[test]
fn pushed_sound_is_taken_at_the_other_end() {
    let scene = Scene::default();
    let (mut sending, receiving) = configs(&scene);
    (sending.video, sending.audio) = (VideoSource::None, AudioSource::Pushed);
    let (sender, receiver) = (Sender::open(sending).unwrap(), Receiver::open(receiving).unwrap());
    let period = |n: u16| 0.3 * (f32::from(n) * std::f32::consts::TAU / 32.0).sin();
    let (tone, began) = ((0..320).map(period).collect::<Vec<_>>(), Instant::now());
    let mut blocks = 0;
    wait_until("the tone", || {
        while blocks < began.elapsed().as_millis() / 20 {
            sender.push_sound(Sound::new(&tone, 16_000)).unwrap();
            blocks += 1;
        }
        let Some(sound) = receiver.sound(Duration::ZERO).unwrap() else { return false };
        let at_8_khz: Vec<_> = sound.samples.iter().copied().step_by(6).collect();
        at_8_khz.len() >= 160
            && (0.27..0.33).contains(&amplitude(&at_8_khz, 500.0))
            && sound.captured > Some(began)
    });
}

#[tokio::test]
async fn async_code_gets_frames_events_and_the_end() {
    let scene = Scene::default();
    let (mut sending, mut receiving) = configs(&scene);
    (sending.video, sending.size, receiving.once) = (VideoSource::Test, Some((64, 48)), true);
    let run = async {
        let sender = Sender::open_async(sending).await.unwrap();
        let receiver = Receiver::open_async(receiving).await.unwrap();
        let event = sender.event_async().await.unwrap();
        assert!(
            matches!(&event, sender::Event::ViewerJoined(it) if it.key == "line 1"),
            "{event:?}"
        );
        assert_eq!(receiver.frame_async().await.unwrap().height(), 48);
        sender.close_async().await.unwrap();
        let Ok(receiver::Event::Connected(peer)) = receiver.event_async().await else { panic!() };
        assert_eq!(peer.address.port(), scene.port);
        assert_eq!(receiver.event_async().await.unwrap(), receiver::Event::Lost(peer));
        assert_eq!(receiver.event_async().await.unwrap_err().cause(), Cause::Stopped);
    };
    let on_any_thread: std::pin::Pin<Box<dyn Future<Output = ()> + Send>> = Box::pin(run);
    tokio::time::timeout(PATIENCE, on_any_thread).await.unwrap();
}

#[test]
fn a_source_that_ends_and_returns_gives_events() {
    let scene = Scene::default();
    let (mut config, _) = configs(&scene);
    config.video = VideoSource::Path(scene.path("fifo"));
    scene.text("mkfifo fifo");
    let write = || scene.start("ffmpeg -v error -y -re -f lavfi -i color=s=64x48:d=1 -f nut fifo");
    let _first = write();
    let sender = Sender::open(config).unwrap();
    let lost = sender.event(PATIENCE).unwrap().unwrap();
    let _second = write();
    let events = [lost, sender.event(PATIENCE).unwrap().unwrap()];
    let kind = SourceKind::Video;
    assert_eq!(events, [sender::Event::SourceLost(kind), sender::Event::SourceBack(kind)]);
}

#[test]
fn failures_can_be_matched_and_the_flag_interface_keeps_its_kinds() {
    let scene = Scene::default();
    scene.write("old.mp4", "");
    let open = |change: &dyn Fn(&mut sender::Config)| {
        let (mut config, _) = configs(&scene);
        change(&mut config);
        Sender::open(config)
    };
    let cause = |change: &dyn Fn(&mut sender::Config)| open(change).unwrap_err().cause();
    assert_eq!(cause(&|it| it.fps = Some(f64::NAN)), Cause::InvalidConfig);
    assert_eq!(cause(&|it| it.size = Some((0, 0))), Cause::InvalidConfig);
    assert_eq!(
        cause(&|it| it.video = VideoSource::Path("/dev/video99".into())),
        Cause::DeviceNotFound
    );
    assert_eq!(cause(&|it| it.link.key_file = Some(scene.path("no/key"))), Cause::KeyFileMissing);
    assert_eq!(
        cause(&|it| it.files.record = Some(Recording::new(scene.path("old.mp4")))),
        Cause::FileExists
    );

    let mut sender = open(&|_| ()).unwrap();
    assert_eq!(cause(&|_| ()), Cause::PortInUse);
    let flags = [
        format!("--listen=127.0.0.1:{}", scene.port),
        format!("--key-file={}", scene.path("nowcam/key").display()),
    ];
    assert!(matches!(Sender::start(&flags), Err(sender::Error::Link(_))));
    assert!(matches!(Receiver::start(["--playout=best"]), Err(receiver::Error::Usage(_))));
    assert!(matches!(sender.push(16, 16, &[0; 385]), Err(sender::Error::Usage(_))));
    sender.close().unwrap();
    assert!(matches!(sender.push(16, 16, &[0; 384]), Err(sender::Error::Stopped)));
}

#[test]
fn a_flood_from_the_program_is_counted_and_stops_neither_pictures_nor_commands() {
    let scene = Scene::default();
    scene.text("echo ' +drive' >>nowcam/key");
    let (mut sending, receiving) = configs(&scene);
    (sending.video, sending.size) = (VideoSource::Test, Some((64, 48)));
    let (sender, receiver) = (Sender::open(sending).unwrap(), Receiver::open(receiving).unwrap());
    std::thread::scope(|scope| {
        let end = Instant::now() + PATIENCE;
        let sender = &sender;
        scope.spawn(move || {
            while Instant::now() < end && sender.send_message("flood", &[0; 500]).is_ok() {}
        });
        wait_until("drops", || {
            sender
                .stats()
                .is_some_and(|it| it.channels.get("flood").is_some_and(|it| it.dropped > 0))
        });
        let first = await_frame(&receiver, || (), |_| true).number();
        await_frame(&receiver, || (), |frame| frame.number() > first + 30);
        wait_until("a command", || {
            receiver.send_message("motors", b"go").unwrap();
            sender.message(Duration::ZERO).unwrap().is_some_and(|message| message.data == b"go")
        });
        wait_until("telemetry", || {
            sender.send_message("state", b"going").unwrap();
            let mut messages = (0..100).map_while(|_| receiver.message(Duration::ZERO).unwrap());
            messages.any(|message| message.channel == "state")
        });
        sender.close().unwrap();
    });
}
