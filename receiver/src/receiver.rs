//! The typed interface to a running receiver.

use std::pin::pin;
use std::time::{Duration, SystemTime};

use nowcam_app::{Background, Cause, Failure, Message, Requests, Shown, program};
use nowcam_common::cameras::CameraName;
use nowcam_common::units::Time;
use nowcam_host::{Clock, block_on, block_on_within};

use crate::choice::{Choice, parse_names};
use crate::output::Taps;
use crate::run::run;
use crate::{Config, Event, Frame, Observation, Observer, Sound, Stats};

/// A running receiver, with threads of its own. Dropping it stops it.
///
/// Threads may share it. Each function that waits has an `_async` twin, which works with any async
/// runtime and loses nothing when it is cancelled. Once the receiver has ended, the next call gives
/// the reason, and later ones give [`Cause::Stopped`].
#[derive(Debug)]
pub struct Receiver {
    taps: Taps,
    pub(crate) requests: Requests,
    pub(crate) running: Background<Event, Stats>,
}

impl Receiver {
    /// Starts a receiver, and returns once its port and its outputs are open. It does not wait for
    /// the sender.
    ///
    /// ```no_run
    /// use nowcam_receiver::{Cause, Config, Receiver};
    ///
    /// match Receiver::open(Config::dial("robot.local")) {
    ///     Ok(receiver) => println!("{:?}", receiver.event(std::time::Duration::from_secs(5))),
    ///     Err(failure) if failure.cause() == Cause::KeyFileMissing => println!("not paired yet"),
    ///     Err(failure) => eprintln!("{failure}"),
    /// }
    /// ```
    pub fn open(config: Config) -> Result<Self, Failure> {
        block_on(Self::open_async(config))
    }

    /// [`Self::open`] for async code.
    ///
    /// ```no_run
    /// # use nowcam_receiver::{Config, Failure, Receiver};
    /// # async fn example() -> Result<(), Failure> {
    /// let receiver = Receiver::open_async(Config::dial("robot.local")).await?;
    /// loop {
    ///     tokio::select! {
    ///         frame = receiver.frame_async() => println!("frame {}", frame?.number()),
    ///         event = receiver.event_async() => println!("{:?}", event?),
    ///     }
    /// }
    /// # }
    /// ```
    pub async fn open_async(config: Config) -> Result<Self, Failure> {
        config.check()?;
        let taps = Taps::default();
        let requests = Requests::default();
        let [its, to_close] = [(); 2].map(|()| (taps.clone(), requests.clone()));
        let job = async move |outlets| run(config, Some(its.0), its.1, outlets).await;
        let close = move || {
            to_close.0.close();
            to_close.1.close();
        };
        Ok(Self { taps, requests, running: Background::start("receiver", job, close).await? })
    }

    /// Waits for the next picture of the first camera, and gives `None` if none comes in time. A caller that is slow
    /// gets the newest and misses the others. [`Frame`] has an example.
    pub fn frame(&self, timeout: Duration) -> Result<Option<Frame>, Failure> {
        block_on_within(pin!(self.frame_async()), timeout.into()).transpose()
    }

    /// [`Self::frame`] for async code, with no time limit.
    pub async fn frame_async(&self) -> Result<Frame, Failure> {
        let is_first = |it: &Shown| self.choice().taken.first() == Some(&it.camera);
        let shown = self.taps.frames.next_wanted(is_first, || false).await;
        shown.map(Frame).ok_or_else(|| self.running.why_ended())
    }

    /// The same for the camera of this name. It fails with [`Cause::InvalidInput`] if the sender has no such
    /// camera, or this receiver does not take it.
    ///
    /// ```no_run
    /// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
    /// if let Some(frame) = receiver.frame_of("rear", std::time::Duration::from_secs(1))? {
    ///     assert_eq!(frame.camera(), "rear");
    /// }
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn frame_of(&self, camera: &str, timeout: Duration) -> Result<Option<Frame>, Failure> {
        block_on_within(pin!(self.frame_of_async(camera)), timeout.into()).transpose()
    }

    /// [`Self::frame_of`] for async code, with no time limit.
    pub async fn frame_of_async(&self, camera: &str) -> Result<Frame, Failure> {
        let name = parse_names(&[camera], Cause::InvalidInput)?;
        let check = || self.check_taken(&name);
        loop {
            check()?;
            match self.taps.frames.next_wanted(|it| it.camera == name[0], || check().is_err()).await
            {
                Some(shown) => return Ok(Frame(shown)),
                None if self.taps.frames.is_closed() => return Err(self.running.why_ended()),
                None => {}
            }
        }
    }

