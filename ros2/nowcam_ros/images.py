"""Turns ROS images into what nowcam takes, and frames back into ROS images."""

from __future__ import annotations

import copy
import io
import struct
from typing import Any, Literal, NamedTuple

import nowcam
import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import CompressedImage, Image, RegionOfInterest

Format = Literal["bgr", "rgb", "gray", "yuyv", "uyvy"]
# Each encoding's format for `push`, the bytes of a pixel, and the encoding in which it comes out.
ENCODINGS: dict[str, tuple[Format, int, str]] = {
    "rgb8": ("rgb", 3, "rgb8"),
    "bgr8": ("bgr", 3, "bgr8"),
    "mono8": ("gray", 1, "mono8"),
    "yuv422": ("uyvy", 2, "bgr8"),
    "uyvy": ("uyvy", 2, "bgr8"),
    "yuv422_yuy2": ("yuyv", 2, "bgr8"),
    "yuyv": ("yuyv", 2, "bgr8"),
}
OUT_ENCODINGS = ("bgr8", "rgb8", "mono8")
MAX_SIDE = 4096
JPEG_QUALITY = 90
# A frame's meta: its stamp's seconds and nanoseconds, and the index of its encoding. Its frame_id follows.
META = struct.Struct("!iIB")


class UnusableImage(Exception):
    """Its text names the cause and the cure."""


class Pixels(NamedTuple):
    array: NDArray[np.uint8]
    format: Format
    out_encoding: str


def read(serialised: bytes, is_compressed: bool) -> tuple[Any, Pixels]:
    """Returns a message's header and pixels. Those of an Image stay where they are, with no copy."""
    if is_compressed:
        message: Any = deserialize_message(serialised, CompressedImage)
        return message.header, decompress(message)
    order: Literal["little", "big"] = "little" if serialised[1] & 1 else "big"

    def after_text(at: int, more: int) -> int:
        end = at + 4 + int.from_bytes(serialised[at : at + 4], order) + more
        return end + -end % 4

    # In CDR: 4 bytes, the stamp, frame_id, height, width, encoding, is_bigendian, step, and the data.
    data_at = after_text(after_text(12, 0) + 8, 1) + 4
    message = deserialize_message(serialised[:data_at] + bytes(4), Image)
    return message.header, pixels_of(message, memoryview(serialised)[data_at + 4 :])


def pixels_of(message: Any, data: memoryview) -> Pixels:
    if message.encoding not in ENCODINGS:
        raise UnusableImage(
            f"video cannot carry the encoding {message.encoding!r}; publish one of"
            f" {', '.join(ENCODINGS)}, or list the topic under from_robot to send it exactly"
        )
    pixel_format, depth, out_encoding = ENCODINGS[message.encoding]
    height, width, step = message.height, message.width, message.step
    if step < depth * width or len(data) < height * step:
        raise UnusableImage(
            f"{len(data)} bytes with a step of {step} are not {width}x{height} in"
            f" {message.encoding}; check its publisher"
        )
    rows = np.frombuffer(data, np.uint8, height * step).reshape(height, step)
    shape = (height, width) if depth == 1 else (height, width, depth)
    return Pixels(rows[:, : depth * width].reshape(shape), pixel_format, out_encoding)


def decompress(message: Any) -> Pixels:
    refusal = (
        f"video cannot carry the format {message.format!r}; publish JPEG or PNG with 8 bits a"
        " colour, or list the topic under from_robot to send it exactly"
    )
    if "compressedDepth" in message.format:
        raise UnusableImage(refusal)
    try:
        with Pillow.open(io.BytesIO(message.data), formats=("JPEG", "PNG")) as image:
            if image.mode not in ("L", "RGB", "RGBA", "P"):
                raise UnusableImage(refusal)
            if max(image.size) > MAX_SIDE:
                raise UnusableImage(f"a side may have {MAX_SIDE} pixels; publish a smaller picture")
            if image.mode == "L":
                return Pixels(np.asarray(image), "gray", "mono8")
            return Pixels(np.asarray(image.convert("RGB")), "rgb", "rgb8")
    except (OSError, SyntaxError, ValueError, Pillow.DecompressionBombError) as error:
        raise UnusableImage(f"{refusal} ({error})") from None


def meta_of(header: Any, out_encoding: str) -> bytes:
    fixed = META.pack(header.stamp.sec, header.stamp.nanosec, OUT_ENCODINGS.index(out_encoding))
    return fixed + str(header.frame_id).encode()


def message_of(frame: nowcam.Frame, is_compressed: bool, wall_time: float) -> tuple[Any, bytes]:
    """Returns a frame's header, and its message in serialised form.

    A frame that is not from a bridge gets its camera's name and the robot's `wall_time`.
    """
    meta = frame.meta or b""
    sec, nanosec, index, frame_id = int(wall_time), int(wall_time % 1 * 1e9), 0, frame.camera
    if len(meta) >= META.size and meta[META.size - 1] < len(OUT_ENCODINGS):
        sec, nanosec, index = META.unpack_from(meta)
        frame_id = meta[META.size :].decode(errors="replace")
    encoding = OUT_ENCODINGS[index]
    pixels = frame.bgr() if encoding == "bgr8" and not is_compressed else frame.rgb()
    if encoding == "mono8":
        pixels = np.ascontiguousarray(pixels[:, :, 1])
    if is_compressed:
        file = io.BytesIO()
        Pillow.fromarray(pixels).save(file, "JPEG", quality=JPEG_QUALITY)
        data = file.getbuffer()
        message = CompressedImage(format="jpeg")
    else:
        data = pixels.reshape(-1).data
        step = pixels.size // frame.height
        message = Image(height=frame.height, width=frame.width, encoding=encoding, step=step)
    message.header.frame_id = frame_id
    message.header.stamp.sec, message.header.stamp.nanosec = sec, nanosec
    # The pixels are the last field, so they can follow in one copy, where rclpy would make three.
    start = serialize_message(message)[:-4]
    return message.header, b"".join((start, struct.pack("=I", len(data)), data))


def fitted(info: Any, width: int, height: int) -> Any:
    """The calibration of the same view in a picture of this size, with no binning or region."""
    result: Any = copy.deepcopy(info)
    result.width, result.height, result.binning_x, result.binning_y = width, height, 0, 0
    result.roi = RegionOfInterest()
    sides = (
        (width, info.roi.width or info.width, info.roi.x_offset),
        (height, info.roi.height or info.height, info.roi.y_offset),
    )
    # A pixel's middle has whole coordinates, so the picture's edge is at -0.5.
    change = np.eye(3)
    for axis, (new, old, offset) in enumerate(sides):
        scale = new / old if old else 1
        change[axis, axis], change[axis, 2] = scale, (0.5 - offset) * scale - 0.5
    result.k = (change @ np.reshape(info.k, (3, 3))).ravel()
    result.p = (change @ np.reshape(info.p, (3, 4))).ravel()
    return result
