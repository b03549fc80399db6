//! A UDP relay on loopback that loses some datagrams, and keeps a copy of what clients send.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Its thread ends soon after it is dropped.
pub struct Relay {
    kept: Arc<Mutex<Vec<Vec<u8>>>>,
    is_cut: Arc<AtomicBool>,
}

impl Relay {
    /// Whatever comes to `port` goes on to `server`. What `server` sends there goes to the last
    /// client, or else to `client`, unless it is among the `loss`.
    pub fn start(port: u16, server: u16, client: Option<u16>, loss: f64) -> Self {
        Self::with_losses(port, server, client, [0.0, loss])
    }

    pub fn lossy_both_ways(port: u16, server: u16, loss: f64) -> Self {
        Self::with_losses(port, server, None, [loss; 2])
    }

    fn with_losses(port: u16, server: u16, client: Option<u16>, losses: [f64; 2]) -> Self {
        let [loss_to_server, loss] = losses;
        let local = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let socket = UdpSocket::bind(local(port)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let kept = Arc::new(Mutex::new(Vec::new()));
        let (log, mut client) = (Arc::downgrade(&kept), client.map(local));
        let is_cut = Arc::new(AtomicBool::new(false));
        let cut = Arc::clone(&is_cut);
        std::thread::spawn(move || {
            let (mut rng, mut buffer) = (StdRng::seed_from_u64(1), [0; 2048]);
            while let Some(log) = log.upgrade() {
                let Ok((length, from)) = socket.recv_from(&mut buffer) else { continue };
                let to = if from == local(server) {
                    client.filter(|_| !rng.random_bool(loss))
                } else {
                    log.lock().unwrap().push(buffer[..length].to_vec());
                    client = Some(from);
                    Some(local(server))
                        .filter(|_| loss_to_server == 0.0 || !rng.random_bool(loss_to_server))
                };
                drop(
                    to.filter(|_| !cut.load(Relaxed))
                        .map(|to| socket.send_to(&buffer[..length], to)),
                );
            }
        });
        Self { kept, is_cut }
    }

    /// Loses everything for this long, and returns after that.
    pub fn cut_for(&self, time: Duration) {
        self.is_cut.store(true, Relaxed);
        std::thread::sleep(time);
        self.is_cut.store(false, Relaxed);
    }

    /// What clients have sent.
    pub fn recorded(&self) -> Vec<Vec<u8>> {
        self.kept.lock().unwrap().clone()
    }
}
