#!/usr/bin/python3
"""Measures sound from outside: each codec's delay and likeness, or lip sync on a bad link."""

import argparse
import multiprocessing
import random
import select
import shlex
import socket
import subprocess
import threading
import time
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from programs import Run, isolate, report

RATE, WAV_HEADER, BLOCK = 48_000, 44, 192
CODECS = ["aac-ld", "aac", "opus", "gsm", "g723"]
LOSS, ONE_WAY_S, JITTER_S = 0.02, 0.02, 0.02
WIDTH, HEIGHT = 640, 360

Samples = NDArray[np.float64]


def listen(pipe: IO[bytes]) -> tuple[float, Samples]:
    """Reads --audio-out to its end. Returns when its first sample was played, and all of them."""
    pipe.read(WAV_HEADER)
    blocks, starts = list[bytes](), list[float]()
    while len(block := pipe.read(2 * BLOCK)) == 2 * BLOCK:
        starts.append(time.time() - len(blocks) * BLOCK / RATE)
        blocks.append(block)
    return float(np.median(starts)), np.frombuffer(b"".join(blocks), "<i2") / 32768.0


def codec_delay(codec: str, speech: Path, playout: str) -> None:
    """The sender's capture file tells when it began to play the speech."""
    decode = [
        "ffmpeg",
        "-v",
        "error",
        "-i",
        str(speech),
        "-ac",
        "1",
        "-ar",
        str(RATE),
        "-f",
        "f64le",
        "-",
    ]
    source = np.frombuffer(subprocess.check_output(decode), np.float64)
    with Run() as run:
        receiver = run.start(
            f"nowcam-receiver --listen 5004 --no-window --once --playout {playout} --audio-out -",
            pipe=True,
        )
        time.sleep(0.5)
        run.start(
            f"nowcam-sender 127.0.0.1 --video none --audio {shlex.quote(str(speech))} --audio-codec {codec} --dump-pcap s.pcap"
        )
        assert receiver.stdout
        played_from, heard = listen(receiver.stdout)
        fields = [
            "-Y",
            "rtp.payload",
            "-T",
            "fields",
            "-e",
            "frame.time_epoch",
            "-e",
            "rtp.timestamp",
        ]
        tshark = ["tshark", "-r", str(run.folder / "s.pcap"), "-d", "udp.port==5004,rtp", *fields]
        sent = np.loadtxt(subprocess.check_output(tshark, stderr=subprocess.DEVNULL).splitlines())
    # No packet leaves before its last sample is captured, and the last packet ends the speech.
    clock = 8000 if codec in ("gsm", "g723") else RATE
    ticks = (sent[:, 1] - sent[0, 1]) % 2**32
    frame_s = (ticks[1] - ticks[0]) / clock
    whole_frames_s = len(source) / RATE // frame_s * frame_s
    captured_from = np.min(sent[:, 0] + (ticks[-1] - ticks) / clock) - whole_frames_s

    delays, likeness, dropouts, piece = [], [], 0, RATE // 5
    for start in range(RATE, len(source) - 2 * piece, piece):
        wanted = source[start : start + piece]
        if wanted.std() < 0.01:
            continue
        first = round((captured_from - played_from) * RATE) + start
        near = heard[first : first + 2 * piece]
        match = np.fft.irfft(np.fft.rfft(near) * np.fft.rfft(wanted, 2 * piece).conj())[:piece]
        # Without this, a loud word next to a soft one would match better than the soft one itself.
        energy = np.cumsum(near**2)
        lag = int(np.argmax(match / np.sqrt(energy[piece:] - energy[:piece] + 1e-9)))
        got = near[lag : lag + piece]
        delays.append(1000 * lag / RATE)
        likeness.append(np.corrcoef(wanted, got)[0, 1])
        levels = [part.reshape(-1, RATE // 100).std(axis=1) for part in (wanted, got)]
        dropouts += int(np.sum((levels[0] > 0.01) & (levels[1] < levels[0] / 10)))
    delay_ms, correlation = round(float(np.median(delays)), 1), round(float(np.median(likeness)), 3)
    report(codec=codec, delay_ms=delay_ms, correlation=correlation, dropouts=dropouts)


def bad_link() -> None:
    """Relays between port 5005 and the sender, with loss and with jitter that reorders."""
    relay, sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), ("127.0.0.1", 5004)
    relay.bind(("127.0.0.1", 5005))
    receiver, rng, on_the_way = (
        sender,
        random.Random(1),
        list[tuple[float, bytes, tuple[str, int]]](),
    )
    while True:
        if select.select([relay], [], [], 0.001)[0]:
            data, origin = relay.recvfrom(2048)
            receiver = receiver if origin == sender else origin
            if rng.random() >= LOSS:
                due = time.time() + ONE_WAY_S + rng.random() * JITTER_S
                on_the_way.append((due, data, receiver if origin == sender else sender))
                on_the_way.sort()
        while on_the_way and on_the_way[0][0] <= time.time():
            relay.sendto(*on_the_way.pop(0)[1:])


def watch_flashes(path: Path, flashes: list[float]) -> None:
    with path.open("rb") as pipe:
        pipe.readline()
        lit = True
        while pipe.readline() and (frame := pipe.read(WIDTH * HEIGHT * 3 // 2)):
            was_lit, lit = lit, frame[int(HEIGHT * 0.83) * WIDTH + int(WIDTH * 0.9)] > 128
            flashes.extend([time.time()] * (lit and not was_lit))


def lip_sync(seconds: int) -> None:
    """The test signals flash and beep together once a second."""
    flashes: list[float] = []
    multiprocessing.Process(target=bad_link, daemon=True).start()
    with Run() as run:
        subprocess.run(["mkfifo", run.folder / "pictures"], check=True)
        threading.Thread(
            target=watch_flashes, args=(run.folder / "pictures", flashes), daemon=True
        ).start()
        run.start("nowcam-sender --video test --audio test")
        outputs = f"--no-window --video-out pictures --audio-out - --duration {seconds}"
        receiver = run.start(f"nowcam-receiver 127.0.0.1:5005 --playout e-mos {outputs}", pipe=True)
        assert receiver.stdout
        played_from, heard = listen(receiver.stdout)
    loud = np.flatnonzero(np.abs(heard) > 0.15)
    beeps = played_from + loud[np.diff(loud, prepend=-RATE) > RATE // 2] / RATE
    lags = [1000 * min(beeps - flash, key=abs) for flash in flashes[2:-1]]
    least, median, most = np.percentile(lags, [0, 50, 100]).round(1)
    report(flashes=len(lags), beep_after_flash_ms={"least": least, "median": median, "most": most})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path, nargs="?", help="without it, lip sync is measured")
    parser.add_argument("--playout", default="fixed:10")
    parser.add_argument("--codecs", default=",".join(CODECS))
    args = parser.parse_args()
    isolate()
    if not args.speech:
        return lip_sync(40)
    for codec in args.codecs.split(","):
        codec_delay(codec, args.speech.resolve(), args.playout)


if __name__ == "__main__":
    main()
