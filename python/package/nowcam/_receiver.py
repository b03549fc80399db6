"""The receiver."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nowcam import _native
from nowcam._end import End
from nowcam._errors import Stopped
from nowcam._settings import Host, ReceiverSettings, as_flags

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True)
class Sound:
    """Mono samples from -1 to 1, and when the first was captured, by `time.monotonic()`."""

    samples: NDArray[np.float32]
    captured: float | None
    rate: int = 48_000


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

    def sound(self, timeout: float | None = None) -> Sound | None:
        """Returns all the sound since the last call, up to the newest 2 s, or waits for some."""
        fields = self._receiver.sound(timeout)
        return None if fields is None else Sound(*fields)

    def __iter__(self) -> Iterator[_native.Frame]:
        """Yields the first camera's pictures until the receiver stops, waiting for a lost sender."""
        with contextlib.suppress(Stopped):
            while frame := self.frame():
                yield frame
