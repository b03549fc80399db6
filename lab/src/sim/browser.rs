//! A simulated browser: a `str0m` client that makes an offer, sends TWCC, NACK and PLI, and shows each frame
//! as soon as it is complete. It takes video only, with a track for each camera.

use std::net::SocketAddr;
use std::time::Instant;

use nowcam_common::codec::{VIDEO_CLOCK, VideoCodec, VideoFormat, VideoFrame};
use nowcam_common::playout::schedule::Frame;
use nowcam_common::units::{Span, Time};
use nowcam_web::Epoch;
use str0m::change::SdpAnswer;
use str0m::media::{Direction, KeyframeRequestKind, MediaData, MediaKind, Mid};
use str0m::net::{Protocol, Receive};
use str0m::{Candidate, Event, Input, Output, Rtc, RtcConfig};

use super::media::Decoder;
use super::receiver::SHOWING_TIME;
use super::{Setup, Shown};

/// How often libwebrtc asks again for a key frame (`kMaxWaitForKeyFrame`).
const PLI_INTERVAL: Span = Span::ms(200);
/// What follows the start code of each of the stand-in encoder's frames.
const MPEG4_VOP: u8 = 0xb6;

pub struct Browser {
    rtc: Rtc,
    epoch: Epoch,
    address: SocketAddr,
    videos: Vec<Video>,
    inbox: Vec<(SocketAddr, Vec<u8>)>,
    pub(super) outbox: Vec<(SocketAddr, Vec<u8>)>,
    /// The pictures of each camera.
    pub shown: Vec<Vec<Shown>>,
    /// How many PLIs it has sent.
    pub key_frame_requests: usize,
}

struct Video {
    mid: Mid,
    decoder: Decoder,
    /// A frame is missing, so nothing can be shown before the next key frame.
    awaits_key_frame: bool,
    next_pli: Time,
}

impl Browser {
    /// `signal` stands for WHEP's request. It takes the offer, and gives the answer.
    pub(super) fn new(
        now: Time,
        setup: &Setup,
        address: SocketAddr,
        signal: impl FnOnce(Epoch, &str) -> String,
    ) -> Self {
        let epoch = Epoch { time: now, instant: Instant::now(), ntp_origin: setup.numbering.ntp };
        let mut rtc = RtcConfig::new().clear_codecs().enable_h264(true).build(epoch.instant);
        rtc.add_local_candidate(Candidate::host(address, "udp").expect("a host's address"));
        let mut changes = rtc.sdp_api();
        let format = setup.config.video.expect("the sender has video");
        let format = VideoFormat { codec: VideoCodec::H264, ..format };
        let add = |track| Video {
            mid: changes.add_media(MediaKind::Video, Direction::RecvOnly, None, None, None),
            decoder: Decoder::new(setup.clip_of(track), format),
            awaits_key_frame: true,
            next_pli: now,
        };
        let videos: Vec<_> = (0..setup.config.cameras).map(add).collect();
        let (offer, pending) = changes.apply().expect("there is a change to offer");
        let answer = SdpAnswer::from_sdp_string(&signal(epoch, &offer.to_sdp_string()));
        let accepted = rtc.sdp_api().accept_answer(pending, answer.expect("the answer is SDP"));
        accepted.expect("the answer fits the offer");
        Self {
            rtc,
            epoch,
            address,
            shown: videos.iter().map(|_| Vec::new()).collect(),
            videos,
            inbox: Vec::new(),
            outbox: Vec::new(),
            key_frame_requests: 0,
        }
    }

    pub(super) fn receive(&mut self, from: SocketAddr, datagram: Vec<u8>) {
        self.inbox.push((from, datagram));
    }

    /// Does what is due, and returns when to be called again.
    pub(super) fn step(&mut self, now: Time, setup: &Setup) -> Time {
        let instant = self.epoch.instant_of(now);
        for (from, datagram) in std::mem::take(&mut self.inbox) {
            let receive = Receive::new(Protocol::Udp, from, self.address, &datagram);
            self.run(now, setup, Input::Receive(instant, receive.expect("a datagram of WebRTC")));
        }
        self.run(now, setup, Input::Timeout(instant))
    }

    fn run(&mut self, now: Time, setup: &Setup, input: Input) -> Time {
        self.rtc.handle_input(input).expect("the browser takes what the sender sends");
        loop {
            match self.rtc.poll_output().expect("the browser's session goes on") {
                Output::Timeout(at) => return self.epoch.time_of(at),
                Output::Transmit(it) => self.outbox.push((it.destination, it.contents.into())),
                Output::Event(Event::MediaData(frame)) => self.on_frame(now, setup, &frame),
                Output::Event(_) => {}
            }
        }
    }

    fn on_frame(&mut self, now: Time, setup: &Setup, frame: &MediaData) {
        let track = self.videos.iter().position(|it| it.mid == frame.mid).expect("we offered it");
        let (video, key) = (&mut self.videos[track], frame.is_keyframe());
        video.awaits_key_frame = !key && (video.awaits_key_frame || !frame.contiguous);
        if video.awaits_key_frame {
            return self.request_key_frame(now, track);
        }
        let ticks = (frame.time.numer() as u32).wrapping_sub(setup.numbering.timestamp);
        let seconds = f64::from(ticks) / f64::from(VIDEO_CLOCK) - setup.phase(track).as_secs();
        let number = (seconds * setup.source_fps).round() as i64;
        let captured = setup.capture_time(number) + setup.phase(track);
        let mut data = frame.data.to_vec();
        if setup.clip.is_none() {
            // This undoes `label_as_h264`. `str0m` writes a start code of four bytes.
            data.splice(..5, [0, 0, 1, MPEG4_VOP]);
        }
        let frame = Frame {
            track,
            frame: VideoFrame::new(captured, key, data),
            intact: true,
            is_always_intact: true,
            assembled: now,
        };
        if let Some((psnr, width)) = video.decoder.decode(number, &frame) {
            self.shown[track].push(Shown {
                at: now + SHOWING_TIME,
                captured,
                psnr,
                width,
                key,
                intact: true,
            });
        }
    }

    fn request_key_frame(&mut self, now: Time, track: usize) {
        let video = &mut self.videos[track];
        if now >= video.next_pli
            && let Some(stream) = self.rtc.direct_api().stream_rx_by_mid(video.mid, None)
        {
            stream.request_keyframe(KeyframeRequestKind::Pli);
            video.next_pli = now + PLI_INTERVAL;
            self.key_frame_requests += 1;
        }
    }
}

/// Makes a frame of the stand-in encoder pass for one slice of H.264, which is all that WebRTC carries.
pub(super) fn label_as_h264(frame: &mut VideoFrame) {
    frame.data[3] = if frame.key { 0x65 } else { 0x41 };
}
