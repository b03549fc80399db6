#!/usr/bin/env python3
"""Measures what the Python package adds to a 720p frame. Run it where the wheel is installed."""

import argparse
import time
from pathlib import Path

import nowcam
import numpy as np

from pictures import Source
from programs import Run, report

WIDTH, HEIGHT, FPS, WARM_UP = 1280, 720, 30, 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument("--address", default="127.0.0.1:5004")
    args = parser.parse_args()
    source = Source(args.clip, WIDTH, HEIGHT, FPS)
    times = []
    with (
        Run() as run,
        nowcam.Sender(listen=args.address, key_file=run.folder / "nowcam/key") as out,
        nowcam.Receiver(args.address, key_file=run.folder / "nowcam/key") as camera,
    ):
        began = time.monotonic()
        for number in range(WARM_UP + args.frames):
            grey = source.luma(source.frame(number))
            bgr = np.stack([grey] * 3, axis=2)
            time.sleep(max(0, began + number / FPS - time.monotonic()))
            start = time.monotonic()
            out.push(bgr)
            pushed = time.monotonic()
            if frame := camera.frame(0.2):
                taken = time.monotonic()
                frame.bgr()
                end = time.monotonic()
                times.append(
                    [pushed - start, end - taken, pushed - start + end - taken, end - start]
                )
    for share in (50, 95):
        push, to_bgr, both, whole = (1000 * np.percentile(times[WARM_UP:], share, axis=0)).round(2)
        report(percentile=share, push_ms=push, bgr_ms=to_bgr, both_ms=both, end_to_end_ms=whole)


if __name__ == "__main__":
    main()
