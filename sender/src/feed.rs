//! Runs the sources on their threads, and feeds the recording and the network's thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use nowcam_app::cameras::{CameraFeed, CameraSettings, News, OpenSources};
use nowcam_app::{Cause, Failure};
use nowcam_common::codec::{AudioCodec, AudioFormat, Streams};
use nowcam_common::send::SoundVersions;
use nowcam_common::units::{Bitrate, Span};
use nowcam_host::{Mailbox, Queue, join_within, spawn};
use nowcam_media::capture::{self, Health};
use nowcam_media::echo::EchoCanceller;
use nowcam_media::encode::SoundEncoder;
use nowcam_media::record::Recorder;
use nowcam_media::sound_thread::SoundThread;

use crate::config::Config;
use crate::event::{Event, SourceKind};

const STOPPING_TIME: Span = Span::ms(150);

pub enum Item {
    /// With the camera's track.
    Camera(usize, News),
    Sound(AudioCodec, SoundVersions),
    /// The sound's source has ended, and there is no camera.
    End,
}

pub struct Feed {
    pub cameras: CameraFeed,
    pub audio_format: Option<AudioFormat>,
    pub audio_health: Option<Arc<Health>>,
    /// Set while a WebRTC peer or a hub is there, which needs the sound in Opus.
    pub wants_opus: Arc<AtomicBool>,
    sounds: Queue<(AudioCodec, SoundVersions)>,
    sound_end: Mailbox<Result<(), capture::Error>>,
    sound_thread: Option<JoinHandle<()>>,
}

impl Feed {
    /// `events` is told when the microphone is lost or back.
    pub fn start(
        config: &Config,
        (cameras, OpenSources { videos, audio }): (&[CameraSettings], OpenSources),
        recorder: Option<&Recorder>,
        echo: Option<EchoCanceller>,
        events: &Queue<Event>,
    ) -> Result<Self, Failure> {
        if videos.is_empty() && audio.is_none() {
            let mistake = "there is nothing to send, with --video none and no microphone; name one with --audio";
            return Err(Failure::new(Cause::Source, mistake));
        }
        let bitrate = Bitrate::bps(config.audio_bitrate.into());
        let encoder =
            audio.as_ref().map(|_| SoundEncoder::new(config.audio_codec, bitrate)).transpose()?;
        let mut feed = Self {
            cameras: CameraFeed::default(),
            audio_format: encoder.as_ref().map(|encoder| encoder.format().clone()),
            audio_health: audio.as_ref().map(|source| Arc::clone(&source.health)),
            wants_opus: Arc::default(),
            sounds: Queue::new(0),
            sound_end: Mailbox::default(),
            sound_thread: None,
        };
        let streams_of = |it: &CameraSettings| Streams {
            camera: it.name.clone(),
            video: Some(it.codec),
            ..Streams::default()
        };
        let with_sound = Streams {
            audio: feed.audio_format.clone(),
            ..cameras.first().map(streams_of).unwrap_or_default()
        };
        let mut recordings = vec![recorder.map(|it| it.input().begin(with_sound))];
        for camera in cameras.iter().skip(1) {
            let input = recorder.map(|it| it.input_of(&camera.name)).transpose()?;
            recordings.push(input.map(|it| it.begin(streams_of(camera))));
        }
        if let Some((source, encoder)) = audio.zip(encoder) {
            let mut thread = SoundThread::new(source, encoder);
            (thread.echo, thread.recording) = (echo, recordings[0].clone());
            if config.audio_codec != AudioCodec::Opus {
                // Only a browser or a hub needs it, and a sender that has neither works without.
                thread.second = match SoundEncoder::new(AudioCodec::Opus, bitrate) {
                    Err(error) if config.uses_webrtc() => return Err(error.into()),
                    opus => opus.ok().map(|it| (it, Arc::clone(&feed.wants_opus))),
                };
            }
            feed.sounds = thread.frames.clone();
            let (end, alone, events) = (feed.sound_end.clone(), videos.is_empty(), events.clone());
            feed.sound_thread = Some(spawn("sound", move || {
                let outcome = thread.run(|it| events.push_evicting(SourceKind::Audio.event(it)));
                if alone || outcome.is_err() {
                    end.put(outcome);
                }
            }));
        }
        for ((camera, source), recording) in cameras.iter().zip(videos).zip(recordings) {
            feed.cameras.add(camera, source, recording);
        }
        Ok(feed)
    }

    /// Safe to cancel.
    pub async fn next(&self) -> Result<Item, Failure> {
        tokio::select! {
            biased;
            Some((codec, sound)) = self.sounds.next() => Ok(Item::Sound(codec, sound)),
            Some((track, news)) = self.cameras.next() => Ok(Item::Camera(track, news)),
            Some(outcome) = self.sound_end.next() => Ok(outcome.map(|()| Item::End)?),
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        for health in self.cameras.handles.iter().map(|it| &it.health).chain(&self.audio_health) {
            health.stop.store(true, Relaxed);
        }
        self.sound_thread.take().map(|thread| join_within(thread, STOPPING_TIME));
    }
}
