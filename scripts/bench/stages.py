#!/usr/bin/python3
"""Checks the delay by stage. `inject` puts 40 ms into each stage in turn, and prints how each has changed.
`sum LINKS` compares the stages' sum with what bench.py measures from outside.
"""

import argparse
import os
import statistics
import time
from pathlib import Path
from typing import Any

from bench import WARM_UP_S, Trial, add_options, link_named, measure, source_of
from link import Link, running_hop
from programs import Run, isolate, report, shell
from streams import Camera

# A frame takes 67 ms, so that no slowed stage makes frames wait for each other.
PIPELINE = "videotestsrc is-live=true pattern=ball ! video/x-raw,format=I420,width=640,height=360,framerate=15/1"
SLOWED = {"encode": "avcodec_send_frame", "decode": "avcodec_send_packet"}
STAGES = ["camera", "encode", "route", "queue", "decode"]
SECONDS, SCORED = 10, 4


def slowed(stage: str) -> tuple[dict[str, float], str]:
    """The stages' means, and the advice."""
    link = Link(one_way_ms=5 + 40 * (stage == "route"), standing=(3, 40 * (stage == "queue")))
    with Run() as run:
        run.enter_context(running_hop(5005, 5004, link, time.monotonic()))
        shell(f"cc -shared -fPIC -o {run.folder}/slow.so {Path(__file__).with_name('slow.c')}")
        slow = f"env LD_PRELOAD=./slow.so SLOW={SLOWED.get(stage)}"
        source = f"{PIPELINE} ! identity sleep-time={40_000 * (stage == 'camera')}"
        run.start(f"{slow} nowcam-sender --video 'gst:{source}' --audio none")
        run.start(f"{slow} nowcam-receiver 127.0.0.1:5005 --no-window --stats r.json")
        time.sleep(SECONDS)
        lines = run.stats("r.json")[-SCORED:]
    means = {it: statistics.mean(line["stages"][it] for line in lines) for it in lines[0]["stages"]}
    return means, lines[-1]["advice"]


def inject(_: Any) -> None:
    plain, advice = slowed("")
    report(slowed=None, advice=advice, **{name: round(ms, 1) for name, ms in plain.items()})
    for stage in STAGES:
        means, advice = slowed(stage)
        rises = {name: round(ms - plain[name], 1) for name, ms in means.items()}
        report(
            slowed=stage,
            rise=rises.pop(stage),
            other=max(rises.items(), key=lambda it: it[1]),
            advice=advice,
        )


def compare_sum(args: Any) -> None:
    trial = Trial(
        (Camera(source_of(args.data / "clips/foreman.264", args)),), args.seconds, args.seed
    )
    for name in args.links.split(","):
        with Run() as run:
            os.environ["NOWCAM_RECEIVER"] = f"--stats {run.folder}/r.json"
            outside = measure("nowcam", [link_named(name, args.data)], trial)
            lines = run.stats("r.json")[WARM_UP_S : WARM_UP_S + int(args.seconds)]
        sums = [sum(it["stages"].values()) for it in lines if it["stages"]]
        figures = {key: round(it, 1) for key, it in outside.items() if key.endswith("_ms")}
        report(link=name, stages_mean_ms=round(statistics.mean(sums), 1), **figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    jobs = parser.add_subparsers(required=True)
    jobs.add_parser("inject").set_defaults(job=inject)
    add_options(summing := jobs.add_parser("sum"))
    summing.set_defaults(job=compare_sum)
    args = parser.parse_args()
    isolate()
    args.job(args)


if __name__ == "__main__":
    main()
