"""The receiver."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from nowcam import _native
from nowcam._end import Bytes, End, Message, as_bytes, message_of
from nowcam._errors import InvalidArgument, Stopped
from nowcam._settings import Host, ReceiverSettings, as_flags

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True)
class Sound:
    """Mono samples from -1 to 1, and when the first was captured.

    `captured` is by this host's `time.monotonic()`, and `robot_time` by the robot's.
    """

    samples: NDArray[np.float32]
    captured: float | None
    rate: int = 48_000
    robot_time: float | None = None


@dataclass(frozen=True)
class Observation:
    """One frame of each camera and the nearest message of each channel, by their names.

    `robot_time` is that of the first camera's frame, and `skew` the seconds from the earliest part to
    the latest. `missing` names the cameras and channels that had nothing within the tolerance.
    """

    robot_time: float
    skew: float
    frames: dict[str, _native.Frame]
    messages: dict[str, Message]
    missing: list[str]


@dataclass(frozen=True)
class Control:
    """One of a camera's controls. `value` is its text, such as "auto" or "10ms".

    `number` and `range` (the least, the greatest, and the step) are in `unit`. `choices` are the words
    that it takes. The window and the page offer those that are `common`.
    """

    name: str
    value: str
    number: float | None
    range: list[float] | None
    unit: str
    choices: list[str]
    common: bool


@dataclass(frozen=True)
class Snapshot:
    """One picture at its source's full size. `data` is a JPEG or PNG file.

    `robot_time` is its capture time by the robot's `time.monotonic()`, and `wall_time` by its `time.time()`.
    """

    camera: str
    robot_time: float
    wall_time: float
    data: bytes = field(repr=False)


class Observations(Iterator[Observation]):
    """Yields the newest matched set each time, until the receiver stops."""

    def __init__(self, receiver: Receiver, observer: _native.Observer) -> None:
        self._receiver, self._observer = receiver, observer

    def get(self, timeout: float | None = None) -> Observation | None:
        """Waits for the next set. Returns None if none comes within `timeout` seconds."""
        if (fields := self._receiver._receiver.observation(self._observer, timeout)) is None:
            return None
        robot_time, skew, frames, messages, missing = fields
        by_channel = {it.channel: it for it in map(message_of, messages)}
        return Observation(robot_time, skew, {it.camera: it for it in frames}, by_channel, missing)

    def __next__(self) -> Observation:
        with contextlib.suppress(Stopped):
            if observation := self.get():
                return observation
        raise StopIteration


class Receiver(End):
    """Gets the pictures and sound of the sender at `host`, which is HOST or HOST:PORT.

    A list gives several addresses of one sender, which are used at once.

    Without a host or a relay it listens, on port 5004 unless `listen` names another. It connects in the
    background, and again whenever the sender returns. The keywords are the flags of
    nowcam-receiver, except that there is no window, and `mute` is True unless `speaker` or
    `audio_out` is given. With `name`, it takes only the sender of that name.
    """

    def __init__(self, host: Host = None, **settings: Unpack[ReceiverSettings]) -> None:
        settings.setdefault("mute", not settings.get("speaker") and not settings.get("audio_out"))
        if host is None and not any(settings.get(name) for name in ("listen", "relay", "sdp")):
            settings["listen"] = 5004
        flags = as_flags(host, settings, ReceiverSettings.__optional_keys__)
        self._receiver = _native.Receiver(flags)
        super().__init__(self._receiver)

    def frame(
        self, timeout: float | None = None, *, camera: str | None = None
    ) -> _native.Frame | None:
        """Waits for the next picture. Returns None if none comes within `timeout` seconds.

        It is the first camera's, unless `camera` names another. A slow caller gets the newest
        picture, and misses the others.
        """
        return self._receiver.frame(timeout, camera)

    @property
    def cameras(self) -> list[str]:
        """The names of the sender's cameras, in its order. It is empty until it has connected."""
        return self._receiver.cameras()

    def choose_cameras(self, *names: str) -> None:
        """Takes only these cameras from now on.

        The first gets most of the link. It is the one that `frame()` gives and commands answer.
        """
        self._receiver.choose_cameras(list(names))

    def controls(
        self, timeout: float | None = None, *, camera: str | None = None
    ) -> dict[str, Control] | None:
        """A camera's controls by their names, or None if the sender has not replied in time."""
        return self.set_controls({}, timeout, camera=camera)

    def set_controls(
        self,
        values: Mapping[str, str | float],
        timeout: float | None = None,
        *,
        camera: str | None = None,
    ) -> dict[str, Control] | None:
        """Sets controls, such as `{"exposure": "10ms"}`, and returns all. The key needs +drive."""
        texts = [(name, str(value)) for name, value in values.items()]
        found = self._receiver.controls(camera, texts, timeout)
        return None if found is None else {it["name"]: Control(**it) for it in json.loads(found)}

    def snapshot(
        self,
        timeout: float | None = None,
        *,
        camera: str | None = None,
        format: Literal["jpeg", "png"] = "jpeg",
    ) -> Snapshot | None:
        """Fetches one picture at its source's full size. Returns None if it has not come in time.

        It uses only what the video leaves of the link, so it may take many seconds.
        """
        if format not in ("jpeg", "png"):
            raise InvalidArgument(f'the format is "jpeg" or "png", not {format!r}')
        fields = self._receiver.snapshot(camera, format == "png", timeout)
        return None if fields is None else Snapshot(*fields)

    def sound(self, timeout: float | None = None) -> Sound | None:
        """Returns all the sound since the last call, up to the newest 2 s, or waits for some."""
        fields = self._receiver.sound(timeout)
        return None if fields is None else Sound(fields[0], fields[1], robot_time=fields[2])

    def observations(
        self, cameras: Sequence[str] = (), channels: Sequence[str] = (), tolerance: float = 0.05
    ) -> Observations:
        """Matches frames and messages by their robot times, with a set for each frame of the first camera.

        A part that is over `tolerance` seconds from that frame counts as missing. A set waits up to
        200 ms for a part that is overdue. A slow caller gets the newest set, and misses the others.
        """
        if isinstance(cameras, str) or isinstance(channels, str):
            raise InvalidArgument('cameras and channels are lists of names, such as ["front"]')
        if not tolerance >= 0:
            raise InvalidArgument(f"the tolerance is 0 or more seconds, not {tolerance}")
        return Observations(self, self._receiver.observe(list(cameras), list(channels), tolerance))

    def wall_time(self, robot_time: float) -> float | None:
        """The robot's `time.time()` at a robot time, as its wall clock is set now.

        It is None until the sender has reported its clock. Keep robot times for ordering, since a
        wall clock can be set back.
        """
        return self._receiver.wall_time(robot_time)

    def send(
        self,
        channel: str,
        data: Bytes,
        timeout: float | None = None,
        *,
        answers: _native.Frame | Observation | None = None,
    ) -> None:
        """Sends a message to the robot, as `End.send` describes.

        `answers` names the frame that a command answers, or an observation for its oldest frame. The
        robot refuses the command if that is older than its `drive_limit`, and a recording pairs the two.
        """
        if isinstance(answers, Observation):
            if not answers.frames:
                raise InvalidArgument(
                    "this observation has no frame to answer; wait for one that has"
                )
            answers = min(answers.frames.values(), key=lambda it: it.robot_time or 0)
        self._receiver.send(channel, as_bytes(data), timeout, (None, answers))

    def __iter__(self) -> Iterator[_native.Frame]:
        """Yields the first camera's pictures until the receiver stops, waiting for a lost sender."""
        with contextlib.suppress(Stopped):
            while frame := self.frame():
                yield frame
