"""The sender."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from nowcam import _native
from nowcam._end import Bytes, End, as_bytes
from nowcam._errors import InvalidArgument
from nowcam._settings import Host, SenderSettings, as_flags

if TYPE_CHECKING:
    from typing_extensions import Unpack

PIXEL_SHAPES = {"bgr": (3,), "rgb": (3,), "gray": (), "yuyv": (2,), "uyvy": (2,)}


class Sender(End):
    """Sends pictures and sound to the receivers that dial it, or to the one at `host`.

    The keywords are the flags of nowcam-sender. Without `video`, the pictures come from `push`.
    Without `audio` there is no sound, and with `audio="pushed"` it comes from `push_sound`.

    `camera=["front", "rear"]` gives several cameras whose pictures are pushed, and
    `camera={"front": "/dev/video0", "map": "pushed"}` gives each its source. `size`, `fps`,
    `priority` and `max_bitrate` then also take a mapping from a camera's name to its value.

    `name` is what receivers see as `Peer.name`, by default the host's name. An `input` state is
    obeyed only while the picture that it answers is younger than `drive_limit` ms, by default 750.
    `data_idle={"motors": "stop"}` gives that text out once when the channel falls silent, and
    `data_idle_after={"motors": 1000}` sets that silence in ms, by default 250.
    """

    def __init__(self, host: Host = None, **settings: Unpack[SenderSettings]) -> None:
        pushed_sound = settings.get("audio") == "pushed"
        if settings.get("video") == "pushed":
            del settings["video"]
        flags = as_flags(host, settings, SenderSettings.__optional_keys__)
        self._sender = _native.Sender(flags, pushed_sound)
        super().__init__(self._sender)

    def push(
        self,
        image: NDArray[Any],
        format: Literal["bgr", "rgb", "gray", "i420", "nv12", "yuyv", "uyvy"] = "bgr",
        *,
        camera: str | None = None,
        captured: float | None = None,
        meta: Bytes | None = None,
        matrix: Literal["bt601", "bt709"] = "bt601",
    ) -> None:
        """Sends a picture, without waiting for the link. The array is free again afterwards.

        BGR and RGB are height x width x 3 bytes, gray is height x width, and YUYV and UYVY are
        height x width x 2. I420 and NV12 are 1.5 x height rows of width bytes. `matrix` is the colour
        matrix of the YUV formats. `camera` names one of several cameras, and is the first by default.

        `captured` is a time from `time.monotonic()`, which receivers get as `frame.robot_time`.
        `meta` is up to 4096 bytes that arrive with exactly this frame, or neither does.
        """
        pixels = np.ascontiguousarray(image)
        shape = pixels.shape
        if pixels.dtype != np.uint8:
            raise InvalidArgument(f"a picture must be an array of uint8, not of {pixels.dtype}")
        if matrix not in ("bt601", "bt709"):
            raise InvalidArgument(f'the matrix must be "bt601" or "bt709", not {matrix!r}')
        if format in PIXEL_SHAPES:
            if len(shape) < 2 or shape[2:] != PIXEL_SHAPES[format]:
                wanted = ", ".join(["height", "width", *map(str, PIXEL_SHAPES[format])])
                raise InvalidArgument(f"{format} needs the shape ({wanted}), not {shape}")
            size = shape[1], shape[0]
        elif format in ("i420", "nv12"):
            if len(shape) != 2 or shape[0] % 3 or shape[1] % 2:
                raise InvalidArgument(
                    f"{format} needs the shape (1.5 * height, width) with even sides, not {shape}"
                )
            size = shape[1], shape[0] * 2 // 3
        else:
            raise InvalidArgument(
                f"the format must be bgr, rgb, gray, i420, nv12, yuyv or uyvy, not {format!r}"
            )
        origin = camera, captured, None if meta is None else as_bytes(meta)
        self._sender.push(pixels, format, size, matrix == "bt709", origin)

    def send(
        self,
        channel: str,
        data: Bytes,
        timeout: float | None = None,
        *,
        captured: float | None = None,
    ) -> None:
        """Sends a message to every viewer, as `End.send` describes.

        `captured` is a time from `time.monotonic()`, which they get as its `robot_time`.
        """
        self._sender.send(channel, as_bytes(data), timeout, (captured, None))

    def push_sound(
        self, samples: NDArray[Any], rate: int = 48_000, *, captured: float | None = None
    ) -> None:
        """Sends up to a second of sound. Push each block as it is captured.

        Samples are floats from -1 to 1, or int16. An array of samples x channels is mixed to mono.
        `captured` is the first sample's time, from `time.monotonic()`.
        """
        sound = np.asarray(samples)
        if sound.dtype == np.int16:
            sound = sound / 32768
        if sound.dtype.kind != "f" or sound.ndim not in (1, 2):
            raise InvalidArgument(
                "sound must be floats or int16, in the shape (samples,) or (samples, channels),"
                f" not {sound.dtype} in {sound.shape}"
            )
        mono = sound.mean(axis=1) if sound.ndim == 2 else sound
        self._sender.push_sound(np.ascontiguousarray(mono, np.float32), rate, captured)
