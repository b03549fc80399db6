//! Records each packet's arrival time, and decides when to send congestion control feedback (RFC
//! 8888).

use std::collections::VecDeque;

use crate::rtcp::{Arrivals, Ntp, StreamArrivals};
use crate::units::{Span, Time};
use crate::wrap::unwrap16;

/// Each arrival is included in this many reports, so that the sender learns of it even after a
/// burst of lost reports.
const REPEATS: usize = 8;
/// An arrival is normally reported within `USUAL_WAIT`, and within `REPAIR_WAIT` while a frame is
/// missing a packet. Urgent reports are `MIN_SPACING` apart.
const USUAL_WAIT: Span = Span::ms(25);
const REPAIR_WAIT: Span = Span::ms(4);
const MIN_SPACING: Span = Span::ms(2);
/// While a frame is missing a packet, the last report is repeated at this interval, in case it was
/// lost.
const ECHO_WAIT: Span = Span::ms(12);
const ECHOES: u32 = 2;
/// The bytes of a report that are taken by encryption, the RTCP header and the blocks' headers.
const OVERHEAD_BYTES: usize = 110;

pub struct ArrivalLog {
    streams: Vec<Stream>,
    /// The maximum number of packets of one stream that a report covers.
    span: usize,
    untold: usize,
    due: Time,
    last_report: Time,
    echoes_left: u32,
}

struct Stream {
    ssrc: u32,
    first: i64,
    times: VecDeque<Option<Time>>,
    /// The lowest sequence number that is reported for the first time, for the next report and for
    /// each of the recent ones. Newest first.
    news_from: VecDeque<i64>,
}

impl ArrivalLog {
    /// The caller records only the SSRCs of its tracks: two for each of so many `videos`, and one for sound.
    pub fn new(mtu: usize, videos: usize) -> Self {
        let streams = 2 * videos.max(1) + 1;
        let span =
            ((mtu - OVERHEAD_BYTES).saturating_sub(8 * (streams - 3)) / streams / 2).max(3) - 1;
        Self {
            streams: Vec::new(),
            span,
            untold: 0,
            due: Time::NEVER,
            last_report: Time::LONG_AGO,
            echoes_left: 0,
        }
    }

    /// Records an arrival. `urgent` asks for a report at once, and is set for the last packet of a
    /// frame and for a probe.
    pub fn record(&mut self, now: Time, ssrc: u32, sequence: u16, urgent: bool) {
        if self.streams.iter().all(|stream| stream.ssrc != ssrc) {
            // Whatever came before the first packet is reported as missing.
            let first = i64::from(sequence) - self.span as i64 / 2;
            self.streams.push(Stream {
                ssrc,
                first,
                times: VecDeque::new(),
                news_from: VecDeque::from([first]),
            });
        }
        let Some(stream) = self.streams.iter_mut().find(|stream| stream.ssrc == ssrc) else {
            return;
        };
        let after_gap = stream.record(now, sequence, self.span);
        self.untold += 1;
        let at_once = urgent || after_gap || self.untold >= self.span / 4;
        self.due = self.due.min(if at_once {
            now.max(self.last_report + MIN_SPACING)
        } else {
            now + USUAL_WAIT
        });
        if self.untold >= self.span / 2 {
            self.due = now;
        }
    }

    /// Sends the next report sooner and repeats it, because a frame is waiting for repair.
    pub fn hurry(&mut self, now: Time) {
        self.report_soon(now);
        self.echoes_left = ECHOES;
    }

    /// Sends the next report sooner, because the sender copies what seems overdue to another path.
    pub fn report_soon(&mut self, now: Time) {
        self.due = self.due.min(now + REPAIR_WAIT);
    }

    pub fn deadline(&self) -> Time {
        self.due
    }

    pub fn poll(&mut self, now: Time, frame_waits: bool) -> Option<Arrivals> {
        if now < self.due {
            return None;
        }
        self.echoes_left = if frame_waits {
            self.echoes_left.saturating_sub(u32::from(self.untold == 0))
        } else {
            0
        };
        self.due = if self.echoes_left > 0 { now + ECHO_WAIT } else { Time::NEVER };
        (self.untold, self.last_report) = (0, now);
        let streams = self.streams.iter_mut().map(|stream| stream.report(now)).collect();
        Some(Arrivals { timestamp: Ntp::default().at(now).short(), streams })
    }
}

impl Stream {
    fn end(&self) -> i64 {
        self.first + self.times.len() as i64
    }

    /// Records an arrival, and returns whether there is a gap in the sequence numbers just before
    /// it.
    fn record(&mut self, now: Time, sequence: u16, span: usize) -> bool {
        let (number, end) = (unwrap16(sequence, self.end()), self.end());
        let first = self.first.max(number + 1 - span as i64);
        self.times.drain(..self.times.len().min((first - self.first) as usize));
        self.first = first;
        if let Ok(index) = usize::try_from(number - first) {
            self.times.resize(self.times.len().max(index + 1), None);
            self.times[index].get_or_insert(now);
            self.news_from[0] = self.news_from[0].min(number);
        }
        number > end
    }

    /// Builds this stream's report block. It always ends at the highest sequence number received,
    /// so that the sender knows that nothing later has arrived.
    fn report(&mut self, now: Time) -> StreamArrivals {
        let from = self
            .news_from
            .iter()
            .fold(self.end() - 1, |from, news| from.min(*news))
            .max(self.first);
        self.news_from.truncate(REPEATS - 1);
        self.news_from.push_front(self.end());
        let ago = self
            .times
            .range((from - self.first) as usize..)
            .map(|time| time.map(|time| now - time));
        StreamArrivals { ssrc: self.ssrc, first_sequence: from as u16, ago: ago.collect() }
    }
}
