//! Runs each camera on a thread of its own, and feeds its recording and the network's thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use nowcam_common::cameras::CameraName;
use nowcam_common::units::{Span, Time};
use nowcam_host::{Mailbox, Queue, join_within, spawn};
use nowcam_media::capture::{self, Controls, Health, Supervised};
use nowcam_media::{Picture, record};

use super::CameraSettings;
use super::shaper::{CapturedFrame, Shaper};

/// A source that reads standard input may never return, so it is waited for only this long.
const STOPPING_TIME: Span = Span::ms(150);

/// Dropping it ends the threads.
pub struct CameraFeed {
    /// By track.
    pub handles: Vec<CameraHandle>,
    pictures: Mailbox<(usize, News)>,
    changes: Queue<(usize, News)>,
    threads: Vec<JoinHandle<()>>,
}

/// What other threads may see of a camera, and do to it.
#[derive(Clone)]
pub struct CameraHandle {
    pub name: CameraName,
    pub health: Arc<Health>,
    pub controls: Controls,
    /// The newest picture at the source's own size, with its capture time.
    pub original: Mailbox<(Time, Arc<Picture>)>,
}

/// What a camera has for the network's thread.
pub enum News {
    Picture(CapturedFrame),
    /// It is back, or with `false` lost.
    Presence(bool),
    /// Its source has ended, or has failed for good.
    End(Result<(), capture::Error>),
}

impl Default for CameraFeed {
    fn default() -> Self {
        let (handles, pictures, threads) = Default::default();
        Self { handles, pictures, changes: Queue::new(0), threads }
    }
}

impl CameraFeed {
    /// Starts the camera of the next track.
    pub fn add(
        &mut self,
        camera: &CameraSettings,
        source: Supervised<Picture>,
        recording: Option<record::Input>,
    ) {
        let (track, mut shaper) =
            (self.handles.len(), Shaper::new(camera.codec, camera.capture, camera.turn));
        let (pictures, changes) = (self.pictures.clone(), self.changes.clone());
        self.handles.push(CameraHandle {
            name: camera.name.clone(),
            health: Arc::clone(&source.health),
            controls: source.controls.clone(),
            original: shaper.original.clone(),
        });
        self.threads.push(spawn("capture", move || {
            let tell = |news| _ = changes.push_weighing((track, news), 0);
            let outcome = source.run(
                |is_present| tell(News::Presence(is_present)),
                |captured, picture, fps| {
                    let Some(frame) = shaper.shape(captured, picture, fps)? else { return Ok(()) };
                    let (captured, picture, fps) = (
                        (frame.captured, frame.note.clone()),
                        Arc::clone(&frame.picture),
                        frame.format.fps,
                    );
                    pictures.put_beside_others((track, News::Picture(frame)), |a, b| a.0 == b.0);
                    if let Some(recording) = &recording {
                        recording.picture(captured, picture, Some(fps), None);
                    }
                    Ok(())
                },
            );
            tell(News::End(outcome));
        }));
    }

    /// The next news, with its camera's track. Safe to cancel.
    pub async fn next(&self) -> Option<(usize, News)> {
        tokio::select! {
            biased;
            picture = self.pictures.next() => picture,
            change = self.changes.next() => change,
        }
    }
}

impl Drop for CameraFeed {
    fn drop(&mut self) {
        self.handles.iter().for_each(|it| it.health.stop.store(true, Relaxed));
        self.threads.drain(..).for_each(|thread| _ = join_within(thread, STOPPING_TIME));
    }
}
