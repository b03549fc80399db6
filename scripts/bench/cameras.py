#!/usr/bin/python3
"""Measures several cameras on one connection, against the first alone and against other systems.

For each link it prints a line for each run, with every camera scored apart, and then a line that
compares the first camera's figures.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from bench import Trial, add_options, run, source_of
from programs import report
from streams import Camera

NAMES = ("front", "rear", "left", "right", "up", "down", "arm", "mast")
CLIPS = ("foreman.264", "driving.mp4", "meeting.mp4")
# Real cameras have clocks of their own, so their pictures meet in every phase in turn. Here the
# second camera falls a frame behind the first in this time, the third two frames, and so on.
DRIFT_S = 20


def cameras_of(args: argparse.Namespace) -> tuple[Camera, ...]:
    clips = args.clip or [args.data / "clips" / name for name in CLIPS]
    return tuple(
        Camera(
            source_of(clip, args),
            NAMES[n],
            phase=0 if args.phases == "same" else n / len(clips),
            speed=1 - n / (DRIFT_S * args.fps) if args.phases == "drifting" else 1,
        )
        for n, clip in enumerate(clips)
    )


def compared(alone: dict[str, Any], ours: dict[str, Any], rivals: dict[str, Any]) -> dict[str, Any]:
    p95, others = ours["delay_p95_ms"], list(ours["cameras"].values())[1:]
    return {
        "p95_over_alone": round(p95 / alone["delay_p95_ms"], 2),
        "psnr_below_alone_db": round(alone["psnr_db"] - ours["psnr_db"], 2),
        "least_other_fps": round(min(it["fps"] for it in others), 1),
    } | {f"p95_over_{name}": round(p95 / it["delay_p95_ms"], 2) for name, it in rivals.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    clips = f"repeats, once for each camera; default: {', '.join(CLIPS)} in the data folder"
    parser.add_argument("--clip", type=Path, action="append", help=clips)
    parser.add_argument("--system", default="nowcam", help="default: nowcam")
    rivals = "comma-separated, or none; default: webrtc-tuned"
    parser.add_argument("--against", default="webrtc-tuned", help=rivals)
    phases = "drifting passes through every phase, and spread keeps the cameras evenly apart"
    parser.add_argument(
        "--phases", choices=("drifting", "spread", "same"), default="drifting", help=phases
    )
    args = parser.parse_args()
    if args.clip and not 2 <= len(args.clip) <= len(NAMES):
        parser.error(f"give --clip 2 to {len(NAMES)} times")
    trial = Trial(cameras_of(args), args.seconds, args.seed)
    against = [name for name in args.against.split(",") if name != "none"]
    for link in args.links.split(","):
        alone = run(args.system, link, args.data, replace(trial, cameras=trial.cameras[:1]))
        ours = run(args.system, link, args.data, trial)
        theirs = {name: run(name, link, args.data, trial) for name in against}
        report(link=Path(link).name, **compared(alone, ours, theirs))


if __name__ == "__main__":
    main()
