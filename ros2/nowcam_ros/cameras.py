"""Carries image topics as cameras, each with its CameraInfo."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import nowcam
from rclpy.node import Node
from rclpy.serialization import deserialize_message, serialize_message
from rclpy.time import Time
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from nowcam_ros import images
from nowcam_ros.config import Camera
from nowcam_ros.subscription import Subscription

# It is reliable. Each message is a camera's name, a zero byte and a serialised CameraInfo.
INFO_CHANNEL = "camera_info"
# A stamp that is older than this is unset, or from another clock.
MAX_AGE_S = 5


class CameraOut:
    """On the robot."""

    def __init__(
        self, node: Node, camera: Camera, sender: nowcam.Sender, send_info: Callable[[bytes], None]
    ) -> None:
        self.node, self.camera, self.sender, self.send_info = node, camera, sender, send_info
        image_type = CompressedImage if camera.is_compressed else Image
        self.subscriptions = [
            Subscription(node, (camera.topic, image_type), self._push, depth=1, raw=True),
            Subscription(node, (camera.info_topic, CameraInfo), self._take_info, depth=1),
        ]
        self.info: Any = None
        # Why the last picture was not sent.
        self.refusal: str | None = None

    def replay(self) -> None:
        if self.info is not None:
            self.send_info(self.camera.name.encode() + b"\0" + serialize_message(self.info))

    def _push(self, serialised: bytes) -> None:
        try:
            header, pixels = images.read(serialised, self.camera.is_compressed)
            now, clock = time.monotonic(), self.node.get_clock()
            age = (clock.now().nanoseconds - Time.from_msg(header.stamp).nanoseconds) / 1e9
            # Simulated time runs at its own pace, and says nothing of the picture's real age.
            is_real = not clock.ros_time_is_active and 0 <= age < MAX_AGE_S
            self.sender.push(
                pixels.array,
                pixels.format,
                camera=self.camera.name,
                captured=now - age if is_real else now,
                meta=images.meta_of(header, pixels.out_encoding),
            )
            self.refusal = None
        except (images.UnusableImage, nowcam.InvalidArgument) as error:
            if self.refusal is None:
                self.node.get_logger().error(f"not sending {self.camera.topic}: {error}")
            self.refusal = str(error)

    def _take_info(self, info: Any) -> None:
        """It comes with every picture, but crosses the link only when it changes."""
        info.header = type(info.header)()
        if self.info is None or info != self.info:
            self.info = info
            self.replay()


class CameraIn:
    """On the operator's side."""

    def __init__(self, node: Node, camera: Camera, receiver: nowcam.Receiver) -> None:
        self.camera, self.receiver = camera, receiver
        image_type = CompressedImage if camera.is_compressed else Image
        self.images = node.create_publisher(image_type, camera.out_topic, 1)
        self.infos = node.create_publisher(CameraInfo, camera.out_info_topic, 1)
        self.info: Any = None
        # The newest frame that has been published.
        self.frame: nowcam.Frame | None = None

    def take_info(self, data: bytes) -> None:
        name, _, info = data.partition(b"\0")
        if name == self.camera.name.encode():
            self.info = deserialize_message(info, CameraInfo)

    def publish_next(self) -> None:
        if (frame := self.receiver.frame(camera=self.camera.name)) is None:
            return
        wall_time = frame.robot_time and self.receiver.wall_time(frame.robot_time)
        header, image = images.message_of(
            frame, self.camera.is_compressed, wall_time or time.time()
        )
        self.frame = frame
        self.images.publish(image)
        if self.info is not None:
            info = images.fitted(self.info, frame.width, frame.height)
            info.header = header
            self.infos.publish(info)
