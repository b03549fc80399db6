//! The typed interface to a running sender.

use std::fmt;
use std::pin::pin;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nowcam_app::cameras::CameraSettings;
use nowcam_app::{Background, Cause, Failure, Message, program};
use nowcam_common::cameras::CameraName;
use nowcam_common::drive::Driver;
use nowcam_common::units::Time;
use nowcam_host::{Clock, block_on, block_on_within, lock};
use nowcam_media::Converter;
use nowcam_media::capture::{AudioSource, Pushed, VideoSource};

use crate::input::capture_time;
use crate::run::run;
use crate::{Config, Event, Image, Sound, Stats};

/// A running sender, with threads of its own. Dropping it stops it.
///
/// Threads may share it. Each function that waits has an `_async` twin, which works with any async
/// runtime and loses nothing when it is cancelled. Once the sender has ended, the next call gives
/// the reason, and later ones give [`Cause::Stopped`].
pub struct Sender {
    /// By camera. The first also takes the sound, and is there even with no camera.
    pushed: Vec<Pushed>,
    cameras: Vec<CameraSettings>,
    takes_sound: bool,
    /// By camera. Only the threads that push pictures use these.
    converters: Vec<Mutex<Converter>>,
    running: Background<Event, Stats>,
}

impl Sender {
    /// Starts a sender, and returns once its sources and its port are open. It does not wait for a
    /// receiver.
    ///
    /// ```no_run
    /// use nowcam_sender::{Cause, Config, Sender, VideoSource};
    ///
    /// let mut config = Config::default();
    /// config.video = VideoSource::FirstCamera;
    /// match Sender::open(config) {
    ///     Ok(sender) => println!("{:?}", sender.event(std::time::Duration::from_secs(60))),
    ///     Err(failure) if failure.cause() == Cause::DeviceBusy => println!("trying again later"),
    ///     Err(failure) => eprintln!("{failure}"),
    /// }
    /// ```
    pub fn open(config: Config) -> Result<Self, Failure> {
        block_on(Self::open_async(config))
    }

    /// [`Self::open`] for async code.
    ///
    /// ```no_run
    /// # use nowcam_sender::{Config, Failure, Sender};
    /// # async fn example() -> Result<(), Failure> {
    /// let sender = Sender::open_async(Config::default()).await?;
    /// println!("{:?}", sender.event_async().await?);
    /// sender.close_async().await
    /// # }
    /// ```
    pub async fn open_async(config: Config) -> Result<Self, Failure> {
        config.check()?;
        let (cameras, takes_sound) =
            (config.camera_settings()?, config.audio == AudioSource::Pushed);
        let (pushed, converters): (Vec<Pushed>, _) =
            (0..cameras.len().max(1)).map(|_| (Pushed::default(), Mutex::default())).unzip();
        let its_pushed = pushed.clone();
        let job = async move |outlets| run(config, its_pushed, outlets).await;
        let running = Background::start("sender", job, || ()).await?;
        Ok(Self { pushed, cameras, takes_sound, converters, running })
    }

    /// Sends a picture. It never waits for the link: a picture that there is no room for gives way
    /// to the next. The first picture sets the stream's size, and later ones are scaled to that,
    /// with black bars if they have another shape. [`Image::camera`] names one of several cameras.
    ///
    /// ```no_run
    /// # use nowcam_sender::{Config, Image, PixelFormat, Sender};
    /// # let sender = Sender::open(Config::default())?;
    /// let bgr = vec![0; 3 * 640 * 480];
    /// sender.push_image(Image::new(PixelFormat::Bgr, 640, 480, &bgr))?;
    /// # Ok::<(), nowcam_sender::Failure>(())
    /// ```
    pub fn push_image(&self, image: Image<'_>) -> Result<(), Failure> {
        let find = |name| {
            self.cameras.iter().position(|it| it.name.as_str() == name).ok_or_else(|| {
                let names = self.cameras.iter().map(|it| &it.name);
                Failure::new(Cause::InvalidInput, CameraName::unknown(name, names))
            })
        };
        let track = image.camera.map_or(Ok(0), find)?;
        let source = self.cameras.get(track).map(|it| &it.source);
        let setting = if self.cameras.len() > 1 { "camera" } else { "video" };
        self.check_pushed(matches!(source, Some(VideoSource::Pushed)), setting)?;
        self.pushed[track].pictures.put(image.to_picture(&mut lock(&self.converters[track]))?);
        Ok(())
    }

    /// Sends a block of sound, without waiting. Push each block as it is captured.
    ///
    /// ```no_run
    /// # use nowcam_sender::{AudioSource, Config, Sender, Sound};
    /// let mut config = Config::default();
    /// config.audio = AudioSource::Pushed;
    /// let sender = Sender::open(config)?;
    /// sender.push_sound(Sound::new(&[0.0; 480], 48_000))?;
    /// # Ok::<(), nowcam_sender::Failure>(())
    /// ```
    pub fn push_sound(&self, sound: Sound<'_>) -> Result<(), Failure> {
        self.check_pushed(self.takes_sound, "audio")?;
        let block = sound.to_pushed()?;
        let samples = block.samples.len();
        if samples > 0 && !self.pushed[0].sound.push_weighing(block, samples) {
            let mistake = "sound is pushed faster than it plays; push each block as it is captured";
            return Err(Failure::new(Cause::InvalidInput, mistake));
        }
        Ok(())
    }

