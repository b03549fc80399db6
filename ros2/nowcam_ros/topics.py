"""Carries topics of any type, as their serialised bytes."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import nowcam
from rclpy.node import Node

from nowcam_ros.config import Topic
from nowcam_ros.subscription import PLAIN, Qos, Subscription

DEPTH = 100
# On a reliable channel each message starts with one of these.
VOLATILE, LATCHED = b"\0", b"\1"
# Each publisher of /tf_static has a message of its own, and a late subscriber needs them all.
LATCHED_DEPTHS = {"tf2_msgs/msg/TFMessage": DEPTH}

Send = Callable[[Topic, str, bytes], None]


class TopicOut:
    """Takes a topic from this side's graph to the link."""

    def __init__(self, node: Node, topic: Topic, send: Send) -> None:
        self.topic, self.send = topic, send
        # A command that has waited in a queue is too late.
        depth = DEPTH if topic.stop_after_ms is None else 1
        source = topic.topic, topic.message_type()
        self.subscription = Subscription(node, source, self._take, depth, raw=True)
        self.next_due = -math.inf
        self.waiting: bytes | None = None

    def send_if_due(self) -> None:
        """The last message of a burst is sent once `max_rate` allows, as it may be the last of all."""
        now, qos = time.monotonic(), self.subscription.qos
        if self.waiting is None or qos is None or now < self.next_due:
            return
        data, self.waiting = self.waiting, None
        if rate := self.topic.max_rate:
            self.next_due = max(self.next_due, now - 0.5 / rate) + 1 / rate
        if self.topic.mode == "reliable" or (self.topic.mode is None and any(qos)):
            kind = LATCHED if qos.is_latched else VOLATILE
            self.send(self.topic, self.topic.reliable_channel, kind + data)
        else:
            self.send(self.topic, self.topic.channel, data)

    def _take(self, data: bytes) -> None:
        # The stream of a Twist is a dead man's switch, so a latched one must not set the robot off.
        if self.topic.stop_after_ms is None or not (self.subscription.qos or PLAIN).is_latched:
            self.waiting = data
            self.send_if_due()
        else:
            self.subscription.node.get_logger().error(
                f"not carrying {self.topic.topic}: it is latched, so an old command could move"
                " the robot; publish it as volatile",
                throttle_duration_sec=10,
            )


class TopicIn:
    """Publishes what the link brings of a topic."""

    def __init__(self, node: Node, topic: Topic) -> None:
        self.node, self.topic, self.message_type = node, topic, topic.message_type()
        self.qos = PLAIN
        self.publisher = node.create_publisher(self.message_type, topic.out_topic, DEPTH)
        self.is_moving = False

    def publish(self, message: nowcam.Message) -> None:
        data, moves = message.data, self.topic.stop_after_ms is not None
        if message.peer is None:
            self.stop()
            return
        if message.channel == self.topic.reliable_channel:
            if moves:
                return
            if data.startswith(LATCHED) and not self.qos.is_latched:
                self._latch()
            data = data[1:]
        self.is_moving = moves
        self.publisher.publish(data)

    def stop(self) -> None:
        """Publishes a zero Twist, if the last one may have moved the robot."""
        if self.is_moving:
            self.is_moving, zero = False, self.message_type()
            if hasattr(zero, "header"):
                zero.header.stamp = self.node.get_clock().now().to_msg()
            self.publisher.publish(zero)

    def _latch(self) -> None:
        self.node.destroy_publisher(self.publisher)
        self.qos = Qos(is_reliable=True, is_latched=True)
        profile = self.qos.profile(LATCHED_DEPTHS.get(self.topic.type_name, 1))
        self.publisher = self.node.create_publisher(
            self.message_type, self.topic.out_topic, profile
        )
