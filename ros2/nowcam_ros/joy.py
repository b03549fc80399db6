"""Turns the channel `input` into a Joy, laid out as the joy package's game_controller_node does."""

from __future__ import annotations

import json
from typing import Any

from sensor_msgs.msg import Joy

BUTTONS = (
    *("a", "b", "x", "y", "back", "guide", "start", "leftstick", "rightstick"),
    *("leftshoulder", "rightshoulder", "dpup", "dpdown", "dpleft", "dpright"),
)
AXES = 6
# The keys that stand in for the left stick, by axis: those for 1, and those for -1.
KEYS = (
    ({"ArrowLeft", "KeyA"}, {"ArrowRight", "KeyD"}),
    ({"ArrowUp", "KeyW"}, {"ArrowDown", "KeyS"}),
)


def joy_of(data: bytes) -> Any:
    """A state that we do not understand gives a Joy at rest."""
    try:
        state = json.loads(data)
        keys, buttons = set(state.get("keys", ())), set(state.get("buttons", ()))
        # In ROS, left and up are positive, and a trigger goes from 0 to -1.
        axes = [0.0 - it if abs(it) <= 1 else 0.0 for it in state.get("axes", ())[:AXES]]
    except (ValueError, TypeError, AttributeError, KeyError, RecursionError):
        keys, buttons, axes = set(), set(), []
    axes += [0.0] * (AXES - len(axes))
    for axis, (more, less) in enumerate(KEYS):
        axes[axis] = float(bool(keys & more) - bool(keys & less)) or axes[axis]
    return Joy(axes=axes, buttons=[int(it in buttons) for it in BUTTONS])