    /// Sends a message of up to 60,000 bytes to every viewer, without waiting. By default it arrives in time
    /// or not at all, and never after a newer one of its channel.
    ///
    /// On a channel that [`DataConfig::modes`](crate::DataConfig::modes) makes reliable it may have 16 MiB,
    /// and waits for a connection. While such a channel is full, this fails with
    /// [`Cause::ChannelFull`](crate::Cause::ChannelFull).
    ///
    /// ```no_run
    /// # let sender = nowcam_sender::Sender::open(Default::default())?;
    /// sender.send_message("ping", b"hello")?;
    /// if let Some(message) = sender.message(std::time::Duration::from_secs(1))? {
    ///     println!("{} bytes on {}", message.data.len(), message.channel);
    /// }
    /// # Ok::<(), nowcam_sender::Failure>(())
    /// ```
    pub fn send_message(&self, channel: &str, data: &[u8]) -> Result<(), Failure> {
        self.running.send_message(channel, data, program(Time::now()))
    }

    /// Like [`Self::send_message`], for data that was captured earlier, within the last 10 s. Receivers get
    /// that time as its `robot_time`.
    pub fn send_captured(
        &self,
        channel: &str,
        data: &[u8],
        captured: Instant,
    ) -> Result<(), Failure> {
        self.running.send_message(channel, data, captured_at(captured)?)
    }

    /// [`Self::send_captured`] for async code. It waits for room on a reliable channel.
    pub async fn send_captured_async(
        &self,
        channel: &str,
        data: &[u8],
        captured: Instant,
    ) -> Result<(), Failure> {
        self.running.send_message_async(channel, data, captured_at(captured)?).await
    }

    /// Like [`Self::send_message`], but waits up to `timeout` for room on a reliable channel.
    pub fn send_message_within(
        &self,
        channel: &str,
        data: &[u8],
        timeout: Duration,
    ) -> Result<(), Failure> {
        block_on_within(pin!(self.send_message_async(channel, data)), timeout.into())
            .unwrap_or_else(|| self.send_message(channel, data))
    }

    /// [`Self::send_message_within`] for async code, with no time limit. If it is cancelled, the message is
    /// not sent.
    pub async fn send_message_async(&self, channel: &str, data: &[u8]) -> Result<(), Failure> {
        self.running.send_message_async(channel, data, program(Time::now())).await
    }

    /// Waits until every message on the reliable channels is confirmed, and gives `false` if that takes
    /// longer than `timeout`. Closing does not wait for them, so call this first.
    ///
    /// It fails with [`Cause::Undelivered`](crate::Cause::Undelivered) if a message was refused since the last
    /// call, or its connection ended first, as it does when the other end restarts.
    pub fn flush(&self, timeout: Duration) -> Result<bool, Failure> {
        Ok(block_on_within(pin!(self.flush_async()), timeout.into()).transpose()?.is_some())
    }

    /// [`Self::flush`] for async code, with no time limit.
    pub async fn flush_async(&self) -> Result<(), Failure> {
        self.running.flush().await
    }

    /// Waits for the next message of any channel that has no port, and gives `None` if none comes in
    /// time.
    ///
    /// Only a viewer whose key has `+drive` can send, and only one at a time. When the driver's messages on
    /// the channel `input` stop for 250 ms, a neutral state comes in their place.
    pub fn message(&self, timeout: Duration) -> Result<Option<Message>, Failure> {
        block_on_within(pin!(self.message_async()), timeout.into()).transpose()
    }

    /// [`Self::message`] for async code, with no time limit.
    pub async fn message_async(&self) -> Result<Message, Failure> {
        self.running.next_message().await
    }

    /// Waits for the next event, and gives `None` if none comes in time. The newest 256 are kept.
    ///
    /// ```no_run
    /// # use nowcam_sender::{Config, Event, Sender};
    /// # let sender = Sender::open(Config::default())?;
    /// while let Some(event) = sender.event(std::time::Duration::ZERO)? {
    ///     if let Event::ViewerJoined(viewer) = event {
    ///         println!("{} is watching", viewer.key);
    ///     }
    /// }
    /// # Ok::<(), nowcam_sender::Failure>(())
    /// ```
    pub fn event(&self, timeout: Duration) -> Result<Option<Event>, Failure> {
        block_on_within(pin!(self.event_async()), timeout.into()).transpose()
    }

    /// [`Self::event`] for async code, with no time limit.
    pub async fn event_async(&self) -> Result<Event, Failure> {
        self.running.next_event().await
    }

    /// The figures of the last whole second. `None` during the first.
    ///
    /// ```no_run
    /// # let sender = nowcam_sender::Sender::open(Default::default())?;
    /// for viewer in sender.stats().iter().flat_map(|stats| &stats.viewers) {
    ///     println!("{} gets {} kbit/s", viewer.address, viewer.wire_kbps);
    /// }
    /// # Ok::<(), nowcam_sender::Failure>(())
    /// ```
    pub fn stats(&self) -> Option<Stats> {
        self.running.outlets.stats.peek()
    }

    /// Finishes the recording and tells the receivers. Unlike dropping the sender, this reports a
    /// recording that has failed. It also ends the waits of other threads.
    pub fn close(&self) -> Result<(), Failure> {
        block_on(self.close_async())
    }

    /// [`Self::close`] for async code.
    pub async fn close_async(&self) -> Result<(), Failure> {
        self.running.close().await
    }

    fn check_pushed(&self, is_pushed: bool, setting: &str) -> Result<(), Failure> {
        if !is_pushed {
            let mistake =
                format!("this sender takes no pushed {setting}; set its `{setting}` to pushed");
            return Err(Failure::new(Cause::InvalidInput, mistake));
        }
        self.running.check()
    }
}

fn captured_at(captured: Instant) -> Result<Driver, Failure> {
    let now = Time::now();
    Ok(Driver { robot_time: capture_time(now, Some(captured))?, ..program(now) })
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}
