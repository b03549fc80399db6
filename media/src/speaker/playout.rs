//! The sound's jitter buffer and decoder, on the thread of the output that plays them. The network's
//! thread only queues frames for it, and so never waits for the decoder. The streams of several
//! peers are mixed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_common::codec::SOUND_RATE;
use nowcam_common::playout::sound::Player;
use nowcam_common::receive::ScheduledSound;
use nowcam_common::secure::PeerId;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Mailbox, Queue};

use crate::AudioDecoder;
use crate::echo::EchoReference;

/// The frames that may wait while the output is being opened, which is 20 s of sound.
const MAX_WAITING_FRAMES: usize = 2048;
/// A measured offset counts for this long.
const OFFSET_LIFETIME: Span = Span::secs(1);

/// The output's end.
pub struct SoundPlayout {
    handle: PlayoutHandle,
    players: BTreeMap<PeerId, Player<AudioDecoder>>,
    /// The time from [`Self::pull`] to the ear.
    output_delay: Span,
    /// Gets a copy of each block, muted or not.
    tap: Option<Queue<HeardSound>>,
    /// Gets what the speaker plays, for echo cancellation.
    pub echo: Option<EchoReference>,
}

/// The end for all other threads.
#[derive(Clone)]
pub struct PlayoutHandle {
    input: Queue<(PeerId, Input)>,
    /// When the offset was last measured, and its value.
    offset: Mailbox<(Time, Option<Span>)>,
    muted: Arc<AtomicBool>,
    failed: Arc<AtomicBool>,
}

/// A block of the sound as it is played.
#[derive(Debug)]
pub struct HeardSound {
    /// The capture time of its first sample, on the sender's timeline.
    pub captured: Option<Time>,
    pub samples: Vec<f32>,
}

enum Input {
    Begin(Box<AudioDecoder>),
    Frame(ScheduledSound),
    Restart,
    End,
    EndAll,
}

impl SoundPlayout {
    pub fn new(muted: bool, tap: Option<Queue<HeardSound>>) -> Self {
        let (input, muted) = (Queue::new(MAX_WAITING_FRAMES), Arc::new(muted.into()));
        let handle =
            PlayoutHandle { input, offset: Mailbox::default(), muted, failed: Arc::default() };
        Self { handle, players: BTreeMap::new(), output_delay: Span::ZERO, tap, echo: None }
    }

    pub fn handle(&self) -> PlayoutHandle {
        self.handle.clone()
    }

    /// Fills `block` with the sound that starts at `at`.
    pub(super) fn pull(&mut self, at: Time, block: &mut [f32]) {
        while let Some((peer, input)) = self.handle.input.try_take() {
            match (input, self.players.get_mut(&peer)) {
                (Input::Begin(decoder), _) => {
                    self.players.insert(peer, Player::new(*decoder, SOUND_RATE));
                }
                (Input::Frame(it), Some(player)) => player.push(it.place, it.frame, it.target),
                (Input::Restart, Some(player)) => player.restart(),
                (Input::End, _) => drop(self.players.remove(&peer)),
                (Input::EndAll, _) => self.players.clear(),
                (_, None) => {}
            }
        }
        block.fill(0.0);
        let mut voice = vec![0.0; block.len()];
        for player in self.players.values_mut() {
            player.pull(at, &mut voice);
            block
                .iter_mut()
                .zip(&voice)
                .for_each(|(sum, sample)| *sum = (*sum + sample).clamp(-1.0, 1.0));
        }
        let offset = self.players.values().next().and_then(|player| player.offset(at));
        self.handle.offset.put((at, offset.map(|offset| offset + self.output_delay)));
        if let Some(tap) = &self.tap {
            let captured = offset.map(|offset| at - offset);
            tap.push_evicting(HeardSound { captured, samples: block.into() });
        }
        if self.is_muted() {
            block.fill(0.0);
        }
        if let Some(echo) = self.echo.as_ref().filter(|_| !self.players.is_empty()) {
            echo.on_played(block);
        }
    }

    pub(super) fn set_output_delay(&mut self, delay: Span) {
        self.output_delay = delay;
    }

    pub(super) fn set_failed(&self, failed: bool) {
        self.handle.failed.store(failed, Relaxed);
    }

    pub(super) fn is_muted(&self) -> bool {
        self.handle.is_muted()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.handle.input.is_closed()
    }
}

impl PlayoutHandle {
    pub fn begin(&self, peer: PeerId, decoder: AudioDecoder) {
        self.input.push((peer, Input::Begin(decoder.into())));
    }

    pub fn push(&self, peer: PeerId, sound: ScheduledSound) {
        self.input.push((peer, Input::Frame(sound)));
    }

    /// Drops a stream's buffered frames, after its timestamps have jumped.
    pub fn restart(&self, peer: PeerId) {
        self.input.push((peer, Input::Restart));
    }

    pub fn end(&self, peer: PeerId) {
        self.input.push_weighing((peer, Input::End), 0);
    }

    /// Drops every stream, to make way for this peer's.
    pub fn clear_for(&self, peer: PeerId) {
        self.input.clear();
        self.offset.try_take();
        self.input.push((peer, Input::EndAll));
    }

    /// How long after its capture sound is heard. `None` while nothing plays.
    pub fn offset(&self, now: Time) -> Option<Span> {
        self.offset.peek().filter(|(at, _)| now - *at < OFFSET_LIFETIME)?.1
    }

    pub fn is_muted(&self) -> bool {
        self.muted.load(Relaxed)
    }

    /// Whether the sound card is missing or has stopped.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    pub fn toggle_mute(&self) {
        self.muted.fetch_xor(true, Relaxed);
    }

    /// Ends the output's thread.
    pub fn finish(&self) {
        self.input.close();
    }
}