    /// Begins to match the frames of these cameras with each other and with the messages of these channels, by
    /// their robot times. A part that is further than `tolerance` from the first camera's frame counts as missing.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
    /// let observer = receiver.observe(&["front", "wrist"], &["joints"], Duration::from_millis(50))?;
    /// while let Some(seen) = receiver.observation(&observer, Duration::from_secs(1))? {
    ///     if seen.missing.is_empty() {
    ///         receiver.answer(&seen.frames["front"], "action", &seen.messages["joints"].data)?;
    ///     }
    /// }
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn observe(
        &self,
        cameras: &[&str],
        channels: &[&str],
        tolerance: Duration,
    ) -> Result<Observer, Failure> {
        let invalid = |mistake: String| Failure::new(Cause::InvalidInput, mistake);
        let cameras = parse_names(cameras, Cause::InvalidInput)?;
        let channels: Vec<_> =
            channels.iter().map(|it| it.parse()).collect::<Result<_, _>>().map_err(invalid)?;
        if cameras.len() + channels.len() == 0
            || (1..channels.len()).any(|it| channels[..it].contains(&channels[it]))
        {
            return Err(invalid(
                "name at least one camera or channel to observe, and each only once".into(),
            ));
        }
        self.check_taken(&cameras)?;
        Ok(self.taps.observers.add(cameras, channels, tolerance.into()))
    }

    /// Waits for the next matched set, and gives `None` if none comes in time. A caller that is slow gets the
    /// newest. A set waits up to 200 ms for a part that is overdue.
    pub fn observation(
        &self,
        observer: &Observer,
        timeout: Duration,
    ) -> Result<Option<Observation>, Failure> {
        block_on_within(pin!(self.observation_async(observer)), timeout.into()).transpose()
    }

    /// [`Self::observation`] for async code, with no time limit.
    pub async fn observation_async(&self, observer: &Observer) -> Result<Observation, Failure> {
        let check = || match self.taps.lacks_robot_time.peek() {
            Some(true) => Err(Failure::new(
                Cause::InvalidInput,
                "this sender gives no robot times, which observations need; update it to nowcam 0.3 or later",
            )),
            _ => self.check_taken(&observer.0.cameras),
        };
        self.taps
            .observers
            .next(observer, check)
            .await
            .unwrap_or_else(|| Err(self.running.why_ended()))
    }

    /// What the robot's wall clock would show at a robot time, as that clock is set now. It is `None` until the
    /// sender has reported its clock. Keep robot times for ordering, since a wall clock can be set back.
    pub fn wall_time(&self, robot_time: Duration) -> Option<SystemTime> {
        let to_wall = self.taps.timing.peek()?.robot_clock?.to_wall;
        SystemTime::UNIX_EPOCH
            .checked_add(robot_time.checked_add(to_wall.duration())?)?
            .checked_sub((-to_wall).duration())
    }

    /// The names of the sender's cameras, in its own order. There are none until it has connected.
    pub fn cameras(&self) -> Vec<String> {
        self.choice().offered.iter().flatten().map(ToString::to_string).collect()
    }

    /// Takes only these cameras from now on. The first of them gets most of the link, and it is the one whose
    /// pictures [`Self::frame`] gives and commands answer.
    ///
    /// ```no_run
    /// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
    /// receiver.choose_cameras(&["rear", "front"])?;
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn choose_cameras(&self, cameras: &[impl AsRef<str>]) -> Result<(), Failure> {
        self.running.check()?;
        let (names, mut choice) = (parse_names(cameras, Cause::InvalidInput)?, self.choice());
        if names.is_empty() {
            return Err(Failure::new(Cause::InvalidInput, "choose at least one camera"));
        }
        choice.check(&names, Cause::InvalidInput)?;
        choice.choose(names.clone());
        self.taps.choice.put(choice);
        self.taps.chosen.put(names);
        Ok(())
    }

    /// Gives all the sound since the last call, up to the newest 2 s. If there is none, it waits for
    /// the next 4 ms, and gives `None` if those do not come in time.
    ///
    /// ```no_run
    /// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
    /// while let Some(sound) = receiver.sound(std::time::Duration::from_secs(1))? {
    ///     println!("peak {}", sound.samples.iter().fold(0.0, |peak, it| it.abs().max(peak)));
    /// }
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn sound(&self, timeout: Duration) -> Result<Option<Sound>, Failure> {
        block_on_within(pin!(self.sound_async()), timeout.into()).transpose()
    }

