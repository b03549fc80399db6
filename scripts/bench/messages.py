"""Sends commands to a robot's program and telemetry back, and measures both."""

import multiprocessing
import select
import socket
import struct
import time
from multiprocessing.connection import Connection

import numpy as np

RATE, BYTES, DRAIN_S = 50, 64, 1
STAMP = struct.Struct("!d")


class Messages:
    """Plays both programs, in a process of its own so that the pictures' work cannot delay it."""

    def __init__(self) -> None:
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
        start, end = orders.recv()
        goals = {self.driver: ("127.0.0.1", self.ports[1])}
        sent = {self.driver: 0, self.robot: 0}
        delays: dict[socket.socket, dict[float, float]] = {self.driver: {}, self.robot: {}}
        due = time.monotonic()
        while (now := time.monotonic()) < end + DRAIN_S:
            if now >= due:
                due += 1 / RATE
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
        orders.send(figures)
