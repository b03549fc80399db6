//! The paths of one connection: which are open, and which work.
//!
//! A connection is "bonded" once either end has tried a second path. Until then it has one, and sends
//! no beats. A new path carries only beats until one of our nonces has come back on it.

use rand::RngExt;
use rand::rngs::StdRng;

use super::control::Beat;
use super::marking::Marking;
use super::mtu::Mtu;
use crate::round_trip::RoundTrip;
use crate::transport::{Heard, IP_UDP_BYTES, OpenPath, Path, PathId};
use crate::units::{Bitrate, Span, Time};
use crate::window::RateMeter;

const MAX_OPEN: usize = 8;
/// This counts those that are only being tried too.
const MAX_PATHS: usize = 48;
/// The time between beats on a path that is idle, on one in use, and on a metered one. The last costs
/// 3 kbit/s in both directions together.
const IDLE_BEATS: Span = Span::ms(100);
const BUSY_BEATS: Span = Span::ms(250);
const BACKUP_BEATS: Span = Span::ms(500);
/// A path that has not answered for this long is tried more slowly: a direct one that we only hope for
/// at `HOPEFUL_BEATS`, and any other at `BACKUP_BEATS`.
const EAGER_TIME: Span = Span::secs(3);
const HOPEFUL_BEATS: Span = Span::secs(3);
/// Before the first beat to a peer behind a NAT, both ends open their own NAT for this long.
const OPENING_TIME: Span = Span::ms(400);
const NEWS_INTERVAL: Span = Span::ms(20);
/// A path that has been silent for this long may make way for another, and after `DOWN` it counts as down.
const STALE: Span = Span::ms(300);
const DOWN: Span = Span::ms(1500);
const FORGOTTEN: Span = Span::secs(15);

/// Paths of which one is enough, such as those to the IPv4 and the IPv6 address of one name.
pub(super) struct Wanted {
    pub paths: Vec<Path>,
    /// The peer has named these addresses, and may be behind a NAT.
    pub punch: bool,
}

/// One open path's figures, for stats.
#[derive(Clone, Copy, Debug)]
pub struct PathStatus {
    pub id: PathId,
    pub path: Path,
    pub standby: bool,
    pub is_up: bool,
    /// What we send on it has our DSCP.
    pub is_marked: bool,
    /// It is measured only on a bonded connection.
    pub rtt: Option<Span>,
    /// Over the last second, with IP headers.
    pub sent: Bitrate,
    pub received: Bitrate,
}

pub(super) struct Paths {
    all: Vec<Entry>,
    pub is_bonded: bool,
    /// Which of our interfaces are metered, as one bit for each.
    pub backups: u32,
    /// A relay's ends find their direct paths by themselves, and may find one link under several addresses.
    pub uses_relay: bool,
    made: u32,
}

struct Entry {
    id: PathId,
    path: Path,
    is_open: bool,
    since: Time,
    /// A nonce is this plus the microseconds from `since`, so it tells when it was sent.
    secret: u64,
    /// The peer's last beat, and when it came.
    peer: Option<(Beat, Time)>,
    /// If we are trying this path, whether by hole punching.
    trying: Option<bool>,
    rtt: RoundTrip,
    last_heard: Time,
    /// When the scheduler was last told of another packet, and of RTP.
    last_told: [Time; 2],
    last_sent: Time,
    last_beat: Time,
    sent: RateMeter,
    received: RateMeter,
    mtu: Mtu,
    marking: Marking,
}

impl Paths {
    /// The handshake has proved the first path.
    pub fn new(now: Time, first: Path, rng: &mut StdRng) -> Self {
        let mut paths =
            Self { all: Vec::new(), is_bonded: false, backups: 0, uses_relay: false, made: 0 };
        paths.prove(now, first, rng);
        paths
    }

    pub fn has(&self, path: Path) -> bool {
        self.find(path).is_some()
    }

    /// Opens a path that a handshake or a challenge has proved. Unless bonded, it replaces the only one.
    pub fn prove(&mut self, now: Time, path: Path, rng: &mut StdRng) {
        if let Some(only) = self.all.first_mut().filter(|_| !self.is_bonded) {
            if std::mem::replace(&mut only.path, path) != path {
                only.marking = Marking::default();
            }
        } else if let Some(index) = self.find(path).or_else(|| self.add(now, path, rng)) {
            self.all[index].last_heard = now;
            self.open(now, index);
        }
    }

