//! Tells the user what becomes of the connections, and what to check when one fails.

use nowcam_common::relay::wire::MAX_IDS;
use nowcam_common::secure::{self, Capabilities, Identity, PassedOver, RelayState, Role};
use nowcam_common::units::Time;
use nowcam_host::Clock;
use tracing::{info, warn};

use super::{FIRST_HINT, SealedLink};
use crate::interfaces::what_is_missing;
use crate::{Event, Incoming};

impl SealedLink {
    /// What is wrong at the moment, each with its cure.
    pub(super) fn troubles(&mut self, now: Time) -> Vec<String> {
        let mut all: Vec<_> = (self.names.unknown())
            .map(|name| format!("unknown host {} so far; still trying. Check the spelling and the network, or give its IP address", name.host))
            .collect();
        all.extend(self.relay_troubles(now));
        all.extend(self.interface_troubles(now));
        if !self.names.relays.is_empty()
            && self.keys.peek().is_some_and(|keys| keys.len() > MAX_IDS)
        {
            all.push(format!("only the first {MAX_IDS} keys of the key file work through a relay; move those that need it to the top"));
        }
        if let Some(refusal) = self.refusal(now) {
            all.push(refusal);
        } else if self.endpoint.is_searching(now) {
            all.extend(self.why_no_answer(now));
        }
        all
    }

    /// Why a peer that answers is not connected.
    fn refusal(&self, now: Time) -> Option<String> {
        if self.endpoint.turned_away().is_some_and(|at| now - at < FIRST_HINT) {
            return Some(
                "the receiver wants another sender; still trying. Check its --name, or restart it"
                    .into(),
            );
        }
        let (name, why) = self.endpoint.passed_over(now)?;
        let sender =
            name.as_ref().map_or("a sender with no name, as before nowcam 0.3".into(), |name| {
                format!("the sender \"{name}\"")
            });
        Some(match why {
            PassedOver::OtherName { wanted } => format!("passing over {sender}, and waiting for \"{wanted}\"; check --name"),
            PassedOver::NotTheFirst { first } => format!(
                "passing over {sender}: it is not the \"{first}\" that this receiver first reached. To change senders, restart the receiver"
            ),
            PassedOver::OwnHost => format!(
                "passing over {sender}, which runs on this host, and waiting for the other end of the call. To watch it all the same, give its --name"
            ),
        })
        .filter(|_| !self.dials || self.endpoint.is_searching(now))
    }

    fn why_no_answer(&self, now: Time) -> Option<String> {
        let peer = self.peer_name();
        let known: Vec<_> = self
            .names
            .targets
            .iter()
            .filter(|(_, addresses)| !addresses.is_empty())
            .map(|(name, _)| name)
            .collect();
        let targets = known.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ");
        let is_registered =
            self.endpoint.relays(now).any(|(_, state)| state == RelayState::Registered);
        Some(match (known.first(), &self.send_error) {
            (None, _) => is_registered.then(|| {
                format!(
                    "no {peer} answers at the relay; still trying. Check that it runs with the same --relay and no address to \
                     dial, and that its key file holds {}", self.our_key()
                )
            })?,
            (_, Some(error)) => format!("cannot reach {targets}: {error}; waiting for the network"),
            (Some(target), None) => format!(
                "no answer from {targets}; still trying. Check that the {peer} is listening there, that UDP port {} \
                 is open, and that its key file holds {}",
                target.port, self.our_key()
            ),
        })
    }

    pub(super) fn relay_troubles(&self, now: Time) -> impl Iterator<Item = String> {
        self.names.relays.iter().filter_map(move |(name, addresses)| {
            let states = self.endpoint.relays(now).filter(|(path, _)| addresses.contains(&path.remote));
            Some(match states.map(|(_, state)| state).max()? {
                RelayState::Silent => format!("no answer from the relay {name}; still trying. Check that nowcam-relay runs there, and that UDP port {} is open", name.port),
                RelayState::WrongToken => format!("the relay {name} wants another token; give a copy of its token file with --relay-token-file"),
                RelayState::Full => format!("the relay {name} is full; waiting for a place. Its --max-ends raises the limit"),
                RelayState::Registered => return None,
            })
        })
    }

