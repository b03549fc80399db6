//! A UDP socket that stands in for a robot's or a driver's own program.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use crate::wait_until;

pub struct Port(UdpSocket);

impl Port {
    /// Port 0 takes any free one.
    pub fn on(port: u16) -> Self {
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
        Self(socket)
    }

    pub fn send(&self, port: u16, bytes: &[u8]) {
        self.0.send_to(bytes, ("127.0.0.1", port)).unwrap();
    }

    pub fn take(&self) -> Option<(String, SocketAddr)> {
        let mut buffer = vec![0; 65_536];
        let (length, from) = self.0.recv_from(&mut buffer).ok()?;
        Some((String::from_utf8_lossy(&buffer[..length]).into(), from))
    }

    /// Calls `meanwhile` until a datagram with this text in it comes. Returns the port that sent it.
    pub fn await_text(&self, text: &str, mut meanwhile: impl FnMut()) -> u16 {
        let mut found = None;
        wait_until(&format!("{text:.60} at a port"), || {
            meanwhile();
            found = std::iter::from_fn(|| self.take()).take(500).find(|(it, _)| it.contains(text));
            found.is_some()
        });
        found.unwrap().1.port()
    }
}
