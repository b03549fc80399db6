//! Media over TCP (RFC 6544), for browsers behind a firewall that drops UDP. It shares the page's port.
//!
//! TCP delivers everything in order, however late. So the kernel is given only what it is about to send, and
//! the rest waits here, where it is dropped when it has grown old. Rate control sees that as loss.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use nowcam_common::transport::Path;
use nowcam_common::units::{Span, Time};
use socket2::SockRef;
use tokio::net::TcpStream;

/// The longest packet. Its length's first byte is less than that of any TLS record or HTTP request.
const MAX_PACKET_BYTES: usize = 0x5ff;
/// A [`Path`] with this `via` is a TCP connection.
const VIA_TCP: u8 = 1;
/// The unsent bytes that the kernel may hold.
const KERNEL_BYTES: u32 = 4096;
/// The longest that a packet waits for the kernel, and the most packets that do.
const QUEUE: (Span, usize) = (Span::ms(200), 1024);
/// A connection is closed when it has brought nothing of any session for this long.
const SILENCE: Span = Span::secs(10);
/// The most connections, and the most of those that no session has claimed yet.
const MAX_STREAMS: (usize, usize) = (256, 64);
/// The most bytes that are read from one connection before the others get their turn.
const READ_BYTES: usize = 16 << 10;

/// Splits a stream into packets, each of which follows its length (RFC 4571 section 2).
#[derive(Default)]
pub struct Deframer(Vec<u8>);

#[derive(Default)]
pub struct Streams(Vec<Stream>);

struct Stream {
    socket: TcpStream,
    remote: SocketAddr,
    incoming: Deframer,
    /// The packets with their lengths, each with when it was queued.
    outgoing: VecDeque<(Time, Vec<u8>)>,
    /// The rest of the packet that the kernel has taken a part of. It cannot be dropped.
    begun: Vec<u8>,
    is_claimed: bool,
    gives_up_at: Time,
}

/// Whether a connection that starts with this byte carries media.
pub fn is_media(first: u8) -> bool {
    usize::from(first) <= MAX_PACKET_BYTES >> 8
}

pub fn is_tcp(path: Path) -> bool {
    path.via == VIA_TCP
}

pub fn path_to(remote: SocketAddr) -> Path {
    Path { via: VIA_TCP, ..Path::to(remote) }
}

impl Deframer {
    /// The packets that these bytes complete, or `None` if one would be too long.
    pub fn push(&mut self, bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
        self.0.extend(bytes);
        let (mut rest, mut packets) = (self.0.as_slice(), Vec::new());
        while let Some((length, after)) = rest.split_first_chunk() {
            let length =
                Some(u16::from_be_bytes(*length).into()).filter(|it| *it <= MAX_PACKET_BYTES)?;
            let Some((packet, later)) = after.split_at_checked(length) else { break };
            packets.push(packet.to_vec());
            rest = later;
        }
        self.0.drain(..self.0.len() - rest.len());
        Some(packets)
    }
}

impl Streams {
    pub fn add(&mut self, now: Time, socket: std::net::TcpStream, remote: SocketAddr) {
        self.0.retain(|it| it.remote != remote);
        let unclaimed = self.0.iter().filter(|it| !it.is_claimed).count();
        if self.0.len() >= MAX_STREAMS.0 || unclaimed >= MAX_STREAMS.1 {
            let Some(oldest) = self.0.iter().position(|it| !it.is_claimed) else { return };
            self.0.remove(oldest);
        }
        drop(SockRef::from(&socket).set_tcp_notsent_lowat(KERNEL_BYTES));
        let Ok(socket) = TcpStream::from_std(socket) else { return };
        let (incoming, outgoing, begun, is_claimed) = Default::default();
        let gives_up_at = now + SILENCE;
        self.0.push(Stream { socket, remote, incoming, outgoing, begun, is_claimed, gives_up_at });
    }

    pub fn poll_ready(&self, context: &mut Context<'_>) -> Poll<()> {
        let any = self.0.iter().any(|it| {
            let has_output = !it.begun.is_empty() || !it.outgoing.is_empty();
            it.socket.poll_read_ready(context).is_ready()
                || has_output && it.socket.poll_write_ready(context).is_ready()
        });
        if any { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Reads and writes what the connections allow. `take` gets each packet, and says whether it was a session's.
    pub fn exchange(&mut self, now: Time, mut take: impl FnMut(Path, &[u8]) -> bool) {
        self.0.retain_mut(|stream| {
            let Some(packets) = stream.read() else { return false };
            for packet in packets {
                if take(path_to(stream.remote), &packet) {
                    (stream.is_claimed, stream.gives_up_at) = (true, now + SILENCE);
                }
            }
            stream.write(now);
            now < stream.gives_up_at
        });
    }

    pub fn deadline(&self) -> Time {
        self.0.iter().map(|it| it.gives_up_at).fold(Time::NEVER, Time::min)
    }

    pub fn send(&mut self, now: Time, remote: SocketAddr, packet: &[u8]) {
        if let Some(stream) = self.0.iter_mut().find(|it| it.remote == remote) {
            let framed = [&(packet.len() as u16).to_be_bytes(), packet].concat();
            stream.outgoing.extend((stream.outgoing.len() < QUEUE.1).then_some((now, framed)));
            stream.write(now);
        }
    }
}

impl Stream {
    /// `None` if the connection has ended.
    fn read(&mut self) -> Option<Vec<Vec<u8>>> {
        let mut packets = Vec::new();
        for _ in 0..READ_BYTES / MAX_PACKET_BYTES {
            let mut buffer = [0; MAX_PACKET_BYTES];
            match self.socket.try_read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Ok(0) | Err(_) => return None,
                Ok(count) => packets.extend(self.incoming.push(&buffer[..count])?),
            }
        }
        Some(packets)
    }

    fn write(&mut self, now: Time) {
        let old = self.outgoing.partition_point(|(queued, _)| now - *queued > QUEUE.0);
        self.outgoing.drain(..old);
        loop {
            if self.begun.is_empty() {
                let Some((_, next)) = self.outgoing.pop_front() else { return };
                self.begun = next;
            }
            match self.socket.try_write(&self.begun) {
                Ok(count) => drop(self.begun.drain(..count)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => return self.gives_up_at = now,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_come_whole_however_the_stream_is_cut() {
        let stream = [0, 3, 1, 2, 3, 0, 0, 0, 1, 9, 0, 2, 7];
        for size in 1..stream.len() {
            let mut deframer = Deframer::default();
            let packets = stream.chunks(size).flat_map(|it| deframer.push(it).unwrap());
            assert_eq!(Vec::from_iter(packets), [vec![1, 2, 3], vec![], vec![9]]);
        }
        assert_eq!(Deframer::default().push(b"GET / HTTP/1.1"), None);
        assert_eq!([0, 5, 0x16, b'G'].map(is_media), [true, true, false, false]);
    }
}
