"""The bridge's two sides. Each joins one ROS graph to one end of the link."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import nowcam
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from sensor_msgs.msg import Joy

from nowcam_ros.cameras import INFO_CHANNEL, CameraIn, CameraOut
from nowcam_ros.config import Config, Topic
from nowcam_ros.diagnostics import status_of
from nowcam_ros.joy import joy_of
from nowcam_ros.topics import TopicIn, TopicOut

QUIET_S = 10


class Side:
    """What both have: topics in each direction, and diagnostics."""

    def __init__(
        self,
        node: Node,
        end: nowcam.Sender | nowcam.Receiver,
        outgoing: list[Topic],
        incoming: list[Topic],
    ) -> None:
        self.node, self.end = node, end
        self.topics_out = [TopicOut(node, it, self.send_topic) for it in outgoing]
        self.topics_in = [TopicIn(node, it) for it in incoming]
        self.subscriptions = [it.subscription for it in self.topics_out]
        self.takers: dict[str, Callable[[nowcam.Message], None]] = {
            channel: it.publish
            for it in self.topics_in
            for channel in (it.topic.channel, it.topic.reliable_channel)
        }
        # Each waits for the link, and is called over and over on a thread of its own.
        self.jobs: list[Callable[[], None]] = [self._deliver_next]
        self.peers: set[int] = set()
        self.diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)

    def tick(self) -> None:
        while event := self.end.event(0):
            if event.peer and event.kind in ("connected", "viewer_joined"):
                self.peers.add(event.peer.id)
                self.on_joined()
            elif event.peer:
                self.peers.discard(event.peer.id)
        for topic in self.topics_out:
            topic.send_if_due()

    def follow_publishers(self) -> None:
        for subscription in self.subscriptions:
            subscription.follow_publishers()

    def report(self) -> None:
        name = f"{self.node.get_name()}: link"
        status = status_of(name, self.end.stats() or {}, bool(self.peers), self.troubles())
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.node.get_clock().now().to_msg()
        self.diagnostics.publish(report)

    def troubles(self) -> list[str]:
        return []

    def on_joined(self) -> None:
        for topic in self.topics_out:
            topic.subscription.replay()

    def send_topic(self, topic: Topic, channel: str, data: bytes) -> None:
        self.send(topic.topic, channel, data)

    def send(self, what: str, channel: str, data: bytes, **about: Any) -> None:
        """With no peer, a reliable message would wait, and come long after its time."""
        try:
            if self.peers:
                self.end.send(channel, data, 0, **about)
        except nowcam.ChannelFull:
            self.warn(f"dropping {what}, as the link is too slow for it; give it a max_rate")
        except nowcam.InvalidArgument:
            self.warn(
                f"dropping {what}, as a message of {len(data)} bytes is too large;"
                " `mode: reliable` takes up to 16 MB"
            )

    def stop(self) -> None:
        for topic in self.topics_in:
            topic.stop()

    def warn(self, text: str) -> None:
        self.node.get_logger().warning(text, throttle_duration_sec=QUIET_S)

    def _deliver_next(self) -> None:
        if (message := self.end.message()) is None:
            return
        if take := self.takers.get(message.channel):
            take(message)
        elif message.peer is not None:
            self.warn(
                f"nothing here takes the channel {message.channel}; give both sides the same"
                " YAML file, with `joy` for the channel input"
            )


class Robot(Side):
    def __init__(self, node: Node, config: Config) -> None:
        stops = {it.channel: it.stop_after_ms for it in config.to_robot if it.stop_after_ms}
        ours: dict[str, Any] = {
            "camera": dict.fromkeys((it.name for it in config.cameras), "pushed"),
            "data_mode": reliable_channels(config.from_robot) | {INFO_CHANNEL: "reliable"},
            "data_idle": dict.fromkeys(stops, "stop"),
            "data_idle_after": stops,
        }
        sender = nowcam.Sender(**merged(ours, config.robot))
        super().__init__(node, sender, config.from_robot, config.to_robot)
        self.cameras = [CameraOut(node, it, sender, self._send_info) for it in config.cameras]
        self.subscriptions += [it for camera in self.cameras for it in camera.subscriptions]
        self.joy = node.create_publisher(Joy, config.joy, 1) if config.joy else None
        if self.joy:
            self.takers["input"] = lambda it: self._publish_joy(it.data)

    def troubles(self) -> list[str]:
        return [f"{it.camera.topic}: {it.refusal}" for it in self.cameras if it.refusal]

    def on_joined(self) -> None:
        super().on_joined()
        for camera in self.cameras:
            camera.replay()

    def stop(self) -> None:
        super().stop()
        self._publish_joy(b"{}")

    def _send_info(self, data: bytes) -> None:
        self.send("a CameraInfo", INFO_CHANNEL, data)

    def _publish_joy(self, state: bytes) -> None:
        if self.joy:
            joy = joy_of(state)
            joy.header.stamp = self.node.get_clock().now().to_msg()
            self.joy.publish(joy)


class Operator(Side):
    def __init__(self, node: Node, config: Config) -> None:
        ours = {"data_mode": reliable_channels(config.to_robot)}
        receiver = nowcam.Receiver(**merged(ours, config.operator))
        super().__init__(node, receiver, config.to_robot, config.from_robot)
        taken = config.operator.get("camera") or [it.name for it in config.cameras]
        cameras = [it for name in taken for it in config.cameras if it.name == name]
        self.cameras = [CameraIn(node, it, receiver) for it in cameras]
        self.jobs += [it.publish_next for it in self.cameras]
        self.takers[INFO_CHANNEL] = self._take_info

    def send_topic(self, topic: Topic, channel: str, data: bytes) -> None:
        if not (topic.is_guarded and self.cameras):
            self.send(topic.topic, channel, data)
        elif frame := self.cameras[0].frame:
            self.send(topic.topic, channel, data, answers=frame)
        else:
            self.warn(
                f"not sending {topic.topic}, as no picture has come to steer by; check"
                f" {self.cameras[0].camera.topic} on the robot, or give the topic `guard: false`"
            )

    def _take_info(self, message: nowcam.Message) -> None:
        for camera in self.cameras:
            camera.take_info(message.data)


def reliable_channels(topics: list[Topic]) -> dict[str, str]:
    return {it.reliable_channel: "reliable" for it in topics if it.mode != "latest"}


def merged(ours: dict[str, Any], users: dict[str, Any]) -> dict[str, Any]:
    """The user's keywords. Where the bridge has a mapping of the same name, that comes first."""
    for name in ours.keys() & users.keys():
        if not isinstance(users[name], dict):
            raise TypeError(f"{name} must be a mapping here")
    return users | {name: value | users.get(name, {}) for name, value in ours.items()}
