"""A subscription that takes the QoS of its topic's publishers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

# The bridge's nodes have these names, unless they are remapped.
NODE_NAMES = {"robot": "nowcam_robot", "operator": "nowcam_operator"}


class Qos(NamedTuple):
    is_reliable: bool
    is_latched: bool

    def profile(self, depth: int) -> QoSProfile:
        return QoSProfile(
            depth=depth,
            reliability=(
                ReliabilityPolicy.RELIABLE if self.is_reliable else ReliabilityPolicy.BEST_EFFORT
            ),
            durability=(
                DurabilityPolicy.TRANSIENT_LOCAL if self.is_latched else DurabilityPolicy.VOLATILE
            ),
        )


# Every subscriber that is not latched can take this.
PLAIN = Qos(is_reliable=True, is_latched=False)


class Subscription:
    """`take` gets each message, or with `raw` its serialised bytes."""

    def __init__(
        self,
        node: Node,
        source: tuple[str, Any],
        take: Callable[[Any], None],
        depth: int,
        raw: bool = False,
    ) -> None:
        self.node, (self.topic, self.message_type) = node, source
        self.take, self.depth, self.raw = take, depth, raw
        self.qos: Qos | None = None
        self.handle: Any = None
        self.told: str | None = None

    def follow_publishers(self) -> None:
        publishers = self.node.get_publishers_info_by_topic(self.topic)
        if mistake := self._mistake_among(publishers):
            if mistake != self.told:
                self.node.get_logger().error(f"not carrying {self.topic}: {mistake}")
            self.told = mistake
            self._subscribe(None)
        elif publishers:
            profiles = [it.qos_profile for it in publishers]
            qos = Qos(
                all(it.reliability == ReliabilityPolicy.RELIABLE for it in profiles),
                all(it.durability == DurabilityPolicy.TRANSIENT_LOCAL for it in profiles),
            )
            if qos != self.qos:
                self._subscribe(qos)

    def replay(self) -> None:
        """Has latched publishers give their messages again, for a peer that has just come."""
        if self.qos and self.qos.is_latched:
            self._subscribe(self.qos)

    def _mistake_among(self, publishers: list[Any]) -> str | None:
        ours = f"{self.message_type.__module__.split('.')[0]}/msg/{self.message_type.__name__}"
        for publisher in publishers:
            if publisher.node_name in NODE_NAMES.values():
                return (
                    "the bridge publishes it here too, so it would go round in a circle;"
                    " give each side its own ROS_DOMAIN_ID, or the topic another name with `as`"
                )
            if publisher.topic_type != ours:
                return f"it has the type {publisher.topic_type}, not {ours}; correct the YAML file"
        return None

    def _subscribe(self, qos: Qos | None) -> None:
        if self.handle is not None:
            self.node.destroy_subscription(self.handle)
        self.qos, self.handle = qos, None
        if qos is not None:
            self.handle = self.node.create_subscription(
                self.message_type, self.topic, self.take, qos.profile(self.depth), raw=self.raw
            )
