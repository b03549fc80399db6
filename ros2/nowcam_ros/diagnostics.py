"""Turns the link's figures into a DiagnosticStatus."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue


def status_of(name: str, stats: dict[str, Any], is_connected: bool, troubles: list[str]) -> Any:
    troubles = troubles + [it.replace("_", " ") for it in ["recording_failed"] if stats.get(it)]
    if not is_connected:
        level, text = DiagnosticStatus.ERROR, "; ".join(["the other side is away", *troubles])
    elif troubles:
        level, text = DiagnosticStatus.WARN, "; ".join(troubles)
    else:
        level, text = DiagnosticStatus.OK, "connected"
    # The first viewer's figures are at the top too.
    figures = flattened("", {key: it for key, it in stats.items() if key != "viewers"})
    values = [KeyValue(key=key, value=value) for key, value in figures]
    robot = stats.get("name") or ""
    return DiagnosticStatus(level=level, name=name, message=text, hardware_id=robot, values=values)


def flattened(key: str, value: object) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flattened(f"{key}.{name}" if key else str(name), inner)
    elif value is not None:
        yield key, str(value)
