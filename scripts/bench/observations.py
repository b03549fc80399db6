#!/usr/bin/env python3
"""Measures meta, robot times and observations, with two cameras and a channel at 100 Hz.

Run it where the wheel is installed. The robot and the link have processes of their own.
"""

import argparse
import multiprocessing
import struct
import time
from pathlib import Path

import nowcam
import numpy as np

from bench import link_named
from link import running_hop
from pictures import Source
from programs import Run, isolate, report

WIDTH, HEIGHT, FPS, STATE_HZ, WARM_UP_S = 640, 360, 30, 100, 5
CAMERAS = {"front": 0.0, "wrist": 0.007}  # Each with how much later than the first it captures.
PUSHED = struct.Struct("!Id")


def play_robot(source: Source, key: Path, began: float, seconds: float) -> None:
    count = int(seconds * FPS)
    due = [(n / FPS + late, name, n) for name, late in CAMERAS.items() for n in range(count)]
    due += [(n / STATE_HZ, "state", n) for n in range(int(seconds * STATE_HZ))]
    with nowcam.Sender(listen="127.0.0.1:5004", key_file=key, camera=list(CAMERAS)) as out:
        for at, name, number in sorted(due):
            time.sleep(max(0, began + at - time.monotonic()))
            now = round(time.monotonic(), 6)
            if name == "state":
                out.send(name, PUSHED.pack(number, now).ljust(64), captured=now)
            else:
                picture = source.frame(number).reshape(-1, WIDTH)
                out.push(picture, "i420", camera=name, captured=now, meta=PUSHED.pack(number, now))


def drawn_number(source: Source, frame: nowcam.Frame) -> int | None:
    rows, columns = (
        np.arange(new) * old // new for new, old in ((HEIGHT, frame.height), (WIDTH, frame.width))
    )
    return source.number_in(frame.i420()[rows[:16]][:, columns])


def measure(source: Source, name: str, data: Path, seconds: float) -> None:
    with Run() as run:
        key, began = run.folder / "nowcam/key", time.monotonic() + 1
        scored, end = began + WARM_UP_S, began + WARM_UP_S + seconds
        robot = multiprocessing.Process(
            target=play_robot, args=(source, key, began, end - began + 1)
        )
        robot.start()
        run.callback(robot.join)
        run.enter_context(running_hop(5005, 5004, link_named(name, data), scored))
        camera = run.enter_context(nowcam.Receiver("127.0.0.1:5005", key_file=key))
        sets = camera.observations(list(CAMERAS), ["state"])
        whole, waits, skews = 0, [], []
        checked = dict.fromkeys(["frames", "wrong_meta", "unreadable", "messages", "wrong_time"], 0)
        while time.monotonic() < end + 0.5:
            seen, given = sets.get(0.1), time.monotonic()
            if seen is None or not scored <= seen.robot_time < end:
                continue
            # A frame's stages end when it is given out. Messages come before the frames of their time.
            came = [
                (it.captured or 0) + sum((it.stages or {}).values()) / 1000
                for it in seen.frames.values()
            ]
            if not seen.missing:
                whole += 1
                waits.append((given - max(came)) * 1000)
                skews.append(seen.skew * 1000)
            for frame in seen.frames.values():
                (number, at), drawn = PUSHED.unpack(frame.meta or b""), drawn_number(source, frame)
                checked["frames"] += 1
                checked["unreadable"] += drawn is None
                checked["wrong_meta"] += drawn not in (None, number)
                checked["wrong_time"] += frame.robot_time != at
            for message in seen.messages.values():
                checked["messages"] += 1
                checked["wrong_time"] += message.robot_time != PUSHED.unpack_from(message.data)[1]
    report(
        link=name,
        **checked,
        whole_pct=round(100 * whole / (seconds * FPS), 1),
        whole_within_5_ms_pct=round(100 * sum(it <= 5 for it in waits) / (seconds * FPS), 1),
        wait_p50_p99_ms=np.percentile(waits, [50, 99]).round(2).tolist(),
        skew_p50_p99_ms=np.percentile(skews, [50, 99]).round(1).tolist(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("links", nargs="+")
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--seconds", type=float, default=40)
    args = parser.parse_args()
    isolate()
    source = Source(args.clip, WIDTH, HEIGHT, FPS)
    for name in args.links:
        measure(source, name, args.data, args.seconds)


if __name__ == "__main__":
    main()
