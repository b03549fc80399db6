//! The sound's jitter buffer and decoder, on the thread of the output that plays them. The network's
//! thread only queues frames for it, and so never waits for the decoder.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nowcam_common::codec::SOUND_RATE;
use nowcam_common::playout::sound::Player;
use nowcam_common::receive::ScheduledSound;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Mailbox, Queue};

use crate::AudioDecoder;

/// The frames that may wait while the output is being opened, which is 20 s of sound.
const MAX_WAITING_FRAMES: usize = 2048;
/// A measured offset counts for this long.
const OFFSET_LIFETIME: Span = Span::secs(1);

/// The output's end.
pub struct SoundPlayout {
    handle: PlayoutHandle,
    player: Option<Player<AudioDecoder>>,
    /// The time from [`Self::pull`] to the ear.
    output_delay: Span,
    /// Gets a copy of each block, muted or not.
    tap: Option<Queue<HeardSound>>,
}

/// The end for all other threads.
#[derive(Clone)]
pub struct PlayoutHandle {
    input: Queue<Input>,
    /// When the offset was last measured, and its value.
    offset: Mailbox<(Time, Option<Span>)>,
    muted: Arc<AtomicBool>,
}

/// A block of the sound as it is played.
#[derive(Debug)]
pub struct HeardSound {
    /// The capture time of its first sample, on the sender's timeline.
    pub captured: Option<Time>,
    pub samples: Vec<f32>,
}

enum Input {
    Begin(Option<Box<AudioDecoder>>),
    Frame(ScheduledSound),
    Restart,
}

impl SoundPlayout {
    pub fn new(muted: bool, tap: Option<Queue<HeardSound>>) -> Self {
        let (input, muted) = (Queue::new(MAX_WAITING_FRAMES), Arc::new(muted.into()));
        let handle = PlayoutHandle { input, offset: Mailbox::default(), muted };
        Self { handle, player: None, output_delay: Span::ZERO, tap }
    }

    pub fn handle(&self) -> PlayoutHandle {
        self.handle.clone()
    }

    /// Fills `block` with the sound that starts at `at`.
    pub(super) fn pull(&mut self, at: Time, block: &mut [f32]) {
        while let Some(input) = self.handle.input.try_take() {
            match (input, &mut self.player) {
                (Input::Begin(decoder), player) => {
                    *player = decoder.map(|decoder| Player::new(*decoder, SOUND_RATE))
                }
                (Input::Frame(it), Some(player)) => player.push(it.place, it.frame, it.target),
                (Input::Restart, Some(player)) => player.restart(),
                (_, None) => {}
            }
        }
        block.fill(0.0);
        self.player.iter_mut().for_each(|player| player.pull(at, block));
        let offset = self.player.as_ref().and_then(|player| player.offset(at));
        self.handle.offset.put((at, offset.map(|offset| offset + self.output_delay)));
        if let Some(tap) = &self.tap {
            let captured = offset.map(|offset| at - offset);
            tap.push_evicting(HeardSound { captured, samples: block.into() });
        }
        if self.is_muted() {
            block.fill(0.0);
        }
    }

    pub(super) fn set_output_delay(&mut self, delay: Span) {
        self.output_delay = delay;
    }

    pub(super) fn is_muted(&self) -> bool {
        self.handle.is_muted()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.handle.input.is_closed()
    }
}

impl PlayoutHandle {
    /// Starts a new stream, and drops what is left of the last. `None` if it has no sound.
    pub fn begin(&self, decoder: Option<AudioDecoder>) {
        self.input.clear();
        self.offset.try_take();
        self.input.push(Input::Begin(decoder.map(Box::new)));
    }

    pub fn push(&self, sound: ScheduledSound) {
        self.input.push(Input::Frame(sound));
    }

    /// Drops the buffered frames, after the stream's timestamps have jumped.
    pub fn restart(&self) {
        self.input.push(Input::Restart);
    }

    /// How long after its capture sound is heard. `None` while nothing plays.
    pub fn offset(&self, now: Time) -> Option<Span> {
        self.offset.peek().filter(|(at, _)| now - *at < OFFSET_LIFETIME)?.1
    }

    pub fn is_muted(&self) -> bool {
        self.muted.load(Relaxed)
    }

    pub fn toggle_mute(&self) {
        self.muted.fetch_xor(true, Relaxed);
    }

    /// Ends the output's thread.
    pub fn finish(&self) {
        self.input.close();
    }
}
