"""Reads and checks the bridge's YAML file."""

from __future__ import annotations

import importlib
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

MAX_FILE_BYTES = 1 << 20
# A connection has 32 channels each way, and the bridge needs one itself.
MAX_TOPICS = 31
# A channel's name has 32 characters, of which a reliable one's suffix takes two.
MAX_STEM = 30
TWISTS = ("geometry_msgs/msg/Twist", "geometry_msgs/msg/TwistStamped")
NUMBER = (int, float)
KINDS = {str: "text", bool: "true or false", dict: "a mapping", list: "a list", NUMBER: "a number"}


class ConfigError(Exception):
    """Its text names the mistake and the cure."""


@dataclass(frozen=True)
class Camera:
    name: str
    topic: str
    info_topic: str
    # The same two on the operator's side.
    out_topic: str
    out_info_topic: str
    is_compressed: bool


@dataclass(frozen=True)
class Topic:
    topic: str
    out_topic: str
    type_name: str
    max_rate: float | None
    # "latest" or "reliable" in place of what the publishers' QoS says.
    mode: str | None
    # For a Twist toward the robot: the silence after which it gets a zero message.
    stop_after_ms: int | None
    is_guarded: bool

    @property
    def channel(self) -> str:
        if len(self.topic) <= MAX_STEM:
            return self.topic
        return f"{self.topic[: MAX_STEM - 9]}-{zlib.crc32(self.topic.encode()):08x}"

    @property
    def reliable_channel(self) -> str:
        return self.channel + ".r"

    def message_type(self) -> Any:
        package, _, name = self.type_name.split("/")
        try:
            return getattr(importlib.import_module(f"{package}.msg"), name)
        except (ImportError, AttributeError):
            raise ConfigError(
                f"the type {self.type_name} of {self.topic} is not installed here;"
                " check its spelling, and source the workspace that has it"
            ) from None


@dataclass(frozen=True)
class Config:
    robot: dict[str, Any]
    operator: dict[str, Any]
    cameras: list[Camera]
    from_robot: list[Topic]
    to_robot: list[Topic]
    joy: str | None


def load(path: Path) -> Config:
    try:
        with path.open("rb") as file:
            text = file.read(MAX_FILE_BYTES + 1)
        if len(text) > MAX_FILE_BYTES:
            raise ConfigError("it is over 1 MB; check that it is the right file")
        return parse(yaml.safe_load(text))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}; check config:=FILE") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ConfigError(f"{path} is not YAML: {error}") from None
    except ConfigError as error:
        raise ConfigError(f"in {path}, {error}") from None


def parse(document: object) -> Config:
    kinds = {"robot": dict, "operator": dict, "cameras": dict, "from_robot": list, "to_robot": list}
    top = fields("the file", document, kinds | {"joy": str})
    config = Config(
        robot=top.get("robot", {}),
        operator=top.get("operator", {}),
        cameras=[camera(str(name), it) for name, it in top.get("cameras", {}).items()],
        from_robot=[topic("from_robot", it) for it in top.get("from_robot", [])],
        to_robot=[topic("to_robot", it) for it in top.get("to_robot", [])],
        joy=topic_name("joy", top["joy"]) if "joy" in top else None,
    )
    if max(len(config.from_robot), len(config.to_robot)) > MAX_TOPICS:
        raise ConfigError(f"there may be {MAX_TOPICS} topics each way; leave some out")
    robot_side = [it.topic for it in config.from_robot] + [it.out_topic for it in config.to_robot]
    other_side = [it.out_topic for it in config.from_robot] + [it.topic for it in config.to_robot]
    for names in (robot_side, other_side):
        if twice := next((it for it in names if names.count(it) > 1), None):
            raise ConfigError(f"{twice} is named twice, and could go round in a circle; use `as`")
    return config


def camera(name: str, entry: object) -> Camera:
    where = f"the camera {name}"
    kinds = {"topic": str, "as": str, "info": str, "compressed": bool}
    given = fields(where, entry, kinds, needed=("topic",))
    source = topic_name(where, given["topic"])
    out = topic_name(where, given.get("as", source))
    info = topic_name(where, given.get("info", info_beside(source)))
    is_compressed = given.get("compressed", source.endswith("/compressed"))
    return Camera(
        name, source, info, out, info if out == source else info_beside(out), is_compressed
    )


def topic(direction: str, entry: object) -> Topic:
    kinds: dict[str, Any] = {"topic": str, "type": str, "as": str, "max_rate": NUMBER, "mode": str}
    if direction == "to_robot":
        kinds |= {"stop_after_ms": NUMBER, "guard": bool}
    given = fields(f"a topic of {direction}", entry, kinds, needed=("topic", "type"))
    name = topic_name(direction, given["topic"])
    if not (parts := re.fullmatch(r"(\w+)/(?:msg/)?(\w+)", given["type"], re.ASCII)):
        raise ConfigError(f"the type of {name} must look like sensor_msgs/msg/Imu")
    type_name, mode = f"{parts[1]}/msg/{parts[2]}", given.get("mode")
    if mode not in (None, "latest", "reliable"):
        raise ConfigError(f"the mode of {name} must be latest or reliable, not {mode}")
    if not given.get("max_rate", 1) > 0:
        raise ConfigError(f"the max_rate of {name} must be above 0 messages a second")
    moves = direction == "to_robot" and type_name in TWISTS
    if moves and mode == "reliable":
        raise ConfigError(f"{name} cannot be reliable, as a late command would move the robot")
    if "stop_after_ms" in given and not (moves and 20 <= given["stop_after_ms"] <= 60_000):
        raise ConfigError(f"the stop_after_ms of {name} is only for a Twist, and 20 to 60000")
    return Topic(
        topic=name,
        out_topic=topic_name(direction, given.get("as", name)),
        type_name=type_name,
        max_rate=given.get("max_rate"),
        mode="latest" if moves else mode,
        stop_after_ms=int(given.get("stop_after_ms", 250)) if moves else None,
        is_guarded=given.get("guard", moves),
    )


def fields(
    where: str, entry: object, kinds: dict[str, Any], needed: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The fields of a mapping that have a value."""
    if not isinstance(entry, dict):
        raise ConfigError(f"{where} must be a mapping of {', '.join(kinds)}")
    for name, value in entry.items():
        if name not in kinds:
            raise ConfigError(f"{where} has no field {name}; its fields are {', '.join(kinds)}")
        if value is not None and not isinstance(value, kinds[name]):
            raise ConfigError(f"{name} in {where} must be {KINDS[kinds[name]]}")
    if missing := next((it for it in needed if entry.get(it) is None), None):
        raise ConfigError(f"{where} needs a {missing}")
    return {name: value for name, value in entry.items() if value is not None}


def topic_name(where: str, name: str) -> str:
    """Names are absolute, so that they mean the same on both sides."""
    if not re.fullmatch(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", name, re.ASCII):
        raise ConfigError(f"{name!r} in {where} is not a topic's name, such as /odom")
    return "/" + name.removeprefix("/")


def info_beside(image_topic: str) -> str:
    """Where image_transport looks for a camera's CameraInfo."""
    return image_topic.removesuffix("/compressed").rpartition("/")[0] + "/camera_info"