    /// Notes a genuine datagram. Returns a beat to send at once, if the path is new.
    pub fn on_heard(
        &mut self,
        now: Time,
        path: Path,
        bytes: usize,
        rng: &mut StdRng,
    ) -> Option<Beat> {
        let index =
            self.find(path).or_else(|| self.is_bonded.then(|| self.add(now, path, rng))?)?;
        let entry = &mut self.all[index];
        entry.last_heard = now;
        entry.received.add(now, bytes + IP_UDP_BYTES);
        (!entry.is_open && now - entry.last_beat >= IDLE_BEATS)
            .then(|| entry.beat(now, self.backups))
    }

    /// Returns the answer, if one is due at once.
    pub fn on_beat(&mut self, now: Time, path: Path, beat: Beat, rng: &mut StdRng) -> Option<Beat> {
        self.is_bonded = true;
        let index = self.find(path).or_else(|| self.add(now, path, rng))?;
        let entry = &mut self.all[index];
        entry.peer = Some((beat, now));
        let sent = beat.echo.0.wrapping_sub(entry.secret);
        if sent <= micros(now - entry.since) {
            let sample =
                now - entry.since - Span::micros(sent as i64) - Span::ms(beat.echo.1.into());
            entry.rtt.add(now, sample);
            entry.last_heard = now;
            self.open(now, index);
        }
        let index = self.find(path)?;
        beat.asks.then(|| self.all[index].beat(now, self.backups))
    }

    pub fn on_sent(&mut self, now: Time, path: Path, bytes: usize) {
        if let Some(index) = self.find(path) {
            self.all[index].last_sent = now;
            self.all[index].sent.add(now, bytes + IP_UDP_BYTES);
        }
    }

    /// Tries the wanted paths, and forgets dead ones. Returns the beats that are due. A path with no beat
    /// needs a packet that only opens our own NAT.
    pub fn tick(
        &mut self,
        now: Time,
        wanted: &[Wanted],
        rng: &mut StdRng,
    ) -> Vec<(Path, Option<Beat>)> {
        self.all.iter_mut().for_each(|entry| entry.trying = None);
        for Wanted { paths, punch } in wanted {
            let serves = |entry: &Entry| entry.is_open && (!self.is_bonded || entry.is_up(now));
            if paths
                .iter()
                .any(|path| self.find(*path).is_some_and(|index| serves(&self.all[index])))
            {
                continue;
            }
            for &path in paths {
                if let Some(index) = self.find(path).or_else(|| self.add(now, path, rng)) {
                    (self.all[index].trying, self.is_bonded) = (Some(*punch), true);
                    // Our address at which it last worked may be gone.
                    self.all[index].path = path;
                }
            }
        }
        if !self.is_bonded {
            return Vec::new();
        }
        let newest =
            self.all.iter().filter(|it| it.is_open).max_by_key(|it| it.last_heard).map(|it| it.id);
        self.all.retain(|it| {
            it.trying.is_some()
                || Some(it.id) == newest
                || now - it.last_heard < if it.is_open { FORGOTTEN } else { EAGER_TIME }
        });
        let spare: Vec<_> = self.all.iter().map(|it| self.is_spare(now, it)).collect();
        let due = |(entry, is_spare): (&mut Entry, bool)| {
            if entry.trying == Some(true)
                && entry.peer.is_none()
                && now - entry.since < OPENING_TIME
            {
                return Some((entry.path, None));
            }
            entry
                .beat_is_due(now, self.backups, is_spare)
                .then(|| (entry.path, Some(entry.beat(now, self.backups))))
        };
        self.all.iter_mut().zip(spare).filter_map(due).collect()
    }

    pub fn mtu(&mut self, path: Path) -> Option<&mut Mtu> {
        self.find(path).map(|index| &mut self.all[index].mtu)
    }

    pub fn mtu_checks(&mut self, now: Time) -> Vec<(Path, Vec<Vec<u8>>)> {
        let working = self.all.iter_mut().filter(|it| it.is_open && now - it.last_heard < STALE);
        working.filter_map(|it| Some((it.path, it.mtu.poll(now)?))).collect()
    }

    pub fn marking(&mut self, path: Path) -> Option<&mut Marking> {
        self.find(path).map(|index| &mut self.all[index].marking)
    }

    /// The paths on which a marked check is due.
    pub fn mark_checks(&mut self, now: Time) -> Vec<Path> {
        self.all
            .iter_mut()
            .filter_map(|it| it.marking.check_is_due(now).then_some(it.path))
            .collect()
    }

    /// The longest packet that every open path carries, if any of them drops long ones.
    pub fn longest_packet(&self) -> Option<usize> {
        self.all.iter().filter(|it| it.is_open).filter_map(|it| it.mtu.limit()).min()
    }

    pub fn by_id(&self, id: PathId) -> Option<Path> {
        self.all.iter().find(|it| it.id == id && it.is_open).map(|it| it.path)
    }

