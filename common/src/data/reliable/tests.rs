use super::*;
use crate::data::MAX_RELIABLE_BYTES;
use crate::data::wire::Ack;

fn channel(number: usize) -> Channel {
    format!("c{number}").parse().unwrap()
}

fn framed(data: &[u8]) -> Vec<u8> {
    [&(data.len() as u32).to_be_bytes(), data].concat()
}

fn take_all(end: &mut Reliable, ledger: &mut Ledger) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| Some(end.take(ledger, |_| Ok(true))?.data.to_vec())).collect()
}

#[test]
fn segments_may_overlap_repeat_and_come_in_any_order() {
    let (mut end, mut ledger) = (Reliable::new(), Ledger::default());
    let stream = [framed(b"first"), framed(b""), framed(b"the third")].concat();
    let mut messages = Vec::new();
    for (from, to) in [(20, 26), (7, 15), (7, 12), (10, 22), (2, 8), (0, 3), (0, 26)] {
        end.on_segment(channel(0), Segment { offset: from as u64, bytes: &stream[from..to] });
        messages.push(take_all(&mut end, &mut ledger));
    }
    assert_eq!(messages[5], [&b"first"[..], b"", b"the third"]);
    assert_eq!(messages.concat().len(), 3);
}

#[test]
fn a_peer_that_ignores_the_limit_or_begins_many_large_messages_gets_no_more_room() {
    let (mut end, mut ledger) = (Reliable::new(), Ledger::default());
    let mut bytes = vec![0; 60_000];
    bytes[..4].copy_from_slice(&(MAX_RELIABLE_BYTES as u32).to_be_bytes());
    for number in 0..2 * MAX_CHANNELS {
        for offset in (0..2 * WINDOW).step_by(bytes.len()).chain([u64::MAX]) {
            end.on_segment(channel(number), Segment { offset, bytes: &bytes });
            assert!(take_all(&mut end, &mut ledger).is_empty());
        }
    }
    let receipts: Vec<_> = std::iter::from_fn(|| end.receipt(Time::ZERO)).collect();
    let beyond_the_window = receipts.iter().filter(|it| it.received > WINDOW).count();
    assert_eq!((receipts.len(), beyond_the_window), (MAX_CHANNELS, 2));
}

#[test]
fn segments_behind_a_gap_are_kept_only_up_to_a_limit() {
    let mut end = Reliable::new();
    for offset in 1..100_000 {
        end.on_segment(channel(0), Segment { offset, bytes: &[0] });
    }
    end.on_segment(channel(0), Segment { offset: 0, bytes: &[0] });
    assert!((10_000..13_000).contains(&end.receipt(Time::ZERO).unwrap().received));
}

#[test]
fn a_length_beyond_the_limit_is_refused_and_the_stream_goes_on_behind_it() {
    let (mut end, mut ledger) = (Reliable::new(), Ledger::default());
    let length = MAX_STAMPED_RELIABLE_BYTES as u32 + 1;
    end.on_segment(channel(0), Segment { offset: 0, bytes: &length.to_be_bytes() });
    assert!(take_all(&mut end, &mut ledger).is_empty());
    let Receipt { refused, verdict, done, .. } = end.receipt(Time::ZERO).unwrap();
    assert_eq!((refused, verdict), (1, Err(Refusal::TooLarge { most: MAX_RELIABLE_BYTES as u32 })));
    end.on_segment(channel(0), Segment { offset: done, bytes: &framed(b"next") });
    assert_eq!(take_all(&mut end, &mut ledger), [b"next"]);
}

#[test]
fn a_message_gets_through_with_no_acknowledgements_and_a_shrinking_mtu() {
    let ([mut here, mut there], mut ledger) =
        ([(); 2].map(|()| Reliable::new()), Ledger::default());
    let data: Vec<u8> = (0..3000).map(|index| (index % 251) as u8).collect();
    let message = Message::new(channel(0), data[..].into(), Time::NEVER);
    here.send(Time::ZERO, message, &mut ledger);
    let (header, mut got) = (Header { number: 1, sent: 0, ack: Ack::default() }, Vec::new());
    for step in 0..1000 {
        let (now, mtu) = (Time::ZERO + Span::ms(50 * step), if step == 0 { 1200 } else { 247 });
        let lane = [Lane::Quick, Lane::Bulk].into_iter().find(|lane| now >= here.due(*lane));
        let packet =
            lane.and_then(|it| here.packet((now, it), (step, header), (mtu, false), &mut ledger));
        if let Some(packet) = packet.filter(|_| step > 0) {
            assert!(packet.len() <= mtu);
            let Some(Packet::Stream { channel, segment, .. }) = Packet::parse(&packet) else {
                panic!()
            };
            there.on_segment(channel, segment);
        }
        got.extend(take_all(&mut there, &mut ledger));
        there.receipt(now).iter().for_each(|it| here.on_receipt(now, it, &mut ledger));
    }
    assert!(got == [data]);
    assert_eq!((ledger.of(&channel(0)).confirmed, here.due(Lane::Quick)), (1, Time::NEVER));
}
