//! The addresses to which a WHEP player may send its media packets: our ICE candidates.
//!
//! Behind a forwarded port, the only clue to our outside address is the host that the player asked for.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hyper::http::uri::Authority;
use nowcam_net::own_addresses;
use tokio::net::lookup_host;
use tokio::time::timeout;

const MAX_CANDIDATES: usize = 12;
/// The most addresses of one DNS name that become candidates, in each IP version.
const MAX_RESOLVED: usize = 2;
/// The answer waits this long for the resolver.
const LOOKUP_TIME: Duration = Duration::from_secs(1);

/// What a request's `Host` header asks for.
pub struct RequestedHost {
    /// A name or an IP address. It is empty if the header is missing or malformed.
    host: String,
    /// The header's port, and ours. UDP may be forwarded under either number.
    ports: Vec<u16>,
    listening: SocketAddr,
}

impl RequestedHost {
    pub fn new(header: &str, listening: SocketAddr) -> Self {
        let authority = header.parse::<Authority>().ok();
        let host = authority.as_ref().map_or("", |it| it.host().trim_matches(['[', ']']));
        let mut ports = match authority.as_ref().and_then(Authority::port_u16) {
            Some(port) => vec![port, listening.port()],
            None => vec![listening.port(), 443, 80],
        };
        ports.dedup();
        Self { host: host.to_ascii_lowercase(), ports, listening }
    }

    /// The address that the player has reached, those that it asked for, and our others.
    pub async fn candidates(&self, reached: IpAddr) -> Vec<SocketAddr> {
        let ours = |ip| SocketAddr::new(ip, self.listening.port());
        let mut all = vec![ours(reached)];
        let asked = self.resolve().await;
        for port in &self.ports {
            all.extend(asked.iter().map(|ip| SocketAddr::new(*ip, *port)));
        }
        if self.listening.ip().is_unspecified() {
            all.truncate(MAX_CANDIDATES * 2 / 3);
            all.extend(own_addresses().into_iter().map(ours));
        }
        let is_new = |(index, it): &(usize, &SocketAddr)| !all[..*index].contains(it);
        all.iter().enumerate().filter(is_new).map(|(_, it)| *it).take(MAX_CANDIDATES).collect()
    }

    /// Adds the name itself as a candidate, since our resolver may not know it, or give an inside address.
    /// Chromium looks it up. Only browsers get it, as some other players refuse an answer with a name.
    pub fn add_name(&self, answer: &mut String) {
        let (Some(name), Some(at)) = (self.name(), answer.find("a=candidate:")) else { return };
        for port in &self.ports {
            answer.insert_str(
                at,
                &format!("a=candidate:name{port} 1 udp 1 {name} {port} typ host\r\n"),
            );
        }
    }

    async fn resolve(&self) -> Vec<IpAddr> {
        let Some(name) = self.name() else { return self.host.parse().into_iter().collect() };
        let found = timeout(LOOKUP_TIME, lookup_host((name, 0))).await;
        let found = found.into_iter().flatten().flatten().map(|it| it.ip());
        // Debian gives the host's own name a loopback address.
        let (v4, v6): (Vec<_>, _) = found.filter(|ip| !ip.is_loopback()).partition(IpAddr::is_ipv4);
        [v4, v6].into_iter().flat_map(|all| all.into_iter().take(MAX_RESOLVED)).collect()
    }

    /// The host, if it is a DNS name that may lead to a router.
    fn name(&self) -> Option<&str> {
        let host = self.host.trim_end_matches('.');
        let is_name = host.bytes().all(|it| it.is_ascii_alphanumeric() || b".-_".contains(&it))
            && (1..=253).contains(&host.len())
            && host.parse::<IpAddr>().is_err();
        (is_name && host != "localhost" && !host.ends_with(".local")).then_some(host)
    }
}