    /// The open path that was heard last, for the tunnel's own messages. All other packets take the path
    /// that their connection's scheduler names.
    pub fn last_heard(&self) -> Path {
        let open = self.all.iter().filter(|it| it.is_open);
        open.max_by_key(|it| it.last_heard).expect("the newest open path is never forgotten").path
    }

    /// Tells the scheduler of a packet that has come by an open path, unless it has just been told.
    pub fn news(&mut self, now: Time, path: Path, is_stream: bool) -> Option<Heard> {
        let index = self.find(path).filter(|_| self.is_bonded)?;
        let entry = &mut self.all[index];
        let told = &mut entry.last_told[usize::from(is_stream)];
        (entry.is_open && now - *told >= NEWS_INTERVAL).then(|| *told = now)?;
        Some(Heard { path: entry.id, rtt: entry.rtt.least(), is_stream })
    }

    /// Empty unless the connection is bonded.
    pub fn open_paths(&self, now: Time) -> Vec<OpenPath> {
        let open = self.all.iter().filter(|it| it.is_open && self.is_bonded);
        open.map(|it| OpenPath { id: it.id, standby: self.is_standby(now, it) }).collect()
    }

    /// The paths of a bonded connection that are open and up.
    pub fn working(&self, now: Time) -> impl Iterator<Item = Path> {
        self.all
            .iter()
            .filter(move |it| self.is_bonded && it.is_open && it.is_up(now))
            .map(|it| it.path)
    }

    pub fn status(&mut self, now: Time) -> Vec<PathStatus> {
        let standby: Vec<_> = self.all.iter().map(|it| self.is_standby(now, it)).collect();
        let status = |(it, standby): (&mut Entry, bool)| {
            let (sent, received) = (it.sent.rate(now), it.received.rate(now));
            PathStatus {
                id: it.id,
                path: it.path,
                standby,
                is_up: it.is_up(now),
                is_marked: it.marking.is_on,
                rtt: it.rtt.smoothed,
                sent,
                received,
            }
        };
        self.all.iter_mut().zip(standby).filter(|(it, _)| it.is_open).map(status).collect()
    }

    fn is_standby(&self, now: Time, entry: &Entry) -> bool {
        entry.is_backup(self.backups) || self.is_spare(now, entry)
    }

    /// Of the paths between the same two interfaces, only one adds capacity. A direct one is preferred, so
    /// that the relay carries nothing that it need not.
    fn is_spare(&self, now: Time, entry: &Entry) -> bool {
        let ends = |it: &Entry| (it.path.via, it.peer.map(|(beat, _)| beat.via));
        let rank = |it: &Entry| (it.path.relayed.is_some(), it.id);
        let replaces = |other: &Entry| {
            other.is_open
                && other.is_up(now)
                && ends(other) == ends(entry)
                && rank(other) < rank(entry)
        };
        self.uses_relay && self.all.iter().any(replaces)
    }

    fn find(&self, path: Path) -> Option<usize> {
        let position = |holds: &dyn Fn(Path) -> bool| self.all.iter().position(|it| holds(it.path));
        position(&|it| it == path).or_else(|| position(&|it| it.carried(path) || path.carried(it)))
    }

    fn add(&mut self, now: Time, path: Path, rng: &mut StdRng) -> Option<usize> {
        if self.all.len() >= MAX_PATHS {
            self.all.remove(self.all.iter().position(|it| !it.is_open && it.trying.is_none())?);
        }
        self.all.push(Entry {
            id: PathId(self.made),
            path,
            is_open: false,
            since: now,
            secret: rng.random(),
            peer: None,
            trying: None,
            rtt: RoundTrip::new(EAGER_TIME),
            last_heard: Time::LONG_AGO,
            last_told: [Time::LONG_AGO; 2],
            last_sent: Time::LONG_AGO,
            last_beat: Time::LONG_AGO,
            sent: RateMeter::new(Span::secs(1)),
            received: RateMeter::new(Span::secs(1)),
            mtu: Mtu::default(),
            marking: Marking::default(),
        });
        self.made = self.made.wrapping_add(1);
        Some(self.all.len() - 1)
    }

    /// If too many are open, the one that has been silent longest makes way, provided that it is stale.
    /// Failing that, a spare one makes way for one that is not.
    fn open(&mut self, now: Time, index: usize) {
        let others = || (0..self.all.len()).filter(|&it| it != index && self.all[it].is_open);
        if others().count() < MAX_OPEN {
            self.all[index].is_open = true;
            return;
        }
        let is_spare = |it: usize| self.is_spare(now, &self.all[it]);
        let oldest = others().min_by_key(|&it| self.all[it].last_heard);
        let stale = oldest.filter(|&it| now - self.all[it].last_heard >= STALE);
        if let Some(loser) =
            stale.or_else(|| others().rfind(|&it| is_spare(it) && !is_spare(index)))
        {
            self.all[index].is_open = true;
            self.all.remove(loser);
        }
    }
}

