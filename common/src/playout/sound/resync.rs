//! Huang, Wu and Chang's four-state machine, which moves changes of the playout delay into the
//! pauses between talk spurts.

/// This many silent packets in a row end a talk spurt.
const SPURT_END: u32 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// Nothing has come yet.
    #[default]
    Init,
    /// Holding the next sound back until the buffer has the chosen delay.
    Smooth,
    /// In a talk spurt, which is played without a break.
    Play,
    /// In a pause, whose silent packets may be left out to shorten the delay.
    Skip,
}

#[derive(Debug, Default)]
pub struct Resync {
    state: State,
    silent_run: u32,
}

impl Resync {
    pub fn state(&self) -> State {
        self.state
    }

    /// Updates the state for the next packet. `early` means that it would play before its time.
    pub fn approach(&mut self, silent: bool, early: bool) -> State {
        self.state = match self.state {
            State::Play if !silent || self.silent_run < SPURT_END => State::Play,
            _ if early => State::Smooth,
            _ if silent => State::Skip,
            _ => State::Play,
        };
        self.state
    }

    /// Records that the packet has been played or skipped.
    pub fn pass(&mut self, silent: bool) {
        self.silent_run = if silent { self.silent_run.saturating_add(1) } else { 0 };
    }

    /// Ends the talk spurt because the audio has broken off.
    pub fn interrupt(&mut self) {
        if self.state != State::Init {
            self.state = State::Smooth;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::State::{Play, Skip, Smooth};
    use super::*;

    #[test]
    fn delay_changes_only_after_three_silent_packets() {
        let mut machine = Resync::default();
        assert_eq!(machine.approach(false, true), Smooth);
        let packets = [
            (false, false),
            (true, true),
            (true, true),
            (true, true),
            (true, false),
            (false, true),
            (false, false),
        ];
        let states = packets.map(|(silent, early)| {
            let state = machine.approach(silent, early);
            machine.pass(silent);
            state
        });
        assert_eq!(states, [Play, Play, Play, Play, Skip, Smooth, Play]);
    }
}