    /// A listener's peer chooses the interfaces at which it calls, so only a dialler expects a path on each.
    fn interface_troubles(&mut self, now: Time) -> Vec<String> {
        let paths = self.newest_peer.map(|peer| self.endpoint.paths(now, peer)).unwrap_or_default();
        let addresses = self
            .names
            .targets
            .iter()
            .chain(&self.names.relays)
            .flat_map(|(_, addresses)| addresses);
        let Some(peer) = addresses.min().filter(|_| self.dials) else { return Vec::new() };
        let silent = (0..self.network.vias.len() as u8)
            .filter(|via| !paths.iter().any(|it| it.path.via == *via && it.is_up));
        let names = silent.filter_map(|via| self.sockets.interface(via));
        names
            .map(|name| {
                format!("nothing comes through {name}: {}", what_is_missing(name, peer.ip()))
            })
            .collect()
    }

    pub(super) fn translate(&mut self, event: secure::Event) -> Option<Event> {
        let kind = self.peer_name();
        let key = |it: &Identity| format!("the key \"{}\"", it.key.as_deref().unwrap_or_default());
        match event {
            secure::Event::Packet(peer, bytes) => Some(Event::Packet(Incoming {
                peer,
                media_kind: None,
                arrived: self.arrived,
                bytes,
            })),
            secure::Event::Connected(peer, identity) => {
                info!(
                    "{kind} {} connected, at {}, with {}{}",
                    peer.0,
                    identity.address,
                    key(&identity),
                    identity
                        .name
                        .as_ref()
                        .map(|name| format!(". Its name is \"{name}\""))
                        .unwrap_or_default()
                );
                let has_several = self.network.vias.len() > 1 || self.names.targets.len() > 1;
                if has_several && !identity.capabilities.has(Capabilities::MULTIPATH) {
                    warn!(
                        "the {kind} is nowcam 0.1, which uses one path at a time; update it to use all at once"
                    );
                }
                self.newest_peer = Some(peer);
                Some(Event::Connected(peer, identity))
            }
            secure::Event::Heard(peer, heard) => Some(Event::Heard(peer, heard)),
            secure::Event::Moved(peer, identity) => {
                info!("{kind} {} moved to {}, with {}", peer.0, identity.address, key(&identity));
                Some(Event::Changed(peer, identity))
            }
            secure::Event::KeyChanged(peer, identity) => {
                let may = match (self.role, identity.rights.drive, identity.rights.talk) {
                    (Role::Receiver | Role::Recorder | Role::Hub, ..) => "",
                    (_, false, false) => ", and may only watch",
                    (_, true, false) => ", and may drive",
                    (_, false, true) => ", and may talk",
                    (_, true, true) => ", and may drive and talk",
                };
                info!("{kind} {} now has {}{may}", peer.0, key(&identity));
                Some(Event::Changed(peer, identity))
            }
            secure::Event::PathsChanged(peer, identity) => {
                let paths: Vec<_> =
                    self.paths(Time::now(), peer).iter().map(ToString::to_string).collect();
                info!("the paths to {kind} {} are now: {}", peer.0, paths.join("; "));
                Some(Event::Changed(peer, identity))
            }
            secure::Event::MtuChanged(peer, identity) => {
                match identity.mtu {
                    Some(mtu) => info!(
                        "the path to {kind} {} drops large datagrams, so ours now have at most {mtu} bytes",
                        peer.0
                    ),
                    None => info!("the path to {kind} {} carries large datagrams again", peer.0),
                }
                Some(Event::Changed(peer, identity))
            }
            secure::Event::Closed(peer, identity, reason) => {
                info!("{kind} {} is gone: {reason}. It had {}", peer.0, key(&identity));
                Some(Event::Closed(peer, identity, reason))
            }
            secure::Event::Refused => {
                self.next_hint = Time::now() + FIRST_HINT;
                match self.role {
                    Role::Receiver | Role::Recorder | Role::Hub => warn!(
                        "the sender has too many viewers; waiting for a place. Its --max-viewers raises the limit"
                    ),
                    Role::Sender(_) => warn!(
                        "the receiver is showing another sender; waiting for that one to leave. A hub says this when it is full, or when another robot has our key"
                    ),
                }
                None
            }
        }
    }

    fn our_key(&self) -> &'static str {
        if self.role.is_receiver() { "one of our keys" } else { "the first key of ours" }
    }

    fn peer_name(&self) -> &'static str {
        match self.role {
            Role::Sender(_) => "receiver",
            Role::Receiver | Role::Recorder => "sender",
            Role::Hub => "robot",
        }
    }
}
