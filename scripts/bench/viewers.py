#!/usr/bin/python3
"""Measures processor time and memory with several viewers: nowcam's own, or browsers on Janus.

`limited` gives the sender a share of a core for a while, and shows each second's picture.
NOWCAM_SHARE sets that share; default 0.2.
"""

import argparse
import asyncio
import os
import shlex
import signal
import statistics
import time
from pathlib import Path
from typing import Any

from browser import BROWSER, DEBUGGING_PORT, Tab, await_port
from programs import Process, Run, cpu_seconds, isolate, memory_mb, report, shell

SETTLING_S = 4
# The limiter works as a container's quota does, with the kernel's default period.
PERIOD_S = 0.1
SHARE = float(os.environ.get("NOWCAM_SHARE", "0.2"))
# Runs in the page: the time from its opening to a picture, then what it shows and plays.
WATCH = """(async () => {
  const pause = ms => new Promise(done => setTimeout(done, ms));
  while (!lastPicture) await pause(10);
  const first_picture_s = Math.round(performance.now()) / 1000, seen = new Set();
  video.muted = false;
  const canvas = new OffscreenCanvas(64, 36).getContext("2d");
  let sound_level = 0;
  for (let look = 0; look < 400 && !(seen.size >= 30 && sound_level > 0.02); look++) {
    canvas.drawImage(video, 0, 0, 64, 36);
    seen.add(canvas.getImageData(0, 0, 64, 36).data.join());
    const sound = [...(await peer.getStats()).values()]
      .find(it => it.type == "inbound-rtp" && it.kind == "audio");
    sound_level = Math.sqrt(sound?.totalAudioEnergy / sound?.totalSamplesDuration) || 0;
    await pause(70);
  }
  return { first_picture_s, different_pictures: seen.size, sound_level };
})()"""


def cpu_percent(pids: list[int], seconds: float) -> list[float]:
    before = [cpu_seconds(pid) for pid in pids]
    time.sleep(seconds)
    return [round(100 * (cpu_seconds(p) - b) / seconds, 1) for p, b in zip(pids, before)]


def direct(run: Run, source: str, viewers: int, seconds: float) -> None:
    sender = run.start(f"nowcam-sender {source} --max-viewers {viewers} --stats sender.json")
    watch = "nowcam-receiver 127.0.0.1 --no-window --mute --video-out /dev/null"
    receivers = [run.start(f"{watch} --stats {number}.json") for number in range(viewers)]
    time.sleep(SETTLING_S)
    cpu = cpu_percent([sender.pid, receivers[0].pid], seconds)
    lines = [line for number in range(viewers) for line in run.stats(f"{number}.json")[SETTLING_S:]]
    report(
        viewers=viewers,
        encoders=run.stats("sender.json")[-1]["encoders"],
        fps=round(statistics.mean(line["fps"] for line in lines), 1),
        sender_cpu_pct=cpu[0],
        receiver_cpu_pct=cpu[1],
        sender_peak_mb=memory_mb(sender.pid, "VmHWM"),
        receiver_peak_mb=memory_mb(receivers[0].pid, "VmHWM"),
    )


def limit(process: Process, seconds: float) -> None:
    """Stops the process for the rest of each period in which it has had its share."""
    # This is the id of the clock that counts the time of all its threads, as in clock_getcpuclockid(3).
    clock = (~process.pid << 3) | 2
    began, allowed = time.monotonic(), time.clock_gettime(clock)
    for period in range(1, int(seconds / PERIOD_S) + 1):
        allowed = min(allowed, time.clock_gettime(clock)) + PERIOD_S * SHARE
        while time.monotonic() < began + period * PERIOD_S:
            if time.clock_gettime(clock) >= allowed:
                process.send_signal(signal.SIGSTOP)
            time.sleep(0.001)
        process.send_signal(signal.SIGCONT)


def limited(run: Run, source: str, _viewers: int, seconds: float) -> None:
    sender = run.start(f"nowcam-sender {source} --stats sender.json")
    run.start("nowcam-receiver 127.0.0.1 --no-window --mute --stats receiver.json")
    time.sleep(SETTLING_S)
    for phase in ("limited", "free"):
        before = len(run.stats("sender.json")), len(run.stats("receiver.json"))
        if phase == "limited":
            limit(sender, seconds)
        else:
            time.sleep(30)
        sent, shown = run.stats("sender.json")[before[0] :], run.stats("receiver.json")[before[1] :]
        report(
            phase=phase,
            mean_fps=round(statistics.mean(line["fps"] for line in shown), 1),
            fps=[round(line["fps"]) for line in shown],
            height=[line["height"] for line in sent],
            delay_ms=[round(line["delay_ms"]) for line in shown if line["delay_ms"]],
        )


async def watch_in_new_tab() -> Any:
    return await (await (await Tab.new()).open("http://127.0.0.1:8080/")).until(WATCH)


def broadcast(run: Run, source: str, viewers: int, seconds: float) -> None:
    # Browsers and Janus take no loopback address for media. This pair leads nowhere.
    shell("""ip link add near type veth peer name far; ip address add 10.0.0.1/24 dev near
             ip link set near up; ip link set far up; ip route add default dev near""")
    script = shlex.quote(str(Path(__file__).resolve().parent.parent / "broadcast"))
    server = run.start(f"{script} {source}", pipe=True)
    assert server.stdout and server.stdout.readline(), "the broadcast did not start"
    run.start(BROWSER)
    await_port(DEBUGGING_PORT)
    time.sleep(SETTLING_S)
    seen = [asyncio.run(asyncio.wait_for(watch_in_new_tab(), 60)) for _ in range(viewers)]
    children = Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text().split()
    janus, sender = cpu_percent([int(pid) for pid in children], seconds)
    report(sender_cpu_pct=sender, janus_cpu_pct=janus, viewers=seen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = {"direct": direct, "limited": limited, "broadcast": broadcast}
    parser.add_argument("kind", choices=kinds)
    parser.add_argument("--viewers", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--size", default="1280x720")
    parser.add_argument("--video", type=Path, help="a media file; default: the test pattern")
    parser.add_argument("--flags", default="", help="more flags for the sender")
    args = parser.parse_args()
    isolate()
    video = shlex.quote(str(args.video.resolve())) if args.video else "test"
    source = f"--video {video} --loop --audio test --size {args.size} --fps 30 {args.flags}"
    with Run() as run:
        kinds[args.kind](run, source, args.viewers, args.seconds)


if __name__ == "__main__":
    main()
