#!/usr/bin/python3
"""Loads nowcam-hub, held to one core, with simulated robots of 1 Mbit/s that have a viewer each.

It needs `cargo build --release --bins --examples`.
"""

import json
import shutil
import socket
import statistics
import struct
import time
from pathlib import Path

from browser import await_port
from programs import Run, cpu_seconds, isolate, memory_mb, report

SECONDS = 10
ETH_P_IP, SO_TIMESTAMP = 0x800, 29


def time_inside_ms() -> float:
    """The median time from a frame's last packet into the hub until its last packet out.

    It is for one robot. The kernel stamps each packet on loopback.
    """
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP))
    tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
    came, is_leaving = 0.0, False
    times: list[float] = []
    while len(times) < 200:
        packet, stamps, _, _ = tap.recvmsg(64, 64)
        seconds, micros = struct.unpack("ll", stamps[0][2])
        at, (source, target) = seconds * 1e3 + micros / 1e3, struct.unpack("!HH", packet[20:24])
        if target == 5004 and not is_leaving:
            came = at
        elif source == 8080 and packet[28] >> 6 == 2 and not 192 <= packet[29] < 224:
            # The RTP marker bit ends a frame.
            is_leaving = packet[29] < 128
            times += [] if is_leaving else [at - came]
    return round(statistics.median(times), 2)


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
            figures = {"inside_ms": time_inside_ms()} if robots == 1 else {}
            figures |= json.loads(peers.stdout.readline())
            cpu_pct = round(100 * (cpu_seconds(hub.pid) - cpu) / (time.monotonic() - began))
            memory = memory_mb(hub.pid)
            report(robots=robots, visits=visits, **figures, cpu_pct=cpu_pct, memory_mb=memory)


isolate()
load(1, [0])
load(5, [0])
load(50, [0, 200, 400, 400])
