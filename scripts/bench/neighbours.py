#!/usr/bin/python3
"""Measures what a viewer that reconnects in a loop costs another, and what junk costs the sender."""

import argparse
import os
import secrets
import socket
import statistics
import time

from programs import Run, cpu_seconds, isolate, memory_mb, report

SETTLING_S = 4
WATCH = "nowcam-receiver 127.0.0.1 --no-window --mute"
JUNK_BYTES = 1188


def reconnecting(run: Run, seconds: int) -> None:
    other = secrets.token_hex(32) + " other\n"
    (run.folder / "other").touch(0o600)
    (run.folder / "other").write_text(other)
    with (run.folder / "nowcam/key").open("a") as keys:
        keys.write("\n" + other)
    sender = run.start("nowcam-sender --video test --audio none --size 1280x720")
    run.start(f"{WATCH} --stats good.json")
    time.sleep(SETTLING_S + seconds)
    memory, calm = memory_mb(sender.pid, "VmHWM"), len(run.stats("good.json"))
    end, starts = time.monotonic() + seconds, 0
    while time.monotonic() < end:
        # Every other one is killed, and so leaves its session behind.
        looping = run.start(f"{WATCH} --key-file other")
        time.sleep(0.15)
        (looping.kill if starts % 2 else looping.terminate)()
        starts += 1
    lines = run.stats("good.json")
    before = [line["delay_ms"] for line in lines[SETTLING_S:calm]]
    during = [line["delay_ms"] for line in lines[calm:]]
    report(
        starts=starts,
        delay_before_ms=round(statistics.mean(before), 1),
        delay_during_ms=round(statistics.mean(during), 1),
        worst_second_ms=max(during),
        sender_before_mb=memory,
        sender_during_mb=memory_mb(sender.pid, "VmHWM"),
    )


def junk(run: Run, seconds: int, viewers: int) -> None:
    source = "--video test --audio none --size 16x16 --fps 1"
    sender = run.start(f"nowcam-sender {source} --max-viewers {viewers} --stats sender.json")
    for _ in range(viewers):
        run.start(WATCH)
    time.sleep(SETTLING_S + viewers / 8)
    began = cpu_seconds(sender.pid)
    time.sleep(seconds)
    idle, datagram = cpu_seconds(sender.pid) - began, os.urandom(JUNK_BYTES)
    began, end = cpu_seconds(sender.pid), time.monotonic() + seconds
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as flood:
        while time.monotonic() < end:
            for _ in range(50):
                flood.sendto(datagram, ("127.0.0.1", 5004))
            time.sleep(0.002)
    spent = cpu_seconds(sender.pid) - began - idle
    time.sleep(1.5)
    last = run.stats("sender.json")[-1]
    cost = 1e6 * spent / last["rejected_datagrams"]
    report(viewers=len(last["viewers"]), microseconds_a_datagram=round(cost, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["reconnecting", "junk"])
    parser.add_argument("--viewers", type=int, default=4, help="for junk")
    parser.add_argument("--seconds", type=int, default=15)
    args = parser.parse_args()
    isolate()
    with Run() as run:
        if args.kind == "junk":
            junk(run, args.seconds, args.viewers)
        else:
            reconnecting(run, args.seconds)


if __name__ == "__main__":
    main()
