"""One camera's pictures: feeds them into a system, keeps what comes out, and scores that later.

During a run each picture costs one write and one read, from and into memory that is ready.
"""

import contextlib
import fcntl
import io
import itertools
import math
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from pictures import Plane, Source

DRAIN_S, FREEZE_S, PIPE_BYTES = 2, 0.2, 1 << 20

# Opening a named pipe waits for its other end, so each thread opens its own.
Opener = Callable[[], IO[bytes]]


def opener(pipe: Path, mode: str) -> Opener:
    return lambda: pipe.open(mode)


@dataclass(frozen=True)
class Camera:
    source: Source
    name: str = ""  # with a name it has named pipes, and without one standard input and output
    phase: float = 0  # how late its first picture is, in frames
    speed: float = 1  # of its clock

    @property
    def fps(self) -> float:
        return self.source.fps * self.speed


class Stream:
    def __init__(self, camera: Camera, seconds: float) -> None:
        """Sets memory aside for `seconds` of pictures."""
        self.camera, self.began = camera, math.inf
        self.shown: list[tuple[float, Plane]] = []
        # Filling it now spares the run a page fault for every 4 KiB that comes out.
        self.store = np.ones((int(seconds * camera.fps), camera.source.frame_bytes), np.uint8)

    def start(self, began: float, into: Opener, out_of: Opener) -> None:
        self.began = began + self.camera.phase / self.camera.fps
        threading.Thread(target=self._feed, args=(into,), daemon=True).start()
        threading.Thread(target=self._watch, args=(out_of,), daemon=True).start()

    def score(self, start: float, seconds: float) -> dict[str, float]:
        """Every source frame counts: one that is never shown waits for the next one that is."""
        source, began, fps = self.camera.source, self.began, self.camera.fps
        fresh: list[tuple[float, int, Plane]] = []
        for at, frame in list(self.shown):
            luma = source.luma(frame)
            number = source.number_in(luma)
            if (
                number is not None
                and began + number / fps <= at
                and (not fresh or number > fresh[-1][1])
            ):
                fresh.append((at, number, luma))
        wanted = np.arange(math.ceil((start - began) * fps), int((start + seconds - began) * fps))
        times = np.array([at for at, _, _ in fresh] + [start + seconds + DRAIN_S])
        shown_at = times[np.searchsorted([number for _, number, _ in fresh], wanted)]
        delays = (shown_at - began - wanted / fps) * 1000
        gaps = np.diff(shown_at)
        psnr = [source.psnr(luma, n) for _, n, luma in fresh if wanted[0] <= n <= wanted[-1]]
        return {
            "delay_mean_ms": float(np.mean(delays)),
            "delay_p50_ms": float(np.percentile(delays, 50)),
            "delay_p95_ms": float(np.percentile(delays, 95)),
            "psnr_db": float(np.mean(psnr or [0])),
            "psnr_p5_db": float(np.percentile(psnr or [0], 5)),
            "fps": len(psnr) / seconds,
            "frozen_pct": float(100 * gaps[gaps > FREEZE_S].sum() / seconds),
        }

    def _feed(self, into: Opener) -> None:
        """Writes frame n at began + n / fps. Like a camera, it skips frames that nobody took in time."""
        source, fps = self.camera.source, self.camera.fps
        with contextlib.suppress(OSError), into() as pipe:
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
            os.write(pipe.fileno(), source.header)
            while True:
                number = max(0, math.ceil((time.monotonic() - self.began) * fps))
                strip, rest = source.parts(number)
                time.sleep(max(0, self.began + number / fps - time.monotonic()))
                os.writev(pipe.fileno(), (b"FRAME\n", strip.data, rest.data))

    def _watch(self, out_of: Opener) -> None:
        size = self.camera.source.frame_bytes
        more = (np.empty(size, np.uint8) for _ in itertools.count())
        with out_of() as pipe:
            assert isinstance(pipe, io.BufferedReader)
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
            pipe.readline()
            for frame in itertools.chain(self.store, more):
                if not pipe.readline() or pipe.readinto(frame.data) < size:
                    return
                self.shown.append((time.monotonic(), frame))
