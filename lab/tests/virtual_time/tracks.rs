//! One connection carries any number of tracks in both directions.

use std::collections::BTreeMap;

use nowcam_common::connection::Connection;
use nowcam_common::data::Ledger;
use nowcam_common::receive::{Config, Event, IncomingTracks};
use nowcam_common::secure::Identity;
use nowcam_common::units::{Span, Time};
use nowcam_lab::sim::{Encoder, Link, Network, Setup};
use rand::{SeedableRng, rngs::StdRng};

#[test]
fn two_videos_one_way_and_one_the_other_all_play() {
    let (setup, mut ledger) = (Setup::default(), Ledger::default());
    let mut ends = [2, 1].map(|videos| {
        let peer = Identity::native(([10, 0, 0, 1], 5004).into());
        let mut end = Connection::new(Time::ZERO, peer, Default::default(), setup.numbering);
        let cameras = setup.clone().with_cameras(videos).config.source().cameras;
        cameras.into_iter().for_each(|it| end.outgoing.add_video(Time::ZERO, it));
        let config = Config::new(7, setup.playout, setup.config.mtu, None);
        end.incoming = Some(IncomingTracks::new(config));
        end
    });
    let mut network = Network::new(Link { loss: 0.01, ..Link::new(20, 6000.0) }, 1);
    let (mut encoder, mut rng) = (Encoder::new(&setup), StdRng::seed_from_u64(1));
    let (mut in_flight, mut played) = (Vec::<(Time, usize, Vec<u8>)>::new(), BTreeMap::new());
    for (ms, side) in (0..10_000).flat_map(|ms| [(ms, 0), (ms, 1)]) {
        let (now, end) = (Time::ZERO + Span::ms(ms), &mut ends[side]);
        for (.., packet) in in_flight.extract_if(.., |(at, to, _)| *to == side && now >= *at) {
            end.receive((now, now), None, &packet, &mut ledger);
        }
        for track in (0..end.outgoing.videos.len()).filter(|_| ms % 33 == 0) {
            if end.outgoing.videos[track].is_wanted()
                && let Some(plan) = end.outgoing.plan(now, track, now)
            {
                end.outgoing.send_frame(now, track, &encoder.encode(ms / 33, now, plan, &mut rng));
            }
        }
        while let Some(packet) = end.poll(now, &mut ledger) {
            let arrives = network.carry(now, side == 0, packet.bytes.len() + 80);
            in_flight.extend(arrives.map(|at| (at, 1 - side, packet.bytes)));
        }
        while let Some(event) = end.incoming.as_mut().unwrap().poll_event(now) {
            if let Event::Begin(..) = event {
                end.incoming.as_mut().unwrap().choose(now, vec![0, 1]);
            }
            let Event::Frame(frame) = event else { continue };
            *played.entry((side, frame.track)).or_insert(0) += u32::from(frame.intact);
        }
    }
    assert_eq!(Vec::from_iter(played.keys().copied()), [(0, 0), (1, 0), (1, 1)]);
    assert!(played.values().all(|frames| (285..=304).contains(frames)), "{played:?}");
}
