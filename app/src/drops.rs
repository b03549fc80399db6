//! Warns of a channel that keeps dropping messages.

use std::collections::BTreeMap;

use nowcam_common::data::{Channel, Counts, Ledger};
use tracing::warn;

/// A second counts as bad if this share of a channel's messages was dropped in it.
const BAD_SHARE: f64 = 0.05;
/// The warning comes after this many bad seconds in a row, or at once after this many drops in one.
const BAD_SECONDS: u32 = 2;
const MANY: u64 = 100;

/// Each channel's counts at the last review, and its bad seconds in a row.
#[derive(Default)]
pub struct DropWatch(BTreeMap<Channel, (Counts, u32)>);

impl DropWatch {
    /// Call it once a second. With no peer, messages have nowhere to go, and that is no fault.
    pub fn review(&mut self, ledger: &Ledger, has_peer: bool) {
        for warning in self.warnings(ledger).into_iter().filter(|_| has_peer) {
            warn!("{warning}");
        }
        if !has_peer {
            self.0.values_mut().for_each(|(_, bad)| *bad = u32::MAX);
        }
    }

    fn warnings(&mut self, ledger: &Ledger) -> Vec<String> {
        let (mut last, mut warnings) = (std::mem::take(&mut self.0), Vec::new());
        for (channel, counts) in ledger.iter() {
            let (before, bad) = last.remove(channel).unwrap_or_default();
            let since = |count: fn(&Counts) -> u64| count(counts).saturating_sub(count(&before));
            let (dropped, expired, lost) =
                (since(|it| it.dropped), since(|it| it.expired), since(|it| it.lost));
            let (missing, passed) = (dropped + expired + lost, since(|it| it.sent + it.delivered));
            // The second in which the first peer came has drops from before it.
            let is_bad = bad != u32::MAX && missing as f64 > BAD_SHARE * (missing + passed) as f64;
            let bad = if is_bad { bad + 1 } else { 0 };
            self.0.insert(channel.clone(), (*counts, bad));
            let cause = match dropped.max(expired).max(lost) {
                _ if bad < BAD_SECONDS && !(is_bad && missing >= MANY) => continue,
                most if most == dropped => {
                    "they come faster than they can be passed on; send fewer"
                }
                most if most == expired => {
                    "they are late; the end that sends them can raise --data-expiry"
                }
                _ => {
                    "they are lost on the way, or the other end cannot send them in time; check the link"
                }
            };
            warnings.push(format!("the channel {channel} is dropping messages, as {cause}"));
        }
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lasting_or_heavy_drops_are_warned_of() {
        let (mut watch, mut ledger) = (DropWatch::default(), Ledger::default());
        let warned = [1, 1, 10, 0, 10, 10, 0, 500].map(|expired| {
            let counts = ledger.of(&"arm".parse().unwrap());
            (counts.sent, counts.expired) = (counts.sent + 50, counts.expired + expired);
            watch
                .warnings(&ledger)
                .iter()
                .any(|it| it.contains("arm") && it.contains("--data-expiry"))
        });
        assert_eq!(warned, [false, false, false, false, false, true, false, true]);
    }
}