    /// [`Self::sound`] for async code, with no time limit.
    pub async fn sound_async(&self) -> Result<Sound, Failure> {
        let mut first = self.taps.sound.next().await.ok_or_else(|| self.running.why_ended())?;
        while let Some(block) = self.taps.sound.try_take() {
            first.samples.extend(block.samples);
        }
        let timing = self.taps.timing.peek().unwrap_or_default();
        let moved = |by: Option<_>| Some(first.captured? + by?);
        Ok(Sound {
            captured: moved(timing.skew).map(Time::to_instant),
            robot_time: moved(timing.robot_clock.and_then(|it| it.from_captured))
                .map(|it| (it - Time::ZERO).duration()),
            samples: first.samples,
        })
    }

    /// Sends a message of up to 60,000 bytes to the sender, without waiting. By default it arrives in time
    /// or not at all, and never after a newer one of its channel.
    ///
    /// On a channel that [`DataConfig::modes`](crate::DataConfig::modes) makes reliable it may have 16 MiB,
    /// and waits for a connection. While such a channel is full, this fails with
    /// [`Cause::ChannelFull`](crate::Cause::ChannelFull).
    ///
    /// ```no_run
    /// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
    /// receiver.send_message("ping", b"hello")?;
    /// if let Some(message) = receiver.message(std::time::Duration::from_secs(1))? {
    ///     println!("{} bytes on {}", message.data.len(), message.channel);
    /// }
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn send_message(&self, channel: &str, data: &[u8]) -> Result<(), Failure> {
        self.running.send_message(channel, data, program(Time::now()))
    }

    /// Like [`Self::send_message`], for a command that answers a frame. The robot refuses it if that frame is
    /// older than its `--drive-limit` when the command arrives, and a recording pairs the two.
    pub fn answer(&self, frame: &Frame, channel: &str, data: &[u8]) -> Result<(), Failure> {
        self.running.send_message(channel, data, frame.0.answered_by(program(Time::now())))
    }

    /// [`Self::answer`] for async code. It waits for room on a reliable channel.
    pub async fn answer_async(
        &self,
        frame: &Frame,
        channel: &str,
        data: &[u8],
    ) -> Result<(), Failure> {
        self.running
            .send_message_async(channel, data, frame.0.answered_by(program(Time::now())))
            .await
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
    /// A message that expires while it waits for you is left out.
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
    /// # use nowcam_receiver::{Event, Receiver};
    /// # let receiver = Receiver::open(Default::default())?;
    /// if let Some(Event::Lost(sender)) = receiver.event(std::time::Duration::ZERO)? {
    ///     println!("{} has gone", sender.address);
    /// }
    /// # Ok::<(), nowcam_receiver::Failure>(())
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
    /// # let receiver = nowcam_receiver::Receiver::open(Default::default())?;
    /// if let Some(stats) = receiver.stats() {
    ///     println!("{} fps, {} % loss", stats.fps, stats.loss_pct);
    /// }
    /// # Ok::<(), nowcam_receiver::Failure>(())
    /// ```
    pub fn stats(&self) -> Option<Stats> {
        self.running.outlets.stats.peek()
    }

    /// Finishes the recording and tells the sender. Unlike dropping the receiver, this reports a
    /// recording that has failed. It also ends the waits of other threads.
    pub fn close(&self) -> Result<(), Failure> {
        block_on(self.close_async())
    }

    /// [`Self::close`] for async code.
    pub async fn close_async(&self) -> Result<(), Failure> {
        self.running.close().await
    }

    fn check_taken(&self, cameras: &[CameraName]) -> Result<(), Failure> {
        let choice = self.choice();
        choice.check(cameras, Cause::InvalidInput)?;
        let Some(camera) =
            cameras.iter().find(|it| !choice.taken.is_empty() && !choice.taken.contains(it))
        else {
            return Ok(());
        };
        let taken = CameraName::list(&choice.taken);
        Err(Failure::new(
            Cause::InvalidInput,
            format!("this receiver takes only {taken}; choose the camera {camera} too"),
        ))
    }

    fn choice(&self) -> Choice {
        self.taps.choice.peek().unwrap_or_default()
    }
}
