#!/usr/bin/python3
"""Measures both directions of a call, against a one-way stream, on links that are as bad both ways.

For each link it prints a line for each of the two runs, and then each direction's delay divided by
the one-way stream's. Every stream carries the same clip and a tone, at the default rate limit.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from bench import Trial, add_options, run, source_of
from programs import report
from streams import Camera


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    parser.add_argument("--clip", type=Path, help="default: clips/foreman.264 in the data folder")
    args = parser.parse_args()
    source = source_of(args.clip or args.data / "clips" / "foreman.264", args)
    one_way = Trial((Camera(source, "forward"),), args.seconds, args.seed, as_call=True)
    # The two ends share this host's processors, which they do not in a real call. So they take
    # their pictures in turn.
    both_ways = replace(one_way, back=Camera(source, "back", phase=0.5))
    for link in args.links.split(","):
        alone = run("nowcam-call", link, args.data, one_way)
        call = run("nowcam-call", link, args.data, both_ways)
        ratios = {
            f"{name}_{share}_over_one_way": round(
                figures[f"delay_{share}_ms"] / alone[f"delay_{share}_ms"], 2
            )
            for name, figures in call["cameras"].items()
            for share in ("p50", "p95")
        }
        report(link=Path(link).name, **ratios)


if __name__ == "__main__":
    main()