impl Entry {
    fn is_up(&self, now: Time) -> bool {
        now - self.last_heard < DOWN
    }

    fn is_backup(&self, backups: u32) -> bool {
        is_metered(backups, self.path.via) || self.peer.is_some_and(|(beat, _)| beat.backup)
    }

    fn beat_is_due(&self, now: Time, backups: u32, is_spare: bool) -> bool {
        let eager = now - self.since.max(self.last_heard) < EAGER_TIME;
        let interval = match self.trying {
            None if !self.is_open => return false,
            Some(true) if !eager => HOPEFUL_BEATS,
            // One warm path is enough for a metered link.
            _ if is_spare && self.is_backup(backups) => HOPEFUL_BEATS,
            _ if !eager || self.is_backup(backups) => BACKUP_BEATS,
            _ if now - self.last_sent < IDLE_BEATS && self.last_sent > self.last_beat => BUSY_BEATS,
            _ => IDLE_BEATS,
        };
        now - self.last_beat >= interval
    }

    fn beat(&mut self, now: Time, backups: u32) -> Beat {
        self.last_beat = now;
        let echo =
            self.peer.map_or((0, 0), |(beat, came)| (beat.nonce, (now - came).as_ms() as u16));
        let nonce = self.secret.wrapping_add(micros(now - self.since));
        Beat {
            backup: is_metered(backups, self.path.via),
            asks: self.rtt.latest.is_none(),
            via: self.path.via,
            nonce,
            echo,
        }
    }
}

pub(super) fn is_metered(backups: u32, via: u8) -> bool {
    backups.unbounded_shr(via.into()) & 1 == 1
}

fn micros(span: Span) -> u64 {
    span.duration().as_micros() as u64
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn to(host: u8, relayed: Option<u32>) -> Path {
        Path { relayed, ..Path::to(([10, 0, 0, host], 5004).into()) }
    }

    /// Runs for these seconds with a peer that answers each beat on the paths that `work`. Returns the beats.
    fn run(
        paths: &mut Paths,
        seconds: std::ops::Range<i64>,
        wanted: &[Path],
        works: fn(Path) -> bool,
    ) -> Vec<Path> {
        let wanted: Vec<_> =
            wanted.iter().map(|it| Wanted { paths: vec![*it], punch: false }).collect();
        let (mut rng, mut sent) = (StdRng::seed_from_u64(1), Vec::new());
        for now in
            (seconds.start * 20..seconds.end * 20).map(|tick| Time::ZERO + Span::ms(50 * tick))
        {
            for (path, beat) in paths.tick(now, &wanted, &mut rng) {
                sent.push(path);
                if let Some(beat) = beat.filter(|_| works(path)) {
                    paths.on_beat(
                        now,
                        path,
                        Beat { asks: false, echo: (beat.nonce, 0), ..beat },
                        &mut rng,
                    );
                }
            }
        }
        sent
    }

    fn starting_with(first: Path) -> Paths {
        Paths { uses_relay: true, ..Paths::new(Time::ZERO, first, &mut StdRng::seed_from_u64(1)) }
    }

    #[test]
    fn a_direct_path_gets_in_however_many_go_through_relays() {
        let mut wanted: Vec<_> = (0..10).map(|number| to(1, Some(number))).collect();
        let mut paths = starting_with(wanted[0]);
        run(&mut paths, 0..2, &wanted, |_| true);
        wanted.push(to(2, None));
        run(&mut paths, 2..3, &wanted, |_| true);
        let status = paths.status(Time::ZERO + Span::secs(3));
        assert_eq!(
            Vec::from_iter(status.iter().filter(|it| !it.standby).map(|it| it.path)),
            [to(2, None)]
        );
    }

    #[test]
    fn a_metered_link_keeps_only_one_of_its_paths_warm() {
        let wanted: Vec<_> = (0..5).map(|number| to(1, Some(number))).collect();
        let mut paths = Paths { backups: 1, ..starting_with(wanted[0]) };
        let beats = run(&mut paths, 0..30, &wanted, |_| true).len();
        assert!((60..110).contains(&beats), "{beats}");
    }

    #[test]
    fn a_path_comes_back_after_our_address_on_it_has_changed() {
        let wanted = [to(1, None), to(2, None)];
        let mut paths = starting_with(Path { local: Some([10, 0, 0, 9].into()), ..wanted[0] });
        run(&mut paths, 0..4, &wanted, |path| path.local.is_none());
        assert_eq!(paths.working(Time::ZERO + Span::secs(4)).collect::<Vec<_>>(), wanted);
    }
}
