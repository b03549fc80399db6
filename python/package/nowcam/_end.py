"""What a sender and a receiver have in common."""

from __future__ import annotations

import json
import weakref
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nowcam import _native

if TYPE_CHECKING:
    from typing_extensions import Self

Bytes = bytes | bytearray | memoryview | str


@dataclass(frozen=True)
class Peer:
    """The other end: its connection's number, its address, and its key's name.

    `name` is the name that a sender gives itself. It is None for a receiver, and for an older sender.
    """

    id: int
    address: str
    key: str
    name: str | None = None


@dataclass(frozen=True)
class Event:
    """Something that has happened.

    A receiver's kinds are "connected" and "lost". A sender's are "viewer_joined" and "viewer_left",
    and, with no peer, "video_lost", "video_back", "audio_lost" and "audio_back". If the sender's
    cameras have names, `camera` says which is lost or back.
    """

    kind: str
    peer: Peer | None
    camera: str | None = None


@dataclass(frozen=True)
class Message:
    """A message from the other end. `peer` is None for a sender's own dead man's message.

    `robot_time` is when it was captured, by the robot's `time.monotonic()`. At a sender it is when
    the message came, and `answers` is the robot time of the frame that it answers, if it names one.
    """

    channel: str
    data: bytes
    peer: Peer | None
    robot_time: float | None = field(default=None, compare=False)
    answers: float | None = field(default=None, compare=False)


def message_of(fields: _native._Message) -> Message:
    channel, data, peer, robot_time, answers = fields
    return Message(channel, data, None if peer is None else Peer(*peer), robot_time, answers)


def as_bytes(data: Bytes) -> bytes:
    return data.encode() if isinstance(data, str) else memoryview(data).tobytes()


class End:
    def __init__(self, native: _native.Sender | _native.Receiver) -> None:
        self._end = native
        # A recording is completed even if the program never calls `close`.
        weakref.finalize(self, native.close)

    def event(self, timeout: float | None = None) -> Event | None:
        """Waits for the next event. Returns None if none comes within `timeout` seconds."""
        if (fields := self._end.event(timeout)) is None:
            return None
        kind, peer, camera = fields
        return Event(kind, None if peer is None else Peer(*peer), camera)

    def send(self, channel: str, data: Bytes, timeout: float | None = None) -> None:
        """Sends up to 60,000 bytes on a channel, without waiting. Text is sent as UTF-8.

        By default a message arrives in time or not at all, and never after a newer one of its channel.
        On a channel that `data_mode` makes "reliable" it may have 16 MiB. While such a channel is
        full, this waits, and raises `ChannelFull` after `timeout` seconds.

        After a stop of over 2 s, a change of driver or a new sender, the robot obeys the channel
        `input` again only once the program has paused for 250 ms or sent a neutral state.
        """
        self._end.send(channel, as_bytes(data), timeout, (None, None))

    def flush(self, timeout: float | None = None) -> bool:
        """Waits until every reliable message is confirmed. Returns False after `timeout` seconds.

        Raises `Undelivered` if one was refused since the last call, or its connection ended first, as
        it does when the other end restarts. `close` does not wait for them, so call this first.
        """
        return self._end.flush(timeout)

    def message(self, timeout: float | None = None) -> Message | None:
        """Waits for the next message. Returns None if none comes within `timeout` seconds."""
        fields = self._end.message(timeout)
        return None if fields is None else message_of(fields)

    def stats(self) -> dict[str, Any] | None:
        """The last second's figures, as in `--stats` but without `time_s`. None at first."""
        text = self._end.stats()
        return None if text is None else dict(json.loads(text))

    def close(self) -> None:
        """Finishes the recording, tells the other end, and ends the waits of other threads."""
        self._end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
