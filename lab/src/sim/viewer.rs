//! A further viewer of a flow's sender, native or a browser, on a link of its own.

use std::net::SocketAddr;

use nowcam_common::secure::Path;
use nowcam_common::transport::IP_UDP_BYTES;
use nowcam_common::units::Time;

use super::{Browser, Filter, Network, ReceiverHost, Setup, Shown, Traffic};

pub struct Viewer {
    pub host: ViewerHost,
    pub address: SocketAddr,
    pub network: Network,
    /// What the sender has sent to it.
    pub traffic: Traffic,
    pub(super) deadline: Time,
}

pub enum ViewerHost {
    Native(Box<ReceiverHost>),
    Browser(Box<Browser>),
}

impl Viewer {
    pub fn shown(&self) -> &[Shown] {
        match &self.host {
            ViewerHost::Native(receiver) => &receiver.shown,
            ViewerHost::Browser(browser) => &browser.shown[0],
        }
    }

    pub(super) fn receive(&mut self, now: Time, path: Path, datagram: Vec<u8>) {
        self.deadline = now;
        match &mut self.host {
            ViewerHost::Native(it) => it.endpoint.receive(it.local(now), path, &datagram),
            ViewerHost::Browser(it) => it.receive(path.remote, datagram),
        }
    }

    /// Does what is due, and returns the datagrams to send, each with its destination.
    pub(super) fn step(&mut self, now: Time, setup: &Setup) -> Vec<(SocketAddr, Vec<u8>)> {
        match &mut self.host {
            _ if now < self.deadline => Vec::new(),
            ViewerHost::Native(receiver) => {
                let mut drops_none: Filter = Box::new(|_, _| false);
                self.deadline = receiver.step(now, setup, &mut drops_none);
                let datagrams = std::iter::from_fn(|| receiver.endpoint.poll_datagram());
                datagrams.map(|(path, datagram)| (path.remote, datagram)).collect()
            }
            ViewerHost::Browser(browser) => {
                self.deadline = browser.step(now, setup);
                std::mem::take(&mut browser.outbox)
            }
        }
    }

    /// When a datagram on this viewer's link arrives, if it does. `forward` is true towards the viewer.
    pub(super) fn carry(&mut self, now: Time, forward: bool, datagram: &[u8]) -> Option<Time> {
        // OpenSSL resends by the real clock, and its signatures vary in length. So that a seed still gives
        // one run, DTLS (RFC 7983 section 7) meets only the link's delay.
        if matches!((&self.host, datagram), (ViewerHost::Browser(_), [20..=63, ..])) {
            return Some(now + self.network.link.one_way);
        }
        let bytes = datagram.len() + IP_UDP_BYTES;
        if forward {
            self.traffic.add(now, bytes);
        }
        self.network.carry(now, forward, bytes)
    }
}
