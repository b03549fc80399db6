//! Sends this end's own picture, for `--talk --video`.

use std::sync::Arc;

use nowcam_app::cameras::{CameraFeed, CameraSettings, EncoderThreads, News};
use nowcam_common::cameras::CameraState;
use nowcam_common::connection::Connection;
use nowcam_common::data::Refusal;
use nowcam_common::encoders::{EncoderId, Encoders, Output};
use nowcam_common::secure::{Capabilities, PeerId};
use nowcam_common::send::Camera;
use nowcam_common::units::{Span, Time};
use nowcam_host::Mailbox;
use nowcam_media::Picture;
use nowcam_media::capture::Supervised;
use tracing::warn;

/// A sender that shows pictures asks for ours within a round trip or two. After this, the user is told.
const PATIENCE: Span = Span::secs(3);

pub struct OwnCamera {
    settings: CameraSettings,
    camera: Camera,
    feed: CameraFeed,
    encoders: Encoders<Arc<Picture>>,
    threads: EncoderThreads,
    /// The window's small view of oneself.
    own_view: Mailbox<Arc<Picture>>,
    /// When to tell the user, if the sender has not asked for the picture by then.
    warn_at: Time,
}

pub enum Item {
    News(News),
    Encoded(EncoderId, Output),
}

impl OwnCamera {
    pub fn start(
        settings: CameraSettings,
        source: Supervised<Picture>,
        own_view: Mailbox<Arc<Picture>>,
    ) -> Self {
        let (mut feed, camera) = (CameraFeed::default(), settings.waiting());
        feed.add(&settings, source, None);
        let (encoders, threads) = (Encoders::default(), EncoderThreads::new(None));
        Self { settings, camera, feed, encoders, threads, own_view, warn_at: Time::NEVER }
    }

    /// Offers the picture. It is sent once the sender has asked for it.
    pub fn on_connected(&mut self, now: Time, sender: &mut Connection) {
        self.encoders = Encoders::default();
        self.threads = EncoderThreads::new(None);
        if !sender.supports(Capabilities::CAMERAS) {
            return warn!(
                "the sender is older than nowcam 0.3, and takes no picture; update it to use --video"
            );
        }
        sender.outgoing.add_video(now, self.camera.clone());
        sender.outgoing.withhold_video(now);
        self.warn_at = now + PATIENCE;
    }

    /// Safe to cancel.
    pub async fn next(&self) -> Option<Item> {
        tokio::select! {
            encoded = self.threads.finished.next() => encoded.map(|(id, it)| Item::Encoded(id, it)),
            news = self.feed.next() => news.map(|(_, it)| Item::News(it)),
        }
    }

    pub fn take(&mut self, now: Time, item: Item, sender: Option<&mut Connection>) {
        let state = match &item {
            Item::News(News::Picture(frame)) => {
                self.own_view.put(Arc::clone(&frame.picture));
                self.camera.settings = self.settings.video_settings(frame.format);
                CameraState::Live
            }
            Item::News(News::End(outcome)) => {
                let cause = outcome
                    .as_ref()
                    .map_or_else(|it| it.to_string(), |()| "its source has ended".into());
                warn!("going on without our own picture: {cause}");
                CameraState::Lost
            }
            Item::News(News::Presence(false)) if self.camera.state == CameraState::Live => {
                CameraState::Lost
            }
            Item::News(News::Presence(_)) | Item::Encoded(..) => self.camera.state,
        };
        let has_changed = std::mem::replace(&mut self.camera.state, state) != state;
        let Some(outgoing) = sender.map(|it| &mut it.outgoing) else { return };
        if has_changed {
            outgoing.update_video(now, 0, self.camera.clone());
        }
        match item {
            Item::News(News::Picture(frame)) => {
                outgoing.on_picture(now, 0, frame.captured, self.encoders.load());
                self.encoders.on_picture(now, frame.into_shot(0), outgoing);
            }
            Item::Encoded(id, encoded) => self.encoders.on_encoded(now, id, encoded, outgoing),
            Item::News(_) => {}
        }
    }

    /// Hands the encoder its next picture, if the sender takes one and the link has room.
    pub fn serve(&mut self, now: Time, peer: PeerId, sender: &mut Connection) {
        if now >= self.warn_at {
            self.warn_at = Time::NEVER;
            // A missing right has a warning of its own.
            let lacks_right =
                matches!(sender.verdict(&None), Some((_, Err(Refusal::NoRight { .. }))));
            if sender.outgoing.first().is_none() && !lacks_right {
                warn!(
                    "the sender does not show our picture; start it with --window or --video-out, or wait until its other call has ended"
                );
            }
        }
        self.encoders.follow(now, peer, &mut sender.outgoing);
        self.threads.follow(&self.encoders);
        self.encoders.serve(now, &mut sender.outgoing, |_, job| self.threads.encode(job));
    }
}
