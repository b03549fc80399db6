#!/usr/bin/python3
"""Loads nowcam-hub, held to one core, with simulated robots of 1 Mbit/s that have a viewer each.

It needs `cargo build --release --bins --examples`.
"""

import json
import shutil
import time
from pathlib import Path

from browser import await_port
from programs import Run, cpu_seconds, isolate, memory_mb, report

SECONDS = 10


def load(robots: int, rounds_of_visits: list[int]) -> None:
    program = Path(shutil.which("nowcam-hub") or "").with_name("examples") / "hub_load"
    with Run() as run:
        (run.folder / "nowcam/key").write_text("")
        links = b""
        for number in range(robots):
            run.start(f"nowcam-hub --new-key robot-{number}").wait()
            printed = run.start(f"nowcam-hub --web-link robot-{number}", pipe=True).communicate()
            links += printed[0]
        (run.folder / "links").write_bytes(links)
        hub = run.start("taskset -c 0 nowcam-hub --web 127.0.0.1:8080")
        await_port(8080)
        for visits in rounds_of_visits:
            peers = run.start(f"taskset -c 1 {program} nowcam/key links {SECONDS} {visits}", True)
            assert peers.stdout and peers.stdout.readline(), "the peers did not connect"
            began, cpu = time.monotonic(), cpu_seconds(hub.pid)
            figures = json.loads(peers.stdout.readline())
            cpu_pct = round(100 * (cpu_seconds(hub.pid) - cpu) / (time.monotonic() - began))
            memory = memory_mb(hub.pid)
            report(robots=robots, visits=visits, **figures, cpu_pct=cpu_pct, memory_mb=memory)


isolate()
load(5, [0])
load(50, [0, 200, 400, 400])
