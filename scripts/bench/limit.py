#!/usr/bin/python3
"""The delay that a link itself gives to even frames at a fixed rate, with no coding time and no loss."""

import argparse
from pathlib import Path

import numpy as np

from bench import link_named
from link import Bottleneck, Link

PACKET_BYTES = 1200


def arrivals(link: Link, kbps: float, seconds: float, fps: int) -> list[float]:
    """When each frame is whole. A frame is skipped while the one before it still waits in the queue."""
    queue, left = Bottleneck(link), 0.0
    whole, rest = divmod(int(kbps * 125 / fps), PACKET_BYTES)
    times = []
    for captured in map(float, np.arange(0, seconds + 2, 1 / fps)):
        if left > captured + 1 / fps:
            times.append(np.inf)
            continue
        for size in [PACKET_BYTES] * whole + [rest]:
            left = queue.admit(captured, captured, size) or left
        times.append(left + link.one_way_ms / 1000)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("links", help="as for bench.py; with A+B, each frame takes the quicker one")
    parser.add_argument("kbps", help="comma-separated rates on the wire")
    parser.add_argument("--seconds", type=float, default=40)
    parser.add_argument("--fps", type=int, default=30)
    parser.add_argument("--data", type=Path, required=True, help="holds traces/")
    args = parser.parse_args()
    fps = args.fps
    for name in args.links.split(","):
        links = [link_named(it, args.data) for it in name.split("+")]
        for kbps in map(float, args.kbps.split(",")):
            best = np.min([arrivals(link, kbps, args.seconds, fps) for link in links], axis=0)
            shown = np.minimum.accumulate(best[::-1])[::-1][: int(args.seconds * fps)]
            delays = np.minimum(shown, args.seconds + 2) * 1000 - np.arange(len(shown)) * 1000 / fps
            print(
                f"{name} at {kbps:.0f} kbit/s: {np.median(delays):.0f} / {np.percentile(delays, 95):.0f} ms"
            )


if __name__ == "__main__":
    main()
