#!/usr/bin/env python3
"""Measures a 1080p snapshot beside a 640x360 stream: its time, its PSNR, and the stream's delay meanwhile.

The delay is compared with that of the same seconds in a run without a snapshot. Run it with
target/linters/bin/python, where the wheel is installed.
"""

import argparse
import io
import subprocess
import threading
import time
from pathlib import Path
from typing import Any

import nowcam
import numpy as np
from PIL import Image

from bench import WARM_UP_S, link_named
from link import Link, running_hop
from programs import Run, isolate, report

WIDTH, HEIGHT, FPS, FRAMES = 1920, 1080, 30, 60


def stream(pictures: Any, link: Link, seconds: float | None) -> tuple[float, float, dict[str, Any]]:
    """Without `seconds`, it runs until a snapshot has come. Returns the time, the p95, and more figures."""
    start, pushed, delays, is_done = time.monotonic() + WARM_UP_S, {}, [], threading.Event()
    with Run() as run:
        run.enter_context(running_hop(5005, 5004, link, start))
        key = run.folder / "nowcam/key"
        out = run.enter_context(nowcam.Sender(size="640x360", max_bitrate="2.5M", key_file=key))
        camera = run.enter_context(nowcam.Receiver("127.0.0.1:5005", key_file=key))

        def push() -> None:
            began, number = time.monotonic(), 0
            while not is_done.wait(began + number / FPS - time.monotonic()):
                index, now = abs(number % (2 * FRAMES - 2) - FRAMES + 1), round(time.monotonic(), 6)
                pushed[now], number = index, number + 1
                out.push(pictures[index], "i420", captured=now)

        def watch() -> None:
            while not is_done.is_set():
                if (frame := camera.frame(0.1)) and frame.robot_time and frame.robot_time > start:
                    delays.append(1000 * (time.monotonic() - frame.robot_time))

        threads = [threading.Thread(target=it) for it in (push, watch)]
        for thread in threads:
            thread.start()
        time.sleep(start + (seconds or 0) - time.monotonic())
        snapshot = None if seconds else camera.snapshot()
        took = time.monotonic() - start
        is_done.set()
        for thread in threads:
            thread.join()
    figures: dict[str, Any] = {"fps": round(len(delays) / took, 1)}
    if snapshot:
        file = Image.open(io.BytesIO(snapshot.data))
        file.draft("YCbCr", file.size)
        error = (
            np.asarray(file)[:, :, 0] * (219 / 255)
            + 16
            - pictures[pushed[snapshot.robot_time]][:HEIGHT]
        )
        figures |= {
            "kB": len(snapshot.data) // 1000,
            "psnr_db": round(10 * np.log10(255**2 / np.mean(error**2)), 1),
        }
    return round(took, 1), round(float(np.percentile(delays, 95)), 1), figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("links", nargs="+")
    parser.add_argument("--data", type=Path, required=True)
    args = parser.parse_args()
    isolate()
    # The grain stands in for a sensor's, which a clip that is scaled up lacks.
    filters = f"scale={WIDTH}:{HEIGHT},format=yuv420p,noise=c0s=3:c0f=t"
    output = f"-vf {filters} -frames {FRAMES} -f rawvideo -".split()
    raw = subprocess.check_output(["ffmpeg", "-v", "error", "-i", args.clip, *output])
    pictures = np.frombuffer(raw, np.uint8).reshape(FRAMES, HEIGHT * 3 // 2, WIDTH)
    for name in args.links:
        link = link_named(name, args.data)
        seconds, p95, figures = stream(pictures, link, None)
        _, plain, without = stream(pictures, link, seconds)
        report(
            link=name,
            seconds=seconds,
            p95_ms=p95,
            **figures,
            p95_without_ms=plain,
            fps_without=without["fps"],
        )


if __name__ == "__main__":
    main()
