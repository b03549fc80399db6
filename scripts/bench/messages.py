"""Plays a robot's program and its driver's on a data channel, and measures what arrives.

In the modes `latest` and `all`, commands go to the robot and telemetry comes back. In the mode
`reliable`, the robot sends a file, and goes on sending until the run ends, so that every picture
that is scored has crossed beside it.
"""

import multiprocessing
import random
import select
import socket
import struct
import time
from multiprocessing.connection import Connection

import numpy as np

BYTES, DRAIN_S = 64, 1
# Messages a second, in each direction.
RATES = {"latest": 50, "all": 200}
MODES = [*RATES, "reliable"]
FILE_BYTES, BLOCK_BYTES = 5_000_000, 50_000
# The robot's program keeps this far ahead of what has arrived, and so never overruns its UDP port.
AHEAD_BYTES = 2_000_000
STAMP = struct.Struct("!d")


class Messages:
    """Plays both programs, in a process of its own so that the pictures' work cannot delay it."""

    def __init__(self, mode: str) -> None:
        self.mode = mode
        self.robot, self.driver, port = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(3))
        for sock in (self.robot, self.driver, port):
            sock.bind(("127.0.0.1", 0))
        self.ports = self.robot.getsockname()[1], port.getsockname()[1]
        port.close()
        self.orders, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.Process(target=self._run, args=(theirs,))
        self.process.start()

    def begin(self, start: float, seconds: float) -> None:
        """Sends from now on. The messages of `seconds` from `start` are scored."""
        self.orders.send((start, start + seconds))

    def score(self) -> dict[str, float]:
        return dict(self.orders.recv())

    def _run(self, orders: Connection) -> None:
        play = self._send_file if self.mode == "reliable" else self._exchange
        orders.send(play(*orders.recv()))

    def _send_file(self, start: float, end: float) -> dict[str, float]:
        # The first message tells each port where its program is.
        self.driver.sendto(b"", ("127.0.0.1", self.ports[1]))
        self.robot.settimeout(start - time.monotonic())
        try:
            goal = self.robot.recvfrom(BYTES)[1]
        except TimeoutError:
            return {"file_intact_pct": 0}
        time.sleep(max(0, start - time.monotonic()))
        source, copy = random.Random(1), random.Random(1)
        sent, intact, took = 0, 0, np.nan
        while time.monotonic() < end:
            if sent - intact < AHEAD_BYTES:
                sent += self.robot.sendto(source.randbytes(BLOCK_BYTES), goal)
            if select.select([self.driver], [], [], 0.02)[0]:
                if self.driver.recv(2 * BLOCK_BYTES) != copy.randbytes(BLOCK_BYTES):
                    break
                intact += BLOCK_BYTES
                took = time.monotonic() - start if intact == FILE_BYTES else took
        return {
            "file_intact_pct": 100 * min(1, intact / FILE_BYTES),
            "file_s": took,
            "reliable_kbps": intact * 8 / (end - start) / 1000,
        }

    def _exchange(self, start: float, end: float) -> dict[str, float]:
        goals = {self.driver: ("127.0.0.1", self.ports[1])}
        sent = {self.driver: 0, self.robot: 0}
        delays: dict[socket.socket, dict[float, float]] = {self.driver: {}, self.robot: {}}
        due = time.monotonic()
        while (now := time.monotonic()) < end + DRAIN_S:
            if now >= due:
                due += 1 / RATES[self.mode]
                for sock, goal in goals.items():
                    stamp = time.monotonic()
                    sock.sendto(STAMP.pack(stamp).ljust(BYTES, b"."), goal)
                    sent[sock] += start <= stamp < end
            for sock in select.select(list(sent), [], [], max(0, due - time.monotonic()))[0]:
                data, goals[sock] = sock.recvfrom(BYTES)
                if start <= (stamp := STAMP.unpack_from(data)[0]) < end:
                    delays[sock].setdefault(stamp, (time.monotonic() - stamp) * 1000)
        figures = {}
        for name, source, sink in [
            ("command", self.driver, self.robot),
            ("telemetry", self.robot, self.driver),
        ]:
            figures[f"{name}_arrived_pct"] = 100 * len(delays[sink]) / max(1, sent[source])
            for share in (50, 95, 99):
                figures[f"{name}_p{share}_ms"] = float(
                    np.percentile([*delays[sink].values()] or [np.nan], share)
                )
        return figures
