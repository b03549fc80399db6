#!/usr/bin/python3
"""Checks --glass-test. The camera is a capture of the window's own screen, held back by a known time."""

import argparse
import queue
import re
import threading
import time
from pathlib import Path
from typing import IO

from programs import Run, isolate, report, shell

WIDTH, HEIGHT, FPS = 320, 240, 30
# The screen is small, tilted and seen from the side, with a sixth of its contrast, under heavy noise.
SPOILED = "scale=200:150,pad=320:240:30:60:gray,perspective=0:20:320:0:20:220:300:240,rotate=0.5,lutyuv=y=20+val/6,noise=c0s=25:c0f=t"


def hold_back(source: IO[bytes], pipe: Path, seconds: float) -> None:
    held: queue.Queue[tuple[float, bytes]] = queue.Queue()

    def write() -> None:
        with pipe.open("wb", buffering=0) as file:
            while True:
                due, data = held.get()
                time.sleep(max(0, due - time.monotonic()))
                try:
                    file.write(data)
                except BrokenPipeError:
                    return

    threading.Thread(target=write, daemon=True).start()
    held.put((0, source.readline()))
    while not source.closed and (frame := source.read(len("FRAME\n") + WIDTH * HEIGHT * 3 // 2)):
        held.put((time.monotonic() + seconds, frame))


def measure(delay_ms: int, is_spoiled: bool) -> None:
    with Run() as run:
        screen = run.start("Xvfb -displayfd 1 -screen 0 640x480x24 -nolisten tcp", pipe=True).stdout
        assert screen
        display = ":" + screen.readline().decode().strip()
        shell(f"mkfifo {run.folder}/camera")
        grab = (
            f"-probesize 32 -fflags nobuffer -f x11grab -draw_mouse 0 -framerate {FPS} -i {display}"
        )
        filters = f"scale={WIDTH}:{HEIGHT},format=yuv420p" + f",{SPOILED}" * is_spoiled
        output = "-fps_mode passthrough -threads 1 -flush_packets 1 -f yuv4mpegpipe -"
        camera = run.start(f"ffmpeg {grab} -vf {filters} {output}", pipe=True)
        run.callback(camera.kill)
        arguments = camera.stdout, run.folder / "camera", delay_ms / 1000
        threading.Thread(target=hold_back, args=arguments, daemon=True).start()
        run.start("sh -c 'exec nowcam-sender --video - --audio none <camera'")
        receiver = run.start(f"env DISPLAY={display} nowcam-receiver localhost --glass-test", True)
        said = receiver.communicate()[0].decode()
        assert receiver.returncode == 0, "the glass test has failed"
        total, low, high, outside = re.findall(r"(\d+)(?= ms| to)", said)[:4]
        report(
            held_back_ms=delay_ms,
            spoiled=is_spoiled,
            glass_to_glass_ms=int(total),
            spread_ms=[int(low), int(high)],
            camera_and_screen_ms=int(outside),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("delays", metavar="MS", type=int, nargs="+")
    parser.add_argument("--spoiled", action="store_true", help="tilted, dim and noisy")
    args = parser.parse_args()
    isolate()
    for delay_ms in args.delays:
        measure(delay_ms, args.spoiled)


if __name__ == "__main__":
    main()
