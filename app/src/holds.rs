//! The peer's reliable channels whose messages wait for a program on this host: when to try each again,
//! and when to tell the user.

use std::collections::BTreeMap;

use nowcam_common::data::Channel;
use nowcam_common::units::{Span, Time};
use nowcam_net::Hold;
use tracing::warn;

/// Nothing tells us when a program reads, so we look again: soon at first, and less often as it lasts.
const RETRY: (Span, Span) = (Span::ms(1), Span::ms(100));
const WARN_AFTER: Span = Span::secs(2);

#[derive(Default)]
pub struct Holds(BTreeMap<Channel, Held>);

struct Held {
    since: Time,
    retry: Time,
    is_told: bool,
}

impl Holds {
    /// Whether a channel's next message can be given out, which `look` finds out if it is time to. Its
    /// error is `None` for the program around the library.
    pub fn admit(
        &mut self,
        now: Time,
        channel: &Channel,
        look: impl FnOnce() -> Result<(), Option<Hold>>,
    ) -> bool {
        if self.0.get(channel).is_some_and(|held| now < held.retry) {
            return false;
        }
        let Err(hold) = look() else {
            self.0.remove(channel);
            return true;
        };
        let new = Held { since: now, retry: now, is_told: false };
        let held = self.0.entry(channel.clone()).or_insert(new);
        held.retry = now + ((now - held.since) * 0.25).clamp(RETRY.0, RETRY.1);
        if now - held.since >= WARN_AFTER && !std::mem::replace(&mut held.is_told, true) {
            let cause = match hold {
                Some(Hold::NoProgram(port)) => format!(
                    "no program has sent to port {port} yet; send one datagram there, or use --data-to {channel}=HOST:PORT"
                ),
                Some(Hold::NotListening(to)) => {
                    format!("nothing listens at {to}; start that program")
                }
                Some(Hold::NotReading(to)) => format!("the program at {to} does not read them"),
                None => "this program does not take its messages".into(),
            };
            warn!("the messages of the reliable channel {channel} are waiting, as {cause}");
        }
        false
    }

    /// When a message is next to be offered again.
    pub fn deadline(&mut self, now: Time) -> Time {
        // A channel that is no longer offered has lost its connection.
        self.0.retain(|_, held| now - held.retry < RETRY.1 * 10.0);
        self.0.values().map(|held| held.retry.max(now + RETRY.0)).fold(Time::NEVER, Time::min)
    }
}
